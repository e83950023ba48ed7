#include <cmath>
#include <utility>

#include "linalg/small_matrices.hpp"
#include "merkit/quadrature.hpp"
#include "model/special_functions.hpp"

namespace merkit {

// The nodes are the eigenvalues of the Hermite recurrence's Jacobi matrix (Golub and Welsch, 1969). Weights
// come from the polynomials themselves, because eigenvectors cannot resolve weights as small as 1e-79.
GaussHermiteRule GHrule(int k) {
  detail::require(k >= 1 && k <= kMaxQuadratureNodes, "a Gauss-Hermite rule has 1 to ", kMaxQuadratureNodes,
                  " nodes, not ", k);
  const Vector roots = Vector::NullaryExpr(k + 1, [](Index j) { return std::sqrt(static_cast<double>(j)); });
  const Vector nodes = detail::spectrumOfTridiagonal(Vector::Zero(k), roots.segment(1, k - 1)).values;
  GaussHermiteRule rule{Vector(k), Vector(k), Vector()};
  for (int i = k / 2; i < k; ++i) {
    double z = 2 * i + 1 == k ? 0 : nodes[i], previous = 0;
    for (int polish = 0; polish < 3; ++polish) {
      double current = 1;  // the orthonormal polynomials of degrees j and j - 1
      previous = 0;
      for (int j = 0; j < k; ++j)
        previous = std::exchange(current, (z * current - roots[j] * previous) / roots[j + 1]);
      z -= current / (roots[k] * previous);
    }
    rule.z[k - 1 - i] = -z;
    rule.z[i] = z;
    rule.w[k - 1 - i] = rule.w[i] = 1 / (k * previous * previous);
  }
  rule.ldnorm = -0.5 * rule.z.array().square() - detail::kLogRootTwoPi;
  return rule;
}

}  // namespace merkit
