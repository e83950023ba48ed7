#pragma once

#include "merkit/covariance.hpp"

namespace merkit::detail {

/// Any covariance matrix of a given rank: the parameters are T's lower triangle, by columns, up to that many.
/// It is the one structure that survives a change of basis, so the predictor may estimate it in a better
/// conditioned one.
class Unstructured final : public CovarianceStructure {
 public:
  explicit Unstructured(Index dimension, std::optional<Index> reducedRank = std::nullopt)
      : CovarianceStructure(dimension), reducedRank_(reducedRank) {}

  bool isReduced() const { return reducedRank_.has_value(); }
  Index rank() const { return reducedRank_.value_or(dimension()); }

  std::string name() const override { return isReduced() ? "rr" : "us"; }
  std::vector<CovarianceParameter> parameters() const override;
  Matrix factor(const VectorView& free) const override;
  Matrix derivative(const VectorView& free, Index j) const override;

  /// The inverse of factor().
  Vector lowerTriangle(const MatrixView& t) const;
  /// The one T with the same T T' whose diagonal is not negative and whose columns are zero below a zero,
  /// as far as the rank allows.
  Matrix canonical(Matrix t) const;

 private:
  std::optional<Index> reducedRank_;
};

}  // namespace merkit::detail
