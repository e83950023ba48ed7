#include "merkit/many.hpp"

#include <algorithm>
#include <cmath>
#include <set>

#include "fitted/stages.hpp"
#include "model/response_state.hpp"
#include "runtime/checks.hpp"
#include "runtime/parallel.hpp"

namespace merkit {
namespace {

ResponseFit fitOne(const merPredictor& shared, glmResp& resp, const FitOptions& options) {
  ResponseFit fit;
  try {
    merPredictor pp(shared);
    detail::Minimized found(pp, resp, options);
    if (!std::isfinite(found.optimum.value))
      throw FitError("the deviance is undefined at the optimum found, on the edge of the family's domain");
    fit.beta = pp.beta();
    fit.vcov = std::move(found.vcov);
    fit.dispersion = resp.dispersion();
    fit.penalty = found.criterion.penalty();
    fit.singular = found.criterion.singularTerms(found.optimum.par);
    fit.u = pp.u();
    fit.optimum = std::move(found.optimum);
  } catch (const InputError& error) {
    fit.error = error.what();
  } catch (const FitError& error) {
    fit.error = error.what();
  }
  return fit;
}

}  // namespace

std::vector<ResponseFit> fitMany(const merPredictor& pp, const std::vector<glmResp*>& responses,
                                 const FitOptions& options) {
  const std::set<const glmResp*> distinct(responses.begin(), responses.end());
  detail::require(distinct.size() == responses.size() && distinct.count(nullptr) == 0,
                  "each response must be an object of its own");
  const bool isThreadSafe = !options.optimizer.trace &&
                            std::all_of(responses.begin(), responses.end(),
                                        [](const glmResp* resp) { return resp->state().isThreadSafe(); });
  const detail::ThreadScope scope(isThreadSafe ? pp.threads() : 1);
  std::vector<ResponseFit> fits(responses.size());
  detail::parallelFor(static_cast<Index>(fits.size()),
                      [&](Index i, int) { fits[i] = fitOne(pp, *responses[i], options); });
  return fits;
}

}  // namespace merkit
