#pragma once

#include <array>

#include "merkit/density.hpp"
#include "model/row_arguments.hpp"
#include "model/row_terms.hpp"

namespace merkit::detail {

/// Fills RowTerms from a family's density(), with its dispersion and its zeros modelled where they are.
class DensityKernel {
 public:
  /// The first three must outlive it.
  DensityKernel(const glmFamily& family, const glmLink& link, const RowArguments& arguments,
                Predictors predictors);

  const Predictors& predictors() const { return predictors_; }
  /// Returns the sum of the log-densities, which is not finite outside the domain. A hurdle's family is shown
  /// `standIn` in the place of each zero.
  double evaluate(const Rows& rows, ConstColumns eta, const FamilyValues& values, double standIn,
                  double etaScale, const RowTerms& out) const;

 private:
  std::vector<Jet> ownParameters(const JetSpace& space, const ArrayView& y, const Vector& values) const;
  void store(const JetSpace& space, const Jet& logDensity, const RowTerms& out) const;

  const glmFamily& family_;
  const glmLink& link_;
  const RowArguments& arguments_;
  Predictors predictors_;
  std::array<JetSpace, 3> spaces_;  // for each Depth
};

}  // namespace merkit::detail
