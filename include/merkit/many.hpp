// One design fitted to many responses, such as genes or simulations.
#pragma once

#include <string>
#include <vector>

#include "merkit/fit.hpp"

namespace merkit {

/// The coefficients are those of all the linear predictors.
struct ResponseFit {
  std::string error;  ///< why there is no fit; empty if there is one
  Optimum optimum;
  Vector beta, u;
  Matrix vcov;
  double dispersion = 1;
  double penalty = 0;          ///< the priors' part of the optimum's value
  std::vector<bool> singular;  ///< for each term
};

/// Fits each response as merkit::glmer would, or merkit::lmer if it is an lmerResp, on the predictor's
/// threads. They share its matrices and symbolic analysis, and leave it as it was; each response is left at
/// its optimum. No fit depends on another, and one that fails says so in its `error`. Of `options`, only the
/// criterion, the optimizer and nAGQ0initStep are read.
std::vector<ResponseFit> fitMany(const merPredictor& pp, const std::vector<glmResp*>& responses,
                                 const FitOptions& options = {});

}  // namespace merkit
