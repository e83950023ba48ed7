// Fitting in one call. Inputs are copied and results own their memory, so any number of fits may run at once.
// Bad input throws InputError; a fit that did not converge is returned, and says so in `optimum`.
// To predict, profile or refit afterwards, use Model, of model.hpp.
#pragma once

#include <memory>
#include <vector>

#include "merkit/criterion.hpp"

namespace merkit {

struct FitOptions {
  ResponseOptions response;
  CriterionOptions criterion{1, Curvature::automatic};  ///< not used by lmer
  OptimizerOptions optimizer;
  bool nAGQ0initStep = true;
  int threads = 0;  ///< 0 for defaultThreads()
};

struct TermEstimate {
  Matrix covariance;  ///< of one level's effects
  Matrix modes;       ///< a row for each level
  Matrix modeSD;      ///< their conditional standard deviations
  bool singular = false;
};

struct Fit {
  Vector beta, standardErrors;
  Matrix vcov;
  Vector theta;
  std::vector<TermEstimate> terms;  ///< in the order given
  double dispersion = 1;            ///< see DispersionKind; sigma^2 for lmer
  double logLik = 0;                ///< for REML, minus half its criterion
  Vector fitted;
  Optimum optimum;
};

Fit glmer(const VectorView& y, const MatrixView& X, const std::vector<RandomTerm>& terms,
          std::shared_ptr<const glmFamily> family, std::shared_ptr<const glmLink> link,
          const FitOptions& options = {});

Fit lmer(const VectorView& y, const MatrixView& X, const std::vector<RandomTerm>& terms, bool REML = true,
         const FitOptions& options = {});

}  // namespace merkit
