// Lambda as users see it: for their own columns of Z, and with the effects in their public order.
#pragma once

#include "predictor/predictor_state.hpp"

namespace merkit::detail {

/// All of Lambda but the relations' roots.
SparseMatrix repeatedTemplates(const PredictorState& state);
SparseMatrix wholeLambda(const PredictorState& state);
Matrix timesLambda(const PredictorState& state, Matrix matrix, bool transposed);

}  // namespace merkit::detail
