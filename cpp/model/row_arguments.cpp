#include "model/row_arguments.hpp"

#include <algorithm>
#include <functional>

#include "jets/jet_space.hpp"
#include "linalg/vector_ops.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {

RowArguments::RowArguments(const glmFamily& family, const std::vector<Component>& components)
    : traits(family.traits()),
      own(family.parameters()),
      dispersionKind(family.dispersionKind()),
      predictors_(static_cast<Index>(components.size())) {
  require(!components.empty() && components.front() == Component::cond &&
              std::adjacent_find(components.begin(), components.end(), std::greater_equal<>()) ==
                  components.end(),
          "the components must be cond, then zi if there is one, then disp if there is one");
  for (Index k = 1; k < predictors_; ++k) (components[k] == Component::zi ? zi : disp) = k;
  require(zi == kAbsent || traits.zeros != FamilyTraits::Zeros::ordinary, "in the ", family.name(),
          " family 0 is a value like any other, so it cannot have a model of zeros");
  require(disp == kAbsent || traits.dispersionPower != 0, "this ", family.name(),
          " family has no dispersion to model");
  if (disp != kAbsent) dispersionKind = DispersionKind::none;
  require(own.empty() || !family.isExponential(),
          "a family with parameters of its own must be a DensityFamily");
  require(slots() <= JetSpace::kMaxVariables - kMaxPredictors, "a family can have at most ",
          JetSpace::kMaxVariables - kMaxPredictors, " parameters, its dispersion included");
  for (const FamilyParameter& parameter : own) {
    require(parameter.lower < parameter.start && parameter.start < parameter.upper, "the parameter '",
            parameter.name, "' must start strictly between its bounds");
  }
}

void RowArguments::addToParameters(Index rows, const double* y, ConstColumns bySlot, double* sums) const {
  for (Index slot = 0; slot < slots(); ++slot) {
    if (isShared(slot)) {
      sums[slot] += sum(rows, bySlot[slot]);
      continue;
    }
    for (Index i = 0; i < rows; ++i) {
      if (const Index j = parameterIn(slot, y[i]); j != kAbsent) sums[j] += bySlot[slot][i];
    }
  }
}

}  // namespace merkit::detail
