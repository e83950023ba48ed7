// Whole fits, against lme4 run to convergence and against closed forms.
#include <doctest/doctest.h>

#include "cbpp.hpp"
#include "simulated.hpp"

namespace merkit::testing {
namespace {

Fit fitCbpp(int nAGQ) {
  const Cbpp data;
  FitOptions options;
  options.response.weights = data.trials;
  options.criterion.nAGQ = nAGQ;
  return glmer(data.proportion, data.X, {{data.herd, {}, {}, 0}}, makeFamily("binomial"), makeLink("logit"),
               options);
}

TEST_CASE("cbpp") {
  const Fit fit = fitCbpp(1);
  CHECK(fit.optimum.converged);
  CHECK(std::abs(fit.logLik + 92.02628) < 1e-5);
  CHECK(largestGap(fit.beta, Eigen::Vector4d(-1.3985321, -0.9923328, -1.1286721, -1.5803139)) < 1e-5);
  CHECK(std::abs(fit.standardErrors[1] - 0.3066422) < 1e-5);
  CHECK(std::abs(fit.terms[0].modes(0, 0) - 0.5900200) < 1e-5);
  CHECK(std::abs(fit.terms[0].modeSD(0, 0) - 0.3482651) < 1e-5);
  CHECK(std::abs(fitCbpp(25).logLik + 91.98337) < 1e-5);
  CHECK(std::abs(fitCbpp(0).logLik + 92.0543) < 1e-4);
}

TEST_CASE("a balanced one-way LMM has the analysis of variance's estimates") {
  const Simulated data(120, {{12, 1}}, true);
  const Matrix byGroup = data.y.reshaped(10, 12);
  const Eigen::RowVectorXd means = byGroup.colwise().mean();
  const double within = (byGroup.rowwise() - means).squaredNorm() / 108;
  const double between = 10 * (means.array() - means.mean()).square().sum() / 11;
  REQUIRE(between > within);
  const Fit fit = lmer(data.y, data.X.leftCols(1), data.terms);
  CHECK(fit.dispersion == doctest::Approx(within).epsilon(1e-6));
  CHECK(fit.terms[0].covariance(0, 0) == doctest::Approx((between - within) / 10).epsilon(1e-6));
  CHECK(fit.vcov(0, 0) == doctest::Approx(between / 120).epsilon(1e-6));
}

TEST_CASE("groups that are all alike give a variance of exactly zero") {
  Simulated data(60, {{6, 1}}, true);
  data.y = data.y.head(10).replicate(6, 1).eval();
  const Fit fit = glmer(data.y, data.X.leftCols(1), data.terms, makeFamily("poisson"), makeLink("log"));
  CHECK(fit.optimum.converged);
  CHECK(fit.terms[0].singular);
  CHECK(fit.theta[0] == 0);
  CHECK(fit.beta[0] == doctest::Approx(std::log(data.y.mean())));
}

TEST_CASE("a level with no rows keeps its prior") {
  Simulated data(60, {{6, 1}}, true);
  data.terms[0].levels = 7;
  const Fit fit = glmer(data.y, data.X, data.terms, makeFamily("poisson"), makeLink("log"));
  CHECK(fit.terms[0].modes(6, 0) == 0);
  CHECK(fit.terms[0].modeSD(6, 0) == doctest::Approx(fit.theta[0]));
}

TEST_CASE("the default curvature is the observed one for all but the binomial and Poisson") {
  const Simulated data(60, {{6, 1}}, true);
  const auto check = [&](const std::shared_ptr<const glmFamily>& family, const char* link, Curvature meant) {
    const auto logLik = [&](const FitOptions& options) {
      return glmer(data.y.array() + 1, data.X.leftCols(1), data.terms, family, makeLink(link), options)
          .logLik;
    };
    for (const Curvature curvature : {Curvature::expected, Curvature::observed}) {
      FitOptions options;
      options.criterion.curvature = curvature;
      CHECK((logLik(options) == logLik({})) == (curvature == meant));
    }
  };
  check(makeFamily("Gamma"), "log", Curvature::observed);
  check(makeNegativeBinomial(30), "log", Curvature::observed);
  check(makeFamily("Gamma"), "identity", Curvature::observed);
  check(makeFamily("poisson"), "sqrt", Curvature::expected);
}

TEST_CASE("with no random term, a model is the GLM or the regression") {
  const Simulated data(30, {});
  const Fit counts = glmer(data.y, data.X.leftCols(1), {}, makeFamily("poisson"), makeLink("log"));
  CHECK(counts.beta[0] == doctest::Approx(std::log(data.y.mean())));
  const Prediction mean =
      Model::lmer(data.y, data.X.leftCols(1), {}).predict({Matrix::Ones(1, 1), {}, {}, {}});
  CHECK(mean.mu[0] == doctest::Approx(data.y.mean()));
  CHECK(mean.muSE[0] ==
        doctest::Approx((data.y.array() - data.y.mean()).matrix().norm() / std::sqrt(29 * 30)));
}

TEST_CASE("a model needs no fixed effect") {
  // For balanced groups about a known mean of zero, the variances are mean squares.
  Vector y(6);
  y << 1, 2, -3, -5, 4, 7;
  IndexVector groups(6);
  groups << 0, 0, 1, 1, 2, 2;
  const Fit fit = lmer(y, Matrix(6, 0), {RandomTerm{groups, Matrix::Ones(6, 1), makeCovariance("us", 1), 3}});
  CHECK(fit.beta.size() == 0);
  CHECK(fit.dispersion == doctest::Approx((1.0 + 4 + 9) / 2 / 3).epsilon(1e-5));
}

TEST_CASE("bad input is an exception") {
  const Simulated data(30, {{5, 1}});
  const auto fit = [](const Vector& y, const Matrix& X, const std::vector<RandomTerm>& terms) {
    return glmer(y, X, terms, makeFamily("poisson"), makeLink("log"));
  };
  RandomTerm outOfRange = data.terms[0];
  outOfRange.groups[3] = 5;
  CHECK_THROWS_AS(fit(data.y, data.X, {outOfRange}), InputError);
  CHECK_THROWS_AS(fit(data.y.head(29), data.X, data.terms), InputError);
  CHECK_THROWS_AS(fit(-data.y, data.X, data.terms), InputError);
  CHECK_THROWS_AS(fit(data.y, data.X.replicate(1, 2), data.terms), InputError);
  CHECK_THROWS_AS(fit(data.y, data.X * NAN, data.terms), InputError);
  CHECK_THROWS_AS(glmer(data.y, data.X, data.terms, nullptr, makeLink("log")), InputError);
  CHECK_THROWS_AS(makeLink("logistic"), InputError);
}

}  // namespace
}  // namespace merkit::testing
