#pragma once

#include "criteria/block_work.hpp"
#include "merkit/criterion.hpp"

namespace merkit::detail {

/// Minus twice the log of the priors, less their constants: one more part of a criterion's sum.
class Penalty {
 public:
  /// `dividesByDispersion` says that Lambda is absolute while the Wishart's matrices are relative to it.
  Penalty(const ModelLayout& layout, const Priors& priors, bool dividesByDispersion);

  bool empty() const { return !wishart_ && precision_.size() == 0; }
  double value(const Point& point) const { return ofCoefficients(point) + ofCovariances(point); }
  /// Adds to whichever of the sums are there.
  void addTo(const Point& point, Sums& sums) const;

 private:
  double ofCoefficients(const Point& point) const;
  double ofCovariances(const Point& point) const;

  Matrix precision_;  // of the working coefficients; empty for none
  bool wishart_;
  std::vector<Index> diagonal_;  // the places of the templates' diagonals within `lambda`
  double logBasis_ = 0;          // what the stored columns add to the logs of those
  bool dividesByDispersion_;
};

}  // namespace merkit::detail
