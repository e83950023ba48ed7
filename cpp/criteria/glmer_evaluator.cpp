// The gradient is in reverse mode. With S the value's derivative in H (for Laplace, inv(H)), h the diagonal
// of U S U', g = h dW/deta, r the score and Ho the H of the observed weights Wo:
//
//     a = inv(Ho) (U'g + dvalue/du),      e = g - Wo U a,
//     d/dbeta = X'(e - 2 r),              d/dLambda = Z'(e - 2 r) u' + Z'r a' + 2 A Lambda S.
//
// A family's parameter is one more argument of each row, like eta, and takes the sum of its own e - 2 r.
// At an exact mode Laplace's dvalue/du is zero; keeping it cancels the first-order error of an inexact one.
#include "criteria/glmer_evaluator.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "criteria/block_pirls.hpp"
#include "criteria/starting_values.hpp"
#include "linalg/vector_ops.hpp"
#include "model/links.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

void requireQuadrature(const ModelLayout& layout, int nodes) {
  require(
      layout.nesting != Nesting::none, "nAGQ = ", nodes,
      " needs random terms that all share one grouping factor, or two scalar terms with one nested in the "
      "other: for crossed terms, deeper nesting, related levels, a reduced rank or a general Z the "
      "likelihood does not split into small "
      "integrals. Use nAGQ = 1, the Laplace approximation");
  const Index dimension = layout.nesting == Nesting::oneFactor ? layout.leadWidth : 2;
  const auto most =
      static_cast<int>(std::pow(kMaxQuadratureGrid + 0.5, 1.0 / static_cast<double>(dimension)));
  require(nodes <= most, "nAGQ = ", nodes, " with ", dimension, " effects for each group is a grid of ",
          nodes, "^", dimension, " points, and the limit is ", kMaxQuadratureGrid, "; use nAGQ = ", most,
          " or less");
}

bool isLinearWithOneSigma(const ResponseState& response) {
  return response.arguments().estimatesDispersion() && &response.link() == &identityLink() &&
         response.family().name() == "gaussian";
}

}  // namespace

GlmerEvaluator::GlmerEvaluator(PredictorState& predictor, ResponseState& response,
                               const CriterionOptions& options)
    : predictor_(predictor),
      response_(response),
      curvature_(response.resolve(options.curvature)),
      penalty_(*predictor.layout, options.priors, isLinearWithOneSigma(response)) {
  require(options.nAGQ >= 0 && options.nAGQ <= kMaxQuadratureNodes, "nAGQ must be from 0 to ",
          kMaxQuadratureNodes, ", not ", options.nAGQ);
  require(options.tolPwrss > 0, "tolPwrss must be positive, not ", options.tolPwrss);
  if (options.nAGQ > 1) {
    requireQuadrature(*predictor.layout, options.nAGQ);
    rule_ = GHrule(options.nAGQ);
  }
  const ThreadScope scope(predictor.threads);
  response.arrange(predictor.layout->order, predictor.layout->predictors());
  if (response.etaScale == 0) response.etaScale = findEtaScale(response);
}

bool GlmerEvaluator::evaluateBlock(PredictorBlock& block, const Point& point, const Wanted& wanted,
                                   Worker& worker, Sums& sums) {
  Workspace& work = worker.work;
  const ResponseBlock& resp = work.response;
  BlockPirls pirls(block, response_, point,
                   point.lambda.head(predictor_.layout->covariance.templateEntries()), work);
  if (!pirls.findMode(wanted.tolerance)) return false;
  const double sqrL = block.sqrL(0), remaining = pirls.remainingDecrease();
  sums.penalized += resp.Laplace(0, sqrL) - remaining;

  if (wanted.value || wanted.gradient) {
    const bool otherWeights = curvature_ != Curvature::observed;
    if (otherWeights && !block.updateDecomp(point.lambda, resp.weights(curvature_))) return false;
    if (wanted.gradient) block.Z->invert();
    if (wanted.gradient && resp.usesDensity())
      sums.largestVariance = std::max(sums.largestVariance, block.Z->largestVariance());
    double* lambdaBar = wanted.gradient ? sums.lambdaBar.data() : nullptr;
    sums.value += worker.quadrature
                      ? worker.quadrature->integrate(block, response_, point, lambdaBar) + block.ldL2()
                      : resp.Laplace(block.ldL2(), sqrL) - remaining;
    if (wanted.gradient) {
      block.Z->addTraceGradient(point.lambda.data(), lambdaBar);
      block.Z->leverages(point.lambda.data(), work.weightBar);
      pullThroughWeights(block, work);
    }
    if (otherWeights && !block.updateDecomp(point.lambda, resp.weights(Curvature::observed))) return false;
    if (wanted.gradient) addModeGradient(block, point, worker, sums);
  }
  if (wanted.fixedSystem) addFixedSystem(block, point, work, sums);
  if (point.lambdaJacobian.size() > 0)
    addAverageInformation(block, point, block.effectScore, sums.information);
  pirls.rememberMode();
  return true;
}

void GlmerEvaluator::pullThroughWeights(const PredictorBlock& block, Workspace& work) const {
  const Index n = block.rows(), pairs = pairCount(block.predictors().count);
  for (Index argument = 0; argument < response_.arguments().size(); ++argument) {
    const Columns slopes = work.response.terms().slopes().fromColumn(argument * pairs);
    bool isBegun = false;
    block.predictors().forRandomPairs([&](Index a, Index b) {
      const double *bar = work.weightBar[pairIndex(a, b)], *slope = slopes[pairIndex(a, b)];
      if (std::exchange(isBegun, true)) return addProduct(n, 1, bar, slope, work.etaBar[argument]);
      multiply(n, bar, slope, work.etaBar[argument]);
    });
  }
}

void GlmerEvaluator::addArgumentGradient(const PredictorBlock& block, const Workspace& work,
                                         Sums& sums) const {
  block.X->addTransposeTimes(work.etaBar, sums.betaBar.data());
  work.response.addToParameters(work.etaBar.fromColumn(block.predictors().count), sums.familyBar.data());
}

/// The part that comes through eta and the mode. Needs the factor of Ho, and g in the workspace's etaBar.
void GlmerEvaluator::addModeGradient(PredictorBlock& block, const Point& point, Worker& worker,
                                     Sums& sums) const {
  Workspace& work = worker.work;
  RandomSystem& z = *block.Z;
  const RowTerms& terms = work.response.terms();
  const QuadratureGradient* quadrature = worker.quadrature ? &worker.quadrature->gradient() : nullptr;
  const Index n = block.rows(), arguments = response_.arguments().size();

  block.transposeTimesU(point.lambda, work.etaBar, work.adjoint);
  if (quadrature != nullptr) work.adjoint += quadrature->modeBar;
  sums.value += work.adjoint.dot(block.delu);
  if (quadrature == nullptr) work.adjoint -= 2 * block.gradient;
  z.solveInPlace(work.adjoint.data());
  block.timesU(point.lambda, work.adjoint.data(), nullptr, work.etaShift);
  subtractWeighted(n, terms.weights(), block.predictors(), work.etaShift, arguments, work.etaBar);

  work.effectBar.resize(block.size());
  z.transposeTimes(work.etaBar, work.effectBar.data());
  if (quadrature == nullptr) work.effectBar -= 2 * block.effectScore;
  z.addOuter(point.lambda.data(), 1, work.effectBar.data(), block.u.data(), sums.lambdaBar.data());
  z.addOuter(point.lambda.data(), 1, block.effectScore.data(), work.adjoint.data(), sums.lambdaBar.data());
  const ConstColumns score =
      quadrature != nullptr ? ConstColumns(quadrature->meanScore.data(), n) : work.response.score();
  for (Index j = 0; j < arguments; ++j) addScaled(n, -2, score[j], work.etaBar[j]);
  addArgumentGradient(block, work, sums);
}

void GlmerEvaluator::addFixedSystem(PredictorBlock& block, const Point& point, Workspace& work,
                                    Sums& sums) const {
  const ResponseBlock& resp = work.response;
  block.weighFixed(resp.weights(Curvature::observed), sums.fixed);
  block.eliminate(point.lambda, sums.fixed);
  block.addFixedScore(resp.score(), block.gradient, sums.fixed.score);

  // Each of the family's parameters enters as a further column of X would.
  const RowArguments& arguments = response_.arguments();
  const bool hasOwnWeights = response_.usesDensity();
  Matrix coupled(hasOwnWeights ? block.size() : 0, arguments.estimated());
  for (Index j = 0; j < arguments.estimated(); ++j) {
    resp.weighParameter(j, hasOwnWeights ? arguments.size() : arguments.predictors(), work.etaBar);
    block.transposeTimesU(point.lambda, work.etaBar, work.effectBar);
    block.addFixedScore(work.etaBar, work.effectBar, sums.familyCoupling.col(j));
    if (!hasOwnWeights) continue;
    resp.addToParameters(work.etaBar.fromColumn(arguments.predictors()), sums.familySchur.col(j).data());
    coupled.col(j) = work.effectBar;
    block.Z->solveInPlace(work.effectBar.data());
    for (Index k = 0; k <= j; ++k) sums.familySchur(j, k) -= coupled.col(k).dot(work.effectBar);
  }
}

std::vector<Sums> GlmerEvaluator::evaluate(const std::vector<Point>& points,
                                           const std::vector<Wanted>& wanted) {
  const ThreadScope scope(threads());
  response_.arrange(predictor_.layout->order, predictor_.layout->predictors());
  predictor_.claim(&response_);
  workers_.resize(threads());
  std::vector<Sums> zeros;
  Index sumSize = 0;
  for (size_t i = 0; i < points.size(); ++i) {
    const Sums& zero = zeros.emplace_back(points[i], wanted[i], response_.arguments().estimated());
    sumSize +=
        zero.fixed.schur.size() + zero.information.size() + zero.lambdaBar.size() + zero.betaBar.size();
  }
  const Lanes lanes(predictor_.blockCount(), sumSize);
  std::vector<std::vector<Sums>> sums(lanes.count() - 1, zeros);
  sums.push_back(std::move(zeros));
  lanes.run([&](Index block, Index lane, int thread) {
    Worker& worker = workers_[thread];
    worker.work.select(predictor_.blocks[block], response_, curvature_);
    if (rule_ && !worker.quadrature) worker.quadrature.emplace(*rule_);
    for (size_t i = 0; i < points.size(); ++i) {
      Sums& sum = sums[lane][i];
      sum.feasible =
          sum.feasible && evaluateBlock(predictor_.blocks[block], points[i], wanted[i], worker, sum);
    }
  });
  for (size_t i = 0; i < points.size(); ++i) {
    Sums& total = sums[0][i];
    for (Index lane = 1; lane < lanes.count(); ++lane) total += sums[lane][i];
    if (!penalty_.empty()) penalty_.addTo(points[i], total);
    total.feasible &= std::abs(total.value) < 1e100 && total.lambdaBar.allFinite() &&
                      total.betaBar.allFinite() && total.fixed.schur.allFinite();
  }
  return std::move(sums[0]);
}

Sums GlmerEvaluator::evaluate(const Point& point, const Wanted& wanted) {
  return std::move(evaluate(std::vector<Point>{point}, std::vector<Wanted>{wanted}).front());
}

void GlmerEvaluator::addFromModes(
    const Point& point, Sums& sums,
    const std::function<void(const PredictorBlock&, Workspace&, Sums&)>& visit) {
  const ThreadScope scope(threads());
  const Sums zero({point.lambda, point.beta, {}, {}}, {0, true, true}, sums.familyBar.size());
  const Lanes lanes(predictor_.blockCount(), zero.lambdaBar.size() + zero.betaBar.size());
  const Sums added = lanes.sum(zero, [&](Index index, Sums& sum, int thread) {
    const PredictorBlock& block = predictor_.blocks[index];
    Workspace& work = workers_[thread].work;
    work.select(block, response_, curvature_);
    work.response.updateMu(predictor_.rowsOf(block, response_.eta.data()), point.family, Depth::all);
    visit(block, work, sum);
  });
  sums.lambdaBar += added.lambdaBar;
  sums.betaBar += added.betaBar;
  sums.familyBar += added.familyBar;
}

}  // namespace merkit::detail
