// The elementary functions and the links' tails, against the standard library in extended precision.
#include <doctest/doctest.h>

#include <cmath>

#include "kernels/kernels.hpp"
#include "merkit/merkit.hpp"
#include "model/row_terms.hpp"

namespace merkit::testing {
namespace {

TEST_CASE("exp and log are accurate over their whole range, in every instruction set") {
  const Array x = Array::LinSpaced(20001, -700, 700);
  for (const detail::Kernels* kernels : detail::usableKernels()) {
    INFO(std::string(kernels->instructions));
    Array y(x.size());
    kernels->exponentiate(x.size(), x.data(), y.data());
    double worstExp = 0, worstLog = 0;
    for (Index i = 0; i < x.size(); ++i) {
      worstExp = std::max(worstExp, std::abs(y[i] / std::exp(x[i]) - 1));
      if (y[i] != 1)
        worstLog = std::max(worstLog, std::abs(kernels->sumOfLogs(1, &y[i]) / std::log(y[i]) - 1));
    }
    CHECK(worstExp < 5e-16);
    CHECK(worstLog < 5e-16);
  }
}

TEST_CASE("products and binomial kernels are right in every instruction set") {
  constexpr Index n = 37;  // whole vectors and a remainder
  const Array eta = Array::LinSpaced(n, -3, 2), y = (3 * eta).sin().max(0).ceil(), ones = Array::Ones(n),
              zeros = Array::Zero(n);
  const Matrix a = Matrix::Random(n, 7);
  const auto logLikelihood = [&](const Array& mu) { return (y * mu.log() + (1 - y) * (1 - mu).log()).sum(); };
  const Array normal = eta.unaryExpr([](double x) { return std::erfc(-x / std::sqrt(2.0)) / 2; });
  for (const detail::Kernels* kernels : detail::usableKernels()) {
    INFO(std::string(kernels->instructions));
    Vector across = Vector::Zero(7), down(n);
    kernels->addTransposeTimes(n, 7, a.data(), n, eta.data(), across.data());
    kernels->matrixTimes(n, 7, a.data(), n, across.data(), nullptr, down.data());
    CHECK(down.isApprox(a * (a.transpose() * eta.matrix()), 1e-14));

    const detail::RowLayout layout;
    Matrix storage(n, layout.arrays());
    const detail::RowTerms out = layout.in(storage, Curvature::expected, detail::Depth::all);
    const detail::Rows rows{n, y.data(), ones.data(), zeros.data()};
    const auto agrees = [&](detail::Kernels::Family family, const Array& mu) {
      return family(rows, eta.data(), out) == doctest::Approx(logLikelihood(mu)).epsilon(1e-13);
    };
    CHECK(agrees(kernels->binomialLogit, 1 / (1 + (-eta).exp())));
    CHECK(agrees(kernels->binomialProbit, normal));
    CHECK(agrees(kernels->binomialCloglog, 1 - (-eta.exp()).exp()));
  }
}

TEST_CASE("log-probabilities stay accurate far into the tails") {
  const auto logMean = [](const char* link, double eta) {
    return makeLink(link)->logMean(Array::Constant(1, eta), Array());
  };
  for (const double eta : {-6.01, -5.99, -20.0, -37.0}) {
    const long double probability = std::erfc(-eta / std::sqrt(2.0L)) / 2;
    const long double density = std::exp(-0.5L * eta * eta) / std::sqrt(2 * std::acos(-1.0L));
    CHECK(logMean("probit", eta).value[0] ==
          doctest::Approx(static_cast<double>(std::log(probability))).epsilon(1e-13));
    CHECK(logMean("probit", eta).first[0] ==
          doctest::Approx(static_cast<double>(density / probability)).epsilon(1e-12));
  }
  CHECK(logMean("probit", -1000).first[0] == doctest::Approx(1000.001).epsilon(1e-10));  // x + 1 / x
  CHECK(logMean("logit", -900).value[0] == -900);
  CHECK(logMean("cloglog", -900).value[0] == -900);
  CHECK(logMean("cauchit", -1e9).value[0] ==
        doctest::Approx(-std::log(std::acos(-1.0) * 1e9)).epsilon(1e-13));
}

TEST_CASE("each link inverts its inverse") {
  const Array mu = Array::LinSpaced(9, 1e-9, 1 - 1e-6);
  for (const char* name : {"logit", "probit", "cloglog", "log", "identity", "sqrt", "inverse", "1/mu^2"}) {
    const auto link = makeLink(name);
    CHECK((link->linkInv(link->linkFun(mu, Array()), Array()) / mu - 1).abs().maxCoeff() < 1e-12);
  }
}

TEST_CASE("the negative binomial reaches the Poisson smoothly") {
  const Array y = Array::LinSpaced(6, 0, 50), mu = Array::Constant(6, 20), ones = Array::Ones(6);
  const Array poisson = y * mu.log() - mu - y.unaryExpr([](double count) { return std::lgamma(count + 1); });
  for (const double alpha : {0.0, 1e-12, 1e-8}) {
    const Array expected = poisson + alpha * ((y - mu).square() - y) / 2;
    CHECK((makeNegativeBinomial()->logDensity(y, mu, ones, alpha) - expected).abs().maxCoeff() < 1e-11);
  }
}

TEST_CASE("Gauss-Hermite rules integrate polynomials") {
  for (const int k : {3, 10, 100}) {
    const GaussHermiteRule rule = GHrule(k);
    CHECK(rule.w.sum() == doctest::Approx(1).epsilon(1e-13));
    CHECK((rule.w.array() * rule.z.array().pow(4)).sum() == doctest::Approx(3).epsilon(1e-13));
  }
  CHECK_THROWS_AS(GHrule(101), InputError);
}

}  // namespace
}  // namespace merkit::testing
