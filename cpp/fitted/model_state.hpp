#pragma once

#include <optional>

#include "merkit/model.hpp"

namespace merkit::detail {

/// What a model is, apart from its matrices and its response.
struct ModelRecipe {
  std::shared_ptr<const glmFamily> family;
  std::shared_ptr<const glmLink> link;
  std::optional<bool> REML;  ///< set for a linear mixed model alone
  FitOptions options;  ///< with the further predictors moved into its response options and the predictor
};

/// The inside of a Model. Constructing it makes the fit, and leaves the predictor factorized at the optimum.
struct ModelState {
  ModelState(const merPredictor& predictor, const VectorView& response, ModelRecipe recipe);

  /// What Lambda is relative to: sigma^2 where that is profiled out, and otherwise 1.
  double effectVariance() const {
    const FitOptions& options = recipe.options;
    return recipe.REML && options.criterion.priors.precisions.size() == 0 && !options.response.sigma
               ? fit.dispersion
               : 1;
  }
  /// The place of a component among the linear predictors, or -1.
  Index placeOf(Component component) const;
  /// The first of a linear predictor's coefficients.
  Index firstColumn(Index predictor) const;

  merPredictor pp;
  Vector y;
  ModelRecipe recipe;
  Fit fit;
  SubmodelEstimate joint;  ///< of all the linear predictors together
};

Prediction predict(ModelState& model, const NewRows& rows);

}  // namespace merkit::detail
