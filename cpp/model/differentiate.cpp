#include "model/differentiate.hpp"

#include <array>
#include <cmath>

#include "runtime/checks.hpp"

namespace merkit::detail {

Derivatives differentiate(const std::function<Array(const Array&)>& function, const Array& x) {
  Array step = 0.01 * x.abs().max(1);
  return differentiate(function, x, step);
}

Derivatives differentiate(const std::function<Array(const Array&)>& function, const Array& x, Array& step) {
  constexpr int kRefinements = 14;
  const Index n = x.size();
  const auto at = [&](const Array& point) {
    Array values = function(point);
    requireLength(values.size(), n, "the result of a user's link or family");
    return values;
  };
  Derivatives result{at(x), Array::Constant(n, kNaN), Array::Constant(n, kNaN), Array::Constant(n, kNaN)};
  Eigen::Array<bool, Eigen::Dynamic, 1> settled = !result.value.isFinite();
  for (int refinement = 0; refinement < kRefinements && !settled.all(); ++refinement) {
    if (refinement > 0) step = settled.select(step, step / 6);
    std::array<Array, 3> odd, even;
    for (int k = 0; k < 3; ++k) {
      const Array above = at(x + (k + 1) * step), below = at(x - (k + 1) * step);
      odd[k] = above - below;
      even[k] = above + below - 2 * result.value;
    }
    for (Index i = 0; i < n; ++i) {
      if (settled[i]) continue;
      const double h = step[i];
      const double change = (45 * odd[0][i] - 9 * odd[1][i] + odd[2][i]) / 60;
      const double bend = (270 * even[0][i] - 27 * even[1][i] + 2 * even[2][i]) / 180;
      result.first[i] = change / h;
      result.second[i] = bend / (h * h);
      result.third[i] = (8 * odd[1][i] - 13 * odd[0][i] - odd[2][i]) / (8 * h * h * h);
      // The gap to the five-point formula bounds the error, down to the rounding of the function itself.
      const double gap = std::abs(change - (8 * odd[0][i] - odd[1][i]) / 12);
      settled[i] = std::isfinite(gap) &&
                   gap <= 2e-8 * (std::abs(change) + std::abs(bend)) + 1e-14 * std::abs(result.value[i]);
    }
  }
  return result;
}

}  // namespace merkit::detail
