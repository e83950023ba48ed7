// Response distributions, over whole arrays.
//
// To write your own exponential dispersion family, derive from glmFamily and give name(), variance() and
// logDensity(), and dispersionKind() if it has a scale. The score is taken to be w (y - mu) / (phi V(mu)),
// and glmResp checks that logDensity agrees. Outside the mean's domain return NaN. For any other family, see
// density.hpp.
// Families are immutable and shared, and their methods run on several threads at once unless
// isThreadSafe() says no.
#pragma once

#include <limits>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "merkit/jet.hpp"

namespace merkit {

/// Which weights W enter log det(U'WU + I): Fisher's, as in lme4, or the observed ones, as in glmmTMB.
/// `automatic` is observed for every built-in family but the binomial and Poisson, and otherwise expected.
/// A DensityFamily, and a model with several linear predictors, has only the observed ones.
enum class Curvature { expected, observed, automatic };

/// The meaning of the `dispersion` argument, which is a parameter of the model unless the kind is `none`.
enum class DispersionKind {
  none,
  scale,           ///< phi > 0, with Var(y) = phi V(mu) / w
  overdispersion,  ///< alpha >= 0, with a simpler family at 0: the negative binomial's 1 / theta
  positive         ///< any other number above 0, such as the beta's precision
};

/// A parameter that a family has beside its dispersion.
struct FamilyParameter {
  std::string name;
  double start = 0;
  double lower = -std::numeric_limits<double>::infinity();
  double upper = std::numeric_limits<double>::infinity();
  bool reachesBounds =
      false;  ///< whether the density is smooth up to its finite bounds, so a fit may end there
};

/// How a family's density() combines with weights and with further linear predictors.
struct FamilyTraits {
  enum class Weights {
    frequency,  ///< they multiply the whole log-density, and density() gets ones
    trials,     ///< density() gets the trials, and whatever else they hold multiplies it
    own         ///< density() gets them as they are, as precisions for instance
  };
  enum class Zeros {
    possible,    ///< a model of zeros adds to the family's own
    impossible,  ///< it makes a hurdle
    ordinary     ///< 0 is a value like any other, and cannot have a model
  };

  Weights weights = Weights::frequency;
  Zeros zeros = Zeros::possible;
  /// A linear predictor for the dispersion makes it exp(dispersionPower eta). With 0, there can be none.
  double dispersionPower = 0;
  /// The parameters are thresholds between the responses 0, 1, 2 and so on. A row gets the two around its
  /// own.
  bool hasThresholds = false;
};

/// The values of a family's dispersion and of its other parameters.
struct FamilyValues {
  double dispersion = 1;
  Vector parameters = {};
};

struct DensityRows;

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

  /// Each row's log-density with its derivatives, for a model with several linear predictors and for a family
  /// that is not exponential. By default, from differences of logDensity.
  virtual Jet density(const DensityRows& at) const;
  virtual bool isExponential() const { return true; }
  virtual std::vector<FamilyParameter> parameters() const { return {}; }
  /// By default a `scale` goes with weights as precisions and a predictor for log sigma.
  virtual FamilyTraits traits() const;
  /// Where a search with density() begins. The rows all have positive weight.
  virtual FamilyValues start(const ArrayView& y, const ArrayView& weights, const glmLink& link) const;
  /// density() in plain numbers, with a dispersion for each row. Not for a family with thresholds.
  Array logDensities(const ArrayView& y, const ArrayView& mu, const ArrayView& weights,
                     const ArrayView& dispersion, const VectorView& parameters) const;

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
///
/// Or one of these, whose weights multiply the log-density, and whose dispersion is:
///
///     "nbinom1", "truncated_nbinom1"   phi >= 0, with Var(y) = mu (1 + phi) before truncation
///     "truncated_nbinom2"              1 / theta >= 0
///     "truncated_poisson"              none
///     "compois"                        1 / nu, of the Conway-Maxwell-Poisson with mean mu
///     "beta", "ordbeta"                the precision; the second has two cut points too, and the logit link
///     "betabinomial"                   1 / precision >= 0, with y and weights as for the binomial
std::shared_ptr<const glmFamily> makeFamily(const std::string& name);

/// Var(y) = mu + mu^2 / theta. With no theta, it is estimated. Weights multiply the log-density.
std::shared_ptr<const glmFamily> makeNegativeBinomial(std::optional<double> theta = std::nullopt);

/// Student's t, whose dispersion is the square of its scale. With no df, its parameter is 1 / df.
std::shared_ptr<const glmFamily> makeStudent(std::optional<double> df = std::nullopt);

/// Var(y) = phi mu^power. With no power, that is its parameter, from 1.001 to 1.999.
std::shared_ptr<const glmFamily> makeTweedie(std::optional<double> power = std::nullopt);

/// P(y <= k) = h((threshold[k] - eta) / dispersion) for y from 0 to categories - 1, with the inverse link h.
/// The thresholds stand in for an intercept, so X must have none.
std::shared_ptr<const glmFamily> makeCumulative(Index categories);

}  // namespace merkit
