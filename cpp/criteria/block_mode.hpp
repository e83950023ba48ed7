#pragma once

#include "criteria/block_work.hpp"

namespace merkit::detail {

/// PIRLS for the u of one block, at fixed beta.
///
/// After a successful find(), the workspace holds the kernel's arrays, b, the score, the gradient and the
/// remaining step at the mode, and the block holds the factor of H for the observed weights.
class BlockMode {
 public:
  BlockMode(Block& block, ResponseState& response, const Point& point, Workspace& work)
      : block_(block), z_(*block.Z), response_(response), point_(point), work_(work) {}

  /// False where there is no mode inside the family's domain.
  bool find(double tolerance);
  /// Forms and factorizes H for these weights.
  bool factorize(const double* weights);
  /// Notes what the next find() needs to predict its start. A must hold the observed weights.
  void setAnchor();

  double penalizedDeviance() const { return penalized_; }

 private:
  double evaluateAt(const Vector& u);
  bool start(const Vector& lastMode);
  bool iterate(double tolerance);
  /// Moves along the step, halving it as needed, and returns the fraction taken: 0 for none.
  double advance(double decrement);

  Block& block_;
  RandomSystem& z_;
  ResponseState& response_;
  const Point& point_;
  Workspace& work_;
  double penalized_ = 0;
  bool leftDomain_ = false;
};

}  // namespace merkit::detail
