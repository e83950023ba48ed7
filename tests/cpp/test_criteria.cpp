// PIRLS and the criteria, driven step by step.
#include <doctest/doctest.h>

#include <Eigen/Cholesky>

#include "criteria/restarts.hpp"
#include "simulated.hpp"

namespace merkit::testing {
namespace {

const std::vector<std::vector<TermShape>> kCrossedShapes = {
    {{12, 1}}, {{12, 3, "ar1"}}, {{12, 2}, {5, 2, "cs"}, {4, 1}}, {{70, 1}, {50, 1}}};

TEST_CASE("hand-driven PIRLS finds the mode of a dense calculation, and the Laplace value") {
  for (const auto& shapes : kCrossedShapes) {
    const Simulated data(100, shapes);
    merPredictor pp(data.X, data.terms);
    glmResp resp(data.y, makeFamily("poisson"), makeLink("log"));
    pp.setTheta(0.3 * pp.theta());
    pp.setBeta(Eigen::Vector2d(1, 0));
    for (int iteration = 0; iteration < 25; ++iteration) {
      resp.updateMu(pp.linPred());
      pp.updateDecomp(resp.workingWeights());
      pp.solve(resp.score());
      pp.installPars(iteration < 6 ? 0.3 : 1);
    }
    const Matrix U = data.Z() * pp.Lambda(), identity = Matrix::Identity(pp.q(), pp.q());
    const Vector mu = (data.X * pp.beta() + U * pp.u()).array().exp();
    CHECK(largestGap(U.transpose() * (data.y - mu), pp.u()) < 1e-9);
    CHECK((data.X.transpose() * (data.y - mu)).norm() < 1e-9);
    const Eigen::LLT<Matrix> H(U.transpose() * mu.asDiagonal() * U + identity);
    const Matrix inverse = H.solve(identity);
    CHECK(pp.ldL2() == doctest::Approx(2 * H.matrixLLT().diagonal().array().log().sum()).epsilon(1e-11));
    CHECK(largestGap(pp.solveH(identity), inverse) < 1e-10);
    CHECK(largestGap(pp.leverages(), (U * inverse).cwiseProduct(U).rowwise().sum()) < 1e-10);

    const double byHand = resp.Laplace(pp.ldL2(), pp.sqrL());
    const Vector beta = pp.beta();
    pp.setBeta(Eigen::Vector2d(0, 1));
    CHECK(pirls(pp, resp, {false, 1e-10}).converged);
    CHECK(largestGap(pp.beta(), beta) < 1e-8);
    Criterion laplace = glmerCriterion(pp, resp);
    CHECK(laplace(laplace.current()) == doctest::Approx(byHand).epsilon(1e-10));
    CHECK_THROWS_AS(pp.ldL2(), InputError);
  }
}

TEST_CASE("gradients match differences, for level codes and for a general Z alike") {
  for (const auto& shapes : kCrossedShapes) {
    const Simulated data(100, shapes);
    std::vector<SparseTerm> general;
    for (const RandomTerm& term : data.terms) general.push_back({term.levels, term.covariance});
    merPredictor coded(data.X, data.terms), sparse(data.X, data.Z(), general);
    glmResp counts(data.y, makeNegativeBinomial(), makeLink("log"));
    lmerResp linear(data.y);
    const Vector theta = coded.theta();
    CHECK(lmerCriterion(coded, linear)(theta) ==
          doctest::Approx(lmerCriterion(sparse, linear)(theta)).epsilon(1e-11));
    for (merPredictor* pp : {&coded, &sparse}) {
      checkGradient(glmerCriterion(*pp, counts, {pp == &coded ? 0 : 1}));
      checkGradient(lmerCriterion(*pp, linear));
    }
  }
}

TEST_CASE("conditional variances under a hand-made Lambda are those of a dense inverse") {
  // A chain in which each effect loads on the one before it. Every third has no rows.
  constexpr int kEffects = 90, kRows = 180;
  std::vector<Eigen::Triplet<double>> entries;
  for (int i = 0; i < kRows; ++i) entries.emplace_back(i, i % 30 * 3 + i / 30 % 2, 1);
  SparseMatrix Z(kRows, kEffects);
  Z.setFromTriplets(entries.begin(), entries.end());
  LambdaPattern pattern{IndexVector(2 * kEffects - 1), IndexVector(2 * kEffects - 1),
                        IndexVector(2 * kEffects - 1), Vector::Zero(2)};
  for (int i = 0; i < 2 * kEffects - 1; ++i) {
    pattern.rows[i] = (i + 1) / 2;
    pattern.columns[i] = i / 2;
    pattern.parameters[i] = i % 2;
  }
  // With a further loading, an effect with no rows joins two that are correlated only through others.
  for (IndexVector* list : {&pattern.rows, &pattern.columns, &pattern.parameters})
    list->conservativeResize(2 * kEffects + 1);
  pattern.rows.tail(2) << 5, 5;
  pattern.columns.tail(2) << 1, 2;
  pattern.parameters.tail(2) << 1, 1;

  merPredictor pp(Matrix::Ones(kRows, 1), Z, pattern);
  pp.setTheta(Eigen::Vector2d(1, 0.8));
  pp.updateDecomp(Vector::Ones(kRows));
  const Matrix lambda = pp.Lambda(), U = Z * lambda;
  const Matrix H = U.transpose() * U + Matrix::Identity(kEffects, kEffects);
  const Matrix expected = lambda * H.llt().solve(lambda.transpose());
  const Matrix found = pp.condVar();
  CHECK(largestGap(found.diagonal(), expected.diagonal()) < 1e-12);
  CHECK(largestGap(found, (found.array() != 0).select(expected, 0)) < 1e-12);
}

TEST_CASE("the Jacobian of a wide diagonal term has one entry for each parameter") {
  constexpr int kWidth = 40;
  const merPredictor pp(
      Matrix::Ones(kWidth, 1),
      {{IndexVector::Zero(kWidth), Matrix::Identity(kWidth, kWidth), makeCovariance("diag", kWidth), 1}});
  CHECK(pp.state().layout->covariance.lambdaJacobian(pp.state().covariance).nonZeros() == kWidth);
}

TEST_CASE("gradients match differences where means have passed the edge of the domain") {
  Simulated data(96, {{12, 1}}, true);
  data.y.head(16).setZero();
  merPredictor pp(data.X.leftCols(1), data.terms);
  glmResp counts(data.y, makeNegativeBinomial(), makeLink("identity"));
  glmResp successes((data.y.array() < 3).cast<double>(), makeFamily("binomial"), makeLink("log"));
  for (const Curvature curvature : {Curvature::expected, Curvature::observed}) {
    for (const int nAGQ : {1, 5}) {
      checkGradient(glmerCriterion(pp, counts, {nAGQ, curvature}), Eigen::Vector3d(2, 2.5, 0.1));
      CHECK(counts.mu()[0] < 0.25);
      checkGradient(glmerCriterion(pp, successes, {nAGQ, curvature}), Eigen::Vector2d(0.4, -0.5));
      CHECK(successes.mu()[0] > 0.9);
    }
  }
}

TEST_CASE("quadrature's gradients match differences") {
  for (const auto& shapes : std::vector<std::vector<TermShape>>{{{12, 1}}, {{12, 2}}, {{12, 1}, {4, 1}}}) {
    const Simulated data(60, shapes, true);
    merPredictor pp(data.X, data.terms);
    glmResp resp(data.y, makeNegativeBinomial(), makeLink("log"));
    checkGradient(glmerCriterion(pp, resp, {3}));
  }
}

TEST_CASE("only a term about which the data say little is started again") {
  const auto costOfRestarts = [](int levels, bool isFlat) {
    Simulated data(3000, {{levels, 1}}, true);
    if (isFlat) data.y = data.y.head(3000 / levels).replicate(levels, 1).eval();  // a variance of zero
    merPredictor pp(data.X.leftCols(1), data.terms);
    lmerResp resp(data.y);
    const auto deviance = detail::makeLmerDeviance(pp.state(), resp.state(), true);
    detail::Search search(*deviance, deviance->start(0), 0, 1000);
    search.finish();
    int evaluations = 0;
    detail::findBetterPeak(*deviance, search, evaluations);
    return evaluations;
  };
  CHECK(costOfRestarts(100, false) == 0);
  CHECK(costOfRestarts(100, true) == 0);
  CHECK(costOfRestarts(4, true) > 0);
}

TEST_CASE("each point of a profile is a minimum over the other parameters") {
  const Simulated data(100, {{12, 1}});
  merPredictor pp(data.X, data.terms);
  glmResp resp(data.y, makeFamily("poisson"), makeLink("log"));
  Criterion criterion = glmerCriterion(pp, resp);
  const Optimum optimum = criterion.optimize();
  const Profile profile = criterion.profile(optimum.par, 2, 2, 0.5);
  CHECK(profile.value.maxCoeff() > optimum.value + 4);
  for (Index i = 0; i < profile.value.size(); ++i) {
    Vector gradient;
    CHECK(criterion(profile.reported.row(i).transpose(), gradient) == doctest::Approx(profile.value[i]));
    CHECK(gradient.head(2).norm() < 0.1);
  }
}

}  // namespace
}  // namespace merkit::testing
