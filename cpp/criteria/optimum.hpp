#pragma once

#include "criteria/deviance.hpp"

namespace merkit::detail {

/// How many times a start is drawn further in from the edge of the domain before giving up.
constexpr int kMaxCaution = 16;

/// The default optimizer, from `from` or else the deviance's own start.
Optimum optimize(Deviance& deviance, const OptimizerOptions& options, const std::optional<Vector>& from);
Optimum assess(Deviance& deviance, const Vector& x, double tolerance);
Profile profile(Deviance& deviance, const Vector& x, Index index, double zetaMax, double zetaStep);

}  // namespace merkit::detail
