// A user's own link, family and covariance structure, each against the built-in one that it copies.
#include <doctest/doctest.h>

#include "simulated.hpp"

namespace merkit::testing {
namespace {

struct OwnLog : glmLink {
  std::string name() const override { return "own log"; }
  Array linkFun(const ArrayView& mu, const ArrayView&) const override { return mu.log(); }
  Array linkInv(const ArrayView& eta, const ArrayView&) const override { return eta.exp(); }
};

struct OwnPoisson : glmFamily {
  std::string name() const override { return "own Poisson"; }
  Array variance(const ArrayView& mu, double) const override { return mu; }
  Array logDensity(const ArrayView& y, const ArrayView& mu, const ArrayView& weights, double) const override {
    return weights *
           (y * mu.log() - mu - y.unaryExpr([](double count) { return std::log(std::tgamma(count + 1)); }));
  }
};

struct Inconsistent : OwnPoisson {
  Array variance(const ArrayView& mu, double) const override { return mu.square(); }
};

struct OwnDiagonal : CovarianceStructure {
  using CovarianceStructure::CovarianceStructure;
  std::string name() const override { return "own diagonal"; }
  std::vector<CovarianceParameter> parameters() const override {
    return {{CovarianceParameter::Kind::scale, 0, 0}, {CovarianceParameter::Kind::scale, 1, 1}};
  }
  Matrix factor(const VectorView& free) const override { return free.asDiagonal(); }
};

TEST_CASE("hand-made parts give the built-in fit") {
  Simulated data(150, {{15, 2, "diag"}});
  const Fit builtin = glmer(data.y, data.X, data.terms, makeFamily("poisson"), makeLink("log"));
  data.terms[0].covariance = std::make_shared<OwnDiagonal>(2);
  const Fit own =
      glmer(data.y, data.X, data.terms, std::make_shared<OwnPoisson>(), std::make_shared<OwnLog>());
  CHECK(own.optimum.converged);
  CHECK(std::abs(own.logLik - builtin.logLik) < 1e-8);
  CHECK(largestGap(own.theta, builtin.theta) < 1e-6);
  CHECK(largestGap(own.standardErrors, builtin.standardErrors) < 1e-5);
}

TEST_CASE("a family whose variance and density disagree is refused") {
  const Simulated data(30, {{5, 1}});
  CHECK_THROWS_AS(glmResp(data.y, std::make_shared<Inconsistent>(), makeLink("log")), InputError);
}

}  // namespace
}  // namespace merkit::testing
