// The built-in families that makeFamily names, and what several of their densities share.
#pragma once

#include "merkit/density.hpp"

namespace merkit::detail {

using FamilyPointer = std::shared_ptr<const glmFamily>;

FamilyPointer makeBinomial();
FamilyPointer makePoisson();
FamilyPointer makeGaussian();
FamilyPointer makeGamma();
FamilyPointer makeInverseGaussian();

FamilyPointer makeNbinom1();
FamilyPointer makeTruncatedPoisson();
FamilyPointer makeTruncatedNbinom1();
FamilyPointer makeTruncatedNbinom2();
FamilyPointer makeCompois();
FamilyPointer makeBeta();
FamilyPointer makeOrderedBeta();
FamilyPointer makeBetaBinomial();

Jet binomialDensity(const DensityRows& at);
Jet poissonDensity(const DensityRows& at);
/// With alpha = 1 / theta.
Jet nbinom2Density(const DensityRows& at, const Jet& alpha);

/// A family of counts, as one log-density.
class CountDensity : public DensityFamily {
 public:
  Array startMean(const ArrayView& y, const ArrayView&) const override { return y + 0.1; }
  void checkResponse(const ArrayView& y) const override;
};

}  // namespace merkit::detail
