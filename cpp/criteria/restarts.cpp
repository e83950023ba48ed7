#include "criteria/restarts.hpp"

#include <cmath>
#include <vector>

namespace merkit::detail {
namespace {

using Kind = CovarianceParameter::Kind;

/// Beyond this a second peak in plain variances is too rare to repay a second search.
constexpr Index kFewRows = 1000;
constexpr int kPatterns = 4;
constexpr double kClearGain = 1e-5;

/// Starts with the usual scales times `size` and correlations at this fraction of their bound. Every
/// kPatterns-th scale, counting from `shrunk`, is made small.
Vector otherStart(const CovarianceMap& map, Vector x, const Vector& usual, double size, double correlation,
                  int shrunk) {
  for (Index j = 0; j < map.size(); ++j) {
    const CovarianceParameter& p = map.parameter(j);
    x[j] = p.kind == Kind::correlation ? p.toFree(correlation * (correlation < 0 ? -p.lowest : 1)) : usual[j];
    const bool isShrunk = p.kind == Kind::positiveScale && p.row % kPatterns == shrunk;
    if (p.isScale()) x[j] = p.toFree(p.toTheta(usual[j]) * (isShrunk ? 0.1 : size));
  }
  return x;
}

std::vector<Vector> otherStarts(Deviance& deviance, const Search& search) {
  const CovarianceMap& map = deviance.covariance();
  const auto has = [&](Kind kind) {
    for (Index j = 0; j < map.size(); ++j) {
      if (map.parameter(j).kind == kind) return true;
    }
    return false;
  };
  const bool isSmall = deviance.predictor().layout->n <= kFewRows, nearBoundary = search.isNearBoundary();
  const bool correlated = has(Kind::correlation),
             manyPeaks = isSmall && correlated && has(Kind::positiveScale);
  if (!manyPeaks && !(nearBoundary && (isSmall || correlated))) return {};

  const Vector usual = deviance.start(0);
  if (!correlated) return {otherStart(map, search.point(), usual, 4, 0, -1)};
  std::vector<Vector> starts;
  for (int shrunk = -1; shrunk < (manyPeaks ? kPatterns : 0); ++shrunk) {
    for (const double correlation : {0.8, -0.8})
      starts.push_back(otherStart(map, search.point(), usual, 1.5, correlation, shrunk));
  }
  return starts;
}

}  // namespace

std::optional<Vector> findBetterPeak(Deviance& deviance, const Search& search, int& evaluations) {
  if (search.isExhausted()) return std::nullopt;
  std::optional<Vector> best;
  double lowest = search.value() - kClearGain;
  for (const Vector& start : otherStarts(deviance, search)) {
    Search other(deviance, start, 1e-2, 50 + 2 * search.evaluations());
    if (other.isFeasible()) other.descend(kClearGain);
    evaluations += other.evaluations();
    if (!(other.value() < lowest)) continue;
    lowest = other.value();
    best = other.point();
  }
  return best;
}

}  // namespace merkit::detail
