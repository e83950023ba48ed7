#include "criteria/deviance.hpp"

#include <cmath>

#include "model/links.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {

Deviance::Deviance(PredictorState& predictor, ResponseState& response, Index betaSize, bool searchesFamily)
    : predictor_(predictor),
      response_(response),
      family_(searchesFamily ? FamilyMap(response.arguments()) : FamilyMap()),
      betaSize_(betaSize) {
  const bool hasResidualTerm = covariance().residual() != nullptr;
  require(hasResidualTerm == (response.knownSigma() == 0.0),
          "a sigma of 0 needs a random term that is the residual, and such a term needs a sigma of 0");
  require(!hasResidualTerm || predictor.layout->hasOwnResiduals,
          "a term can be the residual only if each row has one of its effects to itself, with a value of 1");
}

void Deviance::setEtaScale(double scale, const Vector& ofResidual) {
  etaScale_ = scale;
  const FixedDesign& fixed = predictor_.layout->fixed;
  Vector ofBeta = (fixed.gram().diagonal().array() / static_cast<double>(predictor_.layout->n)).rsqrt();
  ofBeta.head(fixed.part(0).cols()) *= scale;
  typical_.setOnes(size());
  typical_.head(firstOfFamily()) << covariance().typicalSize(scale, ofResidual), ofBeta.tail(betaSize_);
}

bool Deviance::mayHaveEdges() const {
  const glmLink* link = &response_.link();
  const bool takesAnyMean = response_.arguments().traits.zeros == FamilyTraits::Zeros::ordinary;
  const bool hasTrials = response_.arguments().traits.weights == FamilyTraits::Weights::trials;
  if (link == &logLink()) return hasTrials;
  return !takesAnyMean && (link == &identityLink() || link == &sqrtLink() || link->name() == "inverse" ||
                           link->name() == "1/mu^2");
}

bool Deviance::hasScaleAbove(const Vector& x, double ratio) const {
  for (Index j = 0; j < covarianceSize(); ++j) {
    const CovarianceParameter& p = covariance().parameter(j);
    if (p.isScale() && p.toTheta(x[j]) > ratio * p.toTheta(typical_[j])) return true;
  }
  return false;
}

Vector Deviance::assemble(const Vector& covariance, const Vector& beta, const FamilyValues& values) const {
  Vector x(size());
  x << covariance, beta.tail(betaSize_), family_.fromValues(values);
  return x;
}

Vector Deviance::current() const {
  return assemble(predictor_.covariance, predictor_.beta, response_.values);
}

Point Deviance::pointAt(const Vector& x, bool withJacobian, bool isRelative) const {
  const CovarianceMap& map = covariance();
  const Index m = map.size();
  Point point{map.lambda(x.head(m)), predictor_.beta,
              family_.toValues(x.tail(family_.size()), response_.values),
              withJacobian ? map.lambdaJacobian(x.head(m)) : SparseMatrix()};
  point.beta.tail(betaSize_) = x.segment(m, betaSize_);
  if (const std::optional<double> sigma = response_.knownSigma()) {
    point.family.dispersion = *sigma > 0 ? *sigma * *sigma : map.residual()->workingVariance(x.head(m));
    if (isRelative) {
      Vector scales = Vector::Ones(map.entryCount());
      scales.head(map.templateEntries()) /= std::sqrt(point.family.dispersion);
      point.lambda.array() *= scales.array();
      if (withJacobian) point.lambdaJacobian = scales.asDiagonal() * point.lambdaJacobian;
    }
  }
  if (withJacobian && predictor_.blockCount() > 1 && map.entryCount() > map.templateEntries()) {
    requireMemory(static_cast<double>(map.entryCount() * m), "the derivatives of the covariance structures");
    point.fullJacobian = point.lambdaJacobian;
  }
  return point;
}

void Deviance::addFoldCurvature(const Vector& x, Evaluation& at) const {
  for (Index j = 0; j < size(); ++j) {
    const double distance = x[j] - nearestBoundary(x, j);
    if (at.gradient[j] * distance > 0) at.curvature(j, j) += at.gradient[j] / distance;
  }
}

Vector Deviance::lower() const {
  Vector bounds = Vector::Constant(size(), -kInfinity);
  bounds.head(covarianceSize()) = covariance().lower();
  for (Index j = 0; j < family_.size(); ++j) bounds[firstOfFamily() + j] = family_[j].lower();
  return bounds;
}

Vector Deviance::upper() const {
  Vector bounds = Vector::Constant(size(), kInfinity);
  bounds.head(covarianceSize()) = covariance().upper();
  for (Index j = 0; j < family_.size(); ++j) bounds[firstOfFamily() + j] = family_[j].upper();
  return bounds;
}

bool Deviance::admits(const VectorView& par) const {
  requireLength(par.size(), size(), "the parameter vector");
  for (Index j = 0; j < family_.size(); ++j) {
    if (!family_[j].admits(par[firstOfFamily() + j])) return false;
  }
  return par.allFinite() && covariance().admits(par.head(covarianceSize()));
}

Vector Deviance::toWorking(const VectorView& par) const {
  const Index m = covarianceSize();
  Vector x(size());
  x << covariance().toWorking(par.head(m)), betaToWorking() * par.segment(m, betaSize_),
      family_.each(&FamilyCoordinate::fromPar, par.tail(family_.size()));
  return x;
}

Vector Deviance::toPublic(const Vector& x) const {
  const Index m = covarianceSize();
  Vector par(size());
  par << covariance().toTheta(x.head(m)), betaToPublic() * x.segment(m, betaSize_),
      family_.each(&FamilyCoordinate::toPar, x.tail(family_.size()));
  return par;
}

bool Deviance::nudgeInside(Vector& x) const {
  const Vector inside = family_.each(&FamilyCoordinate::inside, x.tail(family_.size()));
  const bool moved = inside != x.tail(family_.size());
  x.tail(family_.size()) = inside;
  return covariance().nudgeInside(x.head(covarianceSize())) || moved;
}

Vector Deviance::publicGradient(const Vector& x, const Vector& gradient) const {
  const Index m = covarianceSize(), k = family_.size();
  Vector result(size());
  result << covariance().thetaGradient(x.head(m), gradient.head(m)),
      betaToWorking().transpose() * gradient.segment(m, betaSize_),
      gradient.tail(k).cwiseQuotient(family_.each(&FamilyCoordinate::parSlope, x.tail(k)));
  return result;
}

Vector Deviance::workingGradient(const Vector& x, const Vector& gradient) const {
  const Index m = covarianceSize(), k = family_.size();
  Vector result(size());
  result << covariance().workingGradient(x.head(m), gradient.head(m)),
      betaToPublic().transpose() * gradient.segment(m, betaSize_),
      gradient.tail(k).cwiseProduct(family_.each(&FamilyCoordinate::parSlope, x.tail(k)));
  return result;
}

Vector Deviance::reported(const Vector& x) const {
  Vector values = toPublic(x);
  values.head(covarianceSize()) = covariance().deviationsAndCorrelations(x.head(covarianceSize()));
  return values;
}

Vector Deviance::reportedDerivative(const Vector& x, Index j) const {
  const Index m = covarianceSize();
  Vector derivative = Vector::Zero(size());
  if (j < m) {
    const Vector step = 1e-6 * (std::abs(x[j]) + 1e-3 * typical_[j]) * Vector::Unit(m, j);
    const Array change = covariance().deviationsAndCorrelations(x.head(m) + step) -
                         covariance().deviationsAndCorrelations(x.head(m) - step);
    derivative.head(m) = change.isFinite().select(change / (2 * step[j]), 0);
  } else if (j < firstOfFamily()) {
    derivative.segment(m, betaSize_) = betaToPublic().col(j - m);
  } else {
    derivative[j] = family_[j - firstOfFamily()].parSlope(x[j]);
  }
  return derivative;
}

double Deviance::nearestBoundary(const Vector& x, Index j) const {
  if (j < covarianceSize()) return covariance().nearestBoundary(x, j);
  return j < firstOfFamily() ? kNaN : family_[j - firstOfFamily()].nearestBoundary(x[j]);
}

Vector Deviance::canonical(const Vector& x) const {
  Vector result = x;
  result.head(covarianceSize()) = covariance().canonical(x.head(covarianceSize()));
  result.tail(family_.size()) = family_.each(&FamilyCoordinate::canonical, x.tail(family_.size()));
  return result;
}

bool Deviance::isHeld(const Vector& x, Index j) const {
  return j < covarianceSize() ? covariance().isHeld(x, j) : x[j] == nearestBoundary(x, j);
}

}  // namespace merkit::detail
