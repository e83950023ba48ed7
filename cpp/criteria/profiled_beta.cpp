#include "criteria/profiled_beta.hpp"

#include <algorithm>
#include <cmath>

#include "linalg/small_matrices.hpp"
#include "linalg/vector_ops.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

constexpr int kMaxBetaIterations = 200;
/// Steps that keep leaving the domain are heading for a joint mode on its edge, where the criterion is
/// undefined.
constexpr int kMaxTimesOutside = 25;

/// Solves the Newton system for beta. Far from the mode of a non-canonical model it may be indefinite, and
/// under separation singular, so it is damped as far as needed.
SmallCholesky dampedFactor(const Matrix& schur) {
  const Vector diagonal = schur.diagonal().cwiseAbs().array() + 1e-300;
  SmallCholesky factor;
  for (int power = -14; power <= 6; power += 2) {
    factor = SmallCholesky(schur + Matrix((std::pow(10, power) * diagonal).asDiagonal()));
    if (factor.exists()) break;
  }
  return factor;
}

/// The profiled beta moves with the other parameters, and log det H is not stationary in it.
void addProfiledBetaGradient(const GlmerEvaluator& evaluator, const Point& point, const Vector& adjoint,
                             Sums& sums) {
  const PredictorState& predictor = evaluator.predictor();
  const Index count = adjoint.size(), others = point.beta.size() - count;
  const ThreadScope scope(evaluator.threads());
  const Lanes lanes(predictor.blockCount(), sums.lambdaBar.size());
  sums.lambdaBar +=
      lanes.sum(Vector(Vector::Zero(sums.lambdaBar.size())), [&](Index index, Vector& bar, int) {
        const PredictorBlock& block = predictor.blocks[index];
        const Vector move = -block.slope.leftCols(count) * adjoint;
        Vector weighted;
        block.crossTimesU(point.lambda, move.data(), weighted);
        weighted.noalias() += block.coupling.leftCols(count) * adjoint;
        block.Z->addOuter(point.lambda.data(), -1, weighted.data(), block.u.data(), bar.data());
        block.Z->addOuter(point.lambda.data(), 1, block.effectScore.data(), move.data(), bar.data());
      });
  sums.betaBar.tail(others) -= sums.fixed.schur.bottomLeftCorner(others, count) * adjoint;
  sums.familyBar -= sums.familyCoupling.topRows(count).transpose() * adjoint;
}

}  // namespace

Sums evaluateProfiled(GlmerEvaluator& evaluator, Index count, Point& point, const Wanted& wanted,
                      double slack) {
  const Wanted stepOnly{wanted.tolerance, false, false, true};
  const Wanted whole{wanted.tolerance, wanted.value, wanted.gradient, true};
  const double enough = std::max(slack, 1e-18);
  Point bare{point.lambda, point.beta, point.family, {}};
  Sums sums = evaluator.evaluate(bare, stepOnly);
  bool isWhole = false;
  double last = kInfinity;
  int timesOutside = 0;
  for (int iteration = 0; sums.feasible && iteration < kMaxBetaIterations; ++iteration) {
    const SmallCholesky factor = dampedFactor(sums.fixed.schur.topLeftCorner(count, count));
    const Vector step = factor.solve(sums.fixed.score.head(count));
    const double decrement = step.dot(sums.fixed.score.head(count));
    // Under separation the decrement only falls geometrically, and in the end rounding stops it.
    if (isWhole && (decrement < enough || (decrement < 1e-9 && decrement > last / 20))) {
      if (wanted.gradient) {
        sums.value += sums.betaBar.head(count).dot(step) + decrement;
        addProfiledBetaGradient(evaluator, point, factor.solve(sums.betaBar.head(count)), sums);
      }
      return sums;
    }
    isWhole = decrement < 1e-9 || decrement * std::min(decrement, 1e-2) < enough;
    const Vector from = point.beta.head(count);
    const double before = sums.penalized;
    for (int halving = 0; halving < 40 && timesOutside < kMaxTimesOutside; ++halving) {
      bare.beta.head(count) = point.beta.head(count) = from + std::ldexp(1.0, -halving) * step;
      sums = evaluator.evaluate(isWhole ? point : bare, isWhole ? whole : stepOnly);
      if (sums.feasible && (sums.penalized <= before + enough || decrement < 1e-6)) break;
      timesOutside += static_cast<int>(!sums.feasible);
      sums.feasible = false;
    }
    last = decrement;
  }
  sums.feasible = false;
  return sums;
}

// REML adds log det RX'RX. For each column v of inv(RX), let m = slope v; that term then changes as
// |m|^2 + |X v - U m|^2 in the weights does, at a fixed v and m.
void restrictLikelihood(GlmerEvaluator& evaluator, const Point& point, Sums& sums) {
  const FixedMatrix& X = evaluator.predictor().layout->fixed.part(0);
  const Index p = X.cols();
  const SmallCholesky factor(sums.fixed.schur.topLeftCorner(p, p));
  sums.feasible &= factor.exists();
  if (!sums.feasible) return;
  sums.value += factor.logDeterminant() + X.logSquaredScale() - static_cast<double>(p) * std::log(2 * kPi);
  if (sums.betaBar.size() == 0) return;
  Matrix directions = Matrix::Identity(point.beta.size(), p);
  directions.topRows(p) = solveUpper(factor.upper(), directions.topRows(p));
  evaluator.addFromModes(point, sums, [&](const PredictorBlock& block, Workspace& work, Sums& sum) {
    Vector move, projected;
    std::fill_n(work.weightBar[0], block.rows(), 0.0);
    for (const auto direction : directions.colwise()) {
      move = -block.slope * direction;
      block.timesU(point.lambda, move.data(), nullptr, work.etaShift);
      block.X->times(direction.data(), work.etaShift, work.etaShift);
      addProduct(block.rows(), 1, work.etaShift[0], work.etaShift[0], work.weightBar[0]);
      block.crossTimesU(point.lambda, move.data(), projected);
      projected.noalias() += block.coupling * direction;
      block.Z->addOuter(point.lambda.data(), 2, projected.data(), move.data(), sum.lambdaBar.data());
    }
    evaluator.pullThroughWeights(block, work);
    evaluator.addArgumentGradient(block, work, sum);
  });
}

}  // namespace merkit::detail
