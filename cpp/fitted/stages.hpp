// From a predictor and a response to an optimum, as every fit in one call goes.
#pragma once

#include "merkit/fit.hpp"

namespace merkit::detail {

/// The criterion that suits the response, minimized. It leaves the two at the optimum.
struct Minimized {
  Minimized(merPredictor& pp, glmResp& resp, const FitOptions& options);

  Criterion criterion;
  Optimum optimum;
  Matrix vcov;  ///< of all the coefficients
};

}  // namespace merkit::detail
