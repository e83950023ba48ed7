// The densities of proportions: the binomial and beta-binomial, the beta, and the ordered beta of Kubinec
// (2023).
#include <algorithm>
#include <cmath>

#include "families/catalog.hpp"
#include "model/builtin_family.hpp"

namespace merkit::detail {
namespace {

void requireProportions(const glmFamily& family, const ArrayView& y) {
  requireAll(
      family, y, [](double value) { return value >= 0 && value <= 1; }, "a proportion between 0 and 1");
}

struct Trials {
  explicit Trials(const DensityRows& at)
      : successes(at.weights * at.y),
        failures(at.weights - successes),
        logMean(at.logMean()),
        logComplement(at.logComplement()) {}

  Jet binomial(const DensityRows& at) const {
    Jet kernel = successes * logMean + failures * logComplement;
    if (!at.needsAllTerms) return kernel;
    return kernel + (logGamma(at.weights + 1) - logGamma(successes + 1) - logGamma(failures + 1));
  }

  Jet successes, failures, logMean, logComplement;
};

/// Written in 1 / precision, so that the binomial is the ordinary point 0.
class BetaBinomial final : public DensityFamily {
 public:
  std::string name() const override { return "betabinomial"; }
  DispersionKind dispersionKind() const override { return DispersionKind::overdispersion; }
  FamilyTraits traits() const override {
    return {FamilyTraits::Weights::trials, FamilyTraits::Zeros::possible, -1};
  }
  void checkResponse(const ArrayView& y) const override { requireProportions(*this, y); }
  Array startMean(const ArrayView& y, const ArrayView& weights) const override {
    return (weights * y + 0.5) / (weights + 1);
  }

  Jet density(const DensityRows& at) const override {
    const Trials trials(at);
    const Jet& rho = at.dispersion;
    return trials.binomial(at) + logRising(rho * exp(-trials.logMean), trials.successes) +
           logRising(rho * exp(-trials.logComplement), trials.failures) - logRising(rho, at.weights);
  }
};

Jet betaDensity(const DensityRows& at, const Jet& y, const Jet& logMean, const Jet& logComplement) {
  const Jet& precision = at.dispersion;
  const Jet a = precision * exp(logMean), b = precision * exp(logComplement), logY = log(y),
            logRest = log(1 - y);
  const Jet kernel = a * logY + b * logRest - logGamma(a) - logGamma(b);
  return at.needsAllTerms ? kernel + (logGamma(precision) - logY - logRest) : kernel;
}

/// From the moments of the responses strictly between 0 and 1.
double startPrecision(const ArrayView& y, const ArrayView& weights) {
  const Array inside = (y > 0 && y < 1).select(weights, 0);
  const double mean = (inside * y).sum() / inside.sum();
  const double precision = mean * (1 - mean) * inside.sum() / (inside * (y - mean).square()).sum() - 1;
  return std::isfinite(precision) ? std::max(precision, 0.1) : 1;
}

class Beta final : public DensityFamily {
 public:
  std::string name() const override { return "beta"; }
  DispersionKind dispersionKind() const override { return DispersionKind::positive; }
  FamilyTraits traits() const override {
    return {FamilyTraits::Weights::frequency, FamilyTraits::Zeros::impossible, 1};
  }
  Jet density(const DensityRows& at) const override {
    return betaDensity(at, at.y, at.logMean(), at.logComplement());
  }
  FamilyValues start(const ArrayView& y, const ArrayView& weights, const glmLink&) const override {
    return {startPrecision(y, weights)};
  }
  void checkResponse(const ArrayView& y) const override {
    requireAll(
        *this, y, [](double value) { return value > 0 && value < 1; },
        "strictly between 0 and 1 (ordbeta takes both ends)");
  }
};

/// An ordered logit, with two cut points, says whether y is 0, between or 1; those between are beta.
class OrderedBeta final : public DensityFamily {
 public:
  std::string name() const override { return "ordbeta"; }
  DispersionKind dispersionKind() const override { return DispersionKind::positive; }
  std::vector<FamilyParameter> parameters() const override { return {{"lower cut", -1}, {"upper cut", 1}}; }
  void checkResponse(const ArrayView& y) const override { requireProportions(*this, y); }

  Jet density(const DensityRows& at) const override {
    const Mask isZero = at.y.value() == 0, isOne = at.y.value() == 1;
    const Jet logMean = at.logMean(), logComplement = at.logComplement(), logOdds = logMean - logComplement;
    const Jet &lower = at.parameters[0], &upper = at.parameters[1];
    const Jet aboveLower = logOdds - lower, aboveUpper = logOdds - upper;
    const Jet logBetween = log1mExp(lower - upper) - softplus(-aboveLower) - softplus(aboveUpper);
    const Jet between = logBetween + betaDensity(at, at.y, logMean, logComplement);
    return where(isZero, -softplus(aboveLower), where(isOne, -softplus(-aboveUpper), between));
  }

  FamilyValues start(const ArrayView& y, const ArrayView& weights, const glmLink&) const override {
    const auto logit = [](double p) { return std::log(p / (1 - p)); };
    const auto n = static_cast<double>(y.size());
    const auto logitOfShare = [&](const Mask& mask) {
      return logit((n * mask.select(weights, 0).sum() / weights.sum() + 0.5) / (n + 2));
    };
    const double centre = logit((weights * y).sum() / weights.sum());
    return {startPrecision(y, weights),
            Eigen::Vector2d(centre + logitOfShare(y == 0), centre - logitOfShare(y == 1))};
  }
};

}  // namespace

Jet binomialDensity(const DensityRows& at) { return Trials(at).binomial(at); }

FamilyPointer makeBeta() { return std::make_shared<Beta>(); }
FamilyPointer makeOrderedBeta() { return std::make_shared<OrderedBeta>(); }
FamilyPointer makeBetaBinomial() { return std::make_shared<BetaBinomial>(); }

}  // namespace merkit::detail
