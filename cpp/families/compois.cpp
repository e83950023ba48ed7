// The Conway-Maxwell-Poisson distribution, with P(y) proportional to lambda^y / y!^nu. As in Huang (2017),
// lambda is whatever makes the mean mu, so each row solves for it.
#include <cmath>

#include "families/catalog.hpp"
#include "families/series.hpp"
#include "jets/functions.hpp"
#include "jets/jet_space.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

/// A count, or a point that stands for those around it.
struct CountNode {
  double count, logWeight, logFactorial;
};

/// The first few counts themselves, and then points that spread out smoothly until each is 9% beyond the
/// last. As a trapezoid rule they give the sum of any series that is no narrow bell, however long its tail.
const std::array<CountNode, 400>& countNodes() {
  static const auto nodes = [] {
    constexpr double kOnset = 60, kWidth = 12;
    std::array<CountNode, 400> all{};
    for (size_t k = 0; k < all.size(); ++k) {
      const double t = (static_cast<double>(k) - kOnset) / kWidth, growth = std::exp(t - std::exp(-t));
      const double count = static_cast<double>(k) + (k > 1 ? kWidth * growth : 0);
      all[k] = {count, std::log1p(growth * (1 + std::exp(-t))),
                k > 1 ? logGammaDerivatives(count + 1)[0] : 0};
    }
    return all;
  }();
  return nodes;
}

SeriesMoments sumOverCounts(double logLambda, double nu, int degree) {
  const auto termAt = [=](const CountNode& node) {
    return SeriesTerm{node.count, node.logWeight + node.count * logLambda - nu * node.logFactorial,
                      -node.logFactorial, 0};
  };
  const double peak = std::exp(logLambda / nu), sd = std::sqrt(peak / nu);
  if (peak > 1 && SeriesMoments::isBell(peak, sd))
    return {[&](double j) { return termAt({j, 0, logGammaDerivatives(j + 1)[0]}); }, 0, peak, sd, degree};
  const auto& nodes = countNodes();
  const auto term = [&](double k) {
    return k < nodes.size() ? termAt(nodes[static_cast<size_t>(k)]) : SeriesTerm{k, -kInfinity, 0, 0};
  };
  return {term, 0, std::min(peak, 60.0), 0, degree};
}

/// Newton's method on the log of the mean. The bounds are the geometric distribution's and Jensen's.
double solveLogLambda(double mu, double nu) {
  double low = -std::log1p(1 / mu), high = nu * std::log1p(mu);
  const double shifted = mu + (nu - 1) / (2 * nu);
  double logLambda = mu > 1 && shifted > 1 ? std::clamp(nu * std::log(shifted), low, high) : low;
  for (int iteration = 0; iteration < 100; ++iteration) {
    const SeriesMoments series = sumOverCounts(logLambda, nu, 2);
    if (std::isnan(series.logSum)) break;
    const double offset = series.means[SeriesMoments::place(1, 0)], mean = series.atPeak.index + offset;
    const double variance = series.means[SeriesMoments::place(2, 0)] - offset * offset;
    const double step = std::log(mu / mean) * mean / variance;
    // The steps in Jets that follow remove the rest.
    if (std::abs(step) * std::sqrt(1 + variance) < 1e-4) return logLambda + step;
    (mean < mu ? low : high) = logLambda;
    logLambda = logLambda + step > low && logLambda + step < high ? logLambda + step : (low + high) / 2;
  }
  return kNaN;
}

class Compois final : public CountDensity {
 public:
  std::string name() const override { return "compois"; }
  DispersionKind dispersionKind() const override { return DispersionKind::positive; }

  Jet density(const DensityRows& at) const override {
    const Jet mu = exp(at.logMean()), nu = 1 / at.dispersion, nuChange = deviation(nu);
    Array logLambda(mu.size());
    SeriesRows series(mu.size());
    for (Index i = 0; i < mu.size(); ++i) {
      logLambda[i] = solveLogLambda(mu.value()[i], nu.value()[i]);
      series.set(i, sumOverCounts(logLambda[i], nu.value()[i], SeriesMoments::kMaxDegree));
    }
    // Each of these steps makes one more order of lambda's derivatives exact.
    const Jet precision = 1 / (series.mean(2, 0) - series.mean(1, 0) * series.mean(1, 0));
    Jet change = constantLike(mu, 0);
    for (int order = 0; order <= 3; ++order)
      change = change + (mu - series.meanIndex(change, nuChange)) * precision;
    return at.y * (Jet(logLambda) + change) - nu * logGamma(at.y + 1) - series.logSum(change, nuChange);
  }
};

}  // namespace

FamilyPointer makeCompois() { return std::make_shared<Compois>(); }

}  // namespace merkit::detail
