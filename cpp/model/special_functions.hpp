// Pieces of log-densities that lose all accuracy when written directly.
#pragma once

#include <cmath>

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
  Log1pRatio(double x, double onePlus) {
    if (std::abs(x) < 0.01) {
      value = 1 - x * (1.0 / 2 -
                       x * (1.0 / 3 - x * (1.0 / 4 - x * (1.0 / 5 - x * (1.0 / 6 - x * (1.0 / 7 - x / 8))))));
      slope = -1.0 / 2 +
              x * (2.0 / 3 - x * (3.0 / 4 - x * (4.0 / 5 - x * (5.0 / 6 - x * (6.0 / 7 - x * 7 / 8)))));
    } else {
      value = (x > -0.5 ? std::log1p(x) : std::log(onePlus)) / x;
      slope = (1 / onePlus - value) / x;
    }
  }

  double value, slope;
};

/// log Phi(x), the ratio m = phi(x) / Phi(x), and x + m.
struct NormalTail {
  explicit NormalTail(double x) {
    const double logDensity = -0.5 * x * x - kLogRootTwoPi;
    if (x < -6) {  // Laplace's continued fraction, which gives x + m without cancellation
      excess = 0;
      for (int k = 24; k >= 1; --k) excess = k / (excess - x);
      ratio = excess - x;
      logProbability = logDensity - std::log(ratio);
      return;
    }
    const double tail = 0.5 * std::erfc(std::abs(x) / std::sqrt(2.0));
    logProbability = x < 0 ? std::log(tail) : std::log1p(-tail);
    ratio = std::exp(logDensity) / (x < 0 ? tail : 1 - tail);
    excess = x + ratio;
  }

  double logProbability, ratio, excess;
};

/// The inverse of Phi, by Newton's method on the concave log Phi.
inline double normalQuantile(double p) {
  if (!(p > 0 && p < 1)) return p == 0 ? -kInfinity : (p == 1 ? kInfinity : kNaN);
  const double target = std::log(std::min(p, 1 - p));
  double x = -std::sqrt(-2 * target);
  for (int iteration = 0; iteration < 8; ++iteration) {
    const NormalTail tail(x);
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
