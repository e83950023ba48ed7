#pragma once

#include "model/edges.hpp"

namespace merkit::detail {

/// A family with its own kernel, which measures log-densities from the saturated model's. That keeps their
/// sum accurate when counts are large, and gives the deviance and the public log-density as by-products.
class BuiltinFamily : public glmFamily {
 public:
  Array logDensity(const ArrayView& y, const ArrayView& mu, const ArrayView& weights,
                   double dispersion) const override;
  Array unitDeviance(const ArrayView& y, const ArrayView& mu, const ArrayView& weights,
                     double dispersion) const override;

  /// The edges of the domain that this link reaches, and on which a response can lie.
  virtual std::vector<Edge> edges(const glmLink& /*link*/) const { return {}; }
  /// What Curvature::automatic stands for.
  virtual Curvature preferredCurvature() const { return Curvature::expected; }

 protected:
  /// log y, and 0 where y is 0.
  static Array logOrZero(const ArrayView& y);
  void requireAll(const ArrayView& y, bool (*allowed)(double), const char* support) const;

 private:
  Array relativeLogDensity(const Rows& rows, const ArrayView& mu, double dispersion) const;
};

std::shared_ptr<const glmFamily> makeBinomial();
std::shared_ptr<const glmFamily> makePoisson();

}  // namespace merkit::detail
