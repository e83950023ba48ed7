#pragma once

#include <optional>

#include "criteria/deviance.hpp"
#include "optimize/search.hpp"

namespace merkit::detail {

/// Looks for a higher peak than the one where `search` has just ended, adds the cost to `evaluations`, and
/// returns a point on it. Leaves the predictor with the modes of that point, or else of the search's.
///
/// Only what is in doubt is started again, and a fit with no Doubts pays nothing.
std::optional<Vector> findBetterPeak(Deviance& deviance, const Search& search, int& evaluations);

/// Whether a search has run into one of Deviance::mayHavePoles.
bool isAtPole(const Deviance& deviance, const Search& search);
/// The value by which peaks are compared. A pole's is a fault of the approximation, and counts as infinite.
double standing(const Deviance& deviance, const Search& search);

}  // namespace merkit::detail
