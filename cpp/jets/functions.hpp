// Functions of Jets that only the built-in families use.
#pragma once

#include "linalg/columns.hpp"
#include "merkit/jet.hpp"

namespace merkit::detail {

/// f(x), from the first four Taylor coefficients of f at the value of x.
Jet compose(const Jet& x, ConstColumns taylor);

/// log Gamma(1 / r) less Stirling's formula, which is smooth at r = 0.
Jet stirlingError(const Jet& r);

/// log Gamma(x) and its first three derivatives, for a single x > 0.
std::array<double, 4> logGammaDerivatives(double x);

}  // namespace merkit::detail
