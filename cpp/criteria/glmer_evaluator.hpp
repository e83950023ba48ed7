#pragma once

#include <optional>
#include <vector>

#include "criteria/adaptive_quadrature.hpp"
#include "criteria/block_work.hpp"
#include "merkit/criterion.hpp"

namespace merkit::detail {

/// Takes every block through PIRLS, the Laplace or quadrature value and its gradient, and sums the results.
class GlmerEvaluator {
 public:
  GlmerEvaluator(PredictorState& predictor, ResponseState& response, const CriterionOptions& options);

  /// A block goes through all the points before the next block is begun, so its rows are fetched once.
  std::vector<Sums> evaluate(const std::vector<Point>& points, const std::vector<Wanted>& wanted);
  Sums evaluate(const Point& point, const Wanted& wanted);

  /// The same with beta profiled out: it starts from point.beta, and ends there.
  /// `slack` is the error in the penalized deviance that can be put up with.
  Sums evaluateProfiled(Point& point, const Wanted& wanted, double slack);

  int threads() const { return response_.isThreadSafe() ? predictor_.threads : 1; }

 private:
  struct Worker {
    Workspace work;
    std::optional<AdaptiveQuadrature> quadrature;
  };

  bool evaluateBlock(PredictorBlock& block, const Point& point, const Wanted& wanted, Worker& worker,
                     Sums& sums);
  void addWeightGradient(PredictorBlock& block, const Point& point, Workspace& work, Sums& sums) const;
  void addModeGradient(PredictorBlock& block, const Point& point, Worker& worker, Sums& sums) const;
  void addFixedSystem(PredictorBlock& block, const Point& point, Workspace& work, Sums& sums) const;
  void addProfiledBetaGradient(const Point& point, const Vector& adjoint, Sums& sums);
  bool hasDispersion() const { return response_.family().dispersionKind() != DispersionKind::none; }

  PredictorState& predictor_;
  ResponseState& response_;
  Curvature curvature_;
  std::optional<GaussHermiteRule> rule_;
  std::vector<Worker> workers_;
};

}  // namespace merkit::detail
