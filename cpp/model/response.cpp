#include "merkit/response.hpp"

#include <cmath>
#include <utility>

#include "model/response_state.hpp"
#include "runtime/checks.hpp"

namespace merkit {
namespace {

/// The kernel's arrays for all rows at the current eta.
struct CurrentTerms {
  explicit CurrentTerms(const detail::ResponseState& state)
      : storage(state.size(), detail::RowTerms::kArrays),
        terms(detail::RowTerms::in(storage.data(), state.size(), Curvature::expected)),
        logDensity(state.evaluate(0, state.size(), state.eta.data(), state.dispersion, terms)) {}

  Eigen::Map<const Vector> view(const double* array) const { return {array, storage.rows()}; }

  Matrix storage;
  detail::RowTerms terms;
  double logDensity;
};

Array storedMean(const detail::ResponseState& state) {
  Array mu = state.link().linkInv(state.eta, state.covariate());
  detail::requireLength(mu.size(), state.size(), "the result of a user's link");
  return mu;
}

}  // namespace

glmResp::glmResp(const VectorView& y, std::shared_ptr<const glmFamily> family,
                 std::shared_ptr<const glmLink> link, const ResponseOptions& options)
    : state_(std::make_unique<detail::ResponseState>(y, std::move(family), std::move(link), options)) {}

glmResp::~glmResp() = default;

Index glmResp::n() const { return state_->size(); }
Index glmResp::nobs() const { return state_->usedRows(); }
Vector glmResp::y() const { return state_->toCallerOrder(state_->y()); }
Vector glmResp::weights() const { return state_->toCallerOrder(state_->weights()); }
const glmFamily& glmResp::family() const { return state_->family(); }
const glmLink& glmResp::link() const { return state_->link(); }
double glmResp::dispersion() const { return state_->dispersion; }
Vector glmResp::eta() const { return state_->toCallerOrder(state_->eta); }
Vector glmResp::mu() const { return state_->toCallerOrder(storedMean(*state_).matrix()); }
double glmResp::resDev() const { return devResid().sum(); }
Vector glmResp::wrkResids() const { return (y() - mu()).cwiseQuotient(muEta()); }

Vector glmResp::offset() const {
  return state_->offset().size() > 0 ? state_->toCallerOrder(state_->offset()) : Vector::Zero(n());
}

void glmResp::setDispersion(double dispersion) {
  const bool zeroAllowed = family().dispersionKind() == DispersionKind::overdispersion;
  detail::require(std::isfinite(dispersion) && (dispersion > 0 || (zeroAllowed && dispersion == 0)),
                  "the dispersion must be positive and finite, not ", dispersion);
  state_->dispersion = dispersion;
}

double glmResp::updateMu(const VectorView& linearPredictor) {
  detail::requireLength(linearPredictor.size(), n(), "the linear predictor");
  state_->eta = state_->toStoredOrder(linearPredictor);
  if (state_->offset().size() > 0) state_->eta += state_->offset();
  return minusTwoLogDensity();
}

Vector glmResp::muEta() const {
  return state_->toCallerOrder(link().mean(state_->eta, state_->covariate()).first.matrix());
}

Vector glmResp::score() const {
  const CurrentTerms current(*state_);
  return state_->toCallerOrder(current.view(current.terms.score));
}

Vector glmResp::workingWeights(Curvature curvature) const {
  const CurrentTerms current(*state_);
  const bool observed = curvature == Curvature::observed || state_->isCanonical();
  return state_->toCallerOrder(current.view(observed ? current.terms.observed : current.terms.expected));
}

Vector glmResp::devResid() const {
  const Array deviance =
      family().unitDeviance(state_->y(), storedMean(*state_), state_->weights(), dispersion());
  detail::requireLength(deviance.size(), n(), "the result of a user's unit deviance");
  return state_->toCallerOrder((state_->weights().array() > 0).select(deviance, 0).matrix());
}

double glmResp::minusTwoLogDensity() const {
  const double value = -2 * (CurrentTerms(*state_).logDensity + state_->saturated(dispersion()).value);
  return std::isfinite(value) ? value : detail::kInfinity;
}

lmerResp::lmerResp(const VectorView& y, bool REML, const ResponseOptions& options)
    : glmResp(y, makeFamily("gaussian"), makeLink("identity"), options), REML_(REML) {}

}  // namespace merkit
