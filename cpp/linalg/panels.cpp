#include "linalg/panels.hpp"

#include <algorithm>

#include "linalg/dense.hpp"
#include "linalg/vector_ops.hpp"
#include "runtime/parallel.hpp"

namespace merkit::detail {

namespace {

constexpr Index kSolveStep = 8;

}  // namespace

Index tileHeight(Index rows) {
  const Index tiles = rows < 128 ? 1 : 2 * ((rows + 767) / 768);
  return std::max<Index>(8, ((rows + tiles - 1) / tiles + 7) / 8 * 8);
}

void solveForward(const MatrixView& l, double* x) {
  double negated[kSolveStep];
  for (Index j = 0; j < l.cols(); j += kSolveStep) {
    const Index next = std::min(j + kSolveStep, l.cols());
    for (Index c = j; c < next; ++c) {
      x[c] /= l(c, c);
      negated[c - j] = -x[c];
      for (Index i = c + 1; i < next; ++i) x[i] -= l(i, c) * x[c];
    }
    if (next == l.rows()) return;
    addMatrixTimes(l.rows() - next, next - j, l.col(j).data() + next, l.outerStride(), negated, x + next);
  }
}

void solveBackward(const MatrixView& l, double* x) {
  for (Index j = (l.cols() - 1) / kSolveStep * kSolveStep; j >= 0; j -= kSolveStep) {
    const Index next = std::min(j + kSolveStep, l.cols());
    double known[kSolveStep] = {};
    if (next < l.rows())
      addTransposeTimes(l.rows() - next, next - j, l.col(j).data() + next, l.outerStride(), x + next, known);
    for (Index c = next - 1; c >= j; --c) {
      for (Index i = c + 1; i < next; ++i) known[c - j] += l(i, c) * x[i];
      x[c] = (x[c] - known[c - j]) / l(c, c);
    }
  }
}

void invertLower(const MatrixView& l, Eigen::Ref<Matrix> inverse) {
  const Index n = l.rows();
  double column[kPanel];
  inverse.setZero();
  for (Index j = n - 1; j >= 0; --j) {
    const Index below = n - j - 1;
    inverse(j, j) = 1 / l(j, j);
    if (below == 0) continue;
    assignScaled(below, -inverse(j, j), l.col(j).data() + j + 1, column);
    addMatrixTimes(below, below, &inverse(j + 1, j + 1), inverse.outerStride(), column, &inverse(j + 1, j));
  }
}

void extendInverse(const MatrixView& l, Eigen::Ref<Matrix> s, Vector& scratch) {
  const Index height = l.rows();
  if (scratch.size() < height * kPanel) scratch.resize(height * kPanel);
  for (Index j = (l.cols() - 1) / kPanel * kPanel; j >= 0; j -= kPanel) {
    const Index width = std::min(kPanel, l.cols() - j), next = j + width, below = height - next;
    if (below > kPanel) checkInterrupt();
    Eigen::Map<Matrix> root(scratch.data(), width, width), y(scratch.data() + width * width, below, width);
    auto corner = s.block(j, j, width, width);
    invertLower(l.block(j, j, width, width), root);
    gemm(1, root, Op::transposed, root, Op::plain, 0, corner);
    if (below == 0) continue;
    parallelTiles(below, tileHeight(below), [&](Index first, Index count) {
      gemm(1, l.block(next + first, j, count, width), Op::plain, root, Op::plain, 0,
           y.middleRows(first, count));
    });
    parallelTiles(below, tileHeight(below), [&](Index first, Index count) {
      auto tile = s.block(next + first, j, count, width);
      gemm(-1, s.block(next + first, next, count, below), Op::plain, y, Op::plain, 0, tile);
      s.block(j, next + first, width, count) = tile.transpose();
    });
    gemm(-1, y, Op::transposed, s.block(next, j, below, width), Op::plain, 1, corner);
    mirrorLower(corner);
  }
}

}  // namespace merkit::detail
