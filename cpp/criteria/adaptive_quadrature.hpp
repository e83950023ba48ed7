// Adaptive Gauss-Hermite quadrature over one block, with its derivatives.
//
// With H = L L' at the mode, the nodes are u = mode + inv(L)' z on a product grid of z. For one grouping
// factor the integral is a product over its levels. For two nested scalar terms it is a product over the
// outer levels, and at each outer node a product over the inner ones.
#pragma once

#include <vector>

#include "criteria/block_work.hpp"
#include "linalg/matrix_stack.hpp"
#include "merkit/quadrature.hpp"
#include "predictor/structured_system.hpp"

namespace merkit::detail {

/// The derivatives of the value at a fixed H. Those with respect to H are added to the system's inverse.
struct QuadratureGradient {
  Matrix meanScore;  ///< the value's derivative in each argument of each row is -2 times this
  Vector modeBar;    ///< d value / d mode
};

class AdaptiveQuadrature {
 public:
  explicit AdaptiveQuadrature(const GaussHermiteRule& rule);

  /// Returns -2 log of the integral, less log det H. The block must hold its mode and the factor of H, and
  /// for a gradient H's inverse too. Given `lambdaBar`, adds to it and fills gradient().
  double integrate(PredictorBlock& block, const ResponseState& response, const Point& point,
                   double* lambdaBar);
  const QuadratureGradient& gradient() const { return gradient_; }

 private:
  /// Sums of weights given by their logs, kept relative to the largest so far.
  struct RunningWeights {
    void reset(Index count);
    /// Sets `weight` for the new term, and `rescale` for what has been accumulated before it.
    void add(const Array& logWeight);
    Array logTotal() const { return largest + total.log(); }

    Array largest, total, weight, rescale;
  };

  /// Integrals over each level of the lead, and averages over its nodes under their posterior weights.
  struct LevelIntegrals {
    Array logIntegral;
    Matrix score;                    // by row and argument
    MatrixStack s, sz, z, zz;        // with s = Z'r: s, s z', z and z z'
    MatrixStack centreBar, rootBar;  // d logIntegral / d centre, and / d inv(L)'
  };

  void integrateLevels(ConstColumns eta, const MatrixStack& centre);
  void evaluateNode(ConstColumns eta);
  void accumulateNode(const Vector& node);
  void differentiateLevels(const MatrixStack& centre);
  double integrateOneFactor(double* lambdaBar);

  ConstColumns etaAtMode() const { return {response_->eta.data() + block_->firstRow(), response_->size()}; }

  struct NestedGrid;
  struct NestedMeans;
  double integrateNested(double* lambdaBar);
  void accumulateOuterNode(const NestedGrid& grid, double node, const MatrixStack& centre,
                           NestedMeans& means);
  void differentiateNested(const NestedGrid& grid, NestedMeans& means, double* lambdaBar);

  Vector nodes_, logWeights_;  // log w + z^2 / 2

  PredictorBlock* block_ = nullptr;
  StructuredSystem* system_ = nullptr;
  const ResponseState* response_ = nullptr;
  const Point* point_ = nullptr;
  bool wantGradient_ = false;

  ResponseBlock atNode_;
  Matrix nodeEta_;
  MatrixStack offset_, shift_, nodeScore_;
  Array logWeight_;
  RunningWeights inner_, outer_;
  LevelIntegrals levels_;
  QuadratureGradient gradient_;
};

}  // namespace merkit::detail
