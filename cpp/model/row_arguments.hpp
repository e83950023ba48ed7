#pragma once

#include <vector>

#include "linalg/columns.hpp"
#include "merkit/response.hpp"

namespace merkit::detail {

/// What a row's log-density depends on: the linear predictors, and then a slot for each estimated parameter
/// of the family, the dispersion first. Thresholds share two slots, since a row meets only those around it.
class RowArguments {
 public:
  static constexpr Index kAbsent = -1;

  /// Refuses components that the family cannot have.
  RowArguments(const glmFamily& family, const std::vector<Component>& components);

  Index predictors() const { return predictors_; }
  Index slots() const { return firstOwnSlot() + (traits.hasThresholds ? 2 : static_cast<Index>(own.size())); }
  Index size() const { return predictors() + slots(); }
  /// The number of estimated parameters.
  Index estimated() const { return firstOwnSlot() + static_cast<Index>(own.size()); }
  bool estimatesDispersion() const { return dispersionKind != DispersionKind::none; }
  Index firstOwnSlot() const { return static_cast<Index>(estimatesDispersion()); }
  bool isHurdle() const { return zi != kAbsent && traits.zeros == FamilyTraits::Zeros::impossible; }

  /// Whether a slot holds the same parameter in every row.
  bool isShared(Index slot) const { return !traits.hasThresholds || slot < firstOwnSlot(); }
  /// The estimated parameter that a slot holds in a row, or kAbsent.
  Index parameterIn(Index slot, double y) const {
    if (isShared(slot)) return slot;
    const double threshold = y - 1 + static_cast<double>(slot - firstOwnSlot());
    const bool exists = threshold >= 0 && threshold < static_cast<double>(own.size());
    return exists ? firstOwnSlot() + static_cast<Index>(threshold) : kAbsent;
  }
  /// Adds each row's value for each slot to the entry of the parameter that it holds.
  void addToParameters(Index rows, const double* y, ConstColumns bySlot, double* sums) const;

  FamilyTraits traits;
  std::vector<FamilyParameter> own;
  DispersionKind dispersionKind;       ///< `none` too where a linear predictor gives the dispersion
  Index zi = kAbsent, disp = kAbsent;  ///< their places among the predictors

 private:
  Index predictors_;
};

}  // namespace merkit::detail
