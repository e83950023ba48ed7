#pragma once

#include <vector>

#include "criteria/deviance.hpp"

namespace merkit::detail {

/// What the data say so little about, at a peak, that there may be a higher one. A likelihood has several
/// peaks where that is so, however many rows there are.
class Doubts {
 public:
  /// `errors` are the standard errors of the working parameters: all of them for a density, and otherwise the
  /// covariance parameters'. If the search has found no peak, every term is in doubt.
  Doubts(const Deviance& deviance, const Vector& x, const Vector& errors, bool isPeak);

  bool empty() const { return terms_.empty() && uneven_.empty() && !doubtsFamily_; }
  /// The most promising first, and no more than are worth their cost. Replaces the predictor's state.
  std::vector<Vector> starts(Deviance& deviance) const;

 private:
  const Vector& x_;
  bool isPeak_;
  std::vector<const TermMap*> terms_, uneven_;
  std::vector<Index> coefficients_;
  bool doubtsFamily_ = false;
};

}  // namespace merkit::detail
