#include "families/catalog.hpp"

#include <utility>

namespace merkit {

std::shared_ptr<const glmFamily> makeFamily(const std::string& name) {
  using namespace detail;
  constexpr std::pair<const char*, FamilyPointer (*)()> kMakers[] = {
      {"binomial", makeBinomial},
      {"poisson", makePoisson},
      {"gaussian", makeGaussian},
      {"Gamma", makeGamma},
      {"inverse_gaussian", makeInverseGaussian},
      {"nbinom1", makeNbinom1},
      {"truncated_poisson", makeTruncatedPoisson},
      {"truncated_nbinom1", makeTruncatedNbinom1},
      {"truncated_nbinom2", makeTruncatedNbinom2},
      {"compois", makeCompois},
      {"beta", makeBeta},
      {"ordbeta", makeOrderedBeta},
      {"betabinomial", makeBetaBinomial}};
  std::string names;
  for (const auto& [known, make] : kMakers) {
    if (name == known) return make();
    names.append(names.empty() ? "" : ", ").append(known);
  }
  throw InputError("unknown family '" + name + "'; choose among " + names);
}

}  // namespace merkit
