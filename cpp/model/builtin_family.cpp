#include "model/builtin_family.hpp"

#include <cmath>

#include "model/links.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

Rows rowsOf(const ArrayView& y, const ArrayView& mu, const ArrayView& weights, const Array& prepared) {
  requireLength(mu.size(), y.size(), "mu");
  requireLength(weights.size(), y.size(), "weights");
  return {y.size(), y.data(), weights.data(), prepared.data()};
}

}  // namespace

Array BuiltinFamily::relativeLogDensity(const Rows& rows, const ArrayView& mu, double dispersion) const {
  const RowLayout layout;
  Matrix terms(rows.size, layout.arrays());
  evaluate(identityLink(), rows, mu.data(), dispersion, layout.in(terms, Curvature::expected, Depth::scores));
  return (mu == rows.view(rows.y)).select(0, terms.col(0).array());
}

Array BuiltinFamily::logDensity(const ArrayView& y, const ArrayView& mu, const ArrayView& weights,
                                double dispersion) const {
  checkResponse(y);
  require((weights >= 0).all() && dispersion >= 0, "weights and the dispersion cannot be negative");
  const Array prepared = prepare(y);
  Array values = relativeLogDensity(rowsOf(y, mu, weights, prepared), mu, dispersion);
  for (Index i = 0; i < y.size(); ++i) {
    values[i] += saturated({1, y.data() + i, weights.data() + i, prepared.data() + i}, dispersion).value;
  }
  return values;
}

Array BuiltinFamily::unitDeviance(const ArrayView& y, const ArrayView& mu, const ArrayView& weights,
                                  double dispersion) const {
  const Array prepared = prepare(y);
  const double at = dispersionKind() == DispersionKind::scale ? 1 : dispersion;
  const Array deviance = -2 * relativeLogDensity(rowsOf(y, mu, weights, prepared), mu, at);
  return (deviance < 0).select(0, deviance);
}

Array BuiltinFamily::logOrZero(const ArrayView& y) { return (y > 0).select(y, 1).log(); }

void requireAll(const glmFamily& family, const ArrayView& y, bool (*allowed)(double), const char* support) {
  for (Index i = 0; i < y.size(); ++i) {
    if (!allowed(y[i]))
      throw InputError(concat("a ", family.name(), " response must be ", support, ", not ", y[i]));
  }
}

}  // namespace merkit::detail
