// The fixed effects of all the linear predictors, numbered one predictor after another. Each predictor has
// its own working basis, so the matrices here are block-diagonal.
#pragma once

#include <array>
#include <vector>

#include "linalg/columns.hpp"
#include "predictor/fixed_matrix.hpp"

namespace merkit::detail {

/// Arrays of rows have a column for each predictor, and weights one for each pair.
class FixedBlock {
 public:
  Index cols() const { return starts_[count_]; }
  /// out = base + X beta, where a null base is all zeros
  void times(const double* beta, ConstColumns base, Columns out) const;
  /// out += X' r
  void addTransposeTimes(ConstColumns r, double* out) const;
  /// out = column j of W X
  void weightedColumn(Index j, ConstColumns weights, Columns out) const;
  /// Adds rows j and below of X' v to column j of `out`.
  void addLowerProducts(Index j, ConstColumns v, Matrix& out) const;

 private:
  friend class FixedDesign;

  Index predictorOf(Index j) const;

  Index count_ = 0;
  std::array<const FixedMatrixBlock*, kMaxPredictors> parts_{};
  std::array<Index, kMaxPredictors + 1> starts_{};
};

class FixedDesign {
 public:
  /// `widths` divides the columns of X among the predictors. Block i holds the sorted rows from starts[i] up
  /// to starts[i + 1].
  FixedDesign(const MatrixView& X, const std::vector<Index>& widths, const RowPermutation& order,
              const std::vector<Index>& starts);
  FixedDesign(FixedDesign&&) = default;

  Index cols() const { return gram_.cols(); }
  const FixedMatrix& part(Index predictor) const { return parts_[predictor]; }
  const FixedBlock& block(Index i) const { return blocks_[i]; }

  // As in FixedMatrix.
  const Matrix& gram() const { return gram_; }
  const Matrix& toWorking() const { return toWorking_; }
  const Matrix& toPublic() const { return toPublic_; }
  double logSquaredScale() const { return logSquaredScale_; }

 private:
  std::vector<FixedMatrix> parts_;
  std::vector<FixedBlock> blocks_;
  Matrix gram_, toWorking_, toPublic_;
  double logSquaredScale_ = 0;
};

}  // namespace merkit::detail
