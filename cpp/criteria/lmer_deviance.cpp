// The profiled deviance of a linear mixed model. With r2 the penalized residual sum of squares and d = n for
// ML,
//
//     log det H + d (1 + log(2 pi r2 / d)) - sum log w,
//
// and for REML d = n - p and log det RX'RX is added. The weights never change, so the cross-products are
// formed once, and one step of PIRLS is exact. During a search r2 comes from those too, unless the fit is so
// close that it would lose its digits. Otherwise it comes from the rows, which also gives the response its
// eta.
//
// With a known variance v, the middle term is d log(2 pi v) + r2 / v. Theta is then absolute, so Lambda is
// divided by the root of v on the way in, and u on the way out.
#include <algorithm>
#include <atomic>
#include <cmath>

#include "criteria/deviance.hpp"
#include "criteria/penalty.hpp"
#include "criteria/starting_values.hpp"
#include "linalg/dense.hpp"
#include "linalg/small_matrices.hpp"
#include "linalg/vector_ops.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

/// Of the least-squares residuals' sum of squares: an r2 below this comes from the rows.
constexpr double kCloseFit = 1.0 / 30;

/// The criterion's two parts, log det H (+ log det RX'RX) and r2, with their derivatives in lambda.
struct LmerSums {
  explicit LmerSums(const Point& point)
      : determinantBar(Vector::Zero(point.lambda.size())),
        squaresBar(determinantBar),
        alongScore(Vector::Zero(point.lambdaJacobian.cols())),
        information(Matrix::Zero(alongScore.size(), alongScore.size())) {}

  LmerSums& operator+=(const LmerSums& other) {
    logDeterminant += other.logDeterminant;
    squares += other.squares;
    determinantBar += other.determinantBar;
    squaresBar += other.squaresBar;
    alongScore += other.alongScore;
    information += other.information;
    return *this;
  }

  double logDeterminant = 0, squares = 0;
  Vector determinantBar, squaresBar, alongScore;
  Matrix information;
};

/// At a mode, Lambda' projected = v for the Z'W of its residuals. Where these are tiny beside the response,
/// rounding spoils that; this takes out what a further step would.
void settleOnMode(const PredictorBlock& block, const Vector& lambda, const VectorView& v, Vector& projected) {
  Vector step(block.size()), change;
  block.Z->lambdaTransposeTimes(lambda.data(), projected.data(), step.data());
  step -= v;
  block.Z->solveInPlace(step.data());
  block.crossTimesU(lambda, step.data(), change);
  projected -= change;
}

class LmerDeviance final : public Deviance {
 public:
  LmerDeviance(PredictorState& predictor, ResponseState& response, bool reml, const Priors& priors)
      : Deviance(predictor, response, 0, false),
        penalty_(*predictor.layout, priors, false),
        reml_(reml),
        freedom_(static_cast<double>(response.usedRows() - (reml ? predictor.p() : 0))),
        gram_(predictor.p()),
        projections_(predictor.blockCount()) {
    const ThreadScope scope(predictor.threads);
    response.arrange(predictor.layout->order, predictor.layout->predictors());
    response.forUsedRuns(0, response.size(), [&](Index first, Index count) {
      logWeights_ += sumOfLogs(count, response.weights().data() + first);
    });
    const double unit = std::sqrt(static_cast<double>(response.usedRows()) / response.weights().sum());
    const TermMap* residual = covariance().residual();
    if (residual == nullptr) {
      setEtaScale(unit * response.knownSigma().value_or(1));
      return;
    }
    // Repeated measures may be in quite different units.
    const Vector own = moments()[residual - covariance().terms().data()].deviations;
    setEtaScale(unit * std::sqrt(leastSquaresVariance()), own);
    leastWorkingVariance_ = 1e-12 * own.cwiseAbs2().minCoeff();
  }

  Vector start(int caution) override {
    std::vector<TermStart> starts = moments();
    double explained = 0;
    for (const TermStart& start : starts)
      explained += start.deviations.squaredNorm() / std::pow(etaScale(), 2);
    const double residual = std::max(leastSquaresVariance() - explained, 0.2 * leastSquaresVariance());
    for (TermStart& start : starts)
      start.deviations *= std::ldexp(isProfiled() ? 1 / std::sqrt(residual) : 1, -caution);
    return covariance().startAt(starts);
  }

  bool isAlwaysExact() const override { return true; }

  /// Further on, the rounding of the residuals would pass for their variance.
  bool isRunaway(const Vector& x) const override {
    const TermMap* residual = covariance().residual();
    return hasScaleAbove(x, 1e9) ||
           (residual != nullptr && residual->workingVariance(x) < leastWorkingVariance_);
  }

  Evaluation evaluate(const Vector& x, Need need, double slack) override {
    const ThreadScope scope(predictor_.threads);
    prepare();
    const Point point = pointAt(x, need == Need::curvature, true);
    const double unit = isProfiled() ? 1 : std::sqrt(point.family.dispersion);
    if (!(unit > 0) || !solve(point.lambda)) return {kInfinity, {}, {}};
    predictor_.covariance = x;
    predictor_.lambda = point.lambda;
    predictor_.lambda.head(covariance().templateEntries()) *= unit;

    const Matrix unscaled = reml_ && need >= Need::gradient ? predictor_.RX.inverse() : Matrix();
    const bool usesRows = slack == 0 || hasCancelled_ || !(squares_ > kCloseFit * leastSquaresSum_);
    const LmerSums zero(point);
    const Lanes lanes(predictor_.blockCount(), 2 * point.lambda.size() + zero.information.size());
    LmerSums total = lanes.sum(zero, [&](Index index, LmerSums& sums, int thread) {
      PredictorBlock& block = predictor_.blocks[index];
      Workspace& work = work_[thread];
      block.followBeta(delbeta_);
      block.installPars(1);
      if (usesRows) sums.squares += updateResiduals(block, point.lambda, work) + block.sqrL(0);
      sums.logDeterminant += block.ldL2();
      if (need >= Need::gradient) {
        projectResiduals(index, point.lambda, usesRows, work);
        differentiate(block, point, unscaled, work, sums);
      }
      if (unit != 1) block.u /= unit;
    });
    if (!usesRows) total.squares = squares_;
    if (reml_) total.logDeterminant += predictor_.ldRX2();
    return conclude(x, point, need, total);
  }

  double penalty() const override { return penalty_.value({predictor_.lambda, predictor_.beta, {}, {}}); }

  Matrix profiledCovariance() const override {
    require(formed_ && predictor_.owner == this,
            "the criterion has not been evaluated since the predictor changed");
    if (predictor_.p() == 0) return {};
    const Matrix& toPublic = predictor_.layout->fixed.toPublic();
    return response_.values.dispersion * product(toPublic, predictor_.RX.solveColumns(toPublic.transpose()));
  }

 private:
  bool isProfiled() const { return !response_.knownSigma(); }

  void prepare() {
    work_.resize(predictor_.threads);
    response_.arrange(predictor_.layout->order, predictor_.layout->predictors());
    if (!predictor_.claim(this) || !formed_) formCrossProducts();
  }

  double leastSquaresVariance() const {
    return std::max(leastSquaresSum_ / static_cast<double>(response_.usedRows()),
                    std::pow(response_.knownSigma().value_or(0), 2));
  }

  std::vector<TermStart> moments() {
    const ThreadScope scope(predictor_.threads);
    prepare();
    require(response_.knownSigma() > 0.0 ||
                leastSquaresSum_ > 1e-26 * response_.weights().dot(response_.y().cwiseAbs2()),
            "the fixed effects fit the response exactly, so the residual variance is zero; "
            "check whether a predictor is a copy of the response");
    const double variance = leastSquaresVariance();
    Array scores = Array::Zero(predictor_.layout->q);
    for (Index index = 0; index < predictor_.blockCount(); ++index)
      scores(predictor_.blocks[index].effects()) = projections_[index] / variance;
    return momentStarts(covariance(), scores, predictor_.effectWeights() / variance, variance);
  }

  const double* weightsOf(const PredictorBlock& block) const {
    return response_.weights().data() + block.firstRow();
  }

  /// Leaves W (y - eta) in the workspace's etaBar, and returns the weighted sum of squares.
  double weighResiduals(const PredictorBlock& block, const double* eta, Workspace& work) const {
    const Index n = block.rows();
    Eigen::Map<Vector>(work.etaShift[0], n) =
        response_.y().segment(block.firstRow(), n) - Eigen::Map<const Vector>(eta, n);
    multiply(n, work.etaShift[0], weightsOf(block), work.etaBar[0]);
    return dot(n, work.etaBar[0], work.etaShift[0]);
  }

  /// Takes the least-squares fit out of y first, so that a large mean costs no accuracy.
  void formCrossProducts() {
    formed_ = false;
    factorized_.resize(0);
    const auto squaresAt = [&](const Vector& beta, const PredictorBlock& block, Workspace& work) {
      work.select(block, response_, Curvature::expected);
      work.setBase(block, response_, beta);
      return weighResiduals(block, work.base[0], work);
    };
    gram_ = predictor_.sumFixed([&](Index index, FixedSystem& sum, int thread) {
      PredictorBlock& block = predictor_.blocks[index];
      squaresAt(Vector::Zero(predictor_.p()), block, work_[thread]);
      block.X->addTransposeTimes(work_[thread].etaBar, sum.score.data());
      block.Z->setWeights(weightsOf(block));
      block.weighFixed(weightsOf(block), sum);
    });
    leastSquares_ = solveSymmetric(gram_.schur, gram_.score);
    const FixedSystem left = predictor_.sumFixed([&](Index index, FixedSystem& sum, int thread) {
      const PredictorBlock& block = predictor_.blocks[index];
      sum.squares += squaresAt(leastSquares_, block, work_[thread]);
      projections_[index].resize(block.size());
      block.Z->transposeTimes(work_[thread].etaBar, projections_[index].data());
      block.X->addTransposeTimes(work_[thread].etaBar, sum.score.data());
    });
    gram_.score = left.score;
    leastSquaresSum_ = left.squares;
    formed_ = true;
  }

  /// The step from u = 0 and the least-squares beta. Sets beta and `squares_`, and leaves u to be installed.
  bool solve(const Vector& lambda) {
    // A fit asks for its optimum once more, by way of the public parameters, which changes only the last
    // digit.
    const bool isFactorized = factorized_.size() > 0 &&
                              ((lambda - factorized_).array().abs() <= 1e-15 * lambda.array().abs()).all();
    if (!isFactorized) factorized_.resize(0);
    std::atomic<bool> feasible{true};
    FixedSystem fixed = predictor_.sumFixed([&](Index index, FixedSystem& sum, int) {
      PredictorBlock& block = predictor_.blocks[index];
      if (!isFactorized && !block.updateDecomp(lambda)) {
        feasible = false;
        return;
      }
      block.eliminate(lambda, sum);
      block.u.setZero();
      sum.squares -= block.solveProjected(lambda, projections_[index]);
      block.addFixedScore(nullptr, block.gradient, sum.score);
    });
    fixed += gram_;
    if (!feasible || !predictor_.updateRX(lambda, fixed, response_.weights())) return false;
    delbeta_ = predictor_.RX.solve(fixed.score);
    if (!isFactorized) factorized_ = lambda;
    predictor_.beta = leastSquares_ + delbeta_;
    squares_ = leastSquaresSum_ + fixed.squares - fixed.score.dot(delbeta_);
    hasCancelled_ = fixed.hasCancelled();
    if (hasCancelled_) refine(lambda);
    return true;
  }

  /// The score cancels as RX'RX does. A second step, from the residuals of the first, restores its digits.
  void refine(const Vector& lambda) {
    const FixedSystem fixed = predictor_.sumFixed([&](Index index, FixedSystem& sum, int thread) {
      PredictorBlock& block = predictor_.blocks[index];
      block.followBeta(delbeta_);
      block.installPars(1);
      updateResiduals(block, lambda, work_[thread]);
      block.solve(lambda, work_[thread].etaBar);
      block.addFixedScore(work_[thread].etaBar, block.gradient, sum.score);
    });
    delbeta_ = predictor_.RX.solve(fixed.score);
    predictor_.beta += delbeta_;
  }

  /// Returns as weighResiduals() does.
  double updateResiduals(const PredictorBlock& block, const Vector& lambda, Workspace& work) {
    double* eta = response_.eta.data() + block.firstRow();
    work.select(block, response_, Curvature::expected);
    work.setBase(block, response_, predictor_.beta);
    block.linPred(lambda, 0, work.base, eta);
    return weighResiduals(block, eta, work);
  }

  /// Leaves Z'W times the residuals in the workspace's effectBar.
  void projectResiduals(Index index, const Vector& lambda, bool usesRows, Workspace& work) const {
    const PredictorBlock& block = predictor_.blocks[index];
    Vector& projected = work.effectBar;
    projected.resize(block.size());
    if (usesRows) return block.Z->transposeTimes(work.etaBar, projected.data());
    block.crossTimesU(lambda, block.u.data(), projected);
    projected = projections_[index] - projected;
    projected.noalias() -= block.coupling * delbeta_;
  }

  void differentiate(PredictorBlock& block, const Point& point, const Matrix& unscaled, Workspace& work,
                     LmerSums& sums) const {
    RandomSystem& z = *block.Z;
    Vector& projected = work.effectBar;  // Z'W times the residuals of y, and then of each column of X
    if (hasCancelled_) settleOnMode(block, point.lambda, block.u, projected);
    z.addOuter(point.lambda.data(), -2, projected.data(), block.u.data(), sums.squaresBar.data());
    z.invert();
    z.addTraceGradient(point.lambda.data(), sums.determinantBar.data());
    if (point.lambdaJacobian.size() > 0)
      sums.alongScore += addAverageInformation(block, point, projected, sums.information);
    if (unscaled.size() == 0) return;
    // Each column of X enters log det RX'RX as y enters r2.
    Matrix weighted(block.size(), unscaled.cols());
    gemm(1, block.slope, Op::plain, unscaled, Op::plain, 0, weighted);
    for (Index j = 0; j < unscaled.cols(); ++j) {
      block.crossTimesU(point.lambda, block.slope.col(j).data(), projected);
      projected = block.coupling.col(j) - projected;
      if (hasCancelled_) settleOnMode(block, point.lambda, block.slope.col(j), projected);
      z.addOuter(point.lambda.data(), -2, projected.data(), weighted.col(j).data(),
                 sums.determinantBar.data());
    }
  }

  Evaluation conclude(const Vector& x, const Point& point, Need need, const LmerSums& total) {
    const double variance = isProfiled() ? total.squares / freedom_ : point.family.dispersion;
    if (!(variance > 0 && variance < kInfinity)) return {kInfinity, {}, {}};
    response_.values.dispersion = variance;
    const double misfit = isProfiled() ? freedom_ : total.squares / variance;
    Evaluation at{
        total.logDeterminant - logWeights_ + misfit + freedom_ * std::log(2 * kPi * variance), {}, {}};
    if (need >= Need::gradient) {
      Vector lambdaBar = total.determinantBar + total.squaresBar / variance;
      if (!isProfiled()) lambdaBar.head(covariance().templateEntries()) /= std::sqrt(variance);
      at.gradient = covariance().pullback(x, lambdaBar);
    }
    if (need == Need::curvature) {
      at.curvature = total.information.selfadjointView<Eigen::Lower>();
      if (isProfiled()) at.curvature -= total.alongScore * total.alongScore.transpose() / total.squares;
      at.curvature /= variance;
    }
    if (!penalty_.empty()) addPenalty(x, point, need, at);
    if (need == Need::curvature) addFoldCurvature(x, at);
    return at;
  }

  void addPenalty(const Vector& x, const Point& point, Need need, Evaluation& at) const {
    Sums sums(point, {0, true, true}, 0);
    penalty_.addTo(point, sums);
    at.value += sums.value;
    if (need >= Need::gradient) at.gradient += covariance().pullback(x, sums.lambdaBar);
    if (need == Need::curvature) at.curvature += sums.information;
  }

  Penalty penalty_;
  bool reml_, formed_ = false, hasCancelled_ = false;
  double freedom_, logWeights_ = 0, leastWorkingVariance_ = 0;
  double leastSquaresSum_ = 0, squares_ = 0;  // r2 without the random effects, and from the last step
  std::vector<Workspace> work_;
  FixedSystem gram_;                 // X'WX, and X'W times the least-squares residuals
  std::vector<Vector> projections_;  // each block's Z'W times those
  Vector leastSquares_, delbeta_;
  Vector factorized_;  // the lambda whose factors the blocks hold, or empty
};

}  // namespace

std::unique_ptr<Deviance> makeLmerDeviance(PredictorState& predictor, ResponseState& response, bool reml,
                                           const Priors& priors) {
  const Index p = predictor.layout->fixed.part(0).cols();
  require(response.usedRows() > p, "there are ", response.usedRows(), " rows for ", p,
          " fixed effects, which leaves nothing to estimate the residual variance from");
  if (!response.usesDensity() && priors.precisions.size() == 0 && !(priors.wishart && response.knownSigma()))
    return std::make_unique<LmerDeviance>(predictor, response, reml, priors);
  require(predictor.layout->predictors().random == 1,
          "with random effects on its dispersion a model is not linear; fit it as a generalized one");
  // Laplace's approximation is exact here, and so is the joint mode of beta and u.
  CriterionOptions options{0, Curvature::observed};
  options.priors = priors;
  return makeGlmerDeviance(predictor, response, options, reml);
}

}  // namespace merkit::detail
