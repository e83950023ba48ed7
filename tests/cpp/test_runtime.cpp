// Threads and interruption.
#include <doctest/doctest.h>

#include <thread>

#include "simulated.hpp"

namespace merkit::testing {
namespace {

Vector gradientOn(merPredictor pp, const Vector& y, int threads) {
  pp.setThreads(threads);
  glmResp resp(y, makeFamily("poisson"), makeLink("log"));
  Criterion criterion = glmerCriterion(pp, resp);
  Vector gradient;
  criterion(criterion.start(), gradient);
  return gradient;
}

TEST_CASE("neither the number of threads nor a concurrent fit changes a single bit") {
  for (const Simulated& data :
       {Simulated(9000, {{900, 1}, {90, 1}}, true), Simulated(9000, {{300, 1}, {200, 1}})}) {
    const merPredictor pp(data.X, data.terms);
    const Vector serial = gradientOn(pp, data.y, 1);
    Vector beside;
    std::thread other([&] { beside = gradientOn(pp, data.y, 2); });
    const Vector threaded = gradientOn(pp, data.y, 5);
    other.join();
    CHECK(largestGap(threaded, serial) == 0);
    CHECK(largestGap(beside, serial) == 0);
  }
}

TEST_CASE("an interruption reaches the caller and leaves the objects usable") {
  struct Stop : std::exception {};
  const Simulated data(6000, {{600, 1}});
  merPredictor pp(data.X, data.terms, 2);
  glmResp resp(data.y, makeFamily("poisson"), makeLink("log"));
  Criterion criterion = glmerCriterion(pp, resp);
  const Vector par = criterion.start();
  const double before = criterion(par);
  const auto evaluateUntilStopped = [&] {
    const InterruptScope scope([] { throw Stop{}; });
    for (int round = 0; round < 1000000; ++round) criterion((1 + round % 2) * par);
  };
  CHECK_THROWS_AS(evaluateUntilStopped(), Stop);
  CHECK(criterion(par) == doctest::Approx(before).epsilon(1e-12));
}

}  // namespace
}  // namespace merkit::testing
