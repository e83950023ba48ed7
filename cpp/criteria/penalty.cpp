#include "criteria/penalty.hpp"

#include <cmath>

#include "linalg/small_matrices.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

/// The multiple of log det Sigma: a Wishart with an infinite scale, and 2.5 more degrees of freedom than
/// effects (Chung et al., 2015).
constexpr double kWishartPower = 1.5;

}  // namespace

Penalty::Penalty(const ModelLayout& layout, const Priors& priors, bool dividesByDispersion)
    : wishart_(priors.wishart), dividesByDispersion_(priors.wishart && dividesByDispersion) {
  if (priors.precisions.size() > 0) {
    requireVector(priors.precisions, layout.fixed.cols(), "the vector of prior precisions");
    require(priors.precisions.minCoeff() >= 0, "a prior precision cannot be negative");
    const Matrix& toPublic = layout.fixed.toPublic();
    precision_ = product(toPublic.transpose() * priors.precisions.asDiagonal(), toPublic);
  }
  if (!wishart_) return;
  require(!layout.pattern, "a hand-made Lambda has no covariance matrices to put a prior on");
  for (const TermMap& term : layout.covariance.terms()) {
    require(term.rank() == term.width() && !term.isResidual,
            "the Wishart prior cannot be put on a term of reduced rank, or on one that is the residual");
    for (Index j = 0; j < term.width(); ++j)
      diagonal_.push_back(term.firstEntry + j * (term.entryStride + 1));
    logBasis_ += term.basis.diagonal().array().abs().log().sum();
  }
}

double Penalty::ofCoefficients(const Point& point) const {
  return precision_.size() > 0 ? point.beta.dot(precision_ * point.beta) : 0;
}

double Penalty::ofCovariances(const Point& point) const {
  double logDeterminant = -2 * logBasis_;
  for (const Index entry : diagonal_) logDeterminant += 2 * std::log(std::abs(point.lambda[entry]));
  if (dividesByDispersion_)
    logDeterminant -= static_cast<double>(diagonal_.size()) * std::log(point.family.dispersion);
  return -kWishartPower * logDeterminant;
}

void Penalty::addTo(const Point& point, Sums& sums) const {
  sums.penalized += ofCoefficients(point);
  sums.value += value(point);
  if (precision_.size() > 0) {
    const Vector pull = precision_ * point.beta;
    if (sums.betaBar.size() > 0) sums.betaBar += 2 * pull;
    if (sums.fixed.score.size() > 0) {
      sums.fixed.score -= pull;
      sums.fixed.schur += precision_;
    }
  }
  if (dividesByDispersion_ && sums.familyBar.size() > 0)
    sums.familyBar[0] += kWishartPower * static_cast<double>(diagonal_.size()) / point.family.dispersion;
  for (const Index entry : diagonal_) {
    if (sums.lambdaBar.size() > 0) sums.lambdaBar[entry] -= 2 * kWishartPower / point.lambda[entry];
    if (sums.information.size() == 0) continue;
    const Vector rate =
        point.lambdaJacobian.transpose() * Vector::Unit(point.lambda.size(), entry) / point.lambda[entry];
    sums.information += 2 * kWishartPower * rate * rate.transpose();
  }
}

}  // namespace merkit::detail
