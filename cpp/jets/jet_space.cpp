#include "jets/jet_space.hpp"

#include <algorithm>
#include <numeric>

#include "linalg/vector_ops.hpp"

namespace merkit::detail {

JetSpace::JetSpace(int variables, unsigned random, Depth depth) : powers_(1, Powers{}) {
  const auto isKept = [&](const Powers& powers) {
    const int degree = std::accumulate(powers.begin(), powers.end(), 0);
    int inFixed = 0;
    for (int v = 0; v < variables; ++v) inFixed += ((random >> v) & 1U) != 0 ? 0 : powers[v];
    if (depth == Depth::scores) return degree <= 1;
    if (depth == Depth::step) return degree <= 2 && inFixed == 0;
    return degree <= 2 || (degree == 3 && inFixed <= 1);
  };
  for (int known = 0; known < size(); ++known) {
    for (int v = 0; v < variables; ++v) {
      Powers next = powers_[known];
      ++next[v];
      if (isKept(next) && find(next) == kDropped) powers_.push_back(next);
      if (known == 0) linear_.push_back(find(next));
    }
  }
  for (const Powers& a : powers_) {
    for (Powers b : powers_) {
      for (int v = 0; v < variables; ++v) b[v] += a[v];
      products_.push_back(isKept(b) ? find(b) : kDropped);
    }
  }
}

int JetSpace::find(const Powers& powers) const {
  const auto found = std::find(powers_.begin(), powers_.end(), powers);
  return found == powers_.end() ? kDropped : static_cast<int>(found - powers_.begin());
}

Jet JetSpace::variable(int index, const ArrayView& values) const {
  if (linear(index) == kDropped) return Jet(values);
  Series series{this, {0, static_cast<std::uint8_t>(linear(index))}, Eigen::ArrayXXd(values.size(), 2)};
  series.columns.col(0) = values;
  series.columns.col(1) = 1;
  return Jet(std::move(series));
}

void JetSpace::derivative(const Jet& f, std::initializer_list<int> variables, double scale,
                          double* out) const {
  int monomial = 0;
  for (const int v : variables) {
    monomial = product(monomial, linear(v));
    scale *= powers_[monomial][v];  // in the end, the factorials that a Taylor coefficient is divided by
  }
  const Series& series = f.series();
  for (Index j = 0; j < series.columns.cols(); ++j) {
    if (series.monomials[j] == monomial)
      return assignScaled(f.size(), scale, series.columns.col(j).data(), out);
  }
  std::fill_n(out, f.size(), 0.0);
}

Jet deviation(const Jet& x) {
  Series series = x.series();
  series.columns.col(0) = 0;
  return Jet(std::move(series));
}

Jet constantLike(const Jet& x, double value) {
  return Jet(Series{nullptr, {}, Eigen::ArrayXXd::Constant(x.size(), 1, value)});
}

}  // namespace merkit::detail
