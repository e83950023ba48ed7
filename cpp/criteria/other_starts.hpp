#pragma once

#include <vector>

#include "predictor/covariance_map.hpp"

namespace merkit::detail {

/// Whether a term has a standard deviation for each effect beside a shared correlation. Any subset of its
/// effects may then take that correlation for itself, and each subset can have a peak.
bool hasManyPeaks(const TermMap& term);

/// Working parameters from which other peaks may be reached, the most promising first. They are those of
/// `peak`, but for the `doubtful` terms. `usual` holds the default start. The list is the same on every run.
std::vector<Vector> otherStarts(const std::vector<const TermMap*>& doubtful, const Vector& peak,
                                const Vector& usual);

}  // namespace merkit::detail
