// Student's t, written in 1 / df so that the Gaussian is the ordinary point 0.
#include <algorithm>
#include <cmath>

#include "jets/jet_space.hpp"
#include "merkit/density.hpp"
#include "model/special_functions.hpp"

namespace merkit {
namespace detail {
namespace {

double medianOf(Array values) {
  const auto middle = values.begin() + values.size() / 2;
  std::nth_element(values.begin(), middle, values.end());
  return *middle;
}

class Student final : public DensityFamily {
 public:
  explicit Student(std::optional<double> tail) : tail_(tail) {}

  std::string name() const override { return "student"; }
  DispersionKind dispersionKind() const override { return DispersionKind::scale; }
  FamilyTraits traits() const override {
    return {FamilyTraits::Weights::frequency, FamilyTraits::Zeros::ordinary, 2};
  }
  std::vector<FamilyParameter> parameters() const override {
    if (tail_) return {};
    return {{"1 / df", 0.2, 0, kInfinity, true}};
  }

  Jet density(const DensityRows& at) const override {
    const Jet tail = tail_ ? constantLike(at.y, *tail_) : at.parameters[0];
    const Jet residual = at.y - at.mean(), square = residual * residual / at.dispersion;
    Jet kernel = -0.5 * (1 + tail) * square * log1pRatio(tail * square);
    if (!at.needsAllTerms) return kernel;
    return kernel + (logRising(2 * tail, constantLike(at.y, 0.5)) - 0.5 * log(at.dispersion) - kLogRootTwoPi);
  }

  /// Outliers are pulled in, since this family is chosen for them.
  Array startMean(const ArrayView& y, const ArrayView& weights) const override {
    const double centre = medianOf(y), reach = 5 * medianOf((y - centre).abs());
    if (!(reach > 0)) return DensityFamily::startMean(y, weights);
    return DensityFamily::startMean(y.max(centre - reach).min(centre + reach), weights);
  }

  FamilyValues start(const ArrayView& y, const ArrayView& weights, const glmLink& link) const override {
    return DensityFamily::start(startMean(y, weights), weights, link);
  }

 private:
  std::optional<double> tail_;
};

}  // namespace
}  // namespace detail

std::shared_ptr<const glmFamily> makeStudent(std::optional<double> df) {
  if (!df) return std::make_shared<detail::Student>(std::nullopt);
  detail::require(*df > 0, "the t distribution's df must be positive, not ", *df);
  return std::make_shared<detail::Student>(1 / *df);
}

}  // namespace merkit
