// From the optimizer's covariance parameters to the values in Lambda, and to the theta that users see.
//
// Each term's columns are stored as Z inv(R), orthonormal up to the number of rows, so that no fit depends on
// how they were scaled or centred; Lambda then holds R T. R is lower triangular, which leaves u as it is.
// The working parameters are a structure's free ones, except that an unstructured term's are R T itself.
#pragma once

#include <memory>
#include <vector>

#include "merkit/covariance.hpp"

namespace merkit::detail {

struct TermMap {
  TermMap(std::shared_ptr<const CovarianceStructure> structure, Index levels);

  Index width() const { return structure->dimension(); }
  Index size() const { return static_cast<Index>(parameters.size()); }

  std::shared_ptr<const CovarianceStructure> structure;
  std::vector<CovarianceParameter> parameters;
  bool unstructured;
  bool isIntercept = false;  ///< given with no values
  Index levels;
  Index predictor = 0;
  Matrix basis;  ///< R
  Index firstParameter = 0, firstEffect = 0;
  Index firstEntry = 0, entryStride = 0;  ///< where R T lies within `lambda`
};

class CovarianceMap {
 public:
  /// Numbers the terms' parameters and effects.
  CovarianceMap(std::vector<TermMap> terms, Index entryCount);

  const std::vector<TermMap>& terms() const { return terms_; }
  const CovarianceParameter& parameter(Index j) const;
  Index size() const { return static_cast<Index>(termOf_.size()); }
  Index entryCount() const { return entryCount_; }

  Vector lambda(const VectorView& x) const;
  /// d lambda / d x. It is sparse because most parameters touch one entry or one column of one template.
  SparseMatrix lambdaJacobian(const VectorView& x) const;
  /// The gradient in x, from that in lambda.
  Vector pullback(const VectorView& x, const Vector& lambdaBar) const;
  /// T on the scale of the user's columns.
  Matrix publicTemplate(const TermMap& term, const VectorView& x) const;

  Vector lower() const;
  Vector upper() const;
  /// False for a theta with no meaning, such as a correlation of 2. A plain scale may be negative.
  bool admits(const VectorView& theta) const;
  Vector toWorking(const VectorView& theta) const;
  Vector toTheta(const VectorView& x) const;
  /// Moves x just off any bound at which theta's gradient cannot be had from x's. Returns whether it moved.
  bool nudgeInside(Eigen::Ref<Vector> x) const;
  Vector thetaGradient(const VectorView& x, const VectorView& gradient) const;

  /// The equivalent x whose theta is within its bounds.
  Vector canonical(const VectorView& x) const;
  /// NaN for a parameter that has none.
  double nearestBoundary(const VectorView& x, Index j) const;
  /// Whether a canonical x has parameter j on its boundary, or in a column of T that is zero throughout.
  bool isHeld(const VectorView& x, Index j) const;

  /// The x at which each stored column's effect has the given standard deviation, a list for each term.
  Vector fromDeviations(const std::vector<Vector>& deviations) const;
  /// The size of each parameter when the effects on the first linear predictor are of size `scale`, and
  /// those on the others of size 1.
  Vector typicalSize(double scale) const;
  /// The standard deviation or correlation that each parameter reports.
  Vector deviationsAndCorrelations(const VectorView& x) const;

 private:
  static Matrix storedTemplate(const TermMap& term, const Matrix& t);
  static double scaleFor(const TermMap& term, const CovarianceParameter& parameter, double deviation);
  void place(const TermMap& term, const Matrix& t, Vector& lambda) const;

  std::vector<TermMap> terms_;
  std::vector<int> termOf_;
  Index entryCount_;
};

}  // namespace merkit::detail
