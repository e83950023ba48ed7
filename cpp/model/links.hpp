#pragma once

#include "merkit/link.hpp"

namespace merkit::detail {

/// The built-in links that kernels recognize. They are compared by address: a user's link may share a name.
const glmLink& logitLink();
const glmLink& probitLink();
const glmLink& cloglogLink();
const glmLink& logLink();
const glmLink& sqrtLink();
const glmLink& identityLink();

}  // namespace merkit::detail
