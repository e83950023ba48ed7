// Criteria in which the leading coefficients are no parameters, but follow the others to their joint mode
// with u.
#pragma once

#include "criteria/glmer_evaluator.hpp"

namespace merkit::detail {

/// GlmerEvaluator::evaluate, with the first `count` coefficients profiled out: they start from point.beta,
/// and end there. `slack` is the error in the penalized deviance that can be put up with.
Sums evaluateProfiled(GlmerEvaluator& evaluator, Index count, Point& point, const Wanted& wanted,
                      double slack);

/// Makes such sums those of REML, for a linear mixed model, by integrating over the first predictor's beta.
void restrictLikelihood(GlmerEvaluator& evaluator, const Point& point, Sums& sums);

}  // namespace merkit::detail
