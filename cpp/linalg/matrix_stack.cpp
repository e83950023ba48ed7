#include "linalg/matrix_stack.hpp"

#include <algorithm>

#include "linalg/vector_ops.hpp"
#include "runtime/parallel.hpp"

namespace merkit::detail {
namespace {

constexpr Index kSlowDimension = 32, kColumnsAtOnce = 4;

}  // namespace

// Templates are triangular or diagonal, so only the run of each column from its first entry to its last
// counts.
void multiplyColumns(Index n, const double* x, SharedMatrix t, double* out) {
  for (Index j = 0; j < t.size; ++j) {
    Index first = 0, end = t.size;
    while (first < j && t(first, j) == 0) ++first;
    while (end > j + 1 && t(end - 1, j) == 0) --end;
    for (const double* base = nullptr; first < end; first += kColumnsAtOnce, base = out + j * n) {
      const Index count = std::min(kColumnsAtOnce, end - first);
      double factors[kColumnsAtOnce];
      for (Index l = 0; l < count; ++l) factors[l] = t(first + l, j);
      if (base != nullptr && std::all_of(factors, factors + count, [](double f) { return f == 0; })) continue;
      matrixTimes(n, count, x + first * n, n, factors, base, out + j * n);
    }
  }
}

void multiplyRight(const MatrixStack& a, SharedMatrix t, MatrixStack& out) {
  out.resize(a.count(), a.rows(), a.cols());
  multiplyColumns(a.count() * a.rows(), a(0, 0), t, out(0, 0));
}

void multiplyLeft(SharedMatrix t, const MatrixStack& a, MatrixStack& out) {
  out.resize(a.count(), a.rows(), a.cols());
  for (Index j = 0; j < a.cols(); ++j) {
    if (t.size > kSlowDimension) checkInterrupt();
    multiplyColumns(a.count(), a(0, j), t.transposed(), out(0, j));
  }
}

void multiplyEach(const MatrixStack& a, Op opA, const MatrixStack& b, Op opB, MatrixStack& out) {
  const Index inner = opA == Op::plain ? a.cols() : a.rows();
  out.resize(a.count(), opA == Op::plain ? a.rows() : a.cols(), opB == Op::plain ? b.cols() : b.rows());
  for (Index j = 0; j < out.cols(); ++j) {
    if (inner > kSlowDimension) checkInterrupt();
    for (Index i = 0; i < out.rows(); ++i) {
      multiply(a.count(), a(i, 0, opA), b(0, j, opB), out(i, j));
      for (Index l = 1; l < inner; ++l) addProduct(a.count(), 1, a(i, l, opA), b(l, j, opB), out(i, j));
    }
  }
}

void multiplyTriangular(const MatrixStack& l, Op op, double* x) {
  const Index n = l.count(), k = l.rows();
  for (Index step = 0; step < k; ++step) {
    const Index i = op == Op::plain ? k - 1 - step : step;
    multiply(n, l(i, i), x + i * n, x + i * n);
    const Index first = op == Op::plain ? 0 : i + 1, end = op == Op::plain ? i : k;
    for (Index j = first; j < end; ++j) addProduct(n, 1, l(i, j, op), x + j * n, x + i * n);
  }
}

bool inverseCholesky(const MatrixStack& h, MatrixStack& work, MatrixStack& inverse) {
  const Index n = h.count(), k = h.rows();
  inverse.resize(n, k, k);
  if (k == 1) return inverseRoots(n, h(0, 0), inverse(0, 0));
  inverse.all().setZero();
  MatrixStack& l = work;
  l.resize(n, k, k);
  l.all() = h.all();
  for (Index j = 0; j < k; ++j) {
    if (k > kSlowDimension) checkInterrupt();
    for (Index i = j; i < k; ++i) {
      for (Index c = 0; c < j; ++c) addProduct(n, -1, l(i, c), l(j, c), l(i, j));
      if (i > j) multiply(n, l(i, j), inverse(j, j), l(i, j));
      if (i == j && !inverseRoots(n, l(j, j), inverse(j, j))) return false;
    }
    for (Index c = 0; c < j; ++c) {
      for (Index m = c; m < j; ++m) addProduct(n, -1, l(j, m), inverse(m, c), inverse(j, c));
      multiply(n, inverse(j, c), inverse(j, j), inverse(j, c));
    }
  }
  return true;
}

}  // namespace merkit::detail
