// Loops over plain arrays, for compiled.cpp alone.
#pragma once

#include <cmath>
#include <cstdint>

#include "kernels/kernels.hpp"
#include "kernels/vector_math.hpp"

namespace merkit::detail::MERKIT_INSTRUCTIONS {
namespace {

void addScaled(Index n, double a, const double* x, double* out) {
  MERKIT_SIMD()
  for (Index i = 0; i < n; ++i) out[i] += a * x[i];
}

void assignScaled(Index n, double a, const double* x, double* out) {
  MERKIT_SIMD()
  for (Index i = 0; i < n; ++i) out[i] = a * x[i];
}

void multiply(Index n, const double* x, const double* y, double* out) {
  MERKIT_SIMD()
  for (Index i = 0; i < n; ++i) out[i] = x[i] * y[i];
}

void addProduct(Index n, double a, const double* x, const double* y, double* out) {
  MERKIT_SIMD()
  for (Index i = 0; i < n; ++i) out[i] += a * x[i] * y[i];
}

double dot(Index n, const double* x, const double* y) {
  const Index half = n / 2;  // two sums hide the latency of one
  double first = 0, second = 0;
  MERKIT_SIMD(reduction(+ : first, second))
  for (Index i = 0; i < half; ++i) {
    first += x[i] * y[i];
    second += x[i + half] * y[i + half];
  }
  return first + second + (n % 2 != 0 ? x[n - 1] * y[n - 1] : 0);
}

template <int width>
MERKIT_INLINE void combineColumns(Index n, const double* a, Index stride, const double* x, const double* base,
                                  double* out) {
  const double x0 = x[0], x1 = x[width > 1 ? 1 : 0], x2 = x[width > 2 ? 2 : 0], x3 = x[width > 3 ? 3 : 0];
  const auto row = [=](Index i) MERKIT_INLINE_LAMBDA {
    if constexpr (width == 1) return x0 * a[i];
    const double pair = x0 * a[i] + x1 * a[i + stride];
    if constexpr (width == 2) return pair;
    if constexpr (width == 3) return pair + x2 * a[i + 2 * stride];
    return pair + (x2 * a[i + 2 * stride] + x3 * a[i + 3 * stride]);
  };
  if (base == nullptr) {
    MERKIT_SIMD()
    for (Index i = 0; i < n; ++i) out[i] = row(i);
  } else {
    MERKIT_SIMD()
    for (Index i = 0; i < n; ++i) out[i] = base[i] + row(i);
  }
}

// Both products take four columns at a time, which keeps four streams of memory in flight.
void matrixTimes(Index n, Index m, const double* a, Index stride, const double* x, const double* base,
                 double* out) {
  for (Index j = 0; j < m; j += 4, base = out) {
    const double* columns = a + j * stride;
    if (m - j >= 4) combineColumns<4>(n, columns, stride, x + j, base, out);
    if (m - j == 3) combineColumns<3>(n, columns, stride, x + j, base, out);
    if (m - j == 2) combineColumns<2>(n, columns, stride, x + j, base, out);
    if (m - j == 1) combineColumns<1>(n, columns, stride, x + j, base, out);
  }
}

void addTransposeTimes(Index n, Index m, const double* a, Index stride, const double* x, double* out) {
  Index j = 0;
  for (; j + 4 <= m; j += 4) {
    const double* column = a + j * stride;
    double s0 = 0, s1 = 0, s2 = 0, s3 = 0;
    MERKIT_SIMD(reduction(+ : s0, s1, s2, s3))
    for (Index i = 0; i < n; ++i) {
      s0 += x[i] * column[i];
      s1 += x[i] * column[i + stride];
      s2 += x[i] * column[i + 2 * stride];
      s3 += x[i] * column[i + 3 * stride];
    }
    out[j] += s0;
    out[j + 1] += s1;
    out[j + 2] += s2;
    out[j + 3] += s3;
  }
  for (; j < m; ++j) out[j] += dot(n, a + j * stride, x);
}

double sum(Index n, const double* x) {
  double total = 0;
  MERKIT_SIMD(reduction(+ : total))
  for (Index i = 0; i < n; ++i) total += x[i];
  return total;
}

double sumOfLogs(Index n, const double* x) {
  double total = 0;
  MERKIT_SIMD(reduction(+ : total))
  for (Index i = 0; i < n; ++i) total += logOfPositive(x[i]);
  return total;
}

void exponentiate(Index n, const double* x, double* out) {
  MERKIT_SIMD()
  for (Index i = 0; i < n; ++i) out[i] = fastExp(x[i]);
}

bool inverseRoots(Index n, const double* x, double* out) {
  double check = 0;  // NaN after any x that is negative, zero or infinite
  MERKIT_SIMD(reduction(+ : check))
  for (Index i = 0; i < n; ++i) {
    const double value = x[i];
    const double root = 1 / std::sqrt(value);
    check += value * root;
    out[i] = root;
  }
  return std::isfinite(check);
}

void copyWhere(Index n, const bool* mask, bool wanted, const double* x, double* out) {
  const auto* flags = reinterpret_cast<const std::uint8_t*>(mask);  // a loop over bools does not vectorize
  MERKIT_SIMD()
  for (Index i = 0; i < n; ++i) {
    const double offered = x[i], present = out[i];
    out[i] = (flags[i] != 0) == wanted ? offered : present;
  }
}

/// A node that is this much less likely than the best adds nothing, and its score may have overflowed.
constexpr double kNegligibleWeight = 1e-200;

/// Of the new term and the largest so far, one has the weight 1, so a single exponential serves for both.
void addLogWeights(Index n, const double* logWeight, double* largest, double* total, double* weight,
                   double* rescale) {
  MERKIT_SIMD()
  for (Index i = 0; i < n; ++i) {
    const double offered = logWeight[i], before = largest[i],
                 ratio = expOfNegative(-std::abs(offered - before));
    const double smaller = ratio < kNegligibleWeight ? 0 : ratio;
    const double ofNew = offered > before ? 1 : smaller, ofOld = offered > before ? smaller : 1;
    largest[i] = offered > before ? offered : before;
    total[i] = total[i] * ofOld + ofNew;
    weight[i] = ofNew;
    rescale[i] = ofOld;
  }
}

}  // namespace
}  // namespace merkit::detail::MERKIT_INSTRUCTIONS
