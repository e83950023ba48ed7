// The iterative solver, many responses, a criterion summed over shards, and long arrays on threads.
#include <doctest/doctest.h>

#include <Eigen/Eigenvalues>
#include <deque>

#include "linalg/index_map.hpp"
#include "linalg/lanczos.hpp"
#include "linalg/vector_ops.hpp"
#include "model/link_formulas.hpp"
#include "runtime/parallel.hpp"
#include "simulated.hpp"

namespace merkit::testing {
namespace {

TEST_CASE("Lanczos quadrature gives the function of a matrix, and its derivative") {
  constexpr int kSize = 40;
  const Matrix root =
      Matrix::NullaryExpr(kSize, kSize, [](Index i, Index j) { return std::sin(i * j + i) / 6; });
  const Matrix m = root * root.transpose() + 0.3 * Matrix::Identity(kSize, kSize),
               change = root + root.transpose();
  const detail::Bundle z =
      detail::Bundle::NullaryExpr(kSize, 8, [](Index i, Index j) { return std::cos(i * (j + 1)); });
  const auto dense = [&](const Matrix& at) -> Matrix {
    const Eigen::SelfAdjointEigenSolver<Matrix> eigen(at);
    const Vector g = eigen.eigenvalues().array().log() - (eigen.eigenvalues().array() - 1);
    return eigen.eigenvectors() * g.asDiagonal() * eigen.eigenvectors().transpose() * z;
  };
  const detail::LanczosQuadrature found([&](const detail::Bundle& x) -> detail::Bundle { return m * x; }, z);
  CHECK(largestGap(found.values().matrix(), dense(m).cwiseProduct(z).colwise().sum()) < 1e-10);
  CHECK(largestGap(found.function(), dense(m)) < 1e-6);
  double slope = 0;
  found.forDerivativeTerms([&](const detail::ByVector& s, const detail::Bundle& u, const detail::Bundle& mu) {
    slope += (s * detail::dotEach(u, change * u)).sum();
    CHECK(largestGap(mu, m * u) < 1e-10);
  });
  const Matrix difference = dense(m + 1e-5 * change) - dense(m - 1e-5 * change);
  CHECK(slope == doctest::Approx(difference.cwiseProduct(z).sum() / 2e-5).epsilon(1e-6));
}

TEST_CASE("the iterative solver has exact solves and gradients, and a determinant within its error") {
  const Simulated data(900, {{70, 2}, {55, 2}, {4, 1}});
  merPredictor exact(data.X, data.terms), iterative(data.X, {2}, data.terms, 1, Solver::iterative);
  merPredictor threaded(data.X, {2}, data.terms, 3, Solver::iterative);
  for (merPredictor* pp : {&exact, &iterative, &threaded}) {
    pp->setTheta(0.5 * pp->theta());
    pp->updateDecomp(Vector::Ones(900));
  }
  CHECK(largestGap(iterative.unsc(), exact.unsc()) < 1e-10);
  CHECK(exact.ldL2Error() == 0);
  CHECK(iterative.ldL2Error() > 0);
  CHECK(std::abs(iterative.ldL2() - exact.ldL2()) < 4 * iterative.ldL2Error());
  CHECK(threaded.ldL2() == iterative.ldL2());
  const Array variances = exact.condVar().diagonal();
  CHECK((Array(iterative.condVar().diagonal()) / variances - 1).abs().maxCoeff() < 0.05);
  lmerResp linear(data.y);
  checkGradient(lmerCriterion(iterative, linear));
}

TEST_CASE("each of many responses is fitted as it is alone, and a bad one stops no other") {
  const Simulated data(60, {{10, 1}});
  const Vector reversed = data.y.reverse();
  glmResp counts(data.y, makeFamily("poisson"), makeLink("log"));
  lmerResp constant(Vector::Ones(60)), linear(reversed);
  const std::vector<ResponseFit> fits =
      fitMany(merPredictor(data.X, data.terms, 2), {&counts, &constant, &linear});
  const Fit first = glmer(data.y, data.X, data.terms, makeFamily("poisson"), makeLink("log"));
  CHECK(fits[0].beta == first.beta);
  CHECK(fits[0].vcov == first.vcov);
  CHECK(fits[1].error.find("exactly") != std::string::npos);
  CHECK(fits[2].vcov == lmer(reversed, data.X, data.terms).vcov);
  CHECK_THROWS_AS(fitMany(merPredictor(data.X, data.terms), {&counts, &counts}), InputError);
}

TEST_CASE("a criterion summed over shards has the optimum of the whole") {
  const Simulated data(240, {{24, 2}}, true);
  std::deque<merPredictor> predictors;
  std::deque<glmResp> responses;
  std::vector<Criterion> shards;
  for (Index first = 0; first < 240; first += 80) {
    const RandomTerm term{data.terms[0].groups.segment(first, 80), data.terms[0].values.middleRows(first, 80),
                          nullptr};
    predictors.emplace_back(data.X.middleRows(first, 80), std::vector{term});
    responses.emplace_back(data.y.segment(first, 80), makeFamily("poisson"), makeLink("log"));
    shards.push_back(glmerCriterion(predictors.back(), responses.back()));
  }
  const auto sum = [&](const Matrix& points, Matrix& gradients) {
    Vector values = Vector::Zero(points.cols()), own;
    gradients.setZero(points.rows(), points.cols());
    for (Index j = 0; j < points.cols(); ++j) {
      for (Criterion& shard : shards) {
        values[j] += shard(points.col(j), own);
        gradients.col(j) += own;
      }
    }
    return values;
  };
  const Optimum found = summedCriterion(shards[0], sum, 1.0 / 3).optimize();
  const Optimum whole = glmer(data.y, data.X, data.terms, makeFamily("poisson"), makeLink("log")).optimum;
  CHECK(found.converged);
  CHECK(largestGap(found.par, whole.par) < 1e-6);
  CHECK(largestGap(found.covariance, whole.covariance) < 1e-4 * whole.covariance.maxCoeff());
}

TEST_CASE("without the covariance, only a well determined fit ends before the Hessian") {
  Simulated data(1200, {{200, 1}});
  FitOptions brief;
  brief.optimizer.covariance = false;
  const Fit usual = lmer(data.y, data.X, data.terms), quick = lmer(data.y, data.X, data.terms, true, brief);
  CHECK(quick.optimum.converged);
  CHECK(quick.optimum.covariance.hasNaN());
  CHECK(largestGap(quick.theta, usual.theta) < 1e-6);
  data.terms.push_back(data.terms[0]);
  CHECK_FALSE(lmer(data.y, data.X, data.terms, true, brief).optimum.identified);
}

TEST_CASE("long arrays give the same sums on any number of threads") {
  const Index n = 3 * detail::kLongArray + 5;
  const Vector x = Vector::LinSpaced(n, 0, 40).array().sin();
  std::vector<int> codes(n);
  for (int i = 0; i < n; ++i) codes[i] = i / 20;
  const detail::IndexMap map(codes);
  const auto sums = [&](int threads) {
    const detail::ThreadScope scope(threads);
    Vector byCode = Vector::Zero(n / 20 + 1), back(n);
    map.scatterAdd(x.data(), nullptr, byCode.data());
    map.gather(byCode.data(), x.data(), nullptr, back.data());
    detail::addScaled(n, 2, x.data(), back.data());
    CHECK(back.sum() == doctest::Approx(byCode.squaredNorm() + 2 * x.sum()).epsilon(1e-12));
    return detail::dot(n, x.data(), x.data());
  };
  CHECK(sums(1) == sums(3));
  CHECK(sums(3) == doctest::Approx(x.squaredNorm()).epsilon(1e-12));
}

TEST_CASE("the branch-free tails of the probit and cloglog links match the C library's") {
  for (int step = -140; step <= 140; ++step) {
    const double eta = step / 4.0, tail = std::erfc(std::abs(eta) / std::sqrt(2.0)) / 2;
    const detail::Slopes probit = detail::probitLogs(eta).success,
                         cloglog = detail::cloglogLogs(eta / 6).success;
    CHECK(probit.value / (eta < 0 ? std::log(tail) : std::log1p(-tail)) == doctest::Approx(1).epsilon(1e-12));
    const double density = std::exp(-eta * eta / 2 - detail::kLogRootTwoPi), hazard = std::exp(eta / 6);
    CHECK(probit.first * (eta < 0 ? tail : 1 - tail) / density == doctest::Approx(1).epsilon(1e-12));
    const double logChance = hazard < 1 ? std::log(-std::expm1(-hazard)) : std::log1p(-std::exp(-hazard));
    CHECK(cloglog.value / logChance == doctest::Approx(1).epsilon(1e-12));
  }
}

}  // namespace
}  // namespace merkit::testing
