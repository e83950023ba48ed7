// The cumulative link model of an ordinal response (McCullagh, 1980).
#include <cmath>

#include "jets/jet_space.hpp"
#include "merkit/density.hpp"
#include "runtime/checks.hpp"

namespace merkit {
namespace detail {
namespace {

constexpr Index kMaxCategories = 500;

class Cumulative final : public DensityFamily {
 public:
  explicit Cumulative(Index categories) : thresholds_(categories - 1) {}

  std::string name() const override { return "cumulative"; }
  FamilyTraits traits() const override {
    return {FamilyTraits::Weights::frequency, FamilyTraits::Zeros::ordinary, 1, true};
  }
  std::vector<FamilyParameter> parameters() const override {
    std::vector<FamilyParameter> all;
    for (Index k = 0; k < thresholds_; ++k) all.push_back({concat(k, "|", k + 1), static_cast<double>(k)});
    return all;
  }

  /// From the probabilities of lying above the two thresholds, whose logs are accurate in both tails.
  Jet density(const DensityRows& at) const override {
    const Jet none = constantLike(at.y, 0), precision = 1 / at.dispersion;
    const auto logAbove = [&](const Jet& threshold) {
      return at.logComplementAt((threshold - at.eta) * precision);
    };
    const Jet aboveLower = where(at.y.value() == 0, none, logAbove(at.parameters[0]));
    const Mask isLast = at.y.value() == static_cast<double>(thresholds_);
    return aboveLower + where(isLast, none, log1mExp(logAbove(at.parameters[1]) - aboveLower));
  }

  void checkResponse(const ArrayView& y) const override {
    for (const double value : y) {
      require(value >= 0 && value <= static_cast<double>(thresholds_) && value == std::floor(value),
              "an ordinal response must be a whole number from 0 to ", thresholds_, ", not ", value);
    }
  }

  /// The thresholds take the place of a mean, so the predictor starts at 0.
  Array startMean(const ArrayView& y, const ArrayView&) const override {
    return Array::Constant(y.size(), 0.5);
  }

  FamilyValues start(const ArrayView& y, const ArrayView& weights, const glmLink& link) const override {
    Array shares = Array::Zero(thresholds_ + 1);
    for (Index i = 0; i < y.size(); ++i) shares[static_cast<Index>(y[i])] += weights[i];
    shares /= weights.sum();
    for (Index k = 0; k <= thresholds_; ++k) {
      require(shares[k] > 0, "category ", k,
              " of the ordinal response never occurs, so the thresholds around it cannot be told apart");
      if (k > 0) shares[k] += shares[k - 1];
    }
    return {1, link.linkFun(shares.head(thresholds_), Array()).matrix()};
  }

 private:
  Index thresholds_;
};

}  // namespace
}  // namespace detail

std::shared_ptr<const glmFamily> makeCumulative(Index categories) {
  detail::require(categories >= 2 && categories <= detail::kMaxCategories,
                  "an ordinal response can have 2 to ", detail::kMaxCategories, " categories, not ",
                  categories);
  return std::make_shared<detail::Cumulative>(categories);
}

}  // namespace merkit
