// A fitted model that can go on to predict, profile and refit.
//
// A Model owns all that it needs, and what its methods return owns its own memory, so either may outlive the
// other and the arguments. It can be moved, after which the source throws InputError until it is assigned to.
// One Model serves one thread at a time; a refit is independent of the model that it came from.
#pragma once

#include <memory>
#include <vector>

#include "merkit/fit.hpp"

namespace merkit {

namespace detail {
struct ModelState;
}

/// One random term in new rows.
struct NewTerm {
  /// The code of a level that the fit has not seen, whose effects are left out, as the residual's always are.
  /// To forecast a related term, give its relation the further levels in the fit.
  static constexpr int kNewLevel = -1;

  IndexVector groups;  ///< the level of each row, coded as in the fit
  Matrix values;       ///< empty for a lone intercept
};

/// New rows of a further linear predictor, as in NewRows. With an empty X it is not predicted.
struct NewSubmodelRows {
  Matrix X;
  std::vector<NewTerm> terms = {};
  Vector offset = {};
};

struct NewRows {
  Matrix X;
  std::vector<NewTerm> terms;  ///< one for each of the model's, or none to leave all random effects out
  Vector offset;               ///< empty for none
  Vector linkCovariate;        ///< needed if the fit had one
  NewSubmodelRows zi = {}, disp = {};
};

/// The standard errors count the uncertainty of beta and of the conditional modes, and how the two covary.
struct Prediction {
  Vector eta, etaSE;
  Vector mu, muSE;  ///< the latter by the delta method
  Vector ziEta = {}, ziEtaSE = {}, dispEta = {}, dispEtaSE = {};
};

class Model {
 public:
  /// As merkit::glmer and merkit::lmer.
  static Model glmer(const VectorView& y, const MatrixView& X, const std::vector<RandomTerm>& terms,
                     std::shared_ptr<const glmFamily> family, std::shared_ptr<const glmLink> link,
                     const FitOptions& options = {});
  static Model lmer(const VectorView& y, const MatrixView& X, const std::vector<RandomTerm>& terms,
                    bool REML = true, const FitOptions& options = {});

  Model(Model&& other) noexcept;
  Model& operator=(Model&& other) noexcept;
  ~Model();

  Fit estimates() const;
  Prediction predict(const NewRows& rows) const;
  /// For each level of a term, the covariance matrix of its effects given the data and the parameters. The
  /// terms of further predictors are numbered after those of the first.
  std::vector<Matrix> condVar(Index term) const;

  /// The likelihood profile of one parameter, as in Criterion::profile. The parameters are the standard
  /// deviations and correlations in the order of theta, then beta, then those of the family, which for lmer
  /// is sigma. A fit by REML or with nAGQ = 0 is first made again by maximum likelihood. The first point is
  /// the optimum.
  Profile profile(Index parameter, double zetaMax = 3, double zetaStep = 0.25) const;

  /// The same model for another response. It shares the model matrices and the symbolic analysis.
  Model refit(const VectorView& y) const;

 private:
  explicit Model(std::unique_ptr<detail::ModelState> state);
  detail::ModelState& state() const;

  std::unique_ptr<detail::ModelState> state_;
};

}  // namespace merkit
