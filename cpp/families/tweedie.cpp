// The Tweedie distribution with a power between 1 and 2: a Poisson number of Gamma amounts. For y > 0 its
// density holds the series of Dunn and Smyth (2005), which does not depend on the mean:
//
//     W = sum over j >= 1 of z^j / (j! Gamma(j shape)),        shape = (2 - p) / (p - 1).
#include <cmath>
#include <vector>

#include "families/series.hpp"
#include "jets/functions.hpp"
#include "jets/jet_space.hpp"
#include "model/builtin_family.hpp"
#include "runtime/checks.hpp"

namespace merkit {
namespace detail {
namespace {

/// Nearer to 1 the density is a comb of spikes, and nearer to 2 it is the Gamma's.
constexpr double kLowestPower = 1.001, kHighestPower = 1.999;

/// The terms of W at z = 1. All rows share the shape, so those of a small j are kept.
class GammaTerms {
 public:
  explicit GammaTerms(double shape) : shape_(shape) {}

  SeriesTerm operator()(double j) {
    if (j >= kKept) return compute(j);
    while (static_cast<double>(kept_.size()) < j)
      kept_.push_back(compute(static_cast<double>(kept_.size() + 1)));
    return kept_[static_cast<size_t>(j) - 1];
  }

 private:
  static constexpr double kKept = 2000;

  SeriesTerm compute(double j) const {
    const std::array<double, 4> g = logGammaDerivatives(j * shape_);
    return {j, -logGammaDerivatives(j + 1)[0] - g[0], -j * g[1], -j * j * g[2]};
  }

  double shape_;
  std::vector<SeriesTerm> kept_;
};

/// log(W / y), and 0 where y is 0.
Jet logNormalizer(const DensityRows& at, const Jet& power) {
  const Mask isPositive = at.y.value() > 0;
  const Jet logY = log(Jet(isPositive.select(at.y.value(), 1))), shape = (2 - power) / (power - 1);
  const Jet logZ = shape * (logY - log(power - 1)) - (1 + shape) * log(at.dispersion) - log(2 - power);
  const double commonShape = shape.value()[0];
  GammaTerms terms(commonShape);
  SeriesRows series(at.y.size());
  for (Index i = 0; i < at.y.size(); ++i) {
    if (!isPositive[i]) continue;
    const double slope = logZ.value()[i];
    const auto term = [&](double j) {
      SeriesTerm one = terms(j);
      one.logValue += j * slope;
      return one;
    };
    const double peak = std::exp((slope - commonShape * std::log(commonShape)) / (1 + commonShape));
    series.set(i, SeriesMoments(term, 1, peak, std::sqrt(peak / (1 + commonShape)), 3));
  }
  return where(isPositive, series.logSum(deviation(logZ), deviation(shape)) - logY, constantLike(at.y, 0));
}

class Tweedie final : public DensityFamily {
 public:
  explicit Tweedie(std::optional<double> power) : power_(power) {}

  std::string name() const override { return "tweedie"; }
  DispersionKind dispersionKind() const override { return DispersionKind::positive; }
  std::vector<FamilyParameter> parameters() const override {
    if (power_) return {};
    return {{"power", kStartPower, kLowestPower, kHighestPower, true}};
  }
  void checkResponse(const ArrayView& y) const override {
    requireAll(*this, y, [](double value) { return value >= 0; }, "0 or more");
  }

  Jet density(const DensityRows& at) const override {
    const Jet power = power_ ? constantLike(at.y, *power_) : at.parameters[0], logMu = at.logMean();
    const Jet kernel =
        exp((1 - power) * logMu) * (at.y / (1 - power) - exp(logMu) / (2 - power)) / at.dispersion;
    return at.needsAllTerms ? kernel + logNormalizer(at, power) : kernel;
  }

  FamilyValues start(const ArrayView& y, const ArrayView& weights, const glmLink& link) const override {
    FamilyValues values = DensityFamily::start(y, weights, link);
    const double mean = (weights * y).sum() / weights.sum();
    const double variance = (weights * (y - mean).square()).sum() / weights.sum();
    values.dispersion = variance / std::pow(mean, power_.value_or(kStartPower));
    return values;
  }

 private:
  static constexpr double kStartPower = 1.5;

  std::optional<double> power_;
};

}  // namespace
}  // namespace detail

std::shared_ptr<const glmFamily> makeTweedie(std::optional<double> power) {
  detail::require(!power || (*power > 1 && *power < 2), "Tweedie's power must lie between 1 and 2, not ",
                  power.value_or(0));
  return std::make_shared<detail::Tweedie>(power);
}

}  // namespace merkit
