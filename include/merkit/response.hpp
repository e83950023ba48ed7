// The response side of a model: y, weights and offset, and the means that go with a linear predictor.
//
// A response owns copies of its data. Every vector passed or returned has a row for each observation, in the
// caller's order. Rows of weight zero take no part in anything. One object serves one thread at a time.
//
// With several components, the offset, eta, the score and the weights are laid out as in predictor.hpp.
#pragma once

#include <memory>
#include <optional>
#include <vector>

#include "merkit/family.hpp"

namespace merkit {

namespace detail {
class ResponseState;
}

/// What a linear predictor models.
enum class Component {
  cond,  ///< the family's mean, through the link
  zi,    ///< the logit of a structural zero; a hurdle, if the family has no zeros of its own
  disp   ///< the log of the dispersion, or of a power of it: see FamilyTraits
};

/// The optional per-row data of a response. An empty vector means the default.
struct ResponseOptions {
  Vector weights;        ///< prior weights; for the binomial they include the trials
  Vector offset;         ///< added to the linear predictor
  Vector trials;         ///< binomial only: the trials alone, where `weights` holds further weights too
  Vector linkCovariate;  ///< handed to the link, row by row
  std::vector<Component> components = {Component::cond};  ///< one for each linear predictor, in this order
  /// A Gaussian response's residual standard deviation, if it is known, so that weights are known precisions.
  /// It is 0 where a random term is the whole residual.
  std::optional<double> sigma = std::nullopt;
};

class glmResp {
 public:
  glmResp(const VectorView& y, std::shared_ptr<const glmFamily> family, std::shared_ptr<const glmLink> link,
          const ResponseOptions& options = {});
  virtual ~glmResp();
  glmResp(const glmResp&) = delete;
  glmResp& operator=(const glmResp&) = delete;

  Index n() const;
  /// The rows of positive weight.
  Index nobs() const;
  Vector y() const;
  Vector weights() const;
  Vector offset() const;
  const glmFamily& family() const;
  const glmLink& link() const;

  /// See DispersionKind. Starts at 1, or at a known sigma^2.
  double dispersion() const;
  void setDispersion(double dispersion);
  /// Those of glmFamily::parameters().
  Vector parameters() const;
  void setParameters(const VectorView& parameters);

  /// Sets eta = offset + linearPredictor and returns -2 log p(y | mu), infinite outside the domain.
  double updateMu(const VectorView& linearPredictor);
  /// A response on an edge of the family's domain, such as a zero under the identity link, may have its
  /// linear predictor beyond that edge. Its eta and mu are then given just inside.
  Vector eta() const;
  /// The inverse link of the first linear predictor.
  Vector mu() const;
  /// dmu / deta
  Vector muEta() const;

  /// d log p / deta
  Vector score() const;
  /// The PIRLS weights: w (dmu / deta)^2 / (phi V(mu)), or minus the score's derivative.
  Vector workingWeights(Curvature curvature = Curvature::expected) const;
  /// (y - mu) / (dmu / deta)
  Vector wrkResids() const;
  /// The unit deviances, and their sum, for an exponential family with one linear predictor.
  Vector devResid() const;
  double resDev() const;
  /// log p(y | mu) in each row, and -2 times their sum, constants included.
  Vector logDensities() const;
  double minusTwoLogDensity() const;
  /// The Laplace criterion at the current mu, given the predictor's log det H and |u|^2.
  double Laplace(double ldL2, double sqrL) const { return minusTwoLogDensity() + sqrL + ldL2; }

  /// For the library's own use.
  detail::ResponseState& state() const { return *state_; }

 private:
  std::unique_ptr<detail::ResponseState> state_;
};

/// A Gaussian response with the identity link, for lmerCriterion.
class lmerResp : public glmResp {
 public:
  explicit lmerResp(const VectorView& y, bool REML = true, const ResponseOptions& options = {});

  bool REML() const { return REML_; }
  /// The weighted residual sum of squares at the current mu.
  double wrss() const;

 private:
  bool REML_;
};

}  // namespace merkit
