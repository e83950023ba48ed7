// Link functions, over whole arrays.
//
// To write your own, derive from glmLink and give name(), linkFun() and linkInv(); derivatives are then
// found numerically. Outside the link's domain return NaN: the step that led there is shortened.
// Links are immutable and shared, and their methods run on several threads at once unless isThreadSafe()
// says no.
#pragma once

#include <memory>
#include <optional>
#include <string>

#include "merkit/types.hpp"

namespace merkit {

/// A function's values and its first three derivatives, by element.
struct Derivatives {
  Array value, first, second, third;
};

/// `covariate` is the response's link covariate for the same rows, such as an exposure, or empty.
class glmLink {
 public:
  virtual ~glmLink() = default;

  virtual std::string name() const = 0;
  /// eta = g(mu)
  virtual Array linkFun(const ArrayView& mu, const ArrayView& covariate) const = 0;
  /// mu = h(eta), the inverse of g
  virtual Array linkInv(const ArrayView& eta, const ArrayView& covariate) const = 0;
  /// h'(eta), where it is known in closed form.
  virtual std::optional<Array> muEta(const ArrayView& eta, const ArrayView& covariate) const;
  virtual bool isThreadSafe() const { return true; }

  /// h, log h and log(1 - h) with their derivatives in eta. Override the last two for accurate tails.
  virtual Derivatives mean(const ArrayView& eta, const ArrayView& covariate) const;
  virtual Derivatives logMean(const ArrayView& eta, const ArrayView& covariate) const;
  virtual Derivatives logComplement(const ArrayView& eta, const ArrayView& covariate) const;
};

/// One of "logit", "probit", "cloglog", "cauchit", "log", "identity", "sqrt", "inverse" and "1/mu^2".
std::shared_ptr<const glmLink> makeLink(const std::string& name);

}  // namespace merkit
