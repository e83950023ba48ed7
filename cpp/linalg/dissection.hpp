#pragma once

#include <vector>

#include "linalg/cholesky.hpp"

namespace merkit::detail {

/// Nested dissection: the stage, from 0, at which to eliminate each column, such that a set of columns that
/// splits the graph comes after its parts. Where levels overlap as places on a map do, that leaves much less
/// fill than minimum degree alone. METIS would do this too, but it takes over signal handlers and rand().
std::vector<int> dissectionStages(const Pattern& pattern);

}  // namespace merkit::detail
