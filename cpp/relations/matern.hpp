#pragma once

#include "merkit/types.hpp"

namespace merkit::detail {

/// Matern's correlation at sqrt(2 nu) r, or a derivative of it, for many values of r within a known range.
class MaternTable {
 public:
  /// The function is `value` times the correlation, plus these multiples of its derivatives.
  struct Mixture {
    double value = 0, byLogR = 0, byNu = 0;
  };

  MaternTable(double nu, double least, double most, const Mixture& mixture);
  double operator()(double r) const;

 private:
  double origin_;
  Matrix coefficients_;  // Chebyshev's, with a column for each stretch of log r
};

}  // namespace merkit::detail
