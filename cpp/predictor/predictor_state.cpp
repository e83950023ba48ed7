#include "predictor/predictor_state.hpp"

#include <utility>

#include "linalg/dense.hpp"

namespace merkit::detail {

Block::Block(const BlockLayout& given, const FixedBlock& fixed)
    : layout(&given),
      X(&fixed),
      Z(given.system->clone()),
      u(Vector::Zero(static_cast<Index>(given.effects.size()))) {}

void Block::weighFixed(const double* weights, double* scratch, Matrix& gram) {
  coupling.resize(size(), X->cols());
  for (Index j = 0; j < X->cols(); ++j) {
    if (j % 16 == 15) checkInterrupt();
    X->weightedColumn(j, weights, scratch);
    Z->transposeTimes(scratch, coupling.col(j).data());
    X->addLowerProducts(j, scratch, gram);
  }
}

void Block::eliminate(const double* lambda, Matrix& gram) {
  Matrix scaled(size(), coupling.cols());
  for (Index j = 0; j < scaled.cols(); ++j)
    Z->lambdaTransposeTimes(lambda, coupling.col(j).data(), scaled.col(j).data());
  slope = scaled;
  for (Index j = 0; j < slope.cols(); ++j) {
    if (j % 16 == 15) checkInterrupt();
    Z->solveInPlace(slope.col(j).data());
  }
  addSymmetricProduct(-1, scaled, slope, gram);
}

PredictorState::PredictorState(std::shared_ptr<const ModelLayout> given, int threadCount)
    : layout(std::move(given)), threads(threadCount), beta(Vector::Zero(p())) {
  blocks.reserve(layout->blocks.size());
  for (const BlockLayout& block : layout->blocks)
    blocks.emplace_back(block, layout->fixed.block(blockCount()));
  const CovarianceMap& map = layout->covariance;
  setCovariance(map.toWorking(
      Vector::NullaryExpr(map.size(), [&](Index j) { return map.parameter(j).isScale() ? 1.0 : 0.0; })));
}

void PredictorState::setCovariance(const VectorView& working) {
  covariance = working;
  lambda = layout->covariance.lambda(working);
}

bool PredictorState::claim(const void* user) {
  deltaBeta.resize(0);
  deltaU.resize(0);
  if (std::exchange(owner, user) == user) return true;
  for (Block& block : blocks) block.anchor.resize(0);
  return false;
}

}  // namespace merkit::detail
