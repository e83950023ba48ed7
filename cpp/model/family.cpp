// glmFamily's defaults: all that a user's family needs, from its variance function and log-density.
#include "merkit/family.hpp"

#include "merkit/density.hpp"
#include "model/differentiate.hpp"
#include "model/links.hpp"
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

Jet glmFamily::density(const DensityRows& at) const {
  const ArrayView y = at.y.value(), weights = at.weights.value();
  return at.byDifferences([&](const Array& mu, const Array& dispersion, const std::vector<Array>&) {
    if ((dispersion == dispersion[0]).all()) return checkedLogDensity(*this, y, mu, weights, dispersion[0]);
    return Array(Array::NullaryExpr(y.size(), [&](Index i) {
      return checkedLogDensity(*this, y.segment(i, 1), mu.segment(i, 1), weights.segment(i, 1),
                               dispersion[i])[0];
    }));
  });
}

FamilyTraits glmFamily::traits() const {
  FamilyTraits traits;
  if (dispersionKind() != DispersionKind::none) traits.dispersionPower = 1;
  if (dispersionKind() == DispersionKind::scale) {
    traits.dispersionPower = 2;
    if (isExponential()) traits.weights = FamilyTraits::Weights::own;
  }
  return traits;
}

FamilyValues glmFamily::start(const ArrayView& y, const ArrayView& weights, const glmLink&) const {
  const std::vector<FamilyParameter> own = parameters();
  FamilyValues values{
      1, Vector::NullaryExpr(static_cast<Index>(own.size()), [&](Index j) { return own[j].start; })};
  if (dispersionKind() == DispersionKind::overdispersion) values.dispersion = 0.3;
  if (dispersionKind() != DispersionKind::scale) return values;
  const double mean = (weights * y).sum() / weights.sum();
  const Array unit = variance(Array::Constant(1, mean), 1);
  detail::requireLength(unit.size(), 1, "the result of a user's variance function");
  const double count =
      traits().weights == FamilyTraits::Weights::own ? static_cast<double>(y.size()) : weights.sum();
  values.dispersion = (weights * (y - mean).square()).sum() / (count * unit[0]);
  return values;
}

Array glmFamily::logDensities(const ArrayView& y, const ArrayView& mu, const ArrayView& weights,
                              const ArrayView& dispersion, const VectorView& values) const {
  for (const ArrayView* column : {&mu, &weights, &dispersion})
    detail::requireLength(column->size(), y.size(), "an argument of the log-density");
  detail::requireLength(values.size(), static_cast<Index>(parameters().size()),
                        "the family's parameter vector");
  detail::require(!traits().hasThresholds, "the density of an ordinal response is not a function of a mean");
  if (y.size() == 0) return {};
  const bool multiplies = traits().weights == FamilyTraits::Weights::frequency;
  const Array ones = Array::Ones(y.size()), none;
  std::vector<Jet> own;
  for (const double value : values) own.emplace_back(value * ones);
  const Jet result = density({Jet(y), multiplies ? Jet(ones) : Jet(weights), Jet(mu), Jet(dispersion),
                              std::move(own), true, detail::identityLink(), none, 1});
  detail::requireLength(result.size(), y.size(), "the result of a user's log-density");
  return multiplies ? Array(weights * result.value()) : Array(result.value());
}

Array glmFamily::prepare(const ArrayView& y) const { return Array::Zero(y.size()); }

bool glmFamily::isCanonical(const glmLink&) const { return false; }

detail::Saturated glmFamily::saturated(const detail::Rows&, double) const { return {}; }

double glmFamily::evaluate(const glmLink& link, const detail::Rows& rows, const double* eta,
                           double dispersion, const detail::RowTerms& out) const {
  detail::require(dispersionKind() == DispersionKind::none || dispersionKind() == DispersionKind::scale,
                  "a user's exponential family can have a scale parameter or none");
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
    storeRow(terms, detail::slopesAt(mu, i), i, rows.weights[i] / phi, out);
  }
  Eigen::Map<Array> logDensities(out.logDensity, rows.size);
  logDensities = (v.value > 0).select(density(phi), detail::kNaN);
  if (dispersionKind() == DispersionKind::scale) {
    storeScaleRates(rows.size, phi, out);
    const double h = 1e-3 * phi;
    Eigen::Map<Array>(out.logDensityRate(), rows.size) =
        (8 * (density(phi + h) - density(phi - h)) - (density(phi + 2 * h) - density(phi - 2 * h))) /
        (12 * h);
  }
  return logDensities.sum();
}

}  // namespace merkit
