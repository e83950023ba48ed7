#include "criteria/optimum.hpp"

#include <algorithm>
#include <cmath>

#include "criteria/random_walks.hpp"
#include "criteria/restarts.hpp"
#include "linalg/small_matrices.hpp"
#include "optimize/search.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

constexpr int kMaxRestartRounds = 3;
constexpr Index kMostProbes = 1024;
constexpr double kWantedError = 0.2;  // of the criterion
constexpr int kTrialsBesidePole = 12;
constexpr double kUninformative = 1e-4, kBorneOut = 0.3;
constexpr const char* kAtEdge =
    "stopped where a fitted mean reaches the edge of the family's domain, and the likelihood still rises; "
    "a link that allows any linear predictor has no such edge";
constexpr const char* kBeyondEdge =
    "stopped where the fixed effects put some means on the edge of the family's domain, and any values "
    "beyond it fit as "
    "well; a link that allows any linear predictor has no such edge";
constexpr const char* kAtPole =
    "stopped where a group's random effects have more than one likely value, or none that is sharply "
    "defined, so that "
    "the approximation to the likelihood breaks down; fewer random effects on the zeros or the dispersion "
    "may avoid that";
constexpr const char* kRunaway =
    "stopped where a variance grows without limit or the dispersion vanishes: the random effects fit the "
    "response, or a part of it, exactly";

const char* breakdownOf(const Deviance& deviance) {
  return deviance.mayHavePoles() && !deviance.mayHaveEdges() ? kAtPole : kAtEdge;
}

/// The inverse within the directions that the data inform. Two terms may explain the same variance, or a
/// correlation may belong to a variance of zero, and then the Hessian is singular though beta's errors are
/// not. A direction that is weak only beside very stiff ones still counts, if the Hessian there bears out the
/// approximate curvature that `whitener` holds.
Matrix informedInverse(const Matrix& hessian, const Matrix& whitener, const Array& sizes, bool& identified) {
  if (hessian.size() == 0) return hessian;
  const Array diagonal = hessian.diagonal();
  const Vector scale = (diagonal * sizes.abs().max(1).square() > kUninformative).select(diagonal.rsqrt(), 0);
  const Spectrum eigen = spectrumOf(scale.asDiagonal() * hessian * scale.asDiagonal());
  const Array values = eigen.values;
  const Matrix vectors = scale.asDiagonal() * eigen.vectors;
  const Array expected = product(whitener, vectors).colwise().squaredNorm();
  const Eigen::ArrayX<bool> isInformed =
      values > kUninformative || values > (kBorneOut * expected).max(1e-14);
  identified = isInformed.all();
  const Vector reciprocals = isInformed.select(values.inverse(), 0);
  return product(vectors * reciprocals.asDiagonal(), vectors.transpose());
}

Matrix reportedCovariance(const Deviance& deviance, const Search& search, bool& identified) {
  const Index n = deviance.size(), m = deviance.covarianceSize(), p = deviance.betaSize();
  const Matrix& hessian = search.scaledHessian();
  if (hessian.size() == 0) return Matrix::Constant(n, n, kNaN);
  std::vector<Index> others;
  std::copy_if(search.free().begin(), search.free().end(), std::back_inserter(others),
               [&](Index j) { return j < m || j >= m + p; });
  const auto fixed = Eigen::seqN(m, p);
  const Vector x = search.point();
  Matrix jacobian(n, n);
  for (Index j = 0; j < n; ++j) jacobian.col(j) = search.scale()[j] * deviance.reportedDerivative(x, j);

  // The inverse by blocks, with the other parameters eliminated first.
  const Matrix inverse =
                   informedInverse(hessian(others, others), search.whitener()(Eigen::seqN(0, n), others),
                                   x.cwiseQuotient(search.scale())(others), identified),
               otherColumns = jacobian(Eigen::seqN(0, n), others);
  Matrix covariance = product(otherColumns, inverse, otherColumns.transpose());
  if (p > 0) {
    const Matrix cross = hessian(others, fixed), regression = product(inverse, cross);
    const Matrix schur =
        withPositiveSpectrum(hessian(fixed, fixed) - product(cross.transpose(), regression), 1e-12);
    const Matrix betaColumns = jacobian.middleCols(m, p) - product(otherColumns, regression);
    const Matrix root = solveLower(SmallCholesky(schur).lower(), betaColumns.transpose());
    covariance += product(root.transpose(), root);
  }
  return 2 * covariance;
}

/// Past an edge the likelihood is flat, and so a coefficient whose rows have all passed it is undetermined.
bool isBeyondEdge(const Deviance& deviance, const Search& search) {
  const Index m = deviance.covarianceSize(), p = deviance.betaSize();
  if (!deviance.hasPassedEdge() || p == 0 || search.scaledHessian().size() == 0) return false;
  const Matrix shifted = search.scaledHessian().block(m, m, p, p) - 1e-3 * Matrix::Identity(p, p);
  return !SmallCholesky(shifted).exists();
}

Optimum summarize(const Deviance& deviance, const Search& search, double tolerance, bool rough) {
  Optimum optimum;
  optimum.par = deviance.toPublic(deviance.canonical(search.point()));
  optimum.value = search.value();
  optimum.decrement = search.decrement();
  optimum.converged = search.decrement() < tolerance && !search.isNearPole();
  optimum.evaluations = search.evaluations();
  if (optimum.converged && isBeyondEdge(deviance, search)) {
    optimum.converged = false;
    optimum.message = kBeyondEdge;
  } else if (optimum.converged) {
    optimum.message = rough ? "near enough to start the next stage" : "converged";
  } else if (deviance.isRunaway(search.point())) {
    optimum.message = kRunaway;
  } else if (!rough && isAtPole(deviance, search)) {
    optimum.message = breakdownOf(deviance);
  } else if (search.isExhausted()) {
    optimum.message = "stopped at the limit on evaluations";
  } else if (search.decrement() == kInfinity) {
    optimum.message = kAtEdge;
  } else {
    optimum.message =
        concat("stopped where a further step promises to lower the deviance by ", search.decrement());
  }
  if (!rough) optimum.covariance = reportedCovariance(deviance, search, optimum.identified);
  return optimum;
}

/// The value at x, or infinity unless PIRLS finds the modes there time after time. Beside a pole it must also
/// do so from a cold start, as it would in a later use of the fit.
double dependableValue(Deviance& deviance, const Vector& x) {
  const auto evaluate = [&] { return deviance.evaluate(x, Need::value, 0).value; };
  if (!deviance.mayHavePoles()) return evaluate();
  deviance.predictor().clearModes();
  double value = 0;
  for (int trial = 0; trial < kTrialsBesidePole && value < kInfinity; ++trial) value = evaluate();
  return value;
}

/// A search that has run into a pole or the edge of the domain may stand where PIRLS succeeds only by luck.
void stepBackFromEdge(Deviance& deviance, const Vector& start, Optimum& optimum) {
  const Vector end = deviance.toWorking(optimum.par);
  const auto valueAt = [&](const Vector& x) { return dependableValue(deviance, x); };
  if (valueAt(end + 1e-4 * (end - start)) < kInfinity && valueAt(end) < kInfinity) return;
  optimum.message = breakdownOf(deviance);
  for (int halvings = 12; halvings >= 0; --halvings) {
    const Vector x = deviance.canonical(end + std::ldexp(1.0, -halvings) * (start - end));
    optimum.par = deviance.toPublic(x);
    optimum.value = valueAt(x);
    if (optimum.value < kInfinity) return;
  }
}

Optimum searchToTheEnd(Deviance& deviance, const Search& first, const OptimizerOptions& options,
                       const Search::Trace& trace) {
  std::optional<Search> search(first);
  int evaluations = 0;
  if (const std::optional<Vector> walk = findRandomWalk(deviance, *search, evaluations)) {
    evaluations += search->evaluations();
    search.emplace(deviance, *walk, 0, options.maxEvaluations, trace);
  }
  if (options.covariance || !search->finishOnCurvature()) search->finish();
  Optimum optimum = summarize(deviance, *search, options.tolerance, false);
  evaluations += search->evaluations();
  // The other starts are made from the peak at hand, so a new peak has new ones.
  for (int round = 0; round < kMaxRestartRounds; ++round) {
    const std::optional<Vector> better = findBetterPeak(deviance, *search, evaluations);
    if (!better) break;
    Search next(deviance, *better, 0, options.maxEvaluations, trace);
    if (next.isFeasible()) next.finish();
    evaluations += next.evaluations();
    if (!(standing(deviance, next) < standing(deviance, *search))) break;
    optimum = summarize(deviance, search.emplace(next), options.tolerance, false);
  }
  optimum.evaluations = evaluations;
  if (!optimum.converged && !deviance.isRunaway(search->point()))
    stepBackFromEdge(deviance, first.point(), optimum);
  return optimum;
}

/// Nears the optimum, and gives the iterative solver as many probes as it needs there. Returns whether that
/// has changed the criterion. An error found from few probes is itself rough, so it may take several rounds.
bool addProbes(PredictorState& predictor, Search& search) {
  if (!predictor.isIterative() || predictor.probes >= kMostProbes) return false;
  search.descend(1);
  const double shortfall = std::pow(predictor.ldL2Error() / kWantedError, 2);
  if (!(shortfall > 1)) return false;
  const double bundles =
      std::ceil(std::min(1.3 * shortfall, 16.0) * static_cast<double>(predictor.probes) / 8);
  predictor.setProbes(std::min(8 * static_cast<Index>(bundles), kMostProbes));
  return true;
}

/// With no random term, a criterion that profiles out beta and the dispersion has no parameter left.
Optimum onlyPoint(Deviance& deviance) {
  const double value = deviance.evaluate(deviance.start(0), Need::value, 0).value;
  return {Vector(), value, value < kInfinity, 0, 1, value < kInfinity ? "converged" : kAtEdge,
          Matrix(), true};
}

}  // namespace

Optimum optimize(Deviance& deviance, const OptimizerOptions& options, const std::optional<Vector>& from) {
  if (deviance.size() == 0) return onlyPoint(deviance);
  // The nAGQ = 0 optimum differs from the next stage's by an amount that grows with the number of effects.
  const double roughTolerance = 0.5 + 0.02 * static_cast<double>(deviance.predictor().layout->q);
  Search::Trace trace;
  if (options.trace)
    trace = [&](double value, const Vector& x) { options.trace(value, deviance.toPublic(x)); };
  Vector x;
  for (int caution = from ? -1 : 0; caution < kMaxCaution; ++caution) {
    x = from && caution < 0 ? *from : deviance.start(caution);
    Search search(deviance, x, options.rough ? 100 * roughTolerance : 1e-4, options.maxEvaluations, trace);
    if (!search.isFeasible()) {
      if (options.rough) break;
      continue;
    }
    if (!options.rough && addProbes(deviance.predictor(), search)) {
      Optimum optimum = optimize(deviance, options, search.point());
      optimum.evaluations += search.evaluations();
      return optimum;
    }
    if (!options.rough) return searchToTheEnd(deviance, search, options, trace);
    search.descend(roughTolerance);
    return summarize(deviance, search, roughTolerance, true);
  }
  if (options.rough)
    return {deviance.toPublic(x), kInfinity, false, kInfinity, 1, "the start is infeasible", {}, true};
  throw FitError(
      "the criterion is undefined at every starting point tried: the conditional modes leave the domain of "
      "this family and link. Give start=, or use a link that allows any linear predictor");
}

Optimum assess(Deviance& deviance, const Vector& x, double tolerance) {
  if (deviance.size() == 0) return onlyPoint(deviance);
  Search search(deviance, x, 0, std::numeric_limits<int>::max());
  if (!search.isFeasible()) throw FitError("the criterion is undefined at these parameters");
  search.judge(tolerance / 100);
  return summarize(deviance, search, tolerance, false);
}

}  // namespace merkit::detail
