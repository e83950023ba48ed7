#include "model/density_kernel.hpp"

#include "linalg/vector_ops.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

/// With p = logistic(zeta), a row is a structural zero with probability p, and otherwise from the family.
Jet withZeros(const Jet& logDensity, const Jet& zeta, const Mask& isZero, bool isHurdle) {
  return where(isZero, isHurdle ? zeta : zeta + softplus(logDensity - zeta), logDensity) - softplus(zeta);
}

JetSpace spaceFor(const RowArguments& arguments, Predictors predictors, Depth depth) {
  return {static_cast<int>(arguments.size()), predictors.random, depth};
}

}  // namespace

DensityKernel::DensityKernel(const glmFamily& family, const glmLink& link, const RowArguments& arguments,
                             Predictors predictors)
    : family_(family),
      link_(link),
      arguments_(arguments),
      predictors_(predictors),
      spaces_{spaceFor(arguments, predictors, Depth::scores), spaceFor(arguments, predictors, Depth::step),
              spaceFor(arguments, predictors, Depth::all)} {}

std::vector<Jet> DensityKernel::ownParameters(const JetSpace& space, const ArrayView& y,
                                              const Vector& values) const {
  std::vector<Jet> own;
  const Index first = arguments_.firstOwnSlot();
  for (Index slot = first; slot < arguments_.slots(); ++slot) {
    const Array inRows = y.unaryExpr([&](double response) {
      const Index j = arguments_.parameterIn(slot, response);
      return j == RowArguments::kAbsent ? 0 : values[j - first];
    });
    own.push_back(space.variable(static_cast<int>(arguments_.predictors() + slot), inRows));
  }
  return own;
}

double DensityKernel::evaluate(const Rows& rows, ConstColumns eta, const FamilyValues& values, double standIn,
                               double etaScale, const RowTerms& out) const {
  using Weights = FamilyTraits::Weights;
  const JetSpace& space = spaces_[static_cast<size_t>(out.depth)];
  const FamilyTraits& traits = arguments_.traits;
  const auto predictor = [&](Index k) { return space.variable(static_cast<int>(k), rows.view(eta[k])); };
  const ArrayView y = rows.view(rows.y), weights = rows.view(rows.weights);
  const Array ones = Array::Ones(rows.size), constant = values.dispersion * ones;

  const bool hasTrials = traits.weights == Weights::trials && rows.trials != nullptr;
  const bool hasFrequencies = traits.weights == Weights::frequency;
  const bool isModelled = arguments_.disp != RowArguments::kAbsent;
  const DensityRows at{arguments_.isHurdle() ? Jet((y == 0).select(standIn, y)) : Jet(y),
                       hasFrequencies ? Jet(ones) : Jet(hasTrials ? rows.view(rows.trials) : weights),
                       predictor(0),
                       isModelled ? exp(traits.dispersionPower * predictor(arguments_.disp))
                                  : (arguments_.estimatesDispersion()
                                         ? space.variable(static_cast<int>(predictors_.count), constant)
                                         : Jet(constant)),
                       ownParameters(space, y, values.parameters),
                       out.depth != Depth::step || (isModelled && predictors_.isRandom(arguments_.disp)),
                       link_,
                       rows.view(rows.covariate),
                       etaScale};

  Jet logDensity = family_.density(at);
  requireLength(logDensity.size(), rows.size, "the result of a user's log-density");
  if (arguments_.zi != RowArguments::kAbsent)
    logDensity = withZeros(logDensity, predictor(arguments_.zi), y == 0, arguments_.isHurdle());
  if ((hasFrequencies || hasTrials) && (weights != at.weights.value()).any())
    logDensity = logDensity * Jet(weights / at.weights.value());
  store(space, logDensity, out);
  return sum(rows.size, out.logDensity);
}

void DensityKernel::store(const JetSpace& space, const Jet& logDensity, const RowTerms& out) const {
  const Index n = logDensity.size();
  const auto count = static_cast<int>(arguments_.size());
  const auto isKept = [&](int a) { return space.linear(a) != JetSpace::kDropped; };
  // A derivative that has overflowed makes the row's density NaN, like any other point outside the domain.
  const auto storeChecked = [&](std::initializer_list<int> variables, double sign, double* target) {
    space.derivative(logDensity, variables, sign, target);
    addScaled(n, 0, target, out.logDensity);
  };
  space.derivative(logDensity, {}, 1, out.logDensity);
  for (int a = 0; a < count; ++a) {
    if (!isKept(a)) continue;
    storeChecked({a}, 1, out.scores()[a]);
    for (int b = 0; b <= a && out.depth != Depth::scores; ++b) {
      if (isKept(b)) storeChecked({a, b}, -1, out.weights()[pairIndex(a, b)]);
    }
    if (out.depth != Depth::all) continue;
    const Columns slopes = out.slopes().fromColumn(a * pairCount(predictors_.count));
    predictors_.forRandomPairs([&](Index b, Index c) {
      space.derivative(logDensity, {a, static_cast<int>(b), static_cast<int>(c)}, -1,
                       slopes[pairIndex(b, c)]);
    });
  }
}

}  // namespace merkit::detail
