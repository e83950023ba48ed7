// The links that kernels evaluate within their own vector loops.
#pragma once

#include "model/row_terms.hpp"
#include "model/special_functions.hpp"

namespace merkit::detail {

/// The logs of a probability and of its complement.
struct LogChances {
  Slopes success, failure;
};

MERKIT_INLINE Slopes slopesOf(const NormalTail& tail, double sign) {
  const double second = -tail.ratio * tail.excess;
  return {tail.logProbability, sign * tail.ratio, second,
          -sign * (second * tail.excess + tail.ratio * (1 + second))};
}

MERKIT_INLINE LogChances probitLogs(double eta) {
  const NormalTails tails(eta);
  return {slopesOf(tails.below, 1), slopesOf(tails.above, -1)};
}

MERKIT_INLINE LogChances cloglogLogs(double eta) {
  const double t = expOfNegative(eta > 300 ? 300 : eta);  // the hazard
  const SplitExp parts = splitExp(t > 708 ? -708 : -t);
  const double survival = t > 708 ? 0 : (1 + parts.rise) * parts.powerOfTwo;
  const double p = (1 - parts.powerOfTwo) - parts.rise * parts.powerOfTwo, perP = 1 / p;
  const double value = logOfPositive(p) - (t > 1 ? (survival + (p - 1)) * perP : 0);
  const double first = t * survival * perP, second = first * (1 - t - first);
  const double third = second * (1 - t - first) - first * (t + second);
  const bool isRare = eta < -18;
  return {{isRare ? eta - t / 2 : value, isRare ? 1 - t / 2 : first, isRare ? -t / 2 : second,
           isRare ? -t / 2 : third},
          {-t, -t, -t, -t}};
}

}  // namespace merkit::detail
