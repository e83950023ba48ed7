#include "linalg/vector_ops.hpp"

#include <cmath>
#include <numeric>
#include <vector>

#include "linalg/vector_math.hpp"
#include "runtime/parallel.hpp"

namespace merkit::detail {
namespace {

constexpr Index kLargeMatrix = 1 << 19, kMatrixTile = 384;

double longDot(Index n, const double* x, const double* y) {
  std::vector<double> parts(n / kArrayTile + 1, 0.0);
  parallelTiles(n, kArrayTile,
                [&](Index i, Index count) { parts[i / kArrayTile] = dot(count, x + i, y + i); });
  return std::accumulate(parts.begin(), parts.end(), 0.0);
}

}  // namespace

MERKIT_VECTORIZED void addScaled(Index n, double a, const double* x, double* out) {
  if (n > kLongArray)
    return parallelTiles(n, kArrayTile, [=](Index i, Index count) { addScaled(count, a, x + i, out + i); });
#pragma omp simd
  for (Index i = 0; i < n; ++i) out[i] += a * x[i];
}

MERKIT_VECTORIZED void assignScaled(Index n, double a, const double* x, double* out) {
  if (n > kLongArray)
    return parallelTiles(n, kArrayTile,
                         [=](Index i, Index count) { assignScaled(count, a, x + i, out + i); });
#pragma omp simd
  for (Index i = 0; i < n; ++i) out[i] = a * x[i];
}

MERKIT_VECTORIZED void multiply(Index n, const double* x, const double* y, double* out) {
  if (n > kLongArray)
    return parallelTiles(n, kArrayTile,
                         [=](Index i, Index count) { multiply(count, x + i, y + i, out + i); });
#pragma omp simd
  for (Index i = 0; i < n; ++i) out[i] = x[i] * y[i];
}

MERKIT_VECTORIZED void addProduct(Index n, double a, const double* x, const double* y, double* out) {
  if (n > kLongArray)
    return parallelTiles(n, kArrayTile,
                         [=](Index i, Index count) { addProduct(count, a, x + i, y + i, out + i); });
#pragma omp simd
  for (Index i = 0; i < n; ++i) out[i] += a * x[i] * y[i];
}

// Both products take four columns at a time, which keeps four streams of memory in flight.
MERKIT_VECTORIZED void addMatrixTimes(Index n, Index m, const double* a, Index stride, const double* x,
                                      double* out) {
  if (n > kMatrixTile && n * m > kLargeMatrix) {
    return parallelTiles(n, kMatrixTile,
                         [=](Index i, Index count) { addMatrixTimes(count, m, a + i, stride, x, out + i); });
  }
  Index j = 0;
  for (; j + 4 <= m; j += 4) {
    const double* column = a + j * stride;
    const double x0 = x[j], x1 = x[j + 1], x2 = x[j + 2], x3 = x[j + 3];
#pragma omp simd
    for (Index i = 0; i < n; ++i) {
      out[i] += (x0 * column[i] + x1 * column[i + stride]) +
                (x2 * column[i + 2 * stride] + x3 * column[i + 3 * stride]);
    }
  }
  for (; j < m; ++j) addScaled(n, x[j], a + j * stride, out);
}

MERKIT_VECTORIZED void addTransposeTimes(Index n, Index m, const double* a, Index stride, const double* x,
                                         double* out) {
  if (m > kMatrixTile && n * m > kLargeMatrix) {
    return parallelTiles(m, kMatrixTile, [=](Index j, Index count) {
      addTransposeTimes(n, count, a + j * stride, stride, x, out + j);
    });
  }
  Index j = 0;
  for (; j + 4 <= m; j += 4) {
    const double* column = a + j * stride;
    double s0 = 0, s1 = 0, s2 = 0, s3 = 0;
#pragma omp simd reduction(+ : s0, s1, s2, s3)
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

void subtractWeighted(Index n, ConstColumns weights, const Predictors& predictors, ConstColumns x,
                      Index count, Columns out) {
  for (Index a = 0; a < predictors.count; ++a) {
    if (!predictors.isRandom(a)) continue;
    for (Index b = 0; b < count; ++b) addProduct(n, -1, weights[pairIndex(a, b)], x[a], out[b]);
  }
}

MERKIT_VECTORIZED double dot(Index n, const double* x, const double* y) {
  if (n > kLongArray) return longDot(n, x, y);
  const Index half = n / 2;  // two sums hide the latency of one
  double first = 0, second = 0;
#pragma omp simd reduction(+ : first, second)
  for (Index i = 0; i < half; ++i) {
    first += x[i] * y[i];
    second += x[i + half] * y[i + half];
  }
  return first + second + (n % 2 != 0 ? x[n - 1] * y[n - 1] : 0);
}

MERKIT_VECTORIZED double sum(Index n, const double* x) {
  double total = 0;
#pragma omp simd reduction(+ : total)
  for (Index i = 0; i < n; ++i) total += x[i];
  return total;
}

MERKIT_VECTORIZED double sumOfLogs(Index n, const double* x) {
  double total = 0;
#pragma omp simd reduction(+ : total)
  for (Index i = 0; i < n; ++i) total += logOfPositive(x[i]);
  return total;
}

MERKIT_VECTORIZED void exponentiate(Index n, const double* x, double* out) {
#pragma omp simd
  for (Index i = 0; i < n; ++i) out[i] = fastExp(x[i]);
}

MERKIT_VECTORIZED bool inverseRoots(Index n, const double* x, double* out) {
  double check = 0;  // NaN after any x that is negative, zero or infinite
#pragma omp simd reduction(+ : check)
  for (Index i = 0; i < n; ++i) {
    const double value = x[i];
    const double root = 1 / std::sqrt(value);
    check += value * root;
    out[i] = root;
  }
  return std::isfinite(check);
}

}  // namespace merkit::detail
