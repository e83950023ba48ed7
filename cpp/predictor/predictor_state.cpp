#include "predictor/predictor_state.hpp"

#include <cmath>
#include <utility>

namespace merkit::detail {

PredictorState::PredictorState(std::shared_ptr<const ModelLayout> given, int threadCount)
    : layout(std::move(given)), threads(threadCount), beta(Vector::Zero(p())) {
  blocks.reserve(layout->blocks.size());
  for (const BlockLayout& block : layout->blocks)
    blocks.emplace_back(block, layout->fixed.block(blockCount()), scratch);
}

void PredictorState::setCovariance(const VectorView& working) {
  const ThreadScope scope(threads);
  covariance = working;
  lambda = layout->covariance.lambda(working);
}

void PredictorState::clearModes() {
  for (PredictorBlock& block : blocks) {
    block.u.setZero();
    block.lastMode.target.resize(0);
  }
}

bool PredictorState::claim(const void* user) {
  delbeta.resize(0);
  hasDelu = false;
  if (std::exchange(owner, user) == user) return true;
  for (PredictorBlock& block : blocks) block.lastMode.target.resize(0);
  return false;
}

bool PredictorState::updateRX(const Vector& atLambda, const FixedSystem& fixed, const Vector& weights) {
  const auto factorize = [&](const Matrix& schur) {
    RX = SmallCholesky(schur);
    return RX.exists();
  };
  if (!fixed.hasCancelled()) return factorize(fixed.schur);
  const FixedSystem fromRows = sumFixed([&](Index index, FixedSystem& sum, int) {
    blocks[index].addSchurFromRows(atLambda, rowsOf(blocks[index], weights.data()), sum);
  });
  return factorize(fromRows.schur);
}

Array PredictorState::effectWeights() const {
  Array all = Array::Zero(layout->q), local;
  for (const PredictorBlock& block : blocks) {
    local.resize(block.size());
    block.Z->crossDiagonal(local.data());
    all(block.effects()) = local;
  }
  return all;
}

void PredictorState::setProbes(Index count) {
  probes = count;
  for (PredictorBlock& block : blocks) block.Z->setProbes(count);
}

double PredictorState::ldL2Error() const {
  const ThreadScope scope(threads);
  double variance = 0;
  for (const PredictorBlock& block : blocks)
    variance += block.hasFactor ? std::pow(block.Z->logDeterminantError(), 2) : 0;
  return std::sqrt(variance);
}

double PredictorState::ldRX2() const { return RX.logDeterminant() + layout->fixed.logSquaredScale(); }

}  // namespace merkit::detail
