// Pieces of log-densities that lose all accuracy when written directly.
#pragma once

#include <cmath>

#include "kernels/vector_math.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {

constexpr double kLogRootTwoPi = 0.91893853320467274178;

/// log Gamma(x) less Stirling's formula (x - 1/2) log x - x + log sqrt(2 pi), and x^2 times its derivative.
/// Both are finite at x = infinity.
struct StirlingError {
  explicit StirlingError(double x) {
    double shifted = x, product = 1, reciprocals = 0;
    while (shifted < 12) {
      product *= shifted;
      reciprocals += 1 / shifted;
      shifted += 1;
    }
    const double r = 1 / shifted, r2 = r * r;
    value = r * (1.0 / 12 - r2 * (1.0 / 360 - r2 * (1.0 / 1260 - r2 * (1.0 / 1680 - r2 * (1.0 / 1188)))));
    scaledSlope = -1.0 / 12 + r2 * (1.0 / 120 - r2 * (1.0 / 252 - r2 * (1.0 / 240 - r2 * (1.0 / 132))));
    if (shifted == x) return;
    const double logShifted = std::log(shifted), logX = std::log(x);
    value += (shifted - 0.5) * logShifted - (x - 0.5) * logX - (shifted - x) - std::log(product);
    scaledSlope = x * x * (scaledSlope * r2 + logShifted - logX - 0.5 * r + 0.5 / x - reciprocals);
  }

  double value, scaledSlope;
};

/// log(x!) - x log x + x: what is left of a factorial in a saturated log-density.
inline double factorialRemainder(double x) {
  return x > 0 ? 0.5 * std::log(x) + kLogRootTwoPi + StirlingError(x).value : 0;
}

/// log(1 + x) / x and its derivative. `onePlus` is 1 + x, for callers who know it better than x does.
struct Log1pRatio {
  MERKIT_INLINE Log1pRatio(double x, double onePlus) {
    const double series =
        1 -
        x * (1.0 / 2 - x * (1.0 / 3 - x * (1.0 / 4 - x * (1.0 / 5 - x * (1.0 / 6 - x * (1.0 / 7 - x / 8))))));
    const double seriesSlope =
        -1.0 / 2 +
        x * (2.0 / 3 - x * (3.0 / 4 - x * (4.0 / 5 - x * (5.0 / 6 - x * (6.0 / 7 - x * (7.0 / 8))))));
    const double perX = 1 / x, perOnePlus = 1 / onePlus;
    const double lost = x > -0.5 ? (x - (onePlus - 1)) * perOnePlus : 0;  // to the rounding of 1 + x
    const double direct = (logOfPositive(onePlus) + lost) * perX;
    const bool isSmall = std::abs(x) < 0.01;
    value = isSmall ? series : direct;
    slope = isSmall ? seriesSlope : (perOnePlus - direct) * perX;
  }

  double value, slope;
};

/// log Phi(x), the ratio m = phi(x) / Phi(x), and x + m.
struct NormalTail {
  double logProbability, ratio, excess;
};

/// Those at x and at -x, without branches or calls.
struct NormalTails {
  MERKIT_INLINE explicit NormalTails(double x) {
    const double z = std::abs(x), logDensity = -0.5 * x * x - kLogRootTwoPi,
                 density = expOfNegative(logDensity);
    const double excess = farExcess(z), ratio = z + excess;
    const double tail = density / ratio, rest = 1 - tail, perRest = 1 / rest;
    const double farLog = logDensity - logOfPositive(ratio);
    const double nearLog = logOfPositive(rest) - (tail + (rest - 1)) * perRest, nearRatio = density * perRest;
    const bool isFar = x < 0;
    below = {isFar ? farLog : nearLog, isFar ? ratio : nearRatio, isFar ? excess : z + nearRatio};
    above = {isFar ? nearLog : farLog, isFar ? nearRatio : ratio, isFar ? z + nearRatio : excess};
  }

  NormalTail below, above;

 private:
  /// phi(z) / Phi(-z) - z for z >= 0. Times z + 4, it is smooth in (z - 4) / (z + 4) all the way to infinity,
  /// and this is its Chebyshev interpolant there, good to 1e-15.
  static MERKIT_INLINE double farExcess(double z) {
    static constexpr double kSeries[] = {
        1.804857155915768,      -1.1822045015192792,    0.40195670380644866,     0.06751792792265662,
        -0.13822449149106505,   0.03370366766085787,    0.031656527751079556,    -0.020800454483315568,
        -0.004488592869381738,  0.007961413170404778,   -0.00037356575928000895, -0.002485806198287187,
        0.0005947679786218075,  0.0006655572509822367,  -0.0002890349979157957,  -0.0001505119796174784,
        0.0001043747773562374,  2.5961055667509984e-05, -3.10058340101023e-05,   -1.9553370535132873e-06,
        7.464075733573773e-06,  -6.640976331250119e-07, -1.3026750419347125e-06, 2.840160156567987e-07,
        1.2092741813969258e-07, -3.906712967328505e-08};
    const double scale = 1 / (z + 4), t = 1 - 8 * scale;
    double even = 0, odd = 0;
    MERKIT_UNROLL(13)
    for (int k = 24; k >= 0; k -= 2) {
      even = even * (t * t) + kSeries[k];
      odd = odd * (t * t) + kSeries[k + 1];
    }
    return (even + t * odd) * scale;
  }
};

/// The inverse of Phi, by Newton's method on the concave log Phi.
inline double normalQuantile(double p) {
  if (!(p > 0 && p < 1)) return p == 0 ? -kInfinity : (p == 1 ? kInfinity : kNaN);
  const double target = std::log(std::min(p, 1 - p));
  double x = -std::sqrt(-2 * target);
  for (int iteration = 0; iteration < 8; ++iteration) {
    const NormalTail tail = NormalTails(x).below;
    x += (target - tail.logProbability) / tail.ratio;
  }
  return p < 0.5 ? x : -x;
}

/// Remembers a function's last values, for arguments such as counts and weights that take few values.
template <typename Value>
class Memo {
 public:
  template <typename Function>
  const Value& at(double key, const Function& function) {
    Entry& entry = entries_[key > 0 && key < 1e9 ? static_cast<unsigned>(key) % kSize : 0];
    if (entry.key != key) entry = {key, function(key)};
    return entry.value;
  }

 private:
  static constexpr unsigned kSize = 128;
  struct Entry {
    double key = kNaN;
    Value value{};
  };
  Entry entries_[kSize];
};

}  // namespace merkit::detail
