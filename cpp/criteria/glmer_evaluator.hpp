#pragma once

#include <functional>
#include <optional>
#include <vector>

#include "criteria/adaptive_quadrature.hpp"
#include "criteria/block_work.hpp"
#include "criteria/penalty.hpp"
#include "merkit/criterion.hpp"

namespace merkit::detail {

/// Takes every block through PIRLS, the Laplace or quadrature value and its gradient, and sums the results.
class GlmerEvaluator {
 public:
  GlmerEvaluator(PredictorState& predictor, ResponseState& response, const CriterionOptions& options);

  /// A block goes through all the points before the next block is begun, so its rows are fetched once.
  std::vector<Sums> evaluate(const std::vector<Point>& points, const std::vector<Wanted>& wanted);
  Sums evaluate(const Point& point, const Wanted& wanted);

  /// Calls visit(block, work, sums) for every block, with the workspace's response at the last mode, and adds
  /// what that leaves in the gradient to `sums`.
  void addFromModes(const Point& point, Sums& sums,
                    const std::function<void(const PredictorBlock&, Workspace&, Sums&)>& visit);
  /// Sets etaBar to what weightBar comes to through the weights.
  void pullThroughWeights(const PredictorBlock& block, Workspace& work) const;
  /// Adds what etaBar comes to in beta and in the family's parameters.
  void addArgumentGradient(const PredictorBlock& block, const Workspace& work, Sums& sums) const;

  PredictorState& predictor() const { return predictor_; }
  const Penalty& penalty() const { return penalty_; }
  int threads() const { return response_.isThreadSafe() ? predictor_.threads : 1; }

 private:
  struct Worker {
    Workspace work;
    std::optional<AdaptiveQuadrature> quadrature;
  };

  bool evaluateBlock(PredictorBlock& block, const Point& point, const Wanted& wanted, Worker& worker,
                     Sums& sums);
  void addModeGradient(PredictorBlock& block, const Point& point, Worker& worker, Sums& sums) const;
  void addFixedSystem(PredictorBlock& block, const Point& point, Workspace& work, Sums& sums) const;

  PredictorState& predictor_;
  ResponseState& response_;
  Curvature curvature_;
  Penalty penalty_;
  std::optional<GaussHermiteRule> rule_;
  std::vector<Worker> workers_;
};

}  // namespace merkit::detail
