#pragma once

#include <memory>

#include "criteria/block_work.hpp"
#include "merkit/criterion.hpp"
#include "optimize/objective.hpp"

namespace merkit::detail {

/// A criterion as a function of working parameters x: the covariance parameters of CovarianceMap, then
/// FixedDesign's coefficients unless they are profiled out, then log sigma or sqrt(1 / theta) if estimated.
class Deviance : public Objective {
 public:
  Index size() const { return covarianceSize() + betaSize_ + static_cast<Index>(hasDispersion()); }
  Index covarianceSize() const { return covariance().size(); }
  Index betaSize() const { return betaSize_; }
  const CovarianceMap& covariance() const { return predictor_.layout->covariance; }
  PredictorState& predictor() const { return predictor_; }
  /// The size of a large change in the linear predictor.
  double etaScale() const { return etaScale_; }

  /// At the last evaluation.
  bool hasPassedEdge() const { return response_.hasPassedEdge(); }

  /// From the data. `caution` counts the times that a start has proved infeasible.
  virtual Vector start(int caution) = 0;
  Vector current() const;

  Vector lower() const;
  Vector upper() const;
  bool admits(const VectorView& par) const;
  Vector toWorking(const VectorView& par) const;
  Vector toPublic(const Vector& x) const;
  /// See CovarianceMap::nudgeInside.
  bool nudgeInside(Vector& x) const;
  Vector publicGradient(const Vector& x, const Vector& gradient) const;
  Vector reported(const Vector& x) const;
  /// Column j of reported()'s Jacobian.
  Vector reportedDerivative(const Vector& x, Index j) const;

  Vector typicalSize() const override { return typical_; }
  double nearestBoundary(const Vector& x, Index j) const override;
  Vector canonical(const Vector& x) const override;
  bool isHeld(const Vector& x, Index j) const override;

 protected:
  Deviance(PredictorState& predictor, ResponseState& response, Index betaSize, DispersionKind dispersion);

  void setEtaScale(double scale);
  /// Whether any scale in theta is more than `ratio` times its typical size.
  bool hasScaleAbove(const Vector& x, double ratio) const;
  bool hasDispersion() const { return dispersionKind_ != DispersionKind::none; }
  double dispersionOf(const Vector& x) const;
  /// d dispersion / d x
  double dispersionSlope(const Vector& x) const;
  Vector assemble(const Vector& covariance, const Vector& beta, double dispersion) const;
  /// With the predictor's beta where x has none.
  Point pointAt(const Vector& x, bool withJacobian) const;
  /// The average information lacks the part that comes from the parameterization's own bend, which is all
  /// that there is near a zero variance.
  void addFoldCurvature(const Vector& x, Evaluation& at) const;

  PredictorState& predictor_;
  ResponseState& response_;
  DispersionKind dispersionKind_;

 private:
  Index betaSize_;
  double etaScale_ = 1;
  Vector typical_;
};

std::unique_ptr<Deviance> makeGlmerDeviance(PredictorState& predictor, ResponseState& response,
                                            const CriterionOptions& options);
std::unique_ptr<Deviance> makeLmerDeviance(PredictorState& predictor, ResponseState& response, bool reml);

}  // namespace merkit::detail
