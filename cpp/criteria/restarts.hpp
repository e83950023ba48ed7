#pragma once

#include <optional>

#include "criteria/deviance.hpp"
#include "optimize/search.hpp"

namespace merkit::detail {

/// Looks for a higher peak than the one where `search` has ended, adds the cost to `evaluations`, and returns
/// a point on it. A boundary can hide one: with few rows a variance may fit well both at zero and far from
/// it, and a structured term with a variance of zero cannot see the other sign of its correlation.
std::optional<Vector> findBetterPeak(Deviance& deviance, const Search& search, int& evaluations);

}  // namespace merkit::detail
