#include "linalg/vector_ops.hpp"

#include <numeric>
#include <vector>

#include "kernels/kernels.hpp"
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

void addScaled(Index n, double a, const double* x, double* out) {
  if (n > kLongArray)
    return parallelTiles(n, kArrayTile, [=](Index i, Index count) { addScaled(count, a, x + i, out + i); });
  kernels().addScaled(n, a, x, out);
}

void assignScaled(Index n, double a, const double* x, double* out) {
  if (n > kLongArray)
    return parallelTiles(n, kArrayTile,
                         [=](Index i, Index count) { assignScaled(count, a, x + i, out + i); });
  kernels().assignScaled(n, a, x, out);
}

void multiply(Index n, const double* x, const double* y, double* out) {
  if (n > kLongArray)
    return parallelTiles(n, kArrayTile,
                         [=](Index i, Index count) { multiply(count, x + i, y + i, out + i); });
  kernels().multiply(n, x, y, out);
}

void addProduct(Index n, double a, const double* x, const double* y, double* out) {
  if (n > kLongArray)
    return parallelTiles(n, kArrayTile,
                         [=](Index i, Index count) { addProduct(count, a, x + i, y + i, out + i); });
  kernels().addProduct(n, a, x, y, out);
}

void matrixTimes(Index n, Index m, const double* a, Index stride, const double* x, const double* base,
                 double* out) {
  if (m == 0) return ColumnSum(base, out).finish(n, 1);
  if (n <= kMatrixTile || n * m <= kLargeMatrix) return kernels().matrixTimes(n, m, a, stride, x, base, out);
  parallelTiles(n, kMatrixTile, [=](Index i, Index count) {
    kernels().matrixTimes(count, m, a + i, stride, x, base != nullptr ? base + i : nullptr, out + i);
  });
}

void addMatrixTimes(Index n, Index m, const double* a, Index stride, const double* x, double* out) {
  matrixTimes(n, m, a, stride, x, out, out);
}

void addTransposeTimes(Index n, Index m, const double* a, Index stride, const double* x, double* out) {
  if (m > kMatrixTile && n * m > kLargeMatrix) {
    return parallelTiles(m, kMatrixTile, [=](Index j, Index count) {
      addTransposeTimes(n, count, a + j * stride, stride, x, out + j);
    });
  }
  // The kernel takes columns in fours, and a long one that is left over is worth sharing among threads.
  const Index together = n > kLongArray ? m - m % 4 : m;
  kernels().addTransposeTimes(n, together, a, stride, x, out);
  for (Index j = together; j < m; ++j) out[j] += longDot(n, a + j * stride, x);
}

void subtractWeighted(Index n, ConstColumns weights, const Predictors& predictors, ConstColumns x,
                      Index count, Columns out) {
  for (Index a = 0; a < predictors.count; ++a) {
    if (!predictors.isRandom(a)) continue;
    for (Index b = 0; b < count; ++b) addProduct(n, -1, weights[pairIndex(a, b)], x[a], out[b]);
  }
}

double dot(Index n, const double* x, const double* y) {
  return n > kLongArray ? longDot(n, x, y) : kernels().dot(n, x, y);
}

double sum(Index n, const double* x) { return kernels().sum(n, x); }
double sumOfLogs(Index n, const double* x) { return kernels().sumOfLogs(n, x); }
void exponentiate(Index n, const double* x, double* out) { kernels().exponentiate(n, x, out); }
bool inverseRoots(Index n, const double* x, double* out) { return kernels().inverseRoots(n, x, out); }

}  // namespace merkit::detail
