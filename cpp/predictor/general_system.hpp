#pragma once

#include "predictor/random_system.hpp"

namespace merkit::detail {

/// Random effects with any sparse Z and Lambda. The values of `lambdaEntries` are positions in `lambda`.
/// They all belong to the first of the linear predictors.
std::unique_ptr<RandomSystem> makeGeneralSystem(const SparseMatrix& Z, const SparseMatrix& lambdaEntries,
                                                Index predictors);

}  // namespace merkit::detail
