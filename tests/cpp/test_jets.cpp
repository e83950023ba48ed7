// Jets against the standard library's functions and against differences.
#include <doctest/doctest.h>

#include <cmath>
#include <functional>

#include "jets/functions.hpp"
#include "jets/jet_space.hpp"

namespace merkit::testing {
namespace {

using detail::Depth;
using detail::JetSpace;

double derivativeOf(const JetSpace& space, const Jet& f, std::initializer_list<int> variables) {
  double value = 0;
  space.derivative(f, variables, 1, &value);
  return value;
}

bool isClose(double got, double want, double share) { return std::abs(got - want) <= share * std::abs(want); }

/// The value against `exact`, and each derivative against differences of the one before.
void checkFunction(const std::function<Jet(const Jet&)>& function,
                   const std::function<long double(long double)>& exact,
                   std::initializer_list<double> points) {
  const JetSpace space(1, 1, Depth::all);
  const auto orders = [&](double x) {
    const Jet f = function(space.variable(0, Array::Constant(1, x)));
    return Eigen::Array4d(f.value()[0], derivativeOf(space, f, {0}), derivativeOf(space, f, {0, 0}),
                          derivativeOf(space, f, {0, 0, 0}));
  };
  for (const double x : points) {
    CAPTURE(x);
    const double step = 1e-4 * std::abs(x);
    const Eigen::Array4d here = orders(x), slopes = (orders(x + step) - orders(x - step)) / (2 * step);
    CHECK(isClose(here[0], static_cast<double>(exact(x)), 2e-12));
    for (int order = 1; order <= 3; ++order) CHECK(isClose(here[order], slopes[order - 1], 1e-5));
  }
}

TEST_CASE("each function of a Jet is accurate on both sides of its changes of formula") {
  checkFunction([](const Jet& x) { return exp(x); }, [](auto x) { return std::exp(x); }, {-30, 0.1, 20});
  checkFunction([](const Jet& x) { return log(x); }, [](auto x) { return std::log(x); }, {1e-20, 0.9, 1e20});
  checkFunction([](const Jet& x) { return 3 / x; }, [](auto x) { return 3 / x; }, {-2, 1e-9});
  checkFunction(logGamma, [](auto x) { return std::lgamma(x); }, {1e-8, 0.3, 3.5, 9.99, 10.01, 1e8});
  checkFunction(softplus, [](auto x) { return std::log1p(std::exp(x)); }, {-40, -0.5, 0.5, 8});
  checkFunction(log1mExp, [](auto x) { return x > -1 ? std::log(-std::expm1(x)) : std::log1p(-std::exp(x)); },
                {-1e-12, -0.299, -0.301, -3, -40});
  checkFunction(log1pRatio, [](auto x) { return std::log1p(x) / x; }, {-0.5, 1e-4, 0.049, 0.051, 2, 1e9});
  const auto stirling = [](auto r) {
    return std::lgamma(1 / r) + (1 / r - 0.5) * std::log(r) + 1 / r - std::log(8 * std::atan(1.0L)) / 2;
  };
  checkFunction(detail::stirlingError, stirling, {0.3, 2, 1e6});
  // Here the reference cancels, and needs a long double wider than MSVC's or Apple's on ARM.
  if (sizeof(long double) > sizeof(double)) checkFunction(detail::stirlingError, stirling, {0.02, 0.099});
}

TEST_CASE("a Jet outside a function's domain is NaN") {
  const Jet negative(Array::Constant(1, -0.5));
  CHECK(std::isnan(log(negative).value()[0]));
  CHECK(std::isnan(logGamma(negative).value()[0]));
  CHECK(std::isnan(log1mExp(-negative).value()[0]));
  CHECK(where(Mask::Constant(1, true), negative, log(negative)).value()[0] == -0.5);
  CHECK_THROWS_AS(negative + Jet(Array::Zero(2)), InputError);
}

TEST_CASE("logRising is a finite sum for a whole count, down to 0") {
  const JetSpace space(1, 1, Depth::all);
  for (const double a : {0.0, 1e-9, 0.05, 3.0}) {
    double sum = 0, slope = 0;
    for (int k = 0; k < 7; ++k) {
      sum += std::log1p(k * a);
      slope += k / (1 + k * a);
    }
    const Jet f = logRising(space.variable(0, Array::Constant(1, a)), Jet(Array::Constant(1, 7)));
    CHECK(std::abs(f.value()[0] - sum) < 1e-13);
    CHECK(isClose(derivativeOf(space, f, {0}), slope, 1e-12));
  }
}

TEST_CASE("mixed derivatives follow the product and chain rules") {
  const JetSpace space(3, 3, Depth::all);
  const double a = 0.7, b = -0.4, c = 1.3, e = std::exp(a * b);
  const auto variable = [&](int index, double value) {
    return space.variable(index, Array::Constant(1, value));
  };
  const Jet f = exp(variable(0, a) * variable(1, b)) / variable(2, c);
  CHECK(isClose(derivativeOf(space, f, {0, 1}), (1 + a * b) * e / c, 1e-14));
  CHECK(isClose(derivativeOf(space, f, {2, 2}), 2 * e / (c * c * c), 1e-14));
  CHECK(isClose(derivativeOf(space, f, {0, 0, 1}), b * (2 + a * b) * e / c, 1e-14));
  CHECK(isClose(derivativeOf(space, f, {2, 1, 1}), -a * a * e / (c * c), 1e-14));
}

}  // namespace
}  // namespace merkit::testing
