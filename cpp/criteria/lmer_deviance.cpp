// The profiled deviance of a linear mixed model. With r2 the penalized residual sum of squares and d = n for
// ML,
//
//     log det H + d (1 + log(2 pi r2 / d)) - sum log w,
//
// and for REML d = n - p and log det RX'RX is added. The weights never change, so the cross-products are
// formed once. r2 still comes from the rows: from cross-products it would be lost when the fit is close.
#include <algorithm>
#include <cmath>

#include "criteria/deviance.hpp"
#include "criteria/starting_values.hpp"
#include "linalg/dense.hpp"
#include "linalg/vector_ops.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

struct LaneSums {
  bool feasible = true;
  double logDeterminant = 0, squares = 0;
  Matrix schur, information;
  Vector right, determinantBar, squaresBar, alongScore;
};

class LmerDeviance final : public Deviance {
 public:
  LmerDeviance(PredictorState& predictor, ResponseState& response, bool reml)
      : Deviance(predictor, response, 0, DispersionKind::none),
        reml_(reml),
        freedom_(static_cast<double>(response.usedRows() - (reml ? predictor.p() : 0))),
        lanes_(predictor.blockCount(), predictor.p() * predictor.p()),
        projections_(predictor.blockCount()) {
    require(response.usedRows() > predictor.p(), "there are ", response.usedRows(), " rows for ",
            predictor.p(), " fixed effects, which leaves nothing to estimate the residual variance from");
    const ThreadScope scope(predictor.threads);
    response.arrange(predictor.layout->order);
    response.forUsedRuns(0, response.size(), [&](Index first, Index count) {
      logWeights_ += sumOfLogs(count, response.weights().data() + first);
    });
    setEtaScale(std::sqrt(static_cast<double>(response.usedRows()) / response.weights().sum()));
  }

  Vector start(int caution) override {
    const FixedOnlyFit fit(predictor_, response_, predictor_.threads);
    require(fit.dispersion * freedom_ > 1e-26 * response_.weights().dot(response_.y().cwiseAbs2()),
            "the fixed effects fit the response exactly, so the residual variance is zero; "
            "check whether a predictor is a copy of the response");
    std::vector<Vector> variances = momentVariances(predictor_, response_, fit, predictor_.threads);
    double explained = 0;
    for (const Vector& variance : variances) explained += variance.sum() / std::pow(etaScale(), 2);
    const double residual = std::max(fit.dispersion - explained, 0.2 * fit.dispersion);
    for (Vector& variance : variances)
      variance = std::ldexp(1.0, -caution) * (variance / residual).cwiseSqrt();
    return covariance().fromDeviations(variances);
  }

  Evaluation evaluate(const Vector& x, Need need, double) override {
    const ThreadScope scope(predictor_.threads);
    work_.resize(predictor_.threads);
    response_.arrange(predictor_.layout->order);
    if (!predictor_.claim(this) || !formed_) formCrossProducts();
    const Point point = pointAt(x, need == Need::curvature);
    const Index p = predictor_.p(), m = point.lambdaJacobian.cols();
    const Vector noBar = Vector::Zero(point.lambda.size());
    std::vector<LaneSums> sums(lanes_.count(), {true, 0, 0, Matrix::Zero(p, p), Matrix::Zero(m, m),
                                                Vector::Zero(p), noBar, noBar, Vector::Zero(m)});
    LaneSums& total = sums.front();

    lanes_.run([&](Index index, Index lane, int) { eliminate(index, point, sums[lane]); });
    for (Index lane = 1; lane < lanes_.count(); ++lane) {
      total.feasible &= sums[lane].feasible;
      total.schur += sums[lane].schur;
      total.right += sums[lane].right;
    }
    const Eigen::LLT<Matrix> schur(gram_ + total.schur);
    if (!total.feasible || schur.info() != Eigen::Success) return {kInfinity, {}, {}};
    const Vector change = schur.solve(total.right);
    predictor_.covariance = x;
    predictor_.lambda = point.lambda;
    predictor_.beta = leastSquares_ + change;

    const Matrix unscaled =
        reml_ && need >= Need::gradient ? Matrix(schur.solve(Matrix::Identity(p, p))) : Matrix();
    lanes_.run([&](Index index, Index lane, int thread) {
      Block& block = predictor_.blocks[index];
      block.u.noalias() -= block.slope * change;
      findResiduals(block, point, work_[thread], sums[lane]);
      if (need >= Need::gradient) differentiate(block, point, unscaled, work_[thread], sums[lane]);
    });
    for (Index lane = 1; lane < lanes_.count(); ++lane) {
      total.logDeterminant += sums[lane].logDeterminant;
      total.squares += sums[lane].squares;
      total.determinantBar += sums[lane].determinantBar;
      total.squaresBar += sums[lane].squaresBar;
      total.information += sums[lane].information;
      total.alongScore += sums[lane].alongScore;
    }
    if (reml_) {
      total.logDeterminant +=
          2 * schur.matrixLLT().diagonal().array().log().sum() + predictor_.layout->fixed.logSquaredScale();
    }
    return conclude(x, need, total);
  }

 private:
  auto rowsOf(const Block& block, const Vector& column) const {
    return column.segment(block.layout->firstRow, block.rows());
  }

  /// Takes the least-squares fit out of y first, so that a large mean costs no accuracy.
  void formCrossProducts() {
    formed_ = false;
    const Index p = predictor_.p();
    std::vector<Matrix> grams(lanes_.count(), Matrix::Zero(p, p));
    Matrix rights = Matrix::Zero(p, lanes_.count());
    const auto weightedResiduals = [&](const Block& block, const Vector& beta, Workspace& work) {
      work.fit(block, Curvature::expected);
      work.setBase(block, response_, beta);
      Eigen::Map<Vector> residuals(work.base, block.rows());
      residuals = rowsOf(block, response_.weights()).cwiseProduct(rowsOf(block, response_.y()) - residuals);
      return work.base;
    };
    lanes_.run([&](Index index, Index lane, int thread) {
      Block& block = predictor_.blocks[index];
      block.X->addTransposeTimes(weightedResiduals(block, Vector::Zero(p), work_[thread]),
                                 rights.col(lane).data());
      block.Z->setWeights(rowsOf(block, response_.weights()).data());
      block.weighFixed(rowsOf(block, response_.weights()).data(), work_[thread].rowA, grams[lane]);
    });
    gram_.setZero(p, p);
    for (const Matrix& gram : grams) gram_ += gram;
    leastSquares_ = gram_.ldlt().solve(rights.rowwise().sum());
    rights.setZero();
    lanes_.run([&](Index index, Index lane, int thread) {
      const Block& block = predictor_.blocks[index];
      const double* residuals = weightedResiduals(block, leastSquares_, work_[thread]);
      projections_[index].resize(block.size());
      block.Z->transposeTimes(residuals, projections_[index].data());
      block.X->addTransposeTimes(residuals, rights.col(lane).data());
    });
    fixedProjection_ = rights.rowwise().sum();
    formed_ = true;
  }

  /// Leaves the block's u at the least-squares beta.
  void eliminate(Index index, const Point& point, LaneSums& sums) {
    Block& block = predictor_.blocks[index];
    block.hasFactor = false;
    if (!block.Z->factorize(point.lambda.data())) {
      sums.feasible = false;
      return;
    }
    block.eliminate(point.lambda.data(), sums.schur);
    block.Z->lambdaTransposeTimes(point.lambda.data(), projections_[index].data(), block.u.data());
    if (index == 0) sums.right += fixedProjection_;
    sums.right.noalias() -= block.slope.transpose() * block.u;
    block.Z->solveInPlace(block.u.data());
  }

  /// Leaves the weighted residuals in rowA.
  void findResiduals(Block& block, const Point& point, Workspace& work, LaneSums& sums) {
    work.fit(block, Curvature::expected);
    work.setBase(block, response_, predictor_.beta);
    block.Z->lambdaTimes(point.lambda.data(), block.u.data(), work.b.data());
    block.Z->times(work.b.data(), work.base, response_.eta.data() + block.layout->firstRow);
    Eigen::Map<Vector>(work.rowB, block.rows()) = rowsOf(block, response_.y()) - rowsOf(block, response_.eta);
    multiply(block.rows(), work.rowB, rowsOf(block, response_.weights()).data(), work.rowA);
    sums.squares += dot(block.rows(), work.rowA, work.rowB) + block.u.squaredNorm();
    sums.logDeterminant += block.Z->logDeterminant();
  }

  void differentiate(Block& block, const Point& point, const Matrix& unscaled, Workspace& work,
                     LaneSums& sums) const {
    RandomSystem& z = *block.Z;
    z.transposeTimes(work.rowA, work.score.data());
    z.addOuter(-2, work.score.data(), block.u.data(), sums.squaresBar.data());
    z.invert();
    z.addTraceGradient(point.lambda.data(), sums.determinantBar.data());
    if (point.lambdaJacobian.size() > 0)
      sums.alongScore += addAverageInformation(block, point, work.score, sums.information);
    if (unscaled.size() == 0) return;
    // Each column of X enters log det RX'RX as y enters r2.
    Matrix weighted(block.size(), unscaled.cols());
    gemm(1, block.slope, Op::plain, unscaled, Op::plain, 0, weighted);
    for (Index j = 0; j < unscaled.cols(); ++j) {
      z.lambdaTimes(point.lambda.data(), block.slope.col(j).data(), work.effectA.data());
      z.crossTimes(work.effectA.data(), work.effectB.data());
      work.effectB -= block.coupling.col(j);
      z.addOuter(2, work.effectB.data(), weighted.col(j).data(), sums.determinantBar.data());
    }
  }

  Evaluation conclude(const Vector& x, Need need, const LaneSums& total) {
    const double variance = total.squares / freedom_;
    if (!(variance > 0 && variance < kInfinity)) return {kInfinity, {}, {}};
    response_.dispersion = variance;
    Evaluation at{total.logDeterminant - logWeights_ + freedom_ * (1 + std::log(2 * kPi * variance)), {}, {}};
    if (need >= Need::gradient)
      at.gradient = covariance().pullback(x, total.determinantBar + total.squaresBar / variance);
    if (need == Need::curvature) {
      at.curvature = total.information.selfadjointView<Eigen::Lower>();
      at.curvature =
          (at.curvature - total.alongScore * total.alongScore.transpose() / total.squares) / variance;
      addFoldCurvature(x, at);
    }
    return at;
  }

  bool reml_, formed_ = false;
  double freedom_, logWeights_ = 0;
  Lanes lanes_;
  std::vector<Workspace> work_;
  Matrix gram_;  // X'WX, lower triangle
  Vector leastSquares_;
  Vector fixedProjection_;           // X'W and
  std::vector<Vector> projections_;  // each block's Z'W, times the least-squares residuals
};

}  // namespace

std::unique_ptr<Deviance> makeLmerDeviance(PredictorState& predictor, ResponseState& response, bool reml) {
  return std::make_unique<LmerDeviance>(predictor, response, reml);
}

}  // namespace merkit::detail
