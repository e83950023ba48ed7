#include "criteria/deviance.hpp"

#include <cmath>

#include "runtime/checks.hpp"

namespace merkit::detail {

Deviance::Deviance(PredictorState& predictor, ResponseState& response, Index betaSize,
                   DispersionKind dispersion)
    : predictor_(predictor), response_(response), dispersionKind_(dispersion), betaSize_(betaSize) {}

void Deviance::setEtaScale(double scale) {
  etaScale_ = scale;
  const auto n = static_cast<double>(predictor_.layout->n);
  typical_.setOnes(size());
  typical_.head(covarianceSize()) = covariance().typicalSize(scale);
  typical_.segment(covarianceSize(), betaSize_) =
      scale * (predictor_.layout->fixed.gram().diagonal().head(betaSize_).array() / n).rsqrt();
}

bool Deviance::hasScaleAbove(const Vector& x, double ratio) const {
  for (Index j = 0; j < covarianceSize(); ++j) {
    const CovarianceParameter& p = covariance().parameter(j);
    if (p.isScale() && p.toTheta(x[j]) > ratio * p.toTheta(typical_[j])) return true;
  }
  return false;
}

double Deviance::dispersionOf(const Vector& x) const {
  if (!hasDispersion()) return response_.dispersion;
  const double last = x[size() - 1];
  return dispersionKind_ == DispersionKind::scale ? std::exp(2 * last) : last * last;
}

double Deviance::dispersionSlope(const Vector& x) const {
  return 2 * (dispersionKind_ == DispersionKind::scale ? dispersionOf(x) : x[size() - 1]);
}

Vector Deviance::assemble(const Vector& covariance, const Vector& beta, double dispersion) const {
  Vector x(size());
  x.head(covarianceSize() + betaSize_) << covariance, beta.head(betaSize_);
  if (hasDispersion()) {
    x[size() - 1] =
        dispersionKind_ == DispersionKind::scale ? std::log(dispersion) / 2 : std::sqrt(dispersion);
  }
  return x;
}

Vector Deviance::current() const {
  return assemble(predictor_.covariance, predictor_.beta, response_.dispersion);
}

Point Deviance::pointAt(const Vector& x, bool withJacobian) const {
  const Index m = covarianceSize();
  return {covariance().lambda(x.head(m)), betaSize_ > 0 ? x.segment(m, betaSize_) : predictor_.beta,
          dispersionOf(x), withJacobian ? covariance().lambdaJacobian(x.head(m)) : SparseMatrix()};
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
  if (hasDispersion()) bounds[size() - 1] = 0;
  return bounds;
}

Vector Deviance::upper() const {
  Vector bounds = Vector::Constant(size(), kInfinity);
  bounds.head(covarianceSize()) = covariance().upper();
  return bounds;
}

bool Deviance::admits(const VectorView& par) const {
  requireLength(par.size(), size(), "the parameter vector");
  if (!par.allFinite() || !covariance().admits(par.head(covarianceSize()))) return false;
  const double last = hasDispersion() ? par[size() - 1] : 0;
  return !hasDispersion() || last > 0 || (last == 0 && dispersionKind_ == DispersionKind::overdispersion);
}

Vector Deviance::toWorking(const VectorView& par) const {
  const double last = hasDispersion() ? par[size() - 1] : 0;
  return assemble(
      covariance().toWorking(par.head(covarianceSize())),
      predictor_.layout->fixed.toWorking().leftCols(betaSize_) * par.segment(covarianceSize(), betaSize_),
      dispersionKind_ == DispersionKind::scale ? last * last : last);
}

Vector Deviance::toPublic(const Vector& x) const {
  Vector par(size());
  par.head(covarianceSize()) = covariance().toTheta(x.head(covarianceSize()));
  if (betaSize_ > 0) {
    par.segment(covarianceSize(), betaSize_) =
        predictor_.layout->fixed.toPublic() * x.segment(covarianceSize(), betaSize_);
  }
  if (hasDispersion()) {
    par[size() - 1] = dispersionKind_ == DispersionKind::scale ? std::exp(x[size() - 1]) : dispersionOf(x);
  }
  return par;
}

bool Deviance::nudgeInside(Vector& x) const {
  constexpr double kMargin = 1e-7;
  const bool moved = covariance().nudgeInside(x.head(covarianceSize()));
  if (dispersionKind_ != DispersionKind::overdispersion || x[size() - 1] >= kMargin) return moved;
  x[size() - 1] = kMargin;
  return true;
}

Vector Deviance::publicGradient(const Vector& x, const Vector& gradient) const {
  const Index m = covarianceSize();
  Vector result(size());
  result.head(m) = covariance().thetaGradient(x.head(m), gradient.head(m));
  if (betaSize_ > 0) {
    result.segment(m, betaSize_) =
        predictor_.layout->fixed.toWorking().transpose() * gradient.segment(m, betaSize_);
  }
  if (hasDispersion())
    result[size() - 1] = gradient[size() - 1] / reportedDerivative(x, size() - 1)[size() - 1];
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
  } else if (j < m + betaSize_) {
    derivative.segment(m, betaSize_) = predictor_.layout->fixed.toPublic().col(j - m);
  } else {
    derivative[j] = dispersionKind_ == DispersionKind::scale ? std::exp(x[j]) : 2 * x[j];
  }
  return derivative;
}

double Deviance::nearestBoundary(const Vector& x, Index j) const {
  if (j < covarianceSize()) return covariance().nearestBoundary(x, j);
  return j == size() - 1 && dispersionKind_ == DispersionKind::overdispersion ? 0 : kNaN;
}

Vector Deviance::canonical(const Vector& x) const {
  Vector result = x;
  result.head(covarianceSize()) = covariance().canonical(x.head(covarianceSize()));
  if (dispersionKind_ == DispersionKind::overdispersion) result[size() - 1] = std::abs(x[size() - 1]);
  return result;
}

bool Deviance::isHeld(const Vector& x, Index j) const {
  return j < covarianceSize() ? covariance().isHeld(x, j) : x[j] == nearestBoundary(x, j);
}

}  // namespace merkit::detail
