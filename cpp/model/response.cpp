#include "merkit/response.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "model/response_block.hpp"
#include "runtime/checks.hpp"

namespace merkit {
namespace {

using detail::ResponseBlock;

constexpr Index kRowsAtOnce = 4096;

/// Calls visit(block, firstRow, rows) on each run of rows, updated to the current eta.
template <typename Visit>
void forEachBlock(const detail::ResponseState& state, const Visit& visit) {
  ResponseBlock block;
  for (Index first = 0; first < state.size(); first += kRowsAtOnce) {
    const Index rows = std::min(kRowsAtOnce, state.size() - first);
    block.select(state, first, rows, Curvature::expected);
    block.updateMu(state.eta.data() + first, state.dispersion);
    visit(block, first, rows);
  }
}

/// Joins the array that `pick` takes from each block, in the caller's order.
template <typename Pick>
Vector joinBlocks(const detail::ResponseState& state, const Pick& pick) {
  Vector stored(state.size());
  forEachBlock(state, [&](const ResponseBlock& block, Index first, Index rows) {
    std::copy_n(pick(block), rows, stored.data() + first);
  });
  return state.toCallerOrder(stored);
}

Array storedMean(const detail::ResponseState& state) {
  Array mu = state.link().linkInv(state.clampedEta(), state.covariate());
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
Vector glmResp::eta() const { return state_->toCallerOrder(state_->clampedEta()); }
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
  return state_->toCallerOrder(link().mean(state_->clampedEta(), state_->covariate()).first.matrix());
}

Vector glmResp::score() const {
  return joinBlocks(*state_, [](const ResponseBlock& block) { return block.score(); });
}

Vector glmResp::workingWeights(Curvature curvature) const {
  return joinBlocks(*state_, [=](const ResponseBlock& block) { return block.weights(curvature); });
}

Vector glmResp::devResid() const {
  const Array deviance =
      family().unitDeviance(state_->y(), storedMean(*state_), state_->weights(), dispersion());
  detail::requireLength(deviance.size(), n(), "the result of a user's unit deviance");
  return state_->toCallerOrder((state_->weights().array() > 0).select(deviance, 0).matrix());
}

double glmResp::minusTwoLogDensity() const {
  double value = -2 * state_->saturated(dispersion()).value;
  forEachBlock(*state_, [&](const ResponseBlock& block, Index, Index) { value += block.Laplace(0, 0); });
  return std::isfinite(value) ? value : detail::kInfinity;
}

lmerResp::lmerResp(const VectorView& y, bool REML, const ResponseOptions& options)
    : glmResp(y, makeFamily("gaussian"), makeLink("identity"), options), REML_(REML) {}

}  // namespace merkit
