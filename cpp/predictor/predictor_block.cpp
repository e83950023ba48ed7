#include "predictor/predictor_block.hpp"

#include "linalg/dense.hpp"
#include "linalg/vector_ops.hpp"

namespace merkit::detail {

FixedSystem& FixedSystem::operator+=(const FixedSystem& other) {
  schur += other.schur;
  explained += other.explained;
  score += other.score;
  squares += other.squares;
  return *this;
}

PredictorBlock::PredictorBlock(const BlockLayout& given, const FixedBlock& fixed, ThreadScratch& scratch)
    : layout(&given),
      X(&fixed),
      Z(given.system->clone(scratch)),
      u(Vector::Zero(static_cast<Index>(given.effects.size()))),
      scratch_(&scratch) {}

bool PredictorBlock::updateDecomp(const Vector& lambda, ConstColumns weights) {
  hasFactor = false;
  Z->setWeights(weights);
  return updateDecomp(lambda);
}

bool PredictorBlock::updateDecomp(const Vector& lambda) {
  hasFactor = false;  // in case of an interruption
  hasFactor = Z->factorize(lambda.data());
  return hasFactor;
}

double PredictorBlock::solve(const Vector& lambda, ConstColumns score) {
  effectScore.resize(size());
  Z->transposeTimes(score, effectScore.data());
  return solveProjected(lambda, effectScore);
}

double PredictorBlock::solveProjected(const Vector& lambda, const Vector& projectedScore) {
  gradient.resize(size());
  Z->lambdaTransposeTimes(lambda.data(), projectedScore.data(), gradient.data());
  gradient -= u;
  delu = gradient;
  Z->solveInPlace(delu.data());
  return dot(size(), gradient.data(), delu.data());
}

void PredictorBlock::linPred(const Vector& lambda, double step, ConstColumns base, Columns eta) const {
  if (step == 0) return timesU(lambda, u.data(), base, eta);
  Eigen::Map<Vector> stepped(scratch_->local().spherical.take(size()), size());
  stepped = u + step * delu;
  timesU(lambda, stepped.data(), base, eta);
}

void PredictorBlock::installPars(double step) {
  if (step != 0) u += step * delu;
}

void PredictorBlock::weighFixed(ConstColumns weights, FixedSystem& fixed) {
  const Columns weighted(scratch_->local().column.take(rows() * predictors().count), rows());
  coupling.resize(size(), X->cols());
  for (Index j = 0; j < X->cols(); ++j) {
    if (j % 16 == 15) checkInterrupt();
    X->weightedColumn(j, weights, weighted);
    Z->transposeTimes(weighted, coupling.col(j).data());
    X->addLowerProducts(j, weighted, fixed.schur);
  }
}

void PredictorBlock::eliminate(const Vector& lambda, FixedSystem& fixed) {
  const Index p = coupling.cols();
  Eigen::Map<Matrix> scaled(scratch_->local().scaledCoupling.take(size() * p), size(), p);  // U'WX
  slope.resize(size(), p);
  for (Index j = 0; j < p; ++j) {
    if (j % 16 == 15) checkInterrupt();
    Z->lambdaTransposeTimes(lambda.data(), coupling.col(j).data(), scaled.col(j).data());
    slope.col(j) = scaled.col(j);
    Z->solveInPlace(slope.col(j).data());
    fixed.explained[j] += dot(size(), scaled.col(j).data(), slope.col(j).data());
  }
  addSymmetricProduct(-1, scaled, slope, fixed.schur);
}

// Column j of the sum is the score for beta when column j of X is the response and its slope is u.
void PredictorBlock::addSchurFromRows(const Vector& lambda, ConstColumns weights, FixedSystem& fixed) const {
  const Index count = predictors().count;
  Matrix room(rows(), 2 * count);
  const Columns fitted(room.data(), rows()), weightedResiduals = fitted.fromColumn(count);
  Vector uScore, column;
  for (Index j = 0; j < slope.cols(); ++j) {
    checkInterrupt();
    timesU(lambda, slope.col(j).data(), nullptr, fitted);
    X->weightedColumn(j, weights, weightedResiduals);
    subtractWeighted(rows(), weights, predictors(), fitted, count, weightedResiduals);
    transposeTimesU(lambda, weightedResiduals, uScore);
    uScore -= slope.col(j);
    column.setZero(slope.cols());
    addFixedScore(weightedResiduals, uScore, column);
    fixed.schur.col(j) += column;
  }
}

void PredictorBlock::addFixedScore(ConstColumns r, const Vector& uScore, Eigen::Ref<Vector> sum) const {
  if (r.data != nullptr) X->addTransposeTimes(r, sum.data());
  for (Index j = 0; j < slope.cols(); ++j) sum[j] -= dot(size(), slope.col(j).data(), uScore.data());
}

void PredictorBlock::timesU(const Vector& lambda, const double* v, ConstColumns base, Columns out) const {
  double* effects = scratch_->local().effects.take(size());
  Z->lambdaTimes(lambda.data(), v, effects);
  Z->times(effects, base, out);
}

void PredictorBlock::transposeTimesU(const Vector& lambda, ConstColumns r, Vector& out) const {
  double* sums = scratch_->local().effects.take(size());
  Z->transposeTimes(r, sums);
  out.resize(size());
  Z->lambdaTransposeTimes(lambda.data(), sums, out.data());
}

void PredictorBlock::crossTimesU(const Vector& lambda, const double* v, Vector& out) const {
  double* effects = scratch_->local().effects.take(size());
  Z->lambdaTimes(lambda.data(), v, effects);
  out.resize(size());
  Z->crossTimes(effects, out.data());
}

}  // namespace merkit::detail
