// Families given by one log-density, further linear predictors, and priors.
#include <doctest/doctest.h>

#include <Eigen/Cholesky>
#include <Eigen/LU>

#include "simulated.hpp"

namespace merkit::testing {
namespace {

/// Counts with further zeros, and the same X for a second and a third linear predictor.
struct WithZeros : Simulated {
  explicit WithZeros(const std::vector<TermShape>& shapes, Index n = 90, bool nested = false)
      : Simulated(n, shapes, nested) {
    for (Index i = 0; i < n; i += 4) y[i] = 0;
  }

  merPredictor predictor(const std::vector<Index>& predictorOfTerm, Index count) {
    for (size_t t = 0; t < terms.size(); ++t) terms[t].predictor = predictorOfTerm[t];
    return {X.replicate(1, count), std::vector<Index>(count, 2), terms};
  }
};

ResponseOptions having(std::vector<Component> components) {
  ResponseOptions options;
  options.components = std::move(components);
  return options;
}

/// The negative binomial as a user might write it, with a size of its own.
struct OwnCounts : DensityFamily {
  std::string name() const override { return "own counts"; }
  std::vector<FamilyParameter> parameters() const override { return {{"size", 1, 0}}; }
  Jet density(const DensityRows& at) const override {
    const Jet& size = at.parameters[0];
    return logGamma(at.y + size) - logGamma(size) - logGamma(at.y + 1) + size * log(size) +
           at.y * at.logMean() - (at.y + size) * log(size + at.mean());
  }
};

TEST_CASE("a zero-inflated criterion is that of a dense calculation") {
  WithZeros data({{9, 2}, {5, 1}});
  merPredictor pp = data.predictor({0, 1}, 2);
  glmResp resp(data.y, makeFamily("poisson"), makeLink("log"), having({Component::cond, Component::zi}));
  Criterion laplace = glmerCriterion(pp, resp, {1, Curvature::observed});
  const double value = laplace(laplace.start().array() + 0.1);

  const Index n = data.y.size();
  Matrix U = Matrix::Zero(2 * n, pp.q());
  const Matrix joint = data.Z() * pp.Lambda();
  U.topLeftCorner(n, 18) = joint.leftCols(18);
  U.bottomRightCorner(n, 5) = joint.rightCols(5);
  const Vector random = U * pp.u();
  const Array y = data.y, mu = (data.X * pp.beta().head(2) + random.head(n)).array().exp();
  const Array p = 1 / (1 + (-data.X * pp.beta().tail(2) - random.tail(n)).array().exp());
  const Array own =
      (1 - p) * (y * mu.log() - mu).exp() / y.unaryExpr([](double k) { return std::tgamma(k + 1); });
  const Array density = own + (y == 0).select(p, 0), counted = own / density, doubt = counted * (1 - counted);
  Vector score(2 * n);
  score << counted * (y - mu), 1 - counted - p;
  Matrix W = Matrix::Zero(2 * n, 2 * n);
  W.diagonal() << counted * mu - doubt * mu.square(), p * (1 - p) - doubt;
  W.diagonal(n) = W.diagonal(-n) = -doubt * mu;
  const Eigen::LLT<Matrix> H(U.transpose() * W * U + Matrix::Identity(pp.q(), pp.q()));

  CHECK(largestGap(U.transpose() * score, pp.u()) < 1e-8);
  CHECK(largestGap(resp.score(), score) < 1e-10);
  CHECK(largestGap(resp.logDensities(), density.log().matrix()) < 1e-11);
  const double logDeterminant = 2 * H.matrixLLT().diagonal().array().log().sum();
  CHECK(value ==
        doctest::Approx(pp.u().squaredNorm() + logDeterminant - 2 * density.log().sum()).epsilon(1e-10));
  pp.updateDecomp(resp.workingWeights(Curvature::observed));
  const Matrix hat = U * H.solve(U.transpose());
  Vector blocks(3 * n);
  blocks << hat.diagonal().head(n), hat.diagonal(n), hat.diagonal().tail(n);
  CHECK(largestGap(pp.leverages(), blocks) < 1e-10);
}

TEST_CASE("gradients match differences with three predictors, crossed, nested or on one factor") {
  const ResponseOptions all = having({Component::cond, Component::zi, Component::disp});
  const auto check = [&](WithZeros& data, const std::vector<Index>& predictors, const char* family,
                         int nAGQ) {
    merPredictor pp = data.predictor(predictors, 3);
    glmResp resp(data.y, makeFamily(family), makeLink("log"), all);
    checkGradient(glmerCriterion(pp, resp, {nAGQ, Curvature::observed}));
  };
  WithZeros crossed({{6, 2}, {4, 1}, {3, 1}}, 40), nested({{8, 1}, {4, 1}}, 32, true),
      shared({{4, 1}, {4, 1}}, 32, true);
  check(crossed, {0, 1, 2}, "nbinom1", 1);
  check(crossed, {2, 0, 0}, "truncated_nbinom2", 0);
  check(nested, {1, 0}, "nbinom1", 2);
  check(shared, {0, 2}, "compois", 2);
}

TEST_CASE("gradients match differences in each family's own parameters") {
  const Simulated data(40, {{5, 1}});
  const Vector shares = (data.y / 5).cwiseMin(1), ratings = data.y.cwiseMin(3);
  const auto check = [&](const Vector& y, const std::shared_ptr<const glmFamily>& family, const char* link,
                         Index columns) {
    merPredictor pp(data.X.rightCols(columns), data.terms);
    glmResp resp(y, family, makeLink(link));
    for (const int nAGQ : {0, 3}) checkGradient(glmerCriterion(pp, resp, {nAGQ, Curvature::automatic}));
  };
  check(data.y, makeTweedie(), "log", 2);
  check(data.y, makeStudent(), "identity", 2);
  check(shares, makeFamily("ordbeta"), "logit", 2);
  check(ratings, makeCumulative(4), "cloglog", 1);
}

TEST_CASE("two ordered categories are a binary response") {
  const Simulated data(120, {{10, 1}});
  const Vector isLow = (data.y.array() < 3).cast<double>();
  FitOptions options;
  options.criterion.curvature = Curvature::observed;
  const Fit binary = glmer(isLow, data.X, data.terms, makeFamily("binomial"), makeLink("cloglog"), options);
  const Fit ordinal = glmer(Vector(1 - isLow.array()), data.X.rightCols(1), data.terms, makeCumulative(2),
                            makeLink("cloglog"));
  CHECK(std::abs(ordinal.logLik - binary.logLik) < 1e-8);
  CHECK(std::abs(ordinal.familyParameters[0] - binary.beta[0]) < 1e-5);
  CHECK(std::abs(ordinal.beta[0] + binary.beta[1]) < 1e-5);
}

TEST_CASE("a user's density gives the fit of the built-in kernel") {
  const WithZeros data({{9, 1}});
  const Fit builtin = glmer(data.y, data.X, data.terms, makeNegativeBinomial(), makeLink("log"));
  const Fit own = glmer(data.y, data.X, data.terms, std::make_shared<OwnCounts>(), makeLink("log"));
  CHECK(own.optimum.converged);
  CHECK(std::abs(own.logLik - builtin.logLik) < 1e-8);
  CHECK(own.familyParameters[0] == doctest::Approx(1 / builtin.dispersion).epsilon(1e-5));
  CHECK(largestGap(own.standardErrors, builtin.standardErrors) < 1e-5);
}

TEST_CASE("a hurdle model is a binary model and a truncated one, and goes on as a Model") {
  const WithZeros data({{9, 1}});
  const Vector isZero = (data.y.array() == 0).cast<double>();
  FitOptions options, positive;
  options.zi = Submodel{data.X, data.terms};
  positive.response.weights = 1 - isZero.array();
  const auto counts = makeFamily("truncated_poisson");
  const Model hurdle = Model::glmer(data.y, data.X, data.terms, counts, makeLink("log"), options);
  const Model zeros = Model::glmer(isZero, data.X, data.terms, makeFamily("binomial"), makeLink("logit"));
  const Fit whole = hurdle.estimates(),
            rest = glmer(data.y, data.X, data.terms, counts, makeLink("log"), positive);
  CHECK(std::abs(whole.logLik - zeros.estimates().logLik - rest.logLik) < 1e-7);
  CHECK(largestGap(whole.standardErrors, rest.standardErrors) < 1e-5);
  CHECK(largestGap(whole.zi.standardErrors, zeros.estimates().standardErrors) < 1e-4);

  NewRows rows{data.X.topRows(3), {{data.terms[0].groups.head(3), Matrix::Ones(3, 1)}}, {}, {}};
  const Prediction apart = zeros.predict(rows);
  CHECK_THROWS_AS(hurdle.predict({rows.X, {}, {}, {}, {}, {rows.X}}), InputError);
  rows.zi = {rows.X, rows.terms};
  CHECK(largestGap(hurdle.predict(rows).ziEta, apart.eta) < 1e-4);
  CHECK(largestGap(hurdle.predict(rows).ziEtaSE, apart.etaSE) < 1e-4);
  CHECK(std::abs(hurdle.refit(data.y).estimates().logLik - whole.logLik) < 1e-7);
  CHECK(hurdle.profile(5, 1, 0.5).reported(0, 5) == doctest::Approx(whole.zi.beta[1]).epsilon(1e-6));
}

TEST_CASE("REML with a model of the residual SD is that of a dense calculation") {
  const Simulated data(50, {{6, 2}, {4, 1}});
  FitOptions options;
  options.disp = Submodel{data.X};
  const Fit fit = lmer(data.y, data.X, data.terms, true, options);
  merPredictor plain(data.X, data.terms);
  plain.setTheta(fit.theta);
  const Matrix U = data.Z() * plain.Lambda();
  const Eigen::LLT<Matrix> V(U * U.transpose() +
                             Matrix((2 * data.X * fit.disp.beta).array().exp().matrix().asDiagonal()));
  const Matrix information = data.X.transpose() * V.solve(data.X);
  const Vector residuals = data.y - data.X * fit.beta;
  const double criterion = 2 * V.matrixLLT().diagonal().array().log().sum() +
                           std::log(information.determinant()) + residuals.dot(V.solve(residuals)) +
                           48 * std::log(8 * std::atan(1.0));
  CHECK(fit.optimum.converged);
  CHECK(-2 * fit.logLik == doctest::Approx(criterion).epsilon(1e-10));
  CHECK(largestGap(fit.vcov, information.inverse()) < 1e-10);

  merPredictor pp(data.X.replicate(1, 2), {2, 2}, data.terms);
  lmerResp resp(data.y, true, having({Component::cond, Component::disp}));
  checkGradient(lmerCriterion(pp, resp));
}

TEST_CASE("priors add their penalty, with its gradient") {
  const Simulated data(60, {{8, 2}});
  merPredictor pp(data.X, data.terms);
  glmResp resp(data.y, makeFamily("poisson"), makeLink("log"));
  CriterionOptions options;
  options.priors = {Eigen::Vector2d(0, 4), true};
  Criterion plain = glmerCriterion(pp, resp), penalized = glmerCriterion(pp, resp, options);
  const Vector par = plain.start();
  const double penalty = 4 * par[4] * par[4] - 3 * std::log(par[0] * par[2]);
  CHECK(penalized(par) - plain(par) == doctest::Approx(penalty).epsilon(1e-9));
  CHECK(penalized.penalty() == doctest::Approx(penalty).epsilon(1e-12));
  checkGradient(std::move(penalized));
  lmerResp linear(data.y, false);
  checkGradient(lmerCriterion(pp, linear, options.priors));
  checkGradient(lmerCriterion(pp, linear, {{}, true}));
}

TEST_CASE("components that a model cannot have are refused") {
  const WithZeros data({{9, 1}});
  const auto log = makeLink("log");
  const ResponseOptions zeros = having({Component::cond, Component::zi});
  CHECK_THROWS_AS(glmResp(data.y, makeFamily("gaussian"), log, zeros), InputError);
  CHECK_THROWS_AS(glmResp(data.y, makeFamily("poisson"), log, having({Component::cond, Component::disp})),
                  InputError);
  CHECK_THROWS_AS(glmResp(data.y, makeFamily("nbinom1"), log, having({Component::zi, Component::cond})),
                  InputError);
  CHECK_THROWS_AS(glmResp(data.y, makeFamily("truncated_poisson"), log), InputError);
  CHECK_THROWS_AS(merPredictor(data.X, {1, 2}, data.terms), InputError);
  merPredictor pp(data.X, data.terms);
  glmResp inflated(data.y, makeFamily("poisson"), log, zeros), counts(data.y, makeFamily("nbinom1"), log);
  CHECK_THROWS_AS(glmerCriterion(pp, inflated, {1, Curvature::observed}), InputError);
  CHECK_THROWS_AS(glmerCriterion(pp, counts, {1, Curvature::expected}), InputError);
}

}  // namespace
}  // namespace merkit::testing
