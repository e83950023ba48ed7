#pragma once

#include <memory>
#include <vector>

#include "linalg/small_matrices.hpp"
#include "predictor/lanes.hpp"
#include "predictor/predictor_block.hpp"

namespace merkit::detail {

/// The inside of a merPredictor: its blocks, and the parameters and factor that they share.
struct PredictorState {
  PredictorState(std::shared_ptr<const ModelLayout> layout, int threads);
  PredictorState(const PredictorState&) = delete;
  PredictorState& operator=(const PredictorState&) = delete;

  Index p() const { return layout->fixed.cols(); }
  Index blockCount() const { return static_cast<Index>(blocks.size()); }
  /// A block's part of whole columns in the stored order, which lie one after another.
  template <typename T>
  ColumnsOf<T> rowsOf(const PredictorBlock& block, T* columns) const {
    return {columns + block.firstRow(), layout->n};
  }
  void setCovariance(const VectorView& working);
  /// Makes the next PIRLS start from nothing.
  void clearModes();

  /// Marks A and the factors as `user`'s, and returns whether they already were.
  bool claim(const void* user);

  /// Calls add(index, fixed, worker) for every block, and returns the sum of what they add to `fixed`.
  template <typename Add>
  FixedSystem sumFixed(const Add& add) const {
    return Lanes(blockCount(), p() * p()).sum(FixedSystem(p()), add);
  }

  /// Factorizes RX'RX once every block has been eliminated, and returns whether it is positive definite. If
  /// it has cancelled, it is formed again from the rows, whose `weights` are in the stored order.
  bool updateRX(const Vector& atLambda, const FixedSystem& fixed, const Vector& weights);
  double ldRX2() const;
  /// The diagonal of Z'WZ for the last weights, in the public order.
  Array effectWeights() const;

  /// For the iterative solver. The error is that of the blocks' last factors.
  bool isIterative() const { return layout->solver == Solver::iterative; }
  void setProbes(Index count);
  double ldL2Error() const;

  std::shared_ptr<const ModelLayout> layout;
  ThreadScratch scratch;
  std::vector<PredictorBlock> blocks;
  int threads;
  Index probes = 8;
  Vector covariance, lambda, beta;  ///< in working coordinates
  SmallCholesky RX;
  const void* owner = nullptr;

  // The increments that merPredictor::solve has found, and that are not yet installed.
  Vector delbeta;  ///< empty for none
  bool hasDelu = false;
};

}  // namespace merkit::detail
