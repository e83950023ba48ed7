#include "jets/functions.hpp"

#include "kernels/kernels.hpp"

namespace merkit {
namespace detail {
namespace {

Jet applied(Kernels::Taylor Kernels::* function, const Jet& x) {
  Eigen::ArrayXXd taylor(x.size(), 4);
  (kernels().*function)(x.size(), x.series().columns.data(), taylor.data());
  return compose(x, {taylor.data(), x.size()});
}

}  // namespace

Jet stirlingError(const Jet& r) { return applied(&Kernels::stirlingError, r); }

std::array<double, 4> logGammaDerivatives(double x) {
  double taylor[4];
  kernels().logGamma(1, &x, taylor);
  return {taylor[0], taylor[1], 2 * taylor[2], 6 * taylor[3]};
}

}  // namespace detail

Jet operator/(double a, const Jet& b) { return a * detail::applied(&detail::Kernels::reciprocal, b); }
Jet exp(const Jet& x) { return detail::applied(&detail::Kernels::exp, x); }
Jet log(const Jet& x) { return detail::applied(&detail::Kernels::log, x); }
Jet logGamma(const Jet& x) { return detail::applied(&detail::Kernels::logGamma, x); }
Jet softplus(const Jet& x) { return detail::applied(&detail::Kernels::softplus, x); }
Jet log1mExp(const Jet& x) { return detail::applied(&detail::Kernels::log1mExp, x); }
Jet log1pRatio(const Jet& x) { return detail::applied(&detail::Kernels::log1pRatio, x); }

Jet logRising(const Jet& a, const Jet& y) {
  const Jet spread = a * y;
  return y * (log1pRatio(spread) * (1 + spread - a / 2) - 1) + detail::stirlingError(a / (1 + spread)) -
         detail::stirlingError(a);
}

}  // namespace merkit
