#pragma once

#include "merkit/density.hpp"
#include "model/edges.hpp"

namespace merkit::detail {

/// An exponential family with its own kernel, which serves models with one linear predictor. The kernel
/// measures log-densities from the saturated model's. That keeps their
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

 private:
  Array relativeLogDensity(const Rows& rows, const ArrayView& mu, double dispersion) const;
};

/// Refuses a response that is not `support`.
void requireAll(const glmFamily& family, const ArrayView& y, bool (*allowed)(double), const char* support);

}  // namespace merkit::detail
