// Penalized iteratively reweighted least squares: the u, and optionally the beta, that minimize
//
//     -2 log p(y | mu) + |u|^2
//
// at the predictor's theta and the response's dispersion. Steps are Newton's where the observed weights allow
// and Fisher's otherwise, and are halved until they lower that sum and stay in the family's domain.
// The call needs both objects to itself, and keeps no reference to them.
#pragma once

#include "merkit/predictor.hpp"
#include "merkit/response.hpp"

namespace merkit {

struct PirlsOptions {
  bool uOnly = true;         ///< false profiles beta out too, as nAGQ = 0 does
  double tolerance = 1e-10;  ///< on the largest remaining step in u
};

struct PirlsSummary {
  bool converged = false;
  double penalizedDeviance = 0;  ///< infinite unless converged
};

/// Starts from the predictor's u and beta, and leaves the mode in `pp` and its eta in `resp`.
PirlsSummary pirls(merPredictor& pp, glmResp& resp, const PirlsOptions& options = {});

}  // namespace merkit
