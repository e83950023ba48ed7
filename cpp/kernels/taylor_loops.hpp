// Functions of Jets, for compiled.cpp alone. Each is given by its value and three derivatives, written
// without branches or calls so that the loop over the rows vectorizes.
#pragma once

#include <cmath>

#include "kernels/vector_math.hpp"
#include "model/special_functions.hpp"

namespace merkit::detail::MERKIT_INSTRUCTIONS {
namespace {

MERKIT_INLINE double logOrNaN(double x) {
  const double value = logOfPositive(x), inside = x < kInfinity ? value : x;
  return x > 0 ? inside : kNaN;
}

MERKIT_INLINE double logOnePlus(double x) {
  const double rounded = 1 + x;
  return logOrNaN(rounded) + (x - (rounded - 1)) / rounded;
}

MERKIT_INLINE Slopes expSlopes(double x) {
  const double e = fastExp(x);
  return {e, e, e, e};
}

MERKIT_INLINE Slopes logSlopes(double x) {
  const double r = 1 / x;
  return {logOrNaN(x), r, -r * r, 2 * r * r * r};
}

MERKIT_INLINE Slopes reciprocalSlopes(double x) {
  const double r = 1 / x, r2 = r * r;
  return {r, -r2, 2 * r2 * r, -6 * r2 * r2};
}

MERKIT_INLINE Slopes softplusSlopes(double x) {
  const double e = expOfNegative(-std::abs(x)), rounded = 1 + e, larger = 1 / rounded, smaller = e * larger;
  const double value = (x < 0 ? 0 : x) + (logOfPositive(rounded) + (e - (rounded - 1)) * larger);
  const double variance = larger * smaller, gap = larger - smaller;
  return {value, x < 0 ? smaller : larger, variance, variance * (x < 0 ? gap : -gap)};
}

MERKIT_INLINE Slopes log1mExpSlopes(double x) {
  double series = 1;  // of (exp(x) - 1) / x
  MERKIT_UNROLL(12)
  for (int k = 13; k >= 2; --k) series = 1 + series * x * (1.0 / k);
  const double e = expOfNegative(x < 0 ? x : 0), rounded = 1 - e, nearZero = -x * series;
  const double rest = x > -0.3 ? nearZero : rounded, lost = x > -0.3 ? 0 : (1 - rounded) - e;
  const double r = 1 / rest, odds = e * r, second = -odds * r;
  return {logOrNaN(rest) + lost * r, -odds, second, second * (1 + 2 * odds)};
}

/// The derivatives obey x L[k] + k L[k - 1] = the k-th derivative of log(1 + x). That loses digits upwards
/// for a small x, so there it is run downwards from a series.
MERKIT_INLINE Slopes log1pRatioSlopes(double x) {
  const double s = 1 / (1 + x), r = 1 / x;
  const double up0 = logOnePlus(x) * r, up1 = (s - up0) * r, up2 = (-s * s - 2 * up1) * r,
               up3 = (2 * s * s * s - 3 * up2) * r;
  double down3 = 0;
  MERKIT_UNROLL(14)
  for (int k = 13; k >= 0; --k) down3 = -(k + 3.0) * (k + 2) * (k + 1) / (k + 4) - x * down3;
  const double down2 = (2 * s * s * s - x * down3) * (1.0 / 3), down1 = (-s * s - x * down2) / 2,
               down0 = s - x * down1;
  const bool isSmall = std::abs(x) < 0.05;
  return {isSmall ? down0 : up0, isSmall ? down1 : up1, isSmall ? down2 : up2, isSmall ? down3 : up3};
}

/// Stirling's series is used from here up.
constexpr int kStirlingFrom = 10;

/// Stirling's series in r = 1 / x.
MERKIT_INLINE Slopes stirlingSeries(double r) {
  constexpr double kCoefficients[] = {1.0 / 12,   -1.0 / 360,      1.0 / 1260, -1.0 / 1680,
                                      1.0 / 1188, -691.0 / 360360, 1.0 / 156,  -3617.0 / 122400};
  const double r2 = r * r;
  Slopes sum{0, 0, 0, 0};
  MERKIT_UNROLL(7)
  for (int k = 7; k >= 1; --k) {
    const double c = kCoefficients[k], power = 2 * k + 1;
    sum = {sum.value * r2 + c, sum.first * r2 + c * power, sum.second * r2 + c * power * (power - 1),
           sum.third * r2 + c * power * (power - 1) * (power - 2)};
  }
  return {r * (kCoefficients[0] + r2 * sum.value), kCoefficients[0] + r2 * sum.first, r * sum.second,
          sum.third};
}

MERKIT_INLINE Slopes logGammaSlopes(double x) {
  // The product x (x + 1) ... that takes a small x up to the series, with its Taylor coefficients.
  const double small = x < kStirlingFrom ? x : 1;
  Slopes p{small, 1, 0, 0};
  MERKIT_UNROLL(9)
  for (int k = 1; k < kStirlingFrom; ++k) {
    const double factor = small + k;
    p = {p.value * factor, p.first * factor + p.value, p.second * factor + p.first,
         p.third * factor + p.second};
  }
  const double isShifted = x < kStirlingFrom ? 1 : 0, scale = isShifted / p.value;
  const double c1 = p.first * scale, c2 = p.second * scale, c3 = p.third * scale;

  const double shifted = x + isShifted * kStirlingFrom, r = 1 / shifted, r2 = r * r, logX = logOrNaN(shifted);
  const Slopes e = stirlingSeries(r);
  return {
      (shifted - 0.5) * logX - shifted + kLogRootTwoPi + e.value - isShifted * logOrNaN(x > 0 ? p.value : 0),
      logX - 0.5 * r - r2 * e.first - c1,
      r + 0.5 * r2 + r2 * r * (2 * e.first + r * e.second) - (2 * c2 - c1 * c1),
      -r2 * (1 + r) - r2 * r2 * (6 * e.first + r * (6 * e.second + r * e.third)) -
          (6 * c3 - 6 * c1 * c2 + 2 * c1 * c1 * c1)};
}

MERKIT_INLINE Slopes stirlingErrorSlopes(double r) {
  const bool isSmall = r <= 1.0 / kStirlingFrom;
  const double large = isSmall ? 1 : r, x = 1 / large, x2 = x * x, logX = logOrNaN(x);
  const Slopes series = stirlingSeries(r), g = logGammaSlopes(x);
  // The error's derivatives in x, each times that power of x.
  const double d1 = x * (g.first - logX) + 0.5, d2 = x2 * g.second - x - 0.5, d3 = x2 * x * g.third + x + 1;
  const Slopes direct{g.value - (x - 0.5) * logX + x - kLogRootTwoPi, -x * d1, x2 * (2 * d1 + d2),
                      -x2 * x * (6 * d1 + 6 * d2 + d3)};
  return {isSmall ? series.value : direct.value, isSmall ? series.first : direct.first,
          isSmall ? series.second : direct.second, isSmall ? series.third : direct.third};
}

template <Slopes (*function)(double)>
MERKIT_INLINE void storeTaylor(Index i, Index n, const double* x, double* taylor) {
  const Slopes f = function(x[i]);
  taylor[i] = f.value;
  taylor[i + n] = f.first;
  taylor[i + 2 * n] = f.second / 2;
  taylor[i + 3 * n] = f.third * (1.0 / 6);
}

template <Slopes (*function)(double)>
void tabulateTaylor(Index n, const double* x, double* taylor) {
  MERKIT_SIMD()
  for (Index i = 0; i < n; ++i) storeTaylor<function>(i, n, x, taylor);
}

}  // namespace
}  // namespace merkit::detail::MERKIT_INSTRUCTIONS
