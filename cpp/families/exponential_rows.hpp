// One row of the families that have vector kernels for some links, and plain loops for the rest.
#pragma once

#include "model/link_formulas.hpp"

namespace merkit::detail {

MERKIT_INLINE void storeBinomialRow(const Rows& rows, Index i, const LogChances& at, const RowTerms& out) {
  const Slopes &a = at.success, &b = at.failure;
  const double w = rows.weights[i], successes = w * rows.y[i], failures = w - successes;
  out.logDensity[i] = successes * a.value + failures * b.value - w * rows.prepared[i];
  out.score[i] = successes * a.first + failures * b.first;
  out.observed[i] = -(successes * a.second + failures * b.second);
  out.expected[i] = -w * a.first * b.first;
  out.slope[i] = out.curvature == Curvature::expected ? -w * (a.second * b.first + a.first * b.second)
                                                      : -(successes * a.third + failures * b.third);
}

/// Above this alpha y, the plain form of the log-density is a difference of terms of size y.
constexpr double kManyTimesTheta = 1000;

/// `a` is the log of the mean, and alpha is 1 / theta.
template <bool mayBeLarge>
MERKIT_INLINE void storeNegativeBinomialRow(const Rows& rows, Index i, const Slopes& a, double alpha,
                                            const RowTerms& out) {
  const double y = rows.y[i], w = rows.weights[i], mu = fastExp(a.value);
  const double atY = 1 + alpha * y, perAtY = 1 / atY, shrink = 1 / (1 + alpha * mu),
               information = mu * shrink;
  const double gap = (mu - y) * perAtY;
  const Log1pRatio ratio(alpha * gap, (1 + alpha * mu) * perAtY);
  const double l1 = (y - mu) * shrink, l2 = -information * shrink * atY;
  const double l = mayBeLarge && alpha * y >= kManyTimesTheta
                       ? -l1 * Log1pRatio(-l1 / y, information * atY / y).value - gap * ratio.value
                       : y * (a.value - rows.prepared[i]) - (mu - y) * ratio.value;
  storeRow({l, l1, l2, l2 * (1 - alpha * mu) * shrink, information, information * shrink}, a, i, w, out);
  const double a1 = a.first, l1Rate = -information * l1, l2Rate = -information * (y * shrink + 2 * l2);
  out.logDensityRate()[i] = -w * gap * gap * ratio.slope;
  out.crossWeight()[i] = -w * l1Rate * a1;
  out.weightRate()[i] = out.curvature == Curvature::expected ? -w * information * information * a1 * a1
                                                             : -w * (l2Rate * a1 * a1 + l1Rate * a.second);
}

/// From the log of y over its mean.
MERKIT_INLINE UnitTerms gammaTerms(double logRatio) {
  const double excess = fastExpm1(logRatio);
  return {logRatio - excess, excess, -1 - excess, 1 + excess, 1, 0};
}

}  // namespace merkit::detail
