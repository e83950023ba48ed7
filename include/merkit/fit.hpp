// Fitting in one call. Inputs are copied and results own their memory, so any number of fits may run at once.
// Bad input throws InputError; a fit that did not converge is returned, and says so in `optimum`.
// To predict, profile or refit afterwards, use Model, of model.hpp.
#pragma once

#include <memory>
#include <optional>
#include <vector>

#include "merkit/criterion.hpp"

namespace merkit {

/// A further linear predictor: see Component.
struct Submodel {
  Matrix X;
  std::vector<RandomTerm> terms = {};
  Vector offset = {};
};

struct FitOptions {
  ResponseOptions response;                             ///< its `components` are set from `zi` and `disp`
  CriterionOptions criterion{1, Curvature::automatic};  ///< lmer uses only the priors
  OptimizerOptions optimizer;
  bool nAGQ0initStep = true;
  int threads = 0;  ///< 0 for defaultThreads()
  std::optional<Submodel> zi = std::nullopt, disp = std::nullopt;
  Solver solver = Solver::exact;
};

struct TermEstimate {
  Matrix covariance;  ///< of one level's effects, short of any relation's variance for it
  Matrix modes;       ///< a row for each level; empty for the residual
  Matrix modeSD;      ///< their conditional standard deviations
  bool singular = false;
};

/// Empty where the model has no such predictor.
struct SubmodelEstimate {
  Vector beta, standardErrors;
  Matrix vcov;
  std::vector<TermEstimate> terms;
};

struct Fit {
  Vector beta, standardErrors;
  Matrix vcov;
  Vector theta;                     ///< of all the linear predictors
  std::vector<TermEstimate> terms;  ///< in the order given
  double dispersion = 1;            ///< see DispersionKind; sigma^2 for lmer
  double logLik = 0;                ///< for REML, minus half its criterion; without any prior
  Vector fitted;                    ///< the inverse link of the first linear predictor, less a residual term
  Optimum optimum;
  Vector familyParameters = {};  ///< those of glmFamily::parameters()
  SubmodelEstimate zi = {}, disp = {};
  double logLikError = 0;  ///< its Monte Carlo standard error, under the iterative solver
};

Fit glmer(const VectorView& y, const MatrixView& X, const std::vector<RandomTerm>& terms,
          std::shared_ptr<const glmFamily> family, std::shared_ptr<const glmLink> link,
          const FitOptions& options = {});

Fit lmer(const VectorView& y, const MatrixView& X, const std::vector<RandomTerm>& terms, bool REML = true,
         const FitOptions& options = {});

}  // namespace merkit
