#include "predictor/fixed_matrix.hpp"

#include <algorithm>
#include <cmath>

#include "linalg/dense.hpp"
#include "linalg/small_matrices.hpp"
#include "linalg/vector_ops.hpp"
#include "predictor/lanes.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

constexpr Index kTooFewToScan = 12;
constexpr Index kRowsPerTask = 1 << 17;

/// The Cholesky factor of a Gram matrix scaled to a unit diagonal, kept just clear of singular.
Matrix correlationRoot(const MatrixView& gram) {
  const Vector scale = gram.diagonal().cwiseSqrt().cwiseInverse();
  Matrix correlation = scale.asDiagonal() * gram * scale.asDiagonal();
  correlation.diagonal().array() += 1e-13;
  const SmallCholesky factor(correlation);
  return factor.exists() ? factor.upper() : Matrix::Zero(gram.rows(), gram.cols());
}

}  // namespace

void FixedMatrixBlock::times(const double* beta, const double* base, double* out) const {
  matrixTimes(dense_.rows(), dense_.cols(), dense_.data(), dense_.rows(), beta, base, out);
  if (sparse_.cols() == 0) return;
  Eigen::Map<Vector>(out, dense_.rows()).noalias() +=
      sparse_ * Eigen::Map<const Vector>(beta + dense_.cols(), sparse_.cols());
}

void FixedMatrixBlock::addTransposeTimes(const double* r, double* out) const {
  detail::addTransposeTimes(dense_.rows(), dense_.cols(), dense_.data(), dense_.rows(), r, out);
  if (sparse_.cols() == 0) return;
  Eigen::Map<Vector>(out + dense_.cols(), sparse_.cols()).noalias() +=
      sparse_.transpose() * Eigen::Map<const Vector>(r, dense_.rows());
}

void FixedMatrixBlock::weightedColumn(Index j, const double* weights, double* out) const {
  if (j < dense_.cols()) {
    multiply(dense_.rows(), dense_.col(j).data(), weights, out);
    return;
  }
  std::fill_n(out, dense_.rows(), 0.0);
  for (SparseMatrix::InnerIterator entry(sparse_, j - dense_.cols()); entry; ++entry) {
    out[entry.row()] = entry.value() * weights[entry.row()];
  }
}

void FixedMatrixBlock::addLowerProducts(Index j, const double* v, double* out) const {
  const Index n = dense_.rows();
  if (j < dense_.cols()) detail::addTransposeTimes(n, dense_.cols() - j, dense_.col(j).data(), n, v, out + j);
  for (Index i = std::max(j, dense_.cols()); i < cols(); ++i) {
    out[i] += sparse_.col(i - dense_.cols()).dot(Eigen::Map<const Vector>(v, n));
  }
}

FixedMatrix::FixedMatrix(const MatrixView& X, const RowPermutation& order, const std::vector<Index>& starts) {
  const Index n = X.rows(), p = X.cols();
  require(p <= n, "X has more columns (", p, ") than rows (", n, ")");
  requireMemory(16 * static_cast<double>(p * p), "the fixed effects");
  std::vector<char> isSparse(p, 0);
  if (p > kTooFewToScan) {
    parallelFor(
        p, [&](Index j, int) { isSparse[j] = static_cast<char>(8 * (X.col(j).array() != 0).count() <= n); });
  }
  std::vector<int> dense, sparse;
  for (int j = 0; j < p; ++j) (isSparse[j] != 0 ? sparse : dense).push_back(j);
  fillDense(X, dense, order, starts);
  if (!sparse.empty()) fillSparse(X, sparse, order, starts);

  std::vector<int> columns = dense;
  columns.insert(columns.end(), sparse.begin(), sparse.end());
  toWorking_.setZero(p, p);
  for (Index j = 0; j < p; ++j) toWorking_(j, columns[j]) = 1;
  toPublic_ = toWorking_.transpose();
  findGram(p);
  require(gram_.allFinite(), "X holds a value that is not finite, or too large to square");
  for (Index j = 0; j < p; ++j) require(gram_(j, j) > 0, "column ", columns[j], " of X is zero throughout");
  orthogonalize(static_cast<Index>(dense.size()));
  require(p == 0 || correlationRoot(gram_).diagonal().minCoeff() > 1e-6,
          "the columns of X are linearly dependent");
}

void FixedMatrix::fillDense(const MatrixView& X, const std::vector<int>& columns, const RowPermutation& order,
                            const std::vector<Index>& starts) {
  const auto width = static_cast<Index>(columns.size()), blocks = static_cast<Index>(starts.size()) - 1;
  requireMemory(static_cast<double>(X.rows() * (width + X.cols())), "the fixed effects");
  resizeLarge(storage_, X.rows() * width);
  blocks_.reserve(blocks);
  for (Index i = 0; i < blocks; ++i) {
    blocks_.emplace_back(storage_.data() + starts[i] * width, starts[i + 1] - starts[i], width);
  }
  Vector scratch;
  const Index parts = std::min(blocks, X.rows() / kRowsPerTask + 1);
  for (Index j = 0; j < width; ++j) {
    const auto source = order.view(X.col(columns[j]).data(), scratch);
    parallelFor(parts, [&](Index part, int) {
      for (Index i = blocks * part / parts; i < blocks * (part + 1) / parts; ++i) {
        double* target = blocks_[i].dense_.col(j).data();
        for (Index row = starts[i]; row < starts[i + 1]; ++row) *target++ = source[row];
      }
    });
  }
}

void FixedMatrix::fillSparse(const MatrixView& X, const std::vector<int>& columns,
                             const RowPermutation& order, const std::vector<Index>& starts) {
  const auto width = static_cast<Index>(columns.size());
  std::vector<int> place(order.size());
  for (int i = 0; i < X.rows(); ++i) place[order.order()[i]] = i;
  std::vector<std::vector<int>> rows(width);
  parallelFor(width, [&](Index j, int) {
    for (Index i = 0; i < X.rows(); ++i) {
      if (X(i, columns[j]) != 0) rows[j].push_back(place[i]);
    }
    std::sort(rows[j].begin(), rows[j].end());
  });
  parallelFor(static_cast<Index>(blocks_.size()), [&](Index i, int) {
    SparseMatrix& part = blocks_[i].sparse_;
    part.resize(starts[i + 1] - starts[i], width);
    for (Index j = 0; j < width; ++j) {
      part.startVec(j);
      auto row = std::lower_bound(rows[j].begin(), rows[j].end(), starts[i]);
      for (; row != rows[j].end() && *row < starts[i + 1]; ++row) {
        part.insertBack(*row - starts[i], j) = X(order.order()[*row], columns[j]);
      }
    }
    part.finalize();
  });
}

void FixedMatrix::findGram(Index p) {
  const Lanes lanes(static_cast<Index>(blocks_.size()), p * p);
  std::vector<Matrix> sums(lanes.count(), Matrix::Zero(p, p));
  lanes.run([&](Index i, Index lane, int) {
    const FixedMatrixBlock& block = blocks_[i];
    const Index dense = block.dense_.cols(), sparse = p - dense;
    addSymmetricProduct(1, block.dense_, block.dense_, sums[lane].topLeftCorner(dense, dense));
    if (sparse == 0) return;
    sums[lane].bottomLeftCorner(sparse, dense) += block.sparse_.transpose() * block.dense_;
    sums[lane].bottomRightCorner(sparse, sparse) += SparseMatrix(block.sparse_.transpose() * block.sparse_);
  });
  gram_.setZero(p, p);
  for (const Matrix& sum : sums) gram_ += sum;
  mirrorLower(gram_);
}

/// Cholesky QR, repeated because one round leaves the square of the condition number times the rounding.
void FixedMatrix::orthogonalize(Index width) {
  if (width == 0) return;
  const Array sizes = gram_.diagonal().head(width).cwiseSqrt();
  Array pivots = Array::Ones(width);
  for (int round = 0; round < 3; ++round) {
    const Matrix root = correlationRoot(gram_.topLeftCorner(width, width));
    if (root.diagonal().minCoeff() > 0.02) return;
    const Matrix r = root * gram_.diagonal().head(width).cwiseSqrt().asDiagonal();
    pivots *= r.diagonal().array();
    require((pivots > 1e-11 * sizes).all(), "the columns of X are linearly dependent");
    parallelFor(static_cast<Index>(blocks_.size()),
                [&](Index i, int) { divideByUpper(blocks_[i].dense_, r); });
    toWorking_.topRows(width) = product(r, toWorking_.topRows(width));
    divideByUpper(toPublic_.leftCols(width), r);
    logSquaredScale_ += 2 * r.diagonal().array().log().sum();
    findGram(cols());
  }
}

}  // namespace merkit::detail
