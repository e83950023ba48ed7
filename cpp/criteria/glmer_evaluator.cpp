// The gradient is in reverse mode. With S the value's derivative in H (for Laplace, inv(H)), h the diagonal
// of U S U', g = h dW/deta, r the score and Ho the H of the observed weights Wo:
//
//     a = inv(Ho) (U'g + dvalue/du),      e = g - Wo U a,
//     d/dbeta = X'(e - 2 r),              d/dLambda = Z'(e - 2 r) u' + Z'r a' + 2 A Lambda S.
//
// At an exact mode Laplace's dvalue/du is zero; keeping it cancels the first-order error of an inexact one.
#include "criteria/glmer_evaluator.hpp"

#include <algorithm>
#include <cmath>

#include "criteria/block_pirls.hpp"
#include "criteria/starting_values.hpp"
#include "linalg/vector_ops.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

constexpr int kMaxBetaIterations = 200;
/// Steps that keep leaving the domain are heading for a joint mode on its edge, where the criterion is
/// undefined.
constexpr int kMaxTimesOutside = 25;

void requireQuadrature(const ModelLayout& layout, int nodes) {
  require(
      layout.nesting != Nesting::none, "nAGQ = ", nodes,
      " needs random terms that all share one grouping factor, or two scalar terms with one nested in the "
      "other: for crossed terms, deeper nesting or a general Z the likelihood does not split into small "
      "integrals. Use nAGQ = 1, the Laplace approximation");
  const Index dimension = layout.nesting == Nesting::oneFactor ? layout.leadWidth : 2;
  const auto most =
      static_cast<int>(std::pow(kMaxQuadratureGrid + 0.5, 1.0 / static_cast<double>(dimension)));
  require(nodes <= most, "nAGQ = ", nodes, " with ", dimension, " effects for each group is a grid of ",
          nodes, "^", dimension, " points, and the limit is ", kMaxQuadratureGrid, "; use nAGQ = ", most,
          " or less");
}

/// Solves the Newton system for beta. Far from the mode of a non-canonical model it may be indefinite, and
/// under separation singular, so it is damped as far as needed.
Eigen::LLT<Matrix> dampedFactor(const Matrix& schur) {
  const Vector diagonal = schur.diagonal().cwiseAbs().array() + 1e-300;
  Eigen::LLT<Matrix> factor;
  for (int power = -14; power <= 6; power += 2) {
    factor.compute(schur + Matrix((std::pow(10, power) * diagonal).asDiagonal()));
    if (factor.info() == Eigen::Success) break;
  }
  return factor;
}

}  // namespace

GlmerEvaluator::GlmerEvaluator(PredictorState& predictor, ResponseState& response,
                               const CriterionOptions& options)
    : predictor_(predictor), response_(response), curvature_(response.resolve(options.curvature)) {
  require(options.nAGQ >= 0 && options.nAGQ <= kMaxQuadratureNodes, "nAGQ must be from 0 to ",
          kMaxQuadratureNodes, ", not ", options.nAGQ);
  require(options.tolPwrss > 0, "tolPwrss must be positive, not ", options.tolPwrss);
  if (options.nAGQ > 1) {
    requireQuadrature(*predictor.layout, options.nAGQ);
    rule_ = GHrule(options.nAGQ);
  }
  const ThreadScope scope(predictor.threads);
  response.arrange(predictor.layout->order);
  if (response.etaScale == 0) response.etaScale = findEtaScale(response);
}

bool GlmerEvaluator::evaluateBlock(PredictorBlock& block, const Point& point, const Wanted& wanted,
                                   Worker& worker, Sums& sums) {
  Workspace& work = worker.work;
  const ResponseBlock& resp = work.response;
  BlockPirls pirls(block, response_, point, work);
  if (!pirls.findMode(wanted.tolerance)) return false;
  const double sqrL = block.sqrL(0), remaining = pirls.remainingDecrease();
  sums.penalized += resp.Laplace(0, sqrL) - remaining;

  if (wanted.value || wanted.gradient) {
    const bool otherWeights = curvature_ != Curvature::observed;
    if (otherWeights && !block.updateDecomp(point.lambda, resp.weights(curvature_))) return false;
    if (wanted.gradient) block.Z->invert();
    double* lambdaBar = wanted.gradient ? sums.lambdaBar.data() : nullptr;
    sums.value += worker.quadrature
                      ? worker.quadrature->integrate(block, response_, point, lambdaBar) + block.ldL2()
                      : resp.Laplace(block.ldL2(), sqrL) - remaining;
    if (wanted.gradient) addWeightGradient(block, point, work, sums);
    if (otherWeights && !block.updateDecomp(point.lambda, resp.weights(Curvature::observed))) return false;
    if (wanted.gradient) addModeGradient(block, point, worker, sums);
  }
  if (wanted.fixedSystem) addFixedSystem(block, point, work, sums);
  if (point.lambdaJacobian.size() > 0)
    addAverageInformation(block, point, block.effectScore, sums.information);
  pirls.rememberMode();
  return true;
}

/// The part that comes through H. Leaves g in the workspace's etaBar.
void GlmerEvaluator::addWeightGradient(PredictorBlock& block, const Point& point, Workspace& work,
                                       Sums& sums) const {
  const RowTerms& terms = work.response.terms();
  double* leverages = work.etaBar;
  block.Z->leverages(point.lambda.data(), leverages);
  block.Z->addTraceGradient(point.lambda.data(), sums.lambdaBar.data());
  if (hasDispersion()) sums.dispersionBar += dot(block.rows(), leverages, terms.weightRate);
  multiply(block.rows(), leverages, terms.slope, work.etaBar);
}

/// The part that comes through eta and the mode. Needs the factor of Ho.
void GlmerEvaluator::addModeGradient(PredictorBlock& block, const Point& point, Worker& worker,
                                     Sums& sums) const {
  Workspace& work = worker.work;
  RandomSystem& z = *block.Z;
  const RowTerms& terms = work.response.terms();
  const QuadratureGradient* quadrature = worker.quadrature ? &worker.quadrature->gradient() : nullptr;
  const Index n = block.rows();

  block.transposeTimesU(point.lambda, work.etaBar, work.adjoint);
  if (quadrature != nullptr) work.adjoint += quadrature->modeBar;
  sums.value += work.adjoint.dot(block.delu);
  if (quadrature == nullptr) work.adjoint -= 2 * block.gradient;
  z.solveInPlace(work.adjoint.data());
  block.timesU(point.lambda, work.adjoint.data(), nullptr, work.etaShift);
  addProduct(n, -1, terms.observed, work.etaShift, work.etaBar);

  work.effectBar.resize(block.size());
  z.transposeTimes(work.etaBar, work.effectBar.data());
  if (quadrature == nullptr) work.effectBar -= 2 * block.effectScore;
  z.addOuter(1, work.effectBar.data(), block.u.data(), sums.lambdaBar.data());
  z.addOuter(1, block.effectScore.data(), work.adjoint.data(), sums.lambdaBar.data());
  addScaled(n, -2, quadrature != nullptr ? quadrature->meanScore.data() : terms.score, work.etaBar);
  block.X->addTransposeTimes(work.etaBar, sums.betaBar.data());
  if (!hasDispersion()) return;
  sums.dispersionBar +=
      dot(n, work.etaShift, terms.scoreRate) +
      (quadrature != nullptr ? quadrature->dispersionBar : -2 * sum(n, terms.logDensityRate));
}

void GlmerEvaluator::addFixedSystem(PredictorBlock& block, const Point& point, Workspace& work,
                                    Sums& sums) const {
  const RowTerms& terms = work.response.terms();
  block.weighFixed(terms.observed, sums.fixed);
  block.eliminate(point.lambda, sums.fixed);
  block.addFixedScore(terms.score, block.gradient, sums.fixed.score);
  if (!hasDispersion()) return;
  block.transposeTimesU(point.lambda, terms.scoreRate, work.effectBar);
  block.addFixedScore(terms.scoreRate, work.effectBar, sums.fixedScoreRate);
}

std::vector<Sums> GlmerEvaluator::evaluate(const std::vector<Point>& points,
                                           const std::vector<Wanted>& wanted) {
  const ThreadScope scope(threads());
  response_.arrange(predictor_.layout->order);
  predictor_.claim(&response_);
  workers_.resize(threads());
  std::vector<Sums> zeros;
  Index sumSize = 0;
  for (size_t i = 0; i < points.size(); ++i) {
    const Sums& zero = zeros.emplace_back(points[i], wanted[i]);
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
    total.feasible &= std::abs(total.value) < 1e100 && total.lambdaBar.allFinite() &&
                      total.betaBar.allFinite() && total.fixed.schur.allFinite();
  }
  return std::move(sums[0]);
}

Sums GlmerEvaluator::evaluate(const Point& point, const Wanted& wanted) {
  return std::move(evaluate(std::vector<Point>{point}, std::vector<Wanted>{wanted}).front());
}

Sums GlmerEvaluator::evaluateProfiled(Point& point, const Wanted& wanted, double slack) {
  const Wanted stepOnly{wanted.tolerance, false, false, true};
  const Wanted whole{wanted.tolerance, wanted.value, wanted.gradient, true};
  const double enough = std::max(slack, 1e-18);
  Point bare{point.lambda, point.beta, point.dispersion, {}};
  Sums sums = evaluate(bare, stepOnly);
  bool isWhole = false;
  double last = kInfinity;
  int timesOutside = 0;
  for (int iteration = 0; sums.feasible && iteration < kMaxBetaIterations; ++iteration) {
    const Eigen::LLT<Matrix> factor = dampedFactor(sums.fixed.schur);
    const Vector step = factor.solve(sums.fixed.score);
    const double decrement = step.dot(sums.fixed.score);
    // Under separation the decrement only falls geometrically, and in the end rounding stops it.
    if (isWhole && (decrement < enough || (decrement < 1e-9 && decrement > last / 20))) {
      if (wanted.gradient) {
        sums.value += sums.betaBar.dot(step) + decrement;
        addProfiledBetaGradient(point, factor.solve(sums.betaBar), sums);
      }
      return sums;
    }
    isWhole = decrement < 1e-9 || decrement * std::min(decrement, 1e-2) < enough;
    const Vector from = point.beta;
    const double before = sums.penalized;
    for (int halving = 0; halving < 40 && timesOutside < kMaxTimesOutside; ++halving) {
      bare.beta = point.beta = from + std::ldexp(1.0, -halving) * step;
      sums = evaluate(isWhole ? point : bare, isWhole ? whole : stepOnly);
      if (sums.feasible && (sums.penalized <= before + enough || decrement < 1e-6)) break;
      timesOutside += static_cast<int>(!sums.feasible);
      sums.feasible = false;
    }
    last = decrement;
  }
  sums.feasible = false;
  return sums;
}

/// beta moves with the other parameters, and log det H is not stationary in it.
void GlmerEvaluator::addProfiledBetaGradient(const Point& point, const Vector& adjoint, Sums& sums) {
  const ThreadScope scope(threads());
  const Lanes lanes(predictor_.blockCount(), sums.lambdaBar.size());
  Matrix bars = Matrix::Zero(sums.lambdaBar.size(), lanes.count());
  lanes.run([&](Index index, Index lane, int) {
    const PredictorBlock& block = predictor_.blocks[index];
    const Vector move = -block.slope * adjoint;
    Vector weighted;
    block.crossTimesU(point.lambda, move.data(), weighted);
    weighted.noalias() += block.coupling * adjoint;
    block.Z->addOuter(-1, weighted.data(), block.u.data(), bars.col(lane).data());
    block.Z->addOuter(1, block.effectScore.data(), move.data(), bars.col(lane).data());
  });
  sums.lambdaBar += bars.rowwise().sum();
  sums.dispersionBar += adjoint.dot(sums.fixedScoreRate);
}

}  // namespace merkit::detail
