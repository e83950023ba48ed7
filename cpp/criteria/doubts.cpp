#include "criteria/doubts.hpp"

#include <algorithm>
#include <cmath>
#include <functional>

#include "criteria/other_starts.hpp"
#include "criteria/starting_values.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

// Standard errors from a boundary.
constexpr double kOnBoundary = 0.5, kClearOfBoundary = 2, kClearOfManyPeaks = 4;
/// For each of a term's effects.
constexpr double kEnoughLevels = 12;

/// The largest column's size over the fifth's, which is about 30 for a spline of an even variable.
constexpr double kUnevenColumns = 100;

// For a further linear predictor, on its own scale: a standard error, and a change.
constexpr double kVague = 0.3, kFarAside = 2;
constexpr size_t kMostCoefficients = 6;

// Costs, as those of a pass over so many rows.
constexpr double kCheap = 2000;
constexpr double kBudget = 300000;  // for one evaluation at each of the starts

double costOfEvaluation(const Deviance& deviance) {
  const PredictorState& predictor = deviance.predictor();
  double cost = 0;
  for (const PredictorBlock& block : predictor.blocks)
    cost += static_cast<double>(block.rows()) * (block.Z->isCostly() ? 4 : 1);
  for (const TermMap& term : deviance.covariance().terms()) {
    cost += static_cast<double>(term.levels * term.width() * term.rank() * term.rank()) / 16;
    if (term.isReduced())
      cost += static_cast<double>(predictor.layout->n * term.size()) / 20;  // the curvature
    if (!term.relation) continue;
    for (const DenseStep& step : term.relation->root().dense)
      cost += std::pow(step.size() * term.width(), 3) / 2000;
  }
  return cost * deviance.rowsEvaluated() / static_cast<double>(predictor.layout->n);
}

/// How many standard errors the nearest of a term's parameters is from its boundary.
double clearance(const Deviance& deviance, const TermMap& term, const Vector& x, const Vector& errors) {
  double least = kInfinity;
  for (Index j = term.firstParameter; j < term.firstParameter + term.size(); ++j) {
    const bool isSquared = deviance.covariance().parameter(j).isSquare();
    const double distance = std::abs(x[j] - deviance.nearestBoundary(x, j)) / errors[j];
    if (!std::isnan(distance)) least = std::min(least, isSquared ? distance / 2 : distance);
  }
  return least;
}

/// The number of equal levels that would say as much about a small variance, for the term's worst effect.
/// Unequal groups and heavy-tailed covariates make it much less than the count.
double effectiveLevels(const TermMap& term, const Array& weights) {
  double least = kInfinity;
  for (Index j = 0; j < term.width(); ++j) {
    const Array ofEffect = weights(effectsOfColumn(term, j, weights.size()));
    least = std::min(least, std::pow(ofEffect.sum(), 2) / (ofEffect.square().sum() + 1e-300));
  }
  return least;
}

bool hasCorrelation(const TermMap& term) {
  return term.parameters.back().kind == CovarianceParameter::Kind::correlation;
}

/// Whether another peak is likely however clear this one is. Factors can take up different patterns in the
/// data, and a model of zeros or of the dispersion can explain the swings of a negative correlation.
bool hasRivals(const Deviance& deviance, const TermMap& term, double cost) {
  const bool hasSubmodel = deviance.predictor().layout->predictors().count > 1;
  return term.rank() < term.width() || (hasCorrelation(term) && hasSubmodel && cost < 10 * kCheap);
}

std::vector<const TermMap*> doubtfulTerms(const Deviance& deviance, const Vector& x, const Vector& errors) {
  std::vector<const TermMap*> doubtful;
  const double cost = costOfEvaluation(deviance);
  Array weights;
  for (const TermMap& term : deviance.covariance().terms()) {
    const double clear = hasRivals(deviance, term, cost) ? 0 : clearance(deviance, term, x, errors);
    if (clear >= (hasManyPeaks(term) ? kClearOfManyPeaks : kClearOfBoundary)) continue;
    if (weights.size() == 0) weights = deviance.predictor().effectWeights().abs();
    // Related levels may amount to few independent ones.
    const bool hasFewLevels =
        term.relation || term.isReduced() ||
        effectiveLevels(term, weights) < kEnoughLevels * static_cast<double>(term.width());
    const bool hidesCorrelation = clear < kOnBoundary && hasCorrelation(term);
    if (hasFewLevels || hidesCorrelation || cost < kCheap) doubtful.push_back(&term);
  }
  return doubtful;
}

/// How many decades lie between the sizes of a term's columns, if they share one variance and the largest few
/// dwarf the rest; otherwise 0. A spline's do when its variable is bunched: those few only span the gaps.
int decadesOfColumns(const TermMap& term) {
  if (term.size() > 1 || term.width() == 1) return 0;
  Array sizes = term.basis.colwise().norm();
  std::sort(sizes.begin(), sizes.end(), std::greater<>());
  if (sizes[0] < kUnevenColumns * sizes[std::min<Index>(4, term.width() - 1)]) return 0;
  return static_cast<int>(std::min(std::log10(sizes[0] / sizes[term.width() - 1]), 20.0)) + 2;
}

/// The peak with such a term's scale at the best of the other decades.
Vector bestDecade(Deviance& deviance, const TermMap& term, const Vector& peak) {
  const Index j = term.firstParameter;
  Vector x = peak, best = peak;
  double lowest = kInfinity;
  const int decades = decadesOfColumns(term);
  for (int decade = 0; decade < decades; ++decade) {
    x[j] = deviance.typicalSize()[j] * std::pow(10, decade);
    if (x[j] < 10 * peak[j] && peak[j] < 10 * x[j]) continue;
    const double value = deviance.evaluate(x, Need::value, 0).value;
    if (value < lowest) best = x;
    lowest = std::fmin(lowest, value);
  }
  return best;
}

std::vector<const TermMap*> allTerms(const Deviance& deviance) {
  std::vector<const TermMap*> all;
  for (const TermMap& term : deviance.covariance().terms()) all.push_back(&term);
  return all;
}

/// The coefficients for zeros and for the dispersion about which the data say little. These have plateaus,
/// where a probability or an overdispersion has vanished, with peaks to either side.
std::vector<Index> doubtfulCoefficients(const Deviance& deviance, const Vector& errors) {
  const FixedDesign& fixed = deviance.predictor().layout->fixed;
  const Index end = deviance.covarianceSize() + deviance.betaSize();
  const Vector typical = deviance.typicalSize();
  std::vector<Index> doubtful;
  for (Index j = end - (fixed.cols() - fixed.part(0).cols()); j < end && doubtful.size() < kMostCoefficients;
       ++j) {
    if (errors[j] > kVague * typical[j]) doubtful.push_back(j);
  }
  return doubtful;
}

}  // namespace

Doubts::Doubts(const Deviance& deviance, const Vector& x, const Vector& errors, bool isPeak)
    : x_(x), isPeak_(isPeak), terms_(isPeak ? doubtfulTerms(deviance, x, errors) : allTerms(deviance)) {
  for (const TermMap& term : deviance.covariance().terms()) {
    if (decadesOfColumns(term) > 0) uneven_.push_back(&term);
  }
  if (!deviance.usesDensity()) return;
  coefficients_ = doubtfulCoefficients(deviance, errors);
  doubtsFamily_ = !coefficients_.empty() || costOfEvaluation(deviance) < kCheap;
}

std::vector<Vector> Doubts::starts(Deviance& deviance) const {
  std::vector<Vector> all = doubtsFamily_ ? deviance.otherExplanations(x_) : std::vector<Vector>();
  for (const TermMap* term : uneven_) all.push_back(bestDecade(deviance, *term, x_));
  if (terms_.empty() && coefficients_.empty()) return all;
  const Vector usual = deviance.start(0), typical = deviance.typicalSize();
  if (!terms_.empty()) {
    // On a plateau of the coefficients, no change of a variance would be felt.
    Vector base = isPeak_ && coefficients_.empty() ? x_ : usual;
    if (isPeak_) base.head(deviance.covarianceSize()) = x_.head(deviance.covarianceSize());
    for (Vector& start : otherStarts(terms_, base, usual)) all.push_back(std::move(start));
  }
  for (const Index j : coefficients_) {
    for (const double side : {-kFarAside, kFarAside}) all.emplace_back(usual)[j] += side * typical[j];
  }
  all.resize(std::min(all.size(), static_cast<size_t>(std::max(kBudget / costOfEvaluation(deviance), 2.0))));
  return all;
}

}  // namespace merkit::detail
