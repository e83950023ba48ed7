// One predictor's X, sorted into blocks of rows and held in a well-conditioned basis.
//
// Columns that are mostly zero, such as a large factor's, are kept sparse. If the others are nearly
// collinear, as a calendar year is with its square, they are orthogonalized. Coefficients in this basis are
// "working" ones.
#pragma once

#include <vector>

#include "linalg/row_permutation.hpp"

namespace merkit::detail {

class FixedMatrixBlock {
 public:
  FixedMatrixBlock(double* dense, Index rows, Index denseColumns) : dense_(dense, rows, denseColumns) {}

  Index cols() const { return dense_.cols() + sparse_.cols(); }
  /// out = base + X beta, where a null base is all zeros
  void times(const double* beta, const double* base, double* out) const;
  /// out += X' r
  void addTransposeTimes(const double* r, double* out) const;
  /// out = W X
  void weightedColumn(Index j, const double* weights, double* out) const;
  /// out += X' v, from entry j on
  void addLowerProducts(Index j, const double* v, double* out) const;

 private:
  friend class FixedMatrix;

  Eigen::Map<Matrix> dense_;
  SparseMatrix sparse_;
};

class FixedMatrix {
 public:
  /// Block i holds the sorted rows from starts[i] up to starts[i + 1].
  FixedMatrix(const MatrixView& X, const RowPermutation& order, const std::vector<Index>& starts);
  FixedMatrix(FixedMatrix&&) = default;

  Index cols() const { return gram_.cols(); }
  const FixedMatrixBlock& block(Index i) const { return blocks_[i]; }
  /// X'X in the working basis
  const Matrix& gram() const { return gram_; }
  /// working = toWorking() beta, and beta = toPublic() working
  const Matrix& toWorking() const { return toWorking_; }
  const Matrix& toPublic() const { return toPublic_; }
  /// log det(toWorking())^2
  double logSquaredScale() const { return logSquaredScale_; }

 private:
  void fillDense(const MatrixView& X, const std::vector<int>& columns, const RowPermutation& order,
                 const std::vector<Index>& starts);
  void fillSparse(const MatrixView& X, const std::vector<int>& columns, const RowPermutation& order,
                  const std::vector<Index>& starts);
  void findGram(Index p);
  void orthogonalize(Index denseColumns);

  Vector storage_;  // which the blocks point into
  std::vector<FixedMatrixBlock> blocks_;
  Matrix gram_, toWorking_, toPublic_;
  double logSquaredScale_ = 0;
};

}  // namespace merkit::detail
