// glmFamily's defaults: all that a user's family needs, from its variance function and log-density.
#include "merkit/family.hpp"

#include "model/differentiate.hpp"
#include "model/row_terms.hpp"
#include "runtime/checks.hpp"

namespace merkit {
namespace {

Array checkedLogDensity(const glmFamily& family, const ArrayView& y, const ArrayView& mu,
                        const ArrayView& weights, double dispersion) {
  Array values = family.logDensity(y, mu, weights, dispersion);
  detail::requireLength(values.size(), y.size(), "the result of a user's log-density");
  return values;
}

}  // namespace

Array glmFamily::startMean(const ArrayView& y, const ArrayView& weights) const {
  return 0.9 * y + 0.1 * (y * weights).sum() / weights.sum();
}

Array glmFamily::unitDeviance(const ArrayView& y, const ArrayView& mu, const ArrayView& weights,
                              double dispersion) const {
  const Array inside = y + 1e-13 * (mu - y);  // mu = y itself may be on the edge of the domain
  const Array gain = checkedLogDensity(*this, y, inside, weights, dispersion) -
                     checkedLogDensity(*this, y, mu, weights, dispersion);
  return 2 * (dispersionKind() == DispersionKind::scale ? dispersion : 1) * gain.max(0);
}

void glmFamily::checkResponse(const ArrayView&) const {}

Array glmFamily::prepare(const ArrayView& y) const { return Array::Zero(y.size()); }

bool glmFamily::isCanonical(const glmLink&) const { return false; }

detail::Saturated glmFamily::saturated(const detail::Rows&, double) const { return {}; }

double glmFamily::evaluate(const glmLink& link, const detail::Rows& rows, const double* eta,
                           double dispersion, const detail::RowTerms& out) const {
  detail::require(dispersionKind() != DispersionKind::overdispersion,
                  "a user's family can have a scale parameter or none");
  const double phi = dispersionKind() == DispersionKind::scale ? dispersion : 1;
  const Derivatives mu = link.mean(rows.view(eta), rows.view(rows.covariate));
  const auto density = [&](double at) {
    return checkedLogDensity(*this, rows.view(rows.y), mu.value, rows.view(rows.weights), at);
  };
  const Derivatives v = detail::differentiate([&](const Array& x) { return variance(x, phi); }, mu.value);
  for (Index i = 0; i < rows.size; ++i) {
    const double precision = 1 / v.value[i], residual = (rows.y[i] - mu.value[i]) * precision;
    const double v1 = v.first[i] * precision, v2 = v.second[i] * precision;
    const detail::UnitTerms terms{0,
                                  residual,
                                  -precision - residual * v1,
                                  2 * v1 * precision - residual * (v2 - 2 * v1 * v1),
                                  precision,
                                  -v1 * precision};
    storeRow(terms, mu, i, rows.weights[i] / phi, out);
  }
  Eigen::Map<Array> logDensities(out.logDensity, rows.size);
  logDensities = (v.value > 0).select(density(phi), detail::kNaN);
  if (dispersionKind() == DispersionKind::scale) {
    storeScaleRates(rows.size, phi, out);
    const double h = 1e-3 * phi;
    Eigen::Map<Array>(out.logDensityRate, rows.size) =
        (8 * (density(phi + h) - density(phi - h)) - (density(phi + 2 * h) - density(phi - 2 * h))) /
        (12 * h);
  }
  return logDensities.sum();
}

}  // namespace merkit
