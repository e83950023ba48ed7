#include "criteria/random_walks.hpp"

#include <algorithm>
#include <cmath>

namespace merkit::detail {
namespace {

// How far the correlation falls over the whole extent: in the valley, part of the way along it, and at its
// end, which counts as singular.
constexpr double kInValley = 0.3, kAlongValley = 1e-2, kEndOfValley = 5e-5;
constexpr int kEvaluationsAtEnd = 40;

/// Whether its parameters are one scale, and one rate or correlation.
bool mayWalk(const TermMap& term) { return term.relation && term.templateSize == 1 && term.size() == 2; }

double fallOverExtent(const TermMap& term, const Vector& x) {
  const CovarianceParameter& p = term.parameters[1];
  const double theta = p.toTheta(x[term.firstParameter + 1]);
  return std::min(theta - p.lower(), p.upper() - theta) * term.relation->extent();
}

/// The point with the same variance of a step, at which the correlation falls by so much.
Vector alongValley(const Deviance& deviance, const TermMap& term, Vector x, double fall) {
  const Index j = term.firstParameter + 1;
  const double ratio = std::sqrt(fall / fallOverExtent(term, x)), boundary = deviance.nearestBoundary(x, j);
  x[term.firstParameter] /= ratio;
  x[j] = boundary + ratio * (x[j] - boundary);
  return x;
}

}  // namespace

std::optional<Vector> findRandomWalk(Deviance& deviance, Search& search, int& evaluations) {
  const std::vector<TermMap>& terms = deviance.covariance().terms();
  if (std::none_of(terms.begin(), terms.end(), mayWalk)) return std::nullopt;
  auto term = terms.end();
  const auto isInValley = [&] {
    const Vector x = search.point();
    term = std::find_if(terms.begin(), terms.end(), [&](const TermMap& own) {
      if (!mayWalk(own)) return false;
      const double fall = fallOverExtent(own, x);
      return fall < kInValley && fall > kAlongValley &&
             std::abs(x[own.firstParameter]) > search.scale()[own.firstParameter];
    });
    return term != terms.end();
  };
  search.descend(1e-6, isInValley);
  if (term == terms.end()) return std::nullopt;

  Search end(deviance, alongValley(deviance, *term, search.point(), kEndOfValley), 0, kEvaluationsAtEnd);
  if (end.isFeasible()) end.descend(1e-6);
  evaluations += end.evaluations() + 1;
  if (!(end.value() < search.value() && fallOverExtent(*term, end.point()) > 0)) return std::nullopt;
  const Vector nearer = alongValley(deviance, *term, end.point(), kAlongValley);
  if (!(end.value() < deviance.evaluate(nearer, Need::value, 0).value)) return std::nullopt;
  return end.point();
}

}  // namespace merkit::detail
