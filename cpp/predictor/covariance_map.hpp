// From the optimizer's covariance parameters to the values in Lambda, and to the theta that users see.
//
// `lambda` holds the terms' templates, and then the values of their relations' roots.
#pragma once

#include <vector>

#include "predictor/term_map.hpp"

namespace merkit::detail {

/// Where a search starts one term.
struct TermStart {
  Vector deviations;     ///< of each stored column's effect
  Matrix loadings = {};  ///< for a reduced rank: the first columns of T, at deviations of 1
};

class CovarianceMap {
 public:
  /// Numbers the terms' parameters and effects, and places their relations' values.
  CovarianceMap(std::vector<TermMap> terms, Index templateEntries);

  const std::vector<TermMap>& terms() const { return terms_; }
  const CovarianceParameter& parameter(Index j) const;
  Index size() const { return static_cast<Index>(termOf_.size()); }
  bool reportsItself(Index j) const;
  Index entryCount() const { return entryCount_; }
  /// Lambda is linear in these first entries of `lambda`.
  Index templateEntries() const { return templateEntries_; }
  /// The term that is the residual, or null.
  const TermMap* residual() const;

  Vector lambda(const VectorView& x) const;
  /// d lambda / d x. It is sparse because most parameters touch one entry or one column of one template.
  SparseMatrix lambdaJacobian(const VectorView& x) const;
  /// The gradient in x, from that in lambda.
  Vector pullback(const VectorView& x, const Vector& lambdaBar) const;

  Vector lower() const;
  Vector upper() const;
  /// False for a theta with no meaning, such as a correlation of 2. A plain scale may be negative.
  bool admits(const VectorView& theta) const;
  Vector toWorking(const VectorView& theta) const;
  Vector toTheta(const VectorView& x) const;
  /// Moves x just off any bound at which theta's gradient cannot be had from x's. Returns whether it moved.
  bool nudgeInside(Eigen::Ref<Vector> x) const;
  Vector thetaGradient(const VectorView& x, const VectorView& gradient) const;
  /// The inverse of that.
  Vector workingGradient(const VectorView& x, const VectorView& gradient) const;

  /// The equivalent x whose theta is within its bounds.
  Vector canonical(const VectorView& x) const;
  /// NaN for a parameter that has none.
  double nearestBoundary(const VectorView& x, Index j) const;
  /// Whether a canonical x has parameter j on its boundary, or in a column of T that is zero throughout.
  bool isHeld(const VectorView& x, Index j) const;
  /// Whether a term's covariance matrix is within `tolerance` of singular, given typicalSize().
  static bool isSingular(const TermMap& term, const VectorView& x, const VectorView& typical,
                         double tolerance);

  /// Identity templates.
  Vector initial() const;
  Vector startAt(const std::vector<TermStart>& starts) const;
  /// The size of each parameter when the effects on the first linear predictor are of size `scale`, and
  /// those on the others of size 1. The residual's columns may be given sizes of their own.
  Vector typicalSize(double scale, const Vector& ofResidual = {}) const;
  /// The standard deviation or correlation that each parameter reports, unless it reports itself.
  Vector deviationsAndCorrelations(const VectorView& x) const;

 private:
  static double scaleFor(const TermMap& term, const CovarianceParameter& parameter, double deviation);

  std::vector<TermMap> terms_;
  std::vector<int> termOf_;
  Index templateEntries_, entryCount_;
};

}  // namespace merkit::detail
