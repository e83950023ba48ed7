// The Poisson and the two negative binomials, whole and without their zeros. Each is written in a dispersion
// that is 0 at the Poisson, where it is smooth.
#include "families/catalog.hpp"
#include "model/builtin_family.hpp"

namespace merkit::detail {
namespace {

using Weights = FamilyTraits::Weights;
using Zeros = FamilyTraits::Zeros;

struct CountLaw {
  Jet logDensity, logOfZero;
};

Jet lessLogFactorial(const DensityRows& at, const Jet& kernel) {
  return at.needsAllTerms ? kernel - logGamma(at.y + 1) : kernel;
}

CountLaw poissonLaw(const DensityRows& at) {
  const Jet logMu = at.logMean(), logOfZero = -exp(logMu);
  return {lessLogFactorial(at, at.y * logMu + logOfZero), logOfZero};
}

CountLaw nbinom2Law(const DensityRows& at, const Jet& alpha) {
  const Jet logMu = at.logMean(), mu = exp(logMu), logOfZero = -mu * log1pRatio(alpha * mu);
  Jet kernel = at.y * logMu + (1 + alpha * at.y) * logOfZero;
  if (at.needsAllTerms) kernel = kernel + logRising(alpha, at.y);
  return {lessLogFactorial(at, kernel), logOfZero};
}

CountLaw nbinom2LawOfDispersion(const DensityRows& at) { return nbinom2Law(at, at.dispersion); }

CountLaw nbinom1Law(const DensityRows& at) {
  const Jet& phi = at.dispersion;
  const Jet logMu = at.logMean(), mu = exp(logMu), ratio = log1pRatio(phi), logOfZero = -mu * ratio;
  return {lessLogFactorial(at, logRising(phi / mu, at.y) + at.y * (logMu - phi * ratio) + logOfZero),
          logOfZero};
}

class Count final : public CountDensity {
 public:
  using Law = CountLaw (*)(const DensityRows&);

  Count(const char* name, Law law, Zeros zeros, double dispersionPower)
      : name_(name), law_(law), traits_{Weights::frequency, zeros, dispersionPower} {}

  std::string name() const override { return name_; }
  FamilyTraits traits() const override { return traits_; }
  DispersionKind dispersionKind() const override {
    return traits_.dispersionPower != 0 ? DispersionKind::overdispersion : DispersionKind::none;
  }

  Jet density(const DensityRows& at) const override {
    const CountLaw law = law_(at);
    return isTruncated() ? law.logDensity - log1mExp(law.logOfZero) : law.logDensity;
  }

  void checkResponse(const ArrayView& y) const override {
    CountDensity::checkResponse(y);
    if (isTruncated())
      requireAll(*this, y, [](double value) { return value > 0; }, "above 0, unless the zeros have a model");
  }

 private:
  bool isTruncated() const { return traits_.zeros == Zeros::impossible; }

  const char* name_;
  Law law_;
  FamilyTraits traits_;
};

}  // namespace

void CountDensity::checkResponse(const ArrayView& y) const {
  requireAll(*this, y, [](double value) { return value >= 0; }, "a count of 0 or more");
}

Jet poissonDensity(const DensityRows& at) { return poissonLaw(at).logDensity; }
Jet nbinom2Density(const DensityRows& at, const Jet& alpha) { return nbinom2Law(at, alpha).logDensity; }

FamilyPointer makeNbinom1() { return std::make_shared<Count>("nbinom1", nbinom1Law, Zeros::possible, 1); }

FamilyPointer makeTruncatedPoisson() {
  return std::make_shared<Count>("truncated_poisson", poissonLaw, Zeros::impossible, 0);
}

FamilyPointer makeTruncatedNbinom1() {
  return std::make_shared<Count>("truncated_nbinom1", nbinom1Law, Zeros::impossible, 1);
}

FamilyPointer makeTruncatedNbinom2() {
  return std::make_shared<Count>("truncated_nbinom2", nbinom2LawOfDispersion, Zeros::impossible, -1);
}

}  // namespace merkit::detail
