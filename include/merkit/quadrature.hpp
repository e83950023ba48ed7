// Gauss-Hermite rules. Pure functions, safe on any thread.
#pragma once

#include "merkit/types.hpp"

namespace merkit {

constexpr int kMaxQuadratureNodes = 100;
/// The most points that adaptive quadrature will lay over one group: nAGQ to the power of its effects.
constexpr int kMaxQuadratureGrid = 20000;

/// The sum of w[i] t(z[i]) is the mean of t(Z) for a standard normal Z, exactly for degrees below 2k.
struct GaussHermiteRule {
  Vector z;       ///< ascending
  Vector w;       ///< summing to 1
  Vector ldnorm;  ///< the standard normal log-density at z
};

/// The rule with k nodes, from 1 to kMaxQuadratureNodes.
GaussHermiteRule GHrule(int k);

}  // namespace merkit
