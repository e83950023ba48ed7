#pragma once

#include <limits>

#include "criteria/block_work.hpp"

namespace merkit::detail {

/// PIRLS: the u of one block that minimizes the penalized deviance -2 log p(y | mu) + |u|^2 at a fixed beta.
/// Every GLMM criterion, and the public pirls(), finds its modes here.
class BlockPirls {
 public:
  /// `templates` are the values of Lambda that give the effects their size.
  BlockPirls(PredictorBlock& block, ResponseState& response, const Point& point, const VectorView& templates,
             Workspace& work);

  /// False where there is no mode inside the family's domain, and then u is left as it was. Otherwise the
  /// workspace's response is at the mode with all its derivatives, and the block holds the factor of H for
  /// the observed weights and the solution of the step that remains.
  bool findMode(double tolerance);
  /// What that step would still take off the penalized deviance.
  double remainingDecrease() const { return remainingDecrease_; }
  /// Notes what the next findMode() needs to predict its start. A must hold the observed weights.
  void rememberMode();

 private:
  /// Which weights the factor of H holds for a step: an earlier step's, the observed ones, or Fisher's.
  enum class Weights { kept, newton, fisher };

  struct Step {
    Weights weights = Weights::kept;
    double decrease = 0;                                    ///< in the penalized deviance, as promised
    double size = std::numeric_limits<double>::infinity();  ///< the largest change in u, or in eta if larger
    double fraction = 1;                                    ///< that was taken
    bool leftDomain = false;                                ///< before it was shortened
  };

  class StoppingRule;
  class WeightPolicy;

  bool iterate(double tolerance);
  bool start(const Vector& lastU);
  void predictMode();
  double penalizedDeviance(double step);
  bool updateDecomp(Weights& weights);
  void halveUntilLower(Step& step);
  void doubleWhileLower(Step& step);

  PredictorBlock& pp_;
  ResponseBlock& resp_;
  const Point& point_;
  Workspace& work_;
  Columns eta_;
  double reach_;  // how many times as far as u a step can move eta, in units of eta's scale
  double penalized_ = 0, remainingDecrease_ = 0;
  int passes_ = 0;
};

}  // namespace merkit::detail
