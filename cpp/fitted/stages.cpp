#include "fitted/stages.hpp"

#include <cmath>

#include "model/response_state.hpp"
#include "predictor/predictor_state.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

bool isLinear(const glmResp& resp) { return dynamic_cast<const lmerResp*>(&resp) != nullptr; }

Criterion criterionFor(merPredictor& pp, glmResp& resp, const CriterionOptions& options) {
  return isLinear(resp) ? lmerCriterion(pp, static_cast<lmerResp&>(resp), options.priors)
                        : glmerCriterion(pp, resp, options);
}

/// A search with nAGQ = 0, where that helps. It leaves its result in the predictor and the response.
std::optional<Optimum> searchRoughly(merPredictor& pp, glmResp& resp, FitOptions options) {
  if (isLinear(resp) || !options.nAGQ0initStep || options.criterion.nAGQ == 0 || resp.state().usesDensity())
    return std::nullopt;
  options.criterion.nAGQ = 0;
  options.optimizer.rough = true;
  return glmerCriterion(pp, resp, options.criterion).optimize(options.optimizer);
}

/// The coefficients that the criterion searches have theirs from its Hessian.
Matrix coefficientCovariance(merPredictor& pp, const glmResp& resp, const Minimized& found,
                             const CriterionOptions& options) {
  const Matrix& ofPar = found.optimum.covariance;
  const bool isProfiled = isLinear(resp) || options.nAGQ == 0,
             isPlain = pp.predictors() == 1 && options.priors.precisions.size() == 0;
  if (!isLinear(resp) && isPlain && (isProfiled || ofPar.size() == 0)) {
    pp.updateDecomp(resp.workingWeights(options.curvature));  // those that were asked for
    return pp.unsc();
  }
  const ModelLayout& layout = *pp.state().layout;
  const Index m = layout.covariance.size(), p = pp.p(),
              searched = isProfiled ? p - layout.fixed.part(0).cols() : p;
  Matrix vcov = Matrix::Zero(p, p);
  vcov.bottomRightCorner(searched, searched) = ofPar.size() > 0
                                                   ? Matrix(ofPar.block(m, m, searched, searched))
                                                   : Matrix::Constant(searched, searched, kNaN);
  if (isProfiled) vcov.topLeftCorner(p - searched, p - searched) = found.criterion.profiledCovariance();
  return vcov;
}

}  // namespace

Minimized::Minimized(merPredictor& pp, glmResp& resp, const FitOptions& options)
    : criterion(criterionFor(pp, resp, options.criterion)) {
  std::optional<Vector> start;
  const std::optional<Optimum> rough = searchRoughly(pp, resp, options);
  if (rough && std::isfinite(rough->value)) start = criterion.current();
  optimum = criterion.optimize(options.optimizer, start);
  if (rough) optimum.evaluations += rough->evaluations;
  optimum.value = criterion(optimum.par);
  vcov = coefficientCovariance(pp, resp, *this, options.criterion);
}

}  // namespace merkit::detail
