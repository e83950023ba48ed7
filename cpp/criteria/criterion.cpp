#include "merkit/criterion.hpp"

#include <cmath>

#include "criteria/optimum.hpp"
#include "linalg/small_matrices.hpp"
#include "optimize/search.hpp"
#include "runtime/checks.hpp"

namespace merkit {
namespace {

using detail::kInfinity;
using detail::Need;

Vector checkedWorking(const detail::Deviance& deviance, const VectorView& par) {
  if (!deviance.admits(par)) {
    std::string values;
    for (const double value : par) values += detail::concat(' ', value);
    detail::refuse({"the parameters must be finite and within their bounds, but are", values});
  }
  return deviance.toWorking(par);
}

}  // namespace

Criterion::Criterion(std::unique_ptr<detail::Deviance> deviance) : deviance_(std::move(deviance)) {}
Criterion::Criterion(Criterion&& other) noexcept = default;
Criterion& Criterion::operator=(Criterion&& other) noexcept = default;
Criterion::~Criterion() = default;

Index Criterion::size() const { return deviance_->size(); }
Vector Criterion::lower() const { return deviance_->lower(); }
Vector Criterion::upper() const { return deviance_->upper(); }
Vector Criterion::start() {
  for (int caution = 0; caution < detail::kMaxCaution; ++caution) {
    const Vector x = deviance_->start(caution);
    if (deviance_->evaluate(x, Need::value, 0).value < kInfinity) return deviance_->toPublic(x);
  }
  return deviance_->toPublic(deviance_->start(0));
}

Vector Criterion::current() const { return deviance_->toPublic(deviance_->current()); }
Vector Criterion::reported(const VectorView& par) const {
  return deviance_->reported(checkedWorking(*deviance_, par));
}

double Criterion::operator()(const VectorView& par) {
  if (!deviance_->admits(par)) return kInfinity;
  const double value = deviance_->evaluate(deviance_->toWorking(par), Need::value, 0).value;
  return std::isfinite(value) ? value : kInfinity;
}

double Criterion::operator()(const VectorView& par, Vector& gradient) {
  const Vector given = par;  // the caller may have passed one vector twice
  gradient.setConstant(size(), detail::kNaN);
  if (!deviance_->admits(given)) return kInfinity;
  Vector x = deviance_->toWorking(given);
  const bool moved = deviance_->nudgeInside(x);
  const detail::Evaluation at = deviance_->evaluate(x, Need::gradient, 0);
  if (!std::isfinite(at.value)) return kInfinity;
  gradient = deviance_->publicGradient(x, at.gradient);
  return moved ? (*this)(given) : at.value;
}

double Criterion::penalty() const { return deviance_->penalty(); }
Matrix Criterion::profiledCovariance() const { return deviance_->profiledCovariance(); }

Optimum Criterion::optimize(const OptimizerOptions& options, const std::optional<Vector>& from) {
  detail::require(options.tolerance > 0 && options.maxEvaluations > 0,
                  "the tolerance and the limit on evaluations must be positive");
  return detail::optimize(*deviance_, options,
                          from ? std::optional(checkedWorking(*deviance_, *from)) : std::nullopt);
}

Optimum Criterion::assess(const VectorView& par, double tolerance) {
  return detail::assess(*deviance_, checkedWorking(*deviance_, par), tolerance);
}

Profile Criterion::profile(const VectorView& par, Index index, double zetaMax, double zetaStep) {
  return detail::profile(*deviance_, checkedWorking(*deviance_, par), index, zetaMax, zetaStep);
}

Matrix Criterion::scaling(const VectorView& par) {
  Vector x = checkedWorking(*deviance_, par);
  if (x.size() == 0) return {};
  deviance_->nudgeInside(x);
  const Index n = size(), m = deviance_->covarianceSize(), p = deviance_->betaSize();
  const Vector typical = deviance_->typicalSize();
  const detail::Evaluation at = deviance_->evaluate(x, Need::curvature, 1e-2);
  Matrix curvature = Matrix::Identity(n, n);
  if (at.value < kInfinity && at.curvature.allFinite()) {
    curvature +=
        detail::withPositiveSpectrum(typical.asDiagonal() * at.curvature * typical.asDiagonal(), 1e-10);
  }
  Matrix result = Matrix::Zero(n, n);
  const Vector here = deviance_->toPublic(x);
  for (Index j = 0; j < n; ++j) {
    const Vector step = typical[j] / std::sqrt(curvature(j, j)) * Vector::Unit(n, j);
    result(j, j) = std::max(std::abs(deviance_->toPublic(x + step)[j] - here[j]),
                            std::abs(deviance_->toPublic(x - step)[j] - here[j]));
  }
  if (p > 0) {
    const Matrix columns = deviance_->betaToPublic() * typical.segment(m, p).asDiagonal();
    const detail::SmallCholesky factor(curvature.block(m, m, p, p));
    result.block(m, m, p, p) = detail::solveLower(factor.lower(), columns.transpose()).transpose();
  }
  return result;
}

std::vector<bool> Criterion::singularTerms(const VectorView& par, double tolerance) const {
  const Vector x = checkedWorking(*deviance_, par), typical = deviance_->typicalSize();
  std::vector<bool> singular;
  for (const detail::TermMap& term : deviance_->covariance().terms())
    singular.push_back(detail::CovarianceMap::isSingular(term, x, typical, tolerance));
  return singular;
}

Criterion glmerCriterion(merPredictor& pp, glmResp& resp, const CriterionOptions& options) {
  return Criterion(detail::makeGlmerDeviance(pp.state(), resp.state(), options));
}

Criterion lmerCriterion(merPredictor& pp, lmerResp& resp, const Priors& priors) {
  return Criterion(detail::makeLmerDeviance(pp.state(), resp.state(), resp.REML(), priors));
}

Criterion summedCriterion(Criterion& pilot, PartsEvaluator evaluate, double share) {
  return Criterion(detail::makeSummedDeviance(*pilot.deviance_, std::move(evaluate), share));
}

}  // namespace merkit
