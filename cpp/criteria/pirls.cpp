#include "merkit/pirls.hpp"

#include "criteria/profiled_beta.hpp"
#include "runtime/checks.hpp"

namespace merkit {

PirlsSummary pirls(merPredictor& pp, glmResp& resp, const PirlsOptions& options) {
  detail::PredictorState& predictor = pp.state();
  detail::GlmerEvaluator evaluator(predictor, resp.state(), {1, Curvature::automatic, options.tolerance});
  detail::Point point{predictor.lambda, predictor.beta, resp.state().values, {}};
  const detail::Wanted wanted{options.tolerance};
  const detail::Sums sums = options.uOnly ? evaluator.evaluate(point, wanted)
                                          : detail::evaluateProfiled(evaluator, pp.p(), point, wanted, 0);
  if (!sums.feasible) return {false, detail::kInfinity};
  predictor.beta = point.beta;
  return {true, sums.penalized - 2 * resp.state().saturated(resp.dispersion()).value};
}

}  // namespace merkit
