#include "families/series.hpp"

#include "jets/jet_space.hpp"

namespace merkit::detail {

void SeriesRows::set(Index row, const SeriesMoments& series) {
  for (int j = 0; j < SeriesMoments::kCount; ++j) columns_(row, j) = series.means[j];
  columns_.row(row).tail(4) << series.atPeak.index, series.atPeak.rate, series.meanBend, series.logSum;
}

Jet SeriesRows::tilted(int power, const Jet& x, const Jet& y) const {
  constexpr int kOrder = 3;
  Jet outer = constantLike(x, 0);
  for (int a = kOrder; a >= 0; --a) {
    Jet inner = mean(power + a, kOrder - a);
    for (int b = kOrder - a - 1; b >= 0; --b) inner = mean(power + a, b) + inner * y / (b + 1);
    outer = inner + outer * x / (a + 1);
  }
  return outer;
}

// The bend's own third-order terms are left out. They are at least quadratic in y, which random effects must
// therefore not move.
Jet SeriesRows::logSum(const Jet& x, const Jet& y) const {
  const auto column = [this](int j) { return Jet(columns_.col(j)); };
  return column(kLogSum) + peak() * x + (column(kRate) + column(kBend) * y / 2) * y + log(tilted(0, x, y));
}

Jet SeriesRows::meanIndex(const Jet& x, const Jet& y) const {
  return peak() + tilted(1, x, y) / tilted(0, x, y);
}

}  // namespace merkit::detail
