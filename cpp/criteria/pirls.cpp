#include "merkit/pirls.hpp"

#include "criteria/glmer_evaluator.hpp"
#include "runtime/checks.hpp"

namespace merkit {

PirlsSummary pirls(merPredictor& pp, glmResp& resp, const PirlsOptions& options) {
  detail::PredictorState& predictor = pp.state();
  detail::GlmerEvaluator evaluator(predictor, resp.state(), {1, Curvature::expected, options.tolerance});
  detail::Point point{predictor.lambda, predictor.beta, resp.dispersion(), {}};
  const detail::Wanted wanted{options.tolerance};
  const detail::Sums sums =
      options.uOnly ? evaluator.evaluate(point, wanted) : evaluator.evaluateProfiled(point, wanted, 0);
  if (!sums.feasible) return {false, detail::kInfinity};
  predictor.beta = point.beta;
  return {true, sums.penalized - 2 * resp.state().saturated(point.dispersion).value};
}

}  // namespace merkit
