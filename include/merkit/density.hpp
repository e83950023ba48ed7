// A family as one log-density, written in Jets, which supply all its derivatives. It need not be exponential,
// and may have parameters of its own. Derive from DensityFamily, and give name() and density():
//
//     Jet density(const DensityRows& at) const override {  // the geometric distribution
//       return at.y * at.logMean() - (at.y + 1) * softplus(at.logMean());
//     }
//
// Such a family has no Fisher weights and no deviance, so its Laplace approximation uses the observed
// curvature.
#pragma once

#include <functional>
#include <vector>

#include "merkit/family.hpp"

namespace merkit {

/// What a log-density depends on, in some rows.
struct DensityRows {
  /// A log-density in plain numbers, of mu, the dispersion and the parameters.
  using PlainDensity = std::function<Array(const Array&, const Array&, const std::vector<Array>&)>;

  /// mu, log mu and log(1 - mu)
  Jet mean() const;
  Jet logMean() const;
  Jet logComplement() const { return logComplementAt(eta); }
  /// log(1 - h(x)), for the inverse link h.
  Jet logComplementAt(const Jet& x) const;
  /// For a density that cannot be written in Jets. Slower, and good to about eight digits.
  Jet byDifferences(const PlainDensity& density) const;

  Jet y;
  Jet weights;  ///< see FamilyTraits::Weights
  Jet eta;
  Jet dispersion;  ///< see DispersionKind; 1 where there is none
  std::vector<Jet> parameters;
  /// Where false, terms that do not depend on eta may be left out, if they are 0 at any y = 0.
  bool needsAllTerms;

  const glmLink& link;
  ArrayView covariate;
  double etaScale;  ///< the size of a large change in eta
};

class DensityFamily : public glmFamily {
 public:
  Jet density(const DensityRows& at) const override = 0;
  bool isExponential() const final { return false; }

  /// Ones. It only serves to start a dispersion of kind `scale`.
  Array variance(const ArrayView& mu, double dispersion) const override;
  /// With the family's own parameters at their starting values.
  Array logDensity(const ArrayView& y, const ArrayView& mu, const ArrayView& weights,
                   double dispersion) const override;
};

}  // namespace merkit
