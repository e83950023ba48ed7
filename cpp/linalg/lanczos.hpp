// Lanczos quadrature of z' g(M) z, for g(x) = log x - (x - 1) and each vector z of a bundle (Ubaru, Chen and
// Saad, 2017). Where M has a unit diagonal, tr g(M) is log det M, and leaving out the linear term takes most
// of the variance out of an estimate of that trace from random vectors.
#pragma once

#include <array>
#include <functional>
#include <vector>

#include "linalg/bundles.hpp"

namespace merkit::detail {

class LanczosQuadrature {
 public:
  using Product = std::function<Bundle(const Bundle&)>;
  /// One term s u u' for each vector, with M u.
  using TermVisitor = std::function<void(const ByVector& s, const Bundle& u, const Bundle& mu)>;

  /// No vector may be zero. Throws FitError if it does not converge.
  LanczosQuadrature(const Product& timesM, const Bundle& z);

  /// NaN if M is not positive definite, and then nothing else may be asked.
  const ByVector& values() const { return values_; }
  /// g(M) z
  Bundle function() const;
  /// The derivative of each value in M, as a short sum of terms. It is that of the very numbers in values(),
  /// so that an optimizer sees one smooth function.
  void forDerivativeTerms(const TermVisitor& visit) const;

 private:
  /// One vector's tridiagonal matrix, and its eigensystem.
  struct Tridiagonal {
    std::vector<double> diagonal, beside;
    Array nodes;
    Matrix axes;
    Vector start;  ///< z along those axes
  };

  bool iterate(const Product& timesM);
  /// Each vector's sum of its Lanczos vectors, with the given coefficients.
  Bundle combine(const std::function<Vector(int)>& coefficientsOf) const;

  std::vector<Bundle> basis_;
  std::array<Tridiagonal, kBundleWidth> parts_;
  ByVector values_;
};

}  // namespace merkit::detail
