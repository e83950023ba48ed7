#pragma once

#include <Eigen/Cholesky>
#include <memory>
#include <vector>

#include "predictor/lanes.hpp"
#include "predictor/model_layout.hpp"

namespace merkit::detail {

/// One block of rows, with its own random effects and their current numbers.
struct Block {
  Block(const BlockLayout& layout, const FixedBlock& fixed);

  Index rows() const { return layout->rows; }
  Index size() const { return u.size(); }

  /// Sets `coupling` to Z'WX and adds X'WX's lower triangle to `gram`. `scratch` has a row's worth of room.
  void weighFixed(const double* weights, double* scratch, Matrix& gram);
  /// Sets `slope` from the current factor, and subtracts X'WU slope from the lower triangle of `gram`.
  void eliminate(const double* lambda, Matrix& gram);

  const BlockLayout* layout;
  const FixedBlock* X;
  std::unique_ptr<RandomSystem> Z;
  Vector u;
  Matrix coupling;
  Matrix slope;  ///< inv(H) U'WX, which is -du / dbeta
  bool hasFactor = false;
  double lastPenalized = 0;  ///< the size of the penalized deviance at the last mode

  /// Z'W(z - X beta) for the working response z at the last mode, which predicts the next. Empty unless A
  /// holds the weights of that mode.
  Vector anchor, anchorBeta;
};

struct PredictorState {
  PredictorState(std::shared_ptr<const ModelLayout> layout, int threads);

  Index p() const { return layout->fixed.cols(); }
  Index blockCount() const { return static_cast<Index>(blocks.size()); }
  void setCovariance(const VectorView& working);

  /// Marks A and the factors as `user`'s, and returns whether they already were.
  bool claim(const void* user);

  std::shared_ptr<const ModelLayout> layout;
  std::vector<Block> blocks;
  int threads;
  Vector covariance, lambda, beta;  ///< in working coordinates
  const void* owner = nullptr;

  // For merPredictor's own steps.
  Vector deltaBeta, deltaU;  ///< empty for none; deltaU is in the public order
  Eigen::LLT<Matrix> schur;
};

}  // namespace merkit::detail
