// The functions that a fit minimizes, each -2 log-likelihood or an approximation to it, with exact gradients.
//
// A criterion's parameters `par` are theta; then beta, less that of the first linear predictor in an LMM or
// with nAGQ = 0; then the dispersion where that is estimated, as sigma = sqrt(phi) if it is a scale; then the
// family's other parameters.
//
// A criterion refers to its predictor and response, which must outlive it. Each evaluation leaves its
// parameters and conditional modes in them, so the three serve one thread at a time.
#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "merkit/predictor.hpp"
#include "merkit/response.hpp"

namespace merkit {

namespace detail {
class Deviance;
}

/// A criterion with priors is minus twice the log of the posterior density, up to a constant.
struct Priors {
  /// 1 / sd^2 of a normal prior about 0 for each column of X, with 0 for none; or empty.
  Vector precisions = {};
  /// Takes 1.5 log det Sigma from the criterion for each term, which keeps it off the boundary. Sigma is
  /// relative to sigma^2 in a linear mixed model that has one sigma.
  bool wishart = false;
};

struct CriterionOptions {
  /// 0 profiles beta out in PIRLS, 1 is Laplace's approximation, and more is adaptive quadrature, which needs
  /// a single grouping factor or two nested scalar terms.
  int nAGQ = 1;
  Curvature curvature = Curvature::expected;  ///< refused by a model without expected weights
  double tolPwrss = 1e-10;                    ///< PIRLS ends once its largest step in u is smaller
  Priors priors = {};
};

struct OptimizerOptions {
  /// The search has converged when a Newton step promises to lower the criterion by less than this.
  double tolerance = 1e-5;
  int maxEvaluations = 10000;
  /// Only gets near the optimum, to start another search, and checks nothing.
  bool rough = false;
  /// Called with each accepted value and its parameters.
  std::function<void(double value, const Vector& par)> trace;
  /// Whether Optimum::covariance is wanted. Without it, a fit whose parameters are all well determined and
  /// clear of their bounds ends without the Hessian, which costs an evaluation for each. That covariance is
  /// then NaN.
  bool covariance = true;
};

struct Optimum {
  Vector par;
  double value = 0;
  bool converged = false;
  /// What a Newton step from `par` promises. After a last step too short to check, what that one promised.
  double decrement = 0;
  int evaluations = 0;
  std::string message;
  /// The asymptotic covariance of Criterion::reported(par), from the observed information, with parameters
  /// on the boundary held fixed. Empty after a rough search.
  Matrix covariance;
  /// False where the criterion is flat along some combination of the covariance and dispersion parameters.
  bool identified = true;
};

/// The criterion minimized over the other parameters, along one of the reported ones.
struct Profile {
  Vector value;
  Matrix reported;  ///< a row for each point, in no particular order
};

/// Gives a criterion's value at each column of `points`, infinite where it is undefined, and its gradient in
/// the same column of `gradients`.
using PartsEvaluator = std::function<Vector(const Matrix& points, Matrix& gradients)>;

class Criterion {
 public:
  explicit Criterion(std::unique_ptr<detail::Deviance> deviance);
  Criterion(Criterion&& other) noexcept;
  Criterion& operator=(Criterion&& other) noexcept;
  ~Criterion();

  Index size() const;
  Vector lower() const;
  Vector upper() const;
  /// Starting values from the data: a GLM, and moments of its residuals. Replaces the predictor's state.
  Vector start();
  /// The parameters that the predictor and the response hold now.
  Vector current() const;

  /// Infinite where the model is undefined.
  double operator()(const VectorView& par);
  /// The same value, and its gradient, which is NaN where the value is infinite.
  double operator()(const VectorView& par, Vector& gradient);
  /// The priors' part of the last value.
  double penalty() const;
  /// The covariance of the coefficients that the last evaluation profiled out, given the parameters.
  Matrix profiledCovariance() const;

  /// Quasi-Newton steps with a Newton finish. Parameters on the boundary end exactly on it. Throws FitError
  /// if no feasible point can be found near `from`, which defaults to start().
  Optimum optimize(const OptimizerOptions& options = {}, const std::optional<Vector>& from = std::nullopt);
  /// Judges another optimizer's result. It moves only onto a boundary that fits as well, and to standard
  /// signs.
  Optimum assess(const VectorView& par, double tolerance = 1e-4);
  /// A matrix S such that the criterion near `par` is roughly round in z, for par + S z. A parameter with a
  /// finite bound has only a diagonal entry, so that a box stays a box.
  Matrix scaling(const VectorView& par);

  /// `par` with each element of theta replaced by the standard deviation or correlation that it stands for.
  /// A relation's parameters, and the loadings of a reduced rank, stay as they are.
  Vector reported(const VectorView& par) const;
  /// For each term, whether its covariance matrix is within `tolerance` of singular, in units that do not
  /// depend on the scale of the data.
  std::vector<bool> singularTerms(const VectorView& par, double tolerance = 1e-4) const;
  /// Follows reported parameter `index` both ways from the optimum `par`, in steps of about `zetaStep`, until
  /// the criterion has risen by zetaMax^2, a bound is reached, or it has proved flat.
  Profile profile(const VectorView& par, Index index, double zetaMax, double zetaStep);

 private:
  friend Criterion summedCriterion(Criterion& pilot, PartsEvaluator evaluate, double share);

  std::unique_ptr<detail::Deviance> deviance_;
};

Criterion glmerCriterion(merPredictor& pp, glmResp& resp, const CriterionOptions& options = {});

/// The deviance or the REML criterion, profiled over beta and sigma. Its theta is relative to sigma, and each
/// evaluation leaves sigma^2 as the response's dispersion.
///
/// With a linear predictor for the dispersion, or with priors on the coefficients, sigma cannot be profiled
/// out. Then theta is absolute, and `par` goes on with that predictor's coefficients, or else with sigma.
/// With a known sigma, theta is absolute too, and is all of `par`.
Criterion lmerCriterion(merPredictor& pp, lmerResp& resp, const Priors& priors = {});

/// A criterion whose data lie elsewhere, such as a sum over the shards of a cluster. `pilot` is that of the
/// same model on a sample of whole groups, with this share of the rows, and must outlive the result. It gives
/// the start, the parameters' scales and a rough curvature; no value or gradient comes from it.
Criterion summedCriterion(Criterion& pilot, PartsEvaluator evaluate, double share);

}  // namespace merkit
