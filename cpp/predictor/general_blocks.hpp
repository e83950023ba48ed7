#pragma once

#include <vector>

#include "predictor/general_layout.hpp"
#include "predictor/model_layout.hpp"

namespace merkit::detail {

/// Makes a GeneralSystem of each block of rows. `Z` has the rows in their sorted order, and the stored
/// columns in their public one; no two blocks may share a level, or related ones. Terms with the same number
/// in `factors` have the same levels, and conditional covariances within them; an empty list asks for those
/// on the pattern of H, and needs a single block.
std::vector<BlockLayout> generalBlocks(const RowMajorSparse& Z, const std::vector<Index>& starts,
                                       const CovarianceMap& covariance, const std::vector<size_t>& factors,
                                       Predictors predictors);

}  // namespace merkit::detail
