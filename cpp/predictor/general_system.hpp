#pragma once

#include "predictor/random_system.hpp"

namespace merkit::detail {

/// Random effects with any sparse Z and Lambda. The values of `lambdaEntries` are positions in `lambda`.
std::unique_ptr<RandomSystem> makeGeneralSystem(const SparseMatrix& Z, const SparseMatrix& lambdaEntries);

}  // namespace merkit::detail
