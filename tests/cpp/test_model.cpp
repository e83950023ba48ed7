// A Model's methods, against the mixed model equations written out in full.
#include <doctest/doctest.h>

#include <Eigen/Cholesky>

#include "cbpp.hpp"
#include "simulated.hpp"

namespace merkit::testing {
namespace {

NewRows ownRows(const Simulated& data) {
  NewRows rows{data.X, {}, {}, {}};
  for (const RandomTerm& term : data.terms) rows.terms.push_back({term.groups, term.values});
  return rows;
}

/// Its arguments are gone by the time that it is used.
Model cbppModel() {
  const Cbpp data;
  FitOptions options;
  options.response.weights = data.trials;
  return Model::glmer(data.proportion, data.X, {{data.herd, {}, {}, 0}}, makeFamily("binomial"),
                      makeLink("logit"), options);
}

TEST_CASE("an LMM's predictions and conditional variances are those of Henderson's equations") {
  Simulated data(150, {{10, 2}, {7, 1}});
  data.X.col(1).array() += 2000;  // so that X is held in another basis
  data.terms[1].levels = 8;       // one has no rows
  const Model model = Model::lmer(data.y, data.X, data.terms);
  const Fit fit = model.estimates();
  merPredictor pp(data.X, data.terms);
  pp.setTheta(fit.theta);
  const Matrix lambda = pp.Lambda();
  const auto designOf = [&](const Simulated& rows) {
    Matrix design(150, 2 + pp.q());
    design << rows.X.col(0), rows.X.col(1).array() - 2000, rows.Z() * lambda;
    return design;
  };
  const Matrix design = designOf(data);
  Matrix equations = design.transpose() * design;
  equations.diagonal().tail(pp.q()).array() += 1;

  Simulated other = data;
  other.terms[1].groups.reverseInPlace();
  other.terms[1].groups[0] = 7;
  const Matrix rows = designOf(other), solved = equations.llt().solve(rows.transpose());
  const Prediction found = model.predict(ownRows(other));
  CHECK(largestGap(found.eta, solved.transpose() * (design.transpose() * data.y)) < 1e-8);
  CHECK(largestGap(found.etaSE, (fit.dispersion * (rows * solved).diagonal()).cwiseSqrt()) < 1e-7);

  const Matrix H = equations.bottomRightCorner(pp.q(), pp.q());
  const Matrix variances = fit.dispersion * lambda * H.llt().solve(lambda.transpose());
  CHECK(largestGap(model.condVar(0)[3], variances.block(6, 6, 2, 2)) < 1e-10);
  CHECK(largestGap(model.condVar(1)[7], fit.terms[1].covariance) < 1e-10);
}

TEST_CASE("a new level gets the population's prediction") {
  const Model model = cbppModel();
  NewRows rows{Eigen::RowVector4d(1, 0, 0, 0),
               {{IndexVector::Constant(1, NewTerm::kNewLevel), {}}},
               Vector::Ones(1),
               {}};
  const Prediction found = model.predict(rows);
  const double mu = 1 / (1 + std::exp(1.3985321 - 1));  // lme4's intercept, and the offset
  CHECK(std::abs(found.mu[0] - mu) < 1e-5);
  CHECK(found.muSE[0] == doctest::Approx(mu * (1 - mu) * model.estimates().standardErrors[0]).epsilon(1e-5));
  rows.terms.clear();
  CHECK(model.predict(rows).etaSE == found.etaSE);
}

TEST_CASE("the profile of a balanced one-way model's mean has its closed form") {
  const Simulated data(120, {{12, 1}}, true);
  const Array means = data.y.reshaped(10, 12).colwise().mean();
  const Profile profile = Model::lmer(data.y, data.X.leftCols(1), data.terms).profile(1, 2);
  CHECK(profile.value.maxCoeff() > profile.value[0] + 4);
  for (Index i = 0; i < profile.value.size(); ++i) {
    const double ratio =
        (means - profile.reported(i, 1)).square().sum() / (means - means.mean()).square().sum();
    CHECK(std::abs(profile.value[i] - profile.value[0] - 12 * std::log(ratio)) < 1e-4);
  }
}

TEST_CASE("a refit outlives its source, and a model can be moved") {
  // With successes and failures exchanged, the logit's coefficients change sign.
  Model model = cbppModel().refit(1 - Cbpp().proportion.array());
  const Model moved = std::move(model);
  CHECK(std::abs(moved.estimates().logLik + 92.02628) < 1e-5);
  CHECK(std::abs(moved.estimates().beta[0] - 1.3985321) < 1e-5);
  CHECK_THROWS_AS(model.estimates(), InputError);  // NOLINT(bugprone-use-after-move)
}

TEST_CASE("rows that do not suit the model are refused") {
  const Simulated data(60, {{6, 2}});
  const Model model = Model::lmer(data.y, data.X, data.terms);
  std::vector<NewRows> spoilt(6, ownRows(data));
  spoilt[0].X = data.X.leftCols(1);
  spoilt[1].terms[0].groups[0] = 6;
  spoilt[2].terms[0].values.resize(0, 0);
  spoilt[3].terms.push_back(spoilt[0].terms[0]);
  spoilt[4].offset.setZero(3);
  spoilt[5].linkCovariate.setOnes(60);
  for (const NewRows& rows : spoilt) CHECK_THROWS_AS(model.predict(rows), InputError);
  CHECK_THROWS_AS(model.condVar(1), InputError);
  CHECK_THROWS_AS(model.refit(data.y.head(5)), InputError);
}

}  // namespace
}  // namespace merkit::testing
