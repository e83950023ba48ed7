#pragma once

#include <optional>

#include "merkit/model.hpp"

namespace merkit::detail {

/// What a model is, apart from its matrices and its response.
struct ModelRecipe {
  std::shared_ptr<const glmFamily> family;
  std::shared_ptr<const glmLink> link;
  std::optional<bool> REML;  ///< set for a linear mixed model alone
  FitOptions options;
};

/// The inside of a Model. Constructing it makes the fit, and leaves the predictor factorized at the optimum.
struct ModelState {
  ModelState(const merPredictor& predictor, const VectorView& response, ModelRecipe recipe);

  /// What Lambda is relative to: sigma^2 in a linear mixed model, and otherwise 1.
  double effectVariance() const { return recipe.REML ? fit.dispersion : 1; }

  merPredictor pp;
  Vector y;
  ModelRecipe recipe;
  Fit fit;
};

Prediction predict(ModelState& model, const NewRows& rows);

}  // namespace merkit::detail
