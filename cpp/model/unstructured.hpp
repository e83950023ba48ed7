#pragma once

#include "merkit/covariance.hpp"

namespace merkit::detail {

/// Any covariance matrix: the parameters are T's lower triangle, by columns. It is the one structure that
/// survives a change of basis, so the predictor may estimate it in a better conditioned one.
class Unstructured final : public CovarianceStructure {
 public:
  using CovarianceStructure::CovarianceStructure;

  std::string name() const override { return "us"; }
  std::vector<CovarianceParameter> parameters() const override;
  Matrix factor(const VectorView& free) const override;
  Matrix derivative(const VectorView& free, Index j) const override;

  /// The inverse of factor().
  static Vector lowerTriangle(const Matrix& t);
  /// The one T with the same T T' whose diagonal is not negative and whose columns are zero below a zero.
  static Matrix canonical(Matrix t);
};

}  // namespace merkit::detail
