// Response distributions, over whole arrays.
//
// To write your own exponential dispersion family, derive from glmFamily and give name(), variance() and
// logDensity(), and dispersionKind() if it has a scale. The score is taken to be w (y - mu) / (phi V(mu)),
// and glmResp checks that logDensity agrees. Outside the mean's domain return NaN.
// Families are immutable and shared, and their methods run on several threads at once unless
// isThreadSafe() says no.
#pragma once

#include <memory>
#include <optional>
#include <string>

#include "merkit/link.hpp"

namespace merkit {

/// Which weights W enter log det(U'WU + I): Fisher's, as in lme4, or the observed ones, as in glmmTMB.
/// `automatic` is observed for every built-in family but the binomial and Poisson, and otherwise expected.
enum class Curvature { expected, observed, automatic };

/// The meaning of the `dispersion` argument, which is a parameter of the model unless the kind is `none`.
enum class DispersionKind {
  none,
  scale,          ///< phi > 0, with Var(y) = phi V(mu) / w
  overdispersion  ///< alpha >= 0 within V(mu): the negative binomial's 1 / theta
};

namespace detail {
struct Rows;
struct RowTerms;
struct Saturated;
}  // namespace detail

class glmFamily {
 public:
  virtual ~glmFamily() = default;

  virtual std::string name() const = 0;
  /// V(mu). Only a family of kind `overdispersion` uses `dispersion` here.
  virtual Array variance(const ArrayView& mu, double dispersion) const = 0;
  /// log p(y | mu), constants included, for positive weights.
  virtual Array logDensity(const ArrayView& y, const ArrayView& mu, const ArrayView& weights,
                           double dispersion) const = 0;

  virtual DispersionKind dispersionKind() const { return DispersionKind::none; }
  /// Means close to y and inside the domain. By default, a tenth of the way from y to its average.
  virtual Array startMean(const ArrayView& y, const ArrayView& weights) const;
  /// The weighted unit deviances, R's dev.resids. By default, from logDensity.
  virtual Array unitDeviance(const ArrayView& y, const ArrayView& mu, const ArrayView& weights,
                             double dispersion) const;
  /// Throws InputError for a response outside the support.
  virtual void checkResponse(const ArrayView& y) const;
  virtual bool isThreadSafe() const { return true; }

  // The kernels behind glmResp. Their types are private, and they are not part of the stable interface.
  virtual Array prepare(const ArrayView& y) const;
  virtual bool isCanonical(const glmLink& link) const;
  virtual double evaluate(const glmLink& link, const detail::Rows& rows, const double* eta, double dispersion,
                          const detail::RowTerms& out) const;
  virtual detail::Saturated saturated(const detail::Rows& rows, double dispersion) const;
};

/// One of "binomial", "poisson", "gaussian", "Gamma" and "inverse_gaussian". A binomial y is a proportion
/// and its weights are the trials; weights are precisions in the last three, and multiply the Poisson's
/// log-density.
std::shared_ptr<const glmFamily> makeFamily(const std::string& name);

/// Var(y) = mu + mu^2 / theta. With no theta, it is estimated. Weights multiply the log-density.
std::shared_ptr<const glmFamily> makeNegativeBinomial(std::optional<double> theta = std::nullopt);

}  // namespace merkit
