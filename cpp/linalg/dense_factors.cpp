#include "linalg/dense_factors.hpp"

#include <cmath>

#include "linalg/panels.hpp"
#include "linalg/small_matrices.hpp"
#include "linalg/vector_ops.hpp"
#include "runtime/parallel.hpp"

namespace merkit::detail {
namespace {

/// Takes left right' from the panel of `out` that begins at (j, j), over the columns before j.
void subtractEarlierColumns(const MatrixView& left, const MatrixView& right, Index j, Index width,
                            Eigen::Ref<Matrix> out) {
  if (j == 0) return;
  parallelTiles(out.rows() - j, tileHeight(out.rows() - j), [&](Index first, Index count) {
    gemm(-1, left.block(j + first, 0, count, j), Op::plain, right.block(j, 0, width, j), Op::transposed, 1,
         out.block(j + first, j, count, width));
  });
}

/// below = below inverse'
void divideBelow(Eigen::Ref<Matrix> below, const Matrix& inverse) {
  parallelTiles(below.rows(), tileHeight(below.rows()), [&](Index first, Index count) {
    const Matrix copy = below.middleRows(first, count);
    gemm(1, copy, Op::plain, inverse, Op::transposed, 0, below.middleRows(first, count));
  });
}

Matrix inverseOfLower(const MatrixView& l) {
  Matrix inverse(l.rows(), l.cols());
  invertLower(l, inverse);
  return inverse;
}

/// Finds columns of the factor from `first` on, within one panel, and returns where it stopped. In a positive
/// semidefinite matrix no entry exceeds the largest on the diagonal, so one that does marks the end of the
/// rank.
Index pivotPanel(Eigen::Ref<Matrix> a, std::vector<int>& labels, Index first, double negligible) {
  const Index n = a.rows(), end = std::min(first + kPanel, n);
  Vector left = a.diagonal();
  for (Index j = first; j < end; ++j) {
    Index best = 0;
    const double pivot = left.tail(n - j).maxCoeff(&best);
    if (!(pivot > negligible)) return j;
    a.row(j).swap(a.row(j + best));
    a.col(j).swap(a.col(j + best));
    std::swap(left[j], left[j + best]);
    std::swap(labels[j], labels[j + best]);
    Vector column = a.col(j).tail(n - j);
    const Vector row = -a.row(j).segment(first, j - first);
    addMatrixTimes(n - j, j - first, &a(j, first), a.outerStride(), row.data(), column.data());
    if (column.cwiseAbs().maxCoeff() > 2 * pivot) return j;
    a.col(j).tail(n - j) = column / std::sqrt(pivot);
    left.tail(n - j) -= a.col(j).tail(n - j).cwiseAbs2();
  }
  return end;
}

}  // namespace

bool factorizeLower(Eigen::Ref<Matrix> a) {
  const Index n = a.rows();
  for (Index j = 0; j < n; j += kPanel) {
    checkInterrupt();
    const Index width = std::min(kPanel, n - j), next = j + width;
    subtractEarlierColumns(a, a, j, width, a);
    Eigen::Ref<Matrix> diagonal = a.block(j, j, width, width);
    if (!factorizeSmall(diagonal)) return false;
    if (next < n) divideBelow(a.block(next, j, n - next, width), inverseOfLower(diagonal));
  }
  return a.diagonal().allFinite();
}

double factorizeWithPivots(Eigen::Ref<Matrix> a, std::vector<int>& labels) {
  const Index n = a.rows();
  const double negligible = 1e-13 * a.diagonal().cwiseAbs().maxCoeff();
  Index rank = 0;
  for (bool isWhole = true; isWhole && rank < n;) {
    checkInterrupt();
    const Index first = rank;
    rank = pivotPanel(a, labels, first, negligible);
    isWhole = rank == first + kPanel;
    const auto panel = a.block(rank, first, n - rank, rank - first);
    parallelTiles(n - rank, tileHeight(n - rank), [&](Index top, Index count) {
      gemm(-1, panel, Op::plain, panel.middleRows(top, count), Op::transposed, 1,
           a.block(rank, rank + top, n - rank, count));
    });
  }
  const double left = rank < n ? a.bottomRightCorner(n - rank, n - rank).cwiseAbs().maxCoeff() : 0;
  a.rightCols(n - rank).setZero();
  a.triangularView<Eigen::StrictlyUpper>().setZero();
  return left;
}

// factorizeLower(), a line at a time. On the diagonal dL = L P, where P is the lower triangle of
// inv(L) dA inv(L') with its diagonal halved.
void differentiateFactor(const MatrixView& l, Eigen::Ref<Matrix> change) {
  const Index n = l.rows();
  for (Index j = 0; j < n; j += kPanel) {
    checkInterrupt();
    const Index width = std::min(kPanel, n - j), next = j + width;
    subtractEarlierColumns(change, l, j, width, change);
    subtractEarlierColumns(l, change, j, width, change);
    const Matrix inverse = inverseOfLower(l.block(j, j, width, width));
    auto diagonal = change.block(j, j, width, width);
    mirrorLower(diagonal);
    Matrix inner = product(inverse, diagonal, inverse.transpose()).triangularView<Eigen::Lower>();
    inner.diagonal() /= 2;
    diagonal = product(l.block(j, j, width, width), inner);
    change.block(0, j, j, width).setZero();
    auto below = change.block(next, j, n - next, width);
    gemm(-1, l.block(next, j, n - next, width), Op::plain, diagonal, Op::transposed, 1, below);
    divideBelow(below, inverse);
  }
}

double leastEigenvalueBound(const MatrixView& l) {
  Matrix inverse(l.rows(), l.cols());
  Vector scratch;
  extendInverse(l, inverse, scratch);
  const double trace = inverse.trace();
  return trace > 0 ? 1 / trace : 0;
}

void multiplyByUpper(Eigen::Ref<Matrix> x, const MatrixView& upper, Op op) {
  const Index n = upper.rows();
  const Matrix given = x;
  parallelTiles(n, 2 * kPanel, [&](Index first, Index count) {
    checkInterrupt();
    const Index end = first + count;
    if (op == Op::plain) {
      gemm(1, given.leftCols(end), Op::plain, upper.block(0, first, end, count), op, 0,
           x.middleCols(first, count));
    } else {
      gemm(1, given.rightCols(n - first), Op::plain, upper.block(first, first, count, n - first), op, 0,
           x.middleCols(first, count));
    }
  });
}

}  // namespace merkit::detail
