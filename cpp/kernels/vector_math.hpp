// exp and log without branches or calls, so that the loops around them vectorize.
#pragma once

#include <cstdint>
#include <cstring>
#include <limits>

#include "system/compiler.hpp"

namespace merkit::detail {

constexpr double kLog2High = 0x1.62e42fee00000p-1;  // few enough bits that its multiples are exact
constexpr double kLog2Low = 0x1.a39ef35793c76p-33;

/// A function at one point, and three derivatives.
struct Slopes {
  double value, first, second, third;
};

template <typename To, typename From>
MERKIT_INLINE To bitCast(From value) {
  To result;
  std::memcpy(&result, &value, sizeof result);
  return result;
}

/// exp(x) = (1 + rise) powerOfTwo
struct SplitExp {
  double rise, powerOfTwo;
};

/// For x in [-708, 709] or NaN.
MERKIT_INLINE SplitExp splitExp(double x) {
  constexpr double kRounder = 0x1.8p52;  // adding it leaves the nearest integer in the low bits
  const double shifted = x * 1.4426950408889634 + kRounder;
  const double n = shifted - kRounder;
  const double r = (x - n * kLog2High) - n * kLog2Low;
  const double r2 = r * r;
  // The Taylor series, as even and odd halves that run side by side.
  double even = 1.0 / 479001600;
  double odd = 1.0 / 6227020800;
  even = even * r2 + 1.0 / 3628800;
  odd = odd * r2 + 1.0 / 39916800;
  even = even * r2 + 1.0 / 40320;
  odd = odd * r2 + 1.0 / 362880;
  even = even * r2 + 1.0 / 720;
  odd = odd * r2 + 1.0 / 5040;
  even = even * r2 + 1.0 / 24;
  odd = odd * r2 + 1.0 / 120;
  even = even * r2 + 0.5;
  odd = odd * r2 + 1.0 / 6;
  const auto powerOfTwo = bitCast<double>((bitCast<std::uint64_t>(shifted) + 1023) << 52);
  return {r + r2 * (even + r * odd), powerOfTwo};
}

/// exp(x) to two units in the last place, in that range.
MERKIT_INLINE double expInRange(double x) {
  const SplitExp parts = splitExp(x);
  return (1 + parts.rise) * parts.powerOfTwo;
}

/// exp(x) - 1
MERKIT_INLINE double fastExpm1(double x) {
  const SplitExp parts = splitExp(x < -708 ? -708 : x);
  const double value = parts.rise * parts.powerOfTwo + (parts.powerOfTwo - 1);
  return x > 709 ? std::numeric_limits<double>::infinity() : value;
}

/// exp(x) for x <= 0, held at 3e-308 below that.
MERKIT_INLINE double expOfNegative(double x) { return expInRange(x < -708 ? -708 : x); }

/// exp(x), held at 3e-308 below that.
MERKIT_INLINE double fastExp(double x) {
  const double value = expOfNegative(x);
  return x > 709 ? std::numeric_limits<double>::infinity() : value;
}

/// log(x) for a positive, finite, normal x.
MERKIT_INLINE double logOfPositive(double x) {
  constexpr std::uint64_t kOne = 0x3ff0000000000000;
  constexpr std::uint64_t kRootHalf = 0x3fe6a09e667f3bcd;
  // x = m 2^e with m in [sqrt(1/2), sqrt(2)), and log m = 2 atanh((m - 1) / (m + 1)).
  const std::uint64_t bits = bitCast<std::uint64_t>(x) + (kOne - kRootHalf);
  const double e = bitCast<double>((bits >> 52) | 0x4330000000000000) - (0x1p52 + 1023);
  const auto m = bitCast<double>((bits & 0x000fffffffffffff) + kRootHalf);
  const double s = (m - 1) / (m + 1);
  const double s2 = s * s;
  const double s4 = s2 * s2;
  const double even = 2.0 / 3 + s4 * (2.0 / 7 + s4 * (2.0 / 11 + s4 * (2.0 / 15 + s4 * (2.0 / 19))));
  const double odd = 2.0 / 5 + s4 * (2.0 / 9 + s4 * (2.0 / 13 + s4 * (2.0 / 17 + s4 * (2.0 / 21))));
  return e * kLog2High + (2 * s + (s * s2 * (even + s2 * odd) + e * kLog2Low));
}

}  // namespace merkit::detail
