#pragma once

#include <memory>
#include <vector>

#include "criteria/block_work.hpp"
#include "criteria/family_map.hpp"
#include "merkit/criterion.hpp"
#include "optimize/objective.hpp"

namespace merkit::detail {

/// A criterion as a function of working parameters x: the covariance parameters of CovarianceMap, then
/// those of FixedDesign's coefficients that are not profiled out, then the parameters of FamilyMap.
class Deviance : public Objective {
 public:
  Index size() const { return covarianceSize() + betaSize_ + family_.size(); }
  Index covarianceSize() const { return covariance().size(); }
  Index betaSize() const { return betaSize_; }
  const CovarianceMap& covariance() const { return predictor_.layout->covariance; }
  /// The columns of FixedDesign::toPublic() that the coefficients in x have.
  auto betaToPublic() const {
    return predictor_.layout->fixed.toPublic().bottomRightCorner(betaSize_, betaSize_);
  }
  PredictorState& predictor() const { return predictor_; }
  /// The size of a large change in the linear predictor.
  double etaScale() const { return etaScale_; }

  bool usesDensity() const { return response_.usesDensity(); }

  /// At the last evaluation.
  bool hasPassedEdge() const { return response_.hasPassedEdge(); }
  /// Whether the criterion may fall without limit towards a point where H is singular. That happens where a
  /// density is not log-concave, and one of two conditional modes disappears.
  bool mayHavePoles() const override { return usesDensity() && covarianceSize() > 0; }
  /// Whether the link can take a mean out of the family's domain, as far as is known.
  bool mayHaveEdges() const;
  /// How many rows an evaluation passes over.
  virtual double rowsEvaluated() const { return static_cast<double>(predictor_.layout->n); }
  virtual double penalty() const = 0;
  virtual Matrix profiledCovariance() const = 0;

  /// From the data. `caution` counts the times that a start has proved infeasible.
  virtual Vector start(int caution) = 0;
  /// Starts for the other ways in which the family might explain the data, given the peak at hand.
  virtual std::vector<Vector> otherExplanations(const Vector& /*peak*/) { return {}; }
  Vector current() const;

  Vector lower() const;
  Vector upper() const;
  bool admits(const VectorView& par) const;
  Vector toWorking(const VectorView& par) const;
  Vector toPublic(const Vector& x) const;
  /// See CovarianceMap::nudgeInside.
  bool nudgeInside(Vector& x) const;
  Vector publicGradient(const Vector& x, const Vector& gradient) const;
  /// The inverse of that.
  Vector workingGradient(const Vector& x, const Vector& gradient) const;
  Vector reported(const Vector& x) const;
  /// Column j of reported()'s Jacobian.
  Vector reportedDerivative(const Vector& x, Index j) const;

  Vector typicalSize() const override { return typical_; }
  double nearestBoundary(const Vector& x, Index j) const override;
  Vector canonical(const Vector& x) const override;
  bool isHeld(const Vector& x, Index j) const override;

 protected:
  Deviance(PredictorState& predictor, ResponseState& response, Index betaSize, bool searchesFamily);

  /// See CovarianceMap::typicalSize.
  void setEtaScale(double scale, const Vector& ofResidual = {});
  /// Whether any scale in theta is more than `ratio` times its typical size.
  bool hasScaleAbove(const Vector& x, double ratio) const;
  /// `beta` has all the coefficients.
  Vector assemble(const Vector& covariance, const Vector& beta, const FamilyValues& values) const;
  /// With the predictor's coefficients where x has none. A dispersion that is known, or follows from the
  /// residual term, is filled in; with `isRelative`, Lambda is then divided by its root.
  Point pointAt(const Vector& x, bool withJacobian, bool isRelative = false) const;
  /// The average information lacks the part that comes from the parameterization's own bend, which is all
  /// that there is near a zero variance.
  void addFoldCurvature(const Vector& x, Evaluation& at) const;

  PredictorState& predictor_;
  ResponseState& response_;
  FamilyMap family_;

 private:
  Index firstOfFamily() const { return covarianceSize() + betaSize_; }
  auto betaToWorking() const {
    return predictor_.layout->fixed.toWorking().bottomRightCorner(betaSize_, betaSize_);
  }

  Index betaSize_;
  double etaScale_ = 1;
  Vector typical_;
};

/// `reml` is for a Gaussian response with nAGQ = 0.
std::unique_ptr<Deviance> makeGlmerDeviance(PredictorState& predictor, ResponseState& response,
                                            const CriterionOptions& options, bool reml = false);
std::unique_ptr<Deviance> makeLmerDeviance(PredictorState& predictor, ResponseState& response, bool reml,
                                           const Priors& priors = {});
std::unique_ptr<Deviance> makeSummedDeviance(Deviance& pilot, PartsEvaluator evaluate, double share);

}  // namespace merkit::detail
