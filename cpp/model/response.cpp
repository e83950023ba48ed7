#include "merkit/response.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "model/response_block.hpp"
#include "runtime/checks.hpp"

namespace merkit {
namespace {

using detail::Depth;
using detail::ResponseBlock;

constexpr Index kRowsAtOnce = 4096;

/// Calls visit(block, firstRow, rows) on each run of rows, updated to the current eta.
template <typename Visit>
void forEachBlock(const detail::ResponseState& state, Depth depth, const Visit& visit) {
  ResponseBlock block;
  for (Index first = 0; first < state.size(); first += kRowsAtOnce) {
    const Index rows = std::min(kRowsAtOnce, state.size() - first);
    block.select(state, first, rows, Curvature::observed);
    block.updateMu({state.eta.data() + first, state.size()}, state.values, depth);
    visit(block, first, rows);
  }
}

/// Joins so many of the arrays that `pick` takes from each block, in the caller's order.
template <typename Pick>
Vector joinBlocks(const detail::ResponseState& state, Index columns, const Pick& pick) {
  Vector stored(state.size() * columns);
  forEachBlock(state, Depth::all, [&](const ResponseBlock& block, Index first, Index rows) {
    for (Index j = 0; j < columns; ++j)
      std::copy_n(pick(block)[j], rows, stored.data() + j * state.size() + first);
  });
  return state.toCallerOrder(stored);
}

Array storedMean(const detail::ResponseState& state) {
  Array mu = state.link().linkInv(state.clampedEta().head(state.size()), state.covariate());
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
double glmResp::dispersion() const { return state_->values.dispersion; }
Vector glmResp::parameters() const { return state_->values.parameters; }
Vector glmResp::eta() const { return state_->toCallerOrder(state_->clampedEta()); }
Vector glmResp::mu() const { return state_->toCallerOrder(storedMean(*state_).matrix()); }
double glmResp::resDev() const { return devResid().sum(); }
Vector glmResp::wrkResids() const { return (y() - mu()).cwiseQuotient(muEta()); }

Vector glmResp::offset() const {
  return state_->offset().size() > 0 ? state_->toCallerOrder(state_->offset())
                                     : Vector::Zero(state_->eta.size());
}

void glmResp::setDispersion(double dispersion) {
  const bool zeroAllowed = family().dispersionKind() == DispersionKind::overdispersion;
  detail::require(std::isfinite(dispersion) && (dispersion > 0 || (zeroAllowed && dispersion == 0)),
                  "the dispersion must be positive and finite, not ", dispersion);
  state_->values.dispersion = dispersion;
}

void glmResp::setParameters(const VectorView& parameters) {
  const std::vector<FamilyParameter>& own = state_->arguments().own;
  detail::requireVector(parameters, static_cast<Index>(own.size()), "the family's parameter vector");
  for (Index j = 0; j < parameters.size(); ++j) {
    detail::require(parameters[j] >= own[j].lower && parameters[j] <= own[j].upper, "the parameter '",
                    own[j].name, "' must lie between ", own[j].lower, " and ", own[j].upper, ", not at ",
                    parameters[j]);
  }
  state_->values.parameters = parameters;
}

double glmResp::updateMu(const VectorView& linearPredictor) {
  detail::requireLength(linearPredictor.size(), state_->eta.size(), "the linear predictor");
  state_->eta = state_->toStoredOrder(linearPredictor);
  if (state_->offset().size() > 0) state_->eta += state_->offset();
  return minusTwoLogDensity();
}

Vector glmResp::muEta() const {
  return state_->toCallerOrder(
      link().mean(state_->clampedEta().head(n()), state_->covariate()).first.matrix());
}

Vector glmResp::score() const {
  return joinBlocks(*state_, state_->arguments().predictors(),
                    [](const ResponseBlock& block) { return block.score(); });
}

Vector glmResp::workingWeights(Curvature curvature) const {
  return joinBlocks(*state_, detail::pairCount(state_->arguments().predictors()),
                    [=](const ResponseBlock& block) { return block.weights(curvature); });
}

Vector glmResp::devResid() const {
  detail::require(!state_->usesDensity(),
                  "only an exponential family with one linear predictor has a deviance");
  const Array deviance =
      family().unitDeviance(state_->y(), storedMean(*state_), state_->weights(), dispersion());
  detail::requireLength(deviance.size(), n(), "the result of a user's unit deviance");
  return state_->toCallerOrder((state_->weights().array() > 0).select(deviance, 0).matrix());
}

Vector glmResp::logDensities() const {
  Vector stored(n());
  forEachBlock(*state_, Depth::scores, [&](const ResponseBlock& block, Index first, Index rows) {
    for (Index i = 0; i < rows; ++i)
      stored[first + i] = block.terms().logDensity[i] + state_->saturated(first + i, 1, dispersion()).value;
  });
  return state_->toCallerOrder(stored);
}

double glmResp::minusTwoLogDensity() const {
  double value = -2 * state_->saturated(dispersion()).value;
  forEachBlock(*state_, Depth::all,
               [&](const ResponseBlock& block, Index, Index) { value += block.Laplace(0, 0); });
  return std::isfinite(value) ? value : detail::kInfinity;
}

lmerResp::lmerResp(const VectorView& y, bool REML, const ResponseOptions& options)
    : glmResp(y, makeFamily("gaussian"), makeLink("identity"), options), REML_(REML) {}

double lmerResp::wrss() const {
  const Vector precisions = state().usesDensity() ? workingWeights(Curvature::observed) : weights();
  return precisions.head(n()).dot((y() - mu()).cwiseAbs2());
}

}  // namespace merkit
