#include "criteria/restarts.hpp"

#include <algorithm>
#include <cmath>
#include <vector>

#include "criteria/other_starts.hpp"
#include "criteria/starting_values.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

constexpr double kClearGain = 1e-5;
/// Twice the rise from a known peak within which a descent is taken to be heading for it.
constexpr double kSamePeak = 0.1;
/// What a search that has stalled may still promise, if it is on a plateau and not at a pole.
constexpr double kUnsettled = 1e-2;

// Standard errors from a boundary.
constexpr double kOnBoundary = 0.5, kClearOfBoundary = 2, kClearOfManyPeaks = 4;
/// For each of a term's effects.
constexpr double kEnoughLevels = 12;

// Costs, as those of a pass over so many rows.
constexpr double kCheap = 2000;
constexpr double kBudget = 300000;  // for one evaluation at each of the starts

double costOfEvaluation(const Deviance& deviance) {
  const PredictorState& predictor = deviance.predictor();
  double cost = 0;
  for (const PredictorBlock& block : predictor.blocks)
    cost += static_cast<double>(block.rows()) * (block.Z->isCostly() ? 4 : 1);
  for (const TermMap& term : deviance.covariance().terms())
    cost += static_cast<double>(term.levels) * std::pow(term.width(), 3) / 16;
  return cost;
}

/// How many standard errors the nearest of a term's parameters is from its boundary.
double clearance(const Deviance& deviance, const TermMap& term, const Vector& x, const Vector& errors) {
  double least = kInfinity;
  for (Index j = term.firstParameter; j < term.firstParameter + term.size(); ++j) {
    const bool isSquared =
        deviance.covariance().parameter(j).kind == CovarianceParameter::Kind::positiveScale;
    const double distance = std::abs(x[j] - deviance.nearestBoundary(x, j)) / errors[j];
    if (!std::isnan(distance)) least = std::min(least, isSquared ? distance / 2 : distance);
  }
  return least;
}

/// The diagonal of Z'WZ at the last evaluation.
Array effectWeights(const PredictorState& predictor) {
  Array all = Array::Zero(predictor.layout->q), local;
  for (const PredictorBlock& block : predictor.blocks) {
    local.resize(block.size());
    block.Z->crossDiagonal(local.data());
    for (Index i = 0; i < block.size(); ++i) all[block.layout->effects[i]] = std::abs(local[i]);
  }
  return all;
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

std::vector<const TermMap*> doubtfulTerms(const Deviance& deviance, const Vector& x, const Vector& errors) {
  std::vector<const TermMap*> doubtful;
  Array weights;
  for (const TermMap& term : deviance.covariance().terms()) {
    const double clear = clearance(deviance, term, x, errors);
    if (clear >= (hasManyPeaks(term) ? kClearOfManyPeaks : kClearOfBoundary)) continue;
    if (weights.size() == 0) weights = effectWeights(deviance.predictor());
    const bool hasFewLevels =
        effectiveLevels(term, weights) < kEnoughLevels * static_cast<double>(term.width());
    const bool hidesCorrelation =
        clear < kOnBoundary && term.parameters.back().kind == CovarianceParameter::Kind::correlation;
    if (hasFewLevels || hidesCorrelation || costOfEvaluation(deviance) < kCheap) doubtful.push_back(&term);
  }
  return doubtful;
}

std::vector<const TermMap*> allTerms(const Deviance& deviance) {
  std::vector<const TermMap*> all;
  for (const TermMap& term : deviance.covariance().terms()) all.push_back(&term);
  return all;
}

/// Where PIRLS starts from. Near an edge of the domain, another peak's modes may be no use as a start.
class SavedModes {
 public:
  explicit SavedModes(const PredictorState& predictor) : beta_(predictor.beta) {
    for (const PredictorBlock& block : predictor.blocks) u_.push_back(block.u);
  }

  void restore(PredictorState& predictor) const {
    predictor.beta = beta_;
    for (Index i = 0; i < predictor.blockCount(); ++i) {
      predictor.blocks[i].u = u_[i];
      predictor.blocks[i].lastMode.target.resize(0);
    }
  }

 private:
  Vector beta_;
  std::vector<Vector> u_;
};

}  // namespace

bool isAtPole(const Deviance& deviance, const Search& search) {
  return deviance.mayHavePoles() && search.decrement() > kUnsettled && !search.isExhausted();
}

double standing(const Deviance& deviance, const Search& search) {
  return isAtPole(deviance, search) ? kInfinity : search.value();
}

std::optional<Vector> findBetterPeak(Deviance& deviance, const Search& search, int& evaluations) {
  if (search.isExhausted() || deviance.covarianceSize() == 0) return std::nullopt;
  const Index n = deviance.size();
  const Matrix identity = Matrix::Identity(n, n);
  // A search that ended on an edge of the domain has no Hessian, and so nothing is taken to be known.
  const bool hasHessian = search.scaledHessian().size() > 0;
  const Matrix hessian = hasHessian ? withPositiveSpectrum(search.scaledHessian(), 1e-6) : 1e-6 * identity;
  const Matrix inverse = hessian.llt().solve(Matrix(identity.leftCols(deviance.covarianceSize())));
  const Vector errors =
      (2 * inverse.diagonal()).cwiseSqrt().cwiseProduct(search.scale().head(inverse.cols()));
  const Vector peak = deviance.canonical(search.point());
  const bool isPeak = !isAtPole(deviance, search);
  std::vector<const TermMap*> doubtful = isPeak ? doubtfulTerms(deviance, peak, errors) : allTerms(deviance);
  if (doubtful.empty()) return std::nullopt;

  const SavedModes atPeak(deviance.predictor());
  const Vector usual = deviance.start(0);
  std::vector<Vector> starts = otherStarts(doubtful, isPeak ? peak : usual, usual);
  starts.resize(
      std::min(starts.size(), static_cast<size_t>(std::max(kBudget / costOfEvaluation(deviance), 2.0))));
  std::optional<Vector> best;
  SavedModes atBest = atPeak;
  double lowest = standing(deviance, search) - kClearGain;
  for (const Vector& start : starts) {
    atPeak.restore(deviance.predictor());
    Search other(deviance, start, 1e-2, 100 + 2 * search.evaluations());
    const auto isBackAtPeak = [&] {
      const Vector gap = (deviance.canonical(other.point()) - peak).cwiseQuotient(search.scale());
      return isPeak && other.value() > search.value() &&
             gap.dot(hessian * gap) + gap.squaredNorm() < kSamePeak;
    };
    if (other.isFeasible()) {
      // beta and the dispersion still suit the known peak, and would draw the search straight back to it.
      other.descendHolding(deviance.covarianceSize(), 1e-2);
      other.descend(kClearGain, isBackAtPeak);
    }
    evaluations += other.evaluations();
    if (!(standing(deviance, other) < lowest)) continue;
    lowest = other.value();
    best = other.point();
    atBest = SavedModes(deviance.predictor());
  }
  atBest.restore(deviance.predictor());
  return best;
}

}  // namespace merkit::detail
