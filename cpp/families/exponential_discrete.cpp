// The binomial, Poisson and negative binomial families.
#include <cmath>

#include "families/catalog.hpp"
#include "families/exponential_rows.hpp"
#include "kernels/kernels.hpp"
#include "linalg/vector_ops.hpp"
#include "model/builtin_family.hpp"
#include "model/links.hpp"
#include "model/special_functions.hpp"

namespace merkit {
namespace detail {
namespace {

class Binomial final : public BuiltinFamily {
 public:
  std::string name() const override { return "binomial"; }
  Array variance(const ArrayView& mu, double) const override { return mu * (1 - mu); }
  bool isCanonical(const glmLink& link) const override { return &link == &logitLink(); }
  Jet density(const DensityRows& at) const override { return binomialDensity(at); }
  FamilyTraits traits() const override { return {FamilyTraits::Weights::trials}; }

  std::vector<Edge> edges(const glmLink& link) const override {
    if (&link == &logLink()) return {{1, 0, -1}};
    if (&link == &identityLink()) return {{0, 0, 1}, {1, 1, -1}};
    return {};
  }

  Array startMean(const ArrayView& y, const ArrayView& weights) const override {
    return (weights * y + 0.5) / (weights + 1);
  }

  void checkResponse(const ArrayView& y) const override {
    requireAll(
        *this, y, [](double value) { return value >= 0 && value <= 1; }, "a proportion between 0 and 1");
  }

  Array prepare(const ArrayView& y) const override {
    return y.unaryExpr(
        [](double p) { return p * (1 - p) > 0 ? p * std::log(p) + (1 - p) * std::log1p(-p) : 0; });
  }

  double evaluate(const glmLink& link, const Rows& rows, const double* eta, double,
                  const RowTerms& out) const override {
    if (isCanonical(link)) return kernels().binomialLogit(rows, eta, out);
    if (&link == &probitLink()) return kernels().binomialProbit(rows, eta, out);
    if (&link == &cloglogLink()) return kernels().binomialCloglog(rows, eta, out);
    const Derivatives a = link.logMean(rows.view(eta), rows.view(rows.covariate));
    const Derivatives b = link.logComplement(rows.view(eta), rows.view(rows.covariate));
    for (Index i = 0; i < rows.size; ++i) storeBinomialRow(rows, i, {slopesAt(a, i), slopesAt(b, i)}, out);
    return sum(rows.size, out.logDensity);
  }

  Saturated saturated(const Rows& rows, double) const override {
    if (rows.binary) return {};
    Memo<double> memo;
    const auto remainder = [&](double count) { return memo.at(count, factorialRemainder); };
    double total = 0;
    for (Index i = 0; i < rows.size; ++i) {
      if (rows.prepared[i] == 0) continue;
      const double trials = rows.trials != nullptr ? rows.trials[i] : rows.weights[i];
      const double successes = trials * rows.y[i];
      total += rows.weights[i] / trials *
               (remainder(trials) - remainder(successes) - remainder(trials - successes));
    }
    return {total, 0};
  }
};

class CountFamily : public BuiltinFamily {
 public:
  Array prepare(const ArrayView& y) const override { return logOrZero(y); }
  Array startMean(const ArrayView& y, const ArrayView&) const override { return y + 0.1; }

  std::vector<Edge> edges(const glmLink& link) const override {
    if (&link == &identityLink()) return {{0, 0, 1}};
    return {};
  }

  void checkResponse(const ArrayView& y) const override {
    requireAll(*this, y, [](double value) { return value >= 0; }, "a count of 0 or more");
  }

  Saturated saturated(const Rows& rows, double) const override {
    Memo<double> memo;
    double total = 0;
    for (Index i = 0; i < rows.size; ++i) total -= rows.weights[i] * memo.at(rows.y[i], factorialRemainder);
    return {total, 0};
  }

 protected:
  /// Under the square-root link a count of zero may take eta through zero, where its likelihood is smooth. A
  /// positive count may not, since beyond zero lies a second, mirrored mode.
  static Derivatives logMean(const glmLink& link, const Rows& rows, const double* eta) {
    Derivatives a = link.logMean(rows.view(eta), rows.view(rows.covariate));
    if (&link == &sqrtLink()) a.value = (rows.view(rows.y) > 0 && rows.view(eta) < 0).select(kNaN, a.value);
    return a;
  }
};

class Poisson final : public CountFamily {
 public:
  std::string name() const override { return "poisson"; }
  Array variance(const ArrayView& mu, double) const override { return mu; }
  bool isCanonical(const glmLink& link) const override { return &link == &logLink(); }
  Jet density(const DensityRows& at) const override { return poissonDensity(at); }

  double evaluate(const glmLink& link, const Rows& rows, const double* eta, double,
                  const RowTerms& out) const override {
    if (isCanonical(link)) return kernels().poissonLog(rows, eta, out);
    const Derivatives a = logMean(link, rows, eta);
    for (Index i = 0; i < rows.size; ++i) {
      const double y = rows.y[i], mu = std::exp(a.value[i]);
      storeRow({y * (a.value[i] - rows.prepared[i]) + (y - mu), y - mu, -mu, -mu, mu, mu}, slopesAt(a, i), i,
               rows.weights[i], out);
    }
    return sum(rows.size, out.logDensity);
  }
};

/// Written in alpha = 1 / theta, so that the Poisson limit is the ordinary point alpha = 0.
class NegativeBinomial final : public CountFamily {
 public:
  explicit NegativeBinomial(std::optional<double> alpha) : alpha_(alpha) {}

  std::string name() const override { return "negative_binomial"; }
  Curvature preferredCurvature() const override { return Curvature::observed; }
  DispersionKind dispersionKind() const override {
    return alpha_ ? DispersionKind::none : DispersionKind::overdispersion;
  }
  Array variance(const ArrayView& mu, double dispersion) const override {
    return mu * (1 + alpha_.value_or(dispersion) * mu);
  }
  Jet density(const DensityRows& at) const override {
    return nbinom2Density(at, alpha_ ? constantLike(at.y, *alpha_) : at.dispersion);
  }
  FamilyTraits traits() const override {
    return {FamilyTraits::Weights::frequency, FamilyTraits::Zeros::possible, alpha_ ? 0.0 : -1.0};
  }

  double evaluate(const glmLink& link, const Rows& rows, const double* eta, double dispersion,
                  const RowTerms& out) const override {
    const double alpha = alpha_.value_or(dispersion);
    if (&link == &logLink() && rows.size > 0 && alpha * rows.view(rows.y).maxCoeff() < kManyTimesTheta)
      return kernels().negativeBinomialLog(rows, eta, alpha, out);
    const Derivatives a = logMean(link, rows, eta);
    for (Index i = 0; i < rows.size; ++i) storeNegativeBinomialRow<true>(rows, i, slopesAt(a, i), alpha, out);
    return sum(rows.size, out.logDensity);
  }

  Saturated saturated(const Rows& rows, double dispersion) const override {
    const double alpha = alpha_.value_or(dispersion);
    const StirlingError atTheta(1 / alpha);
    const auto unit = [&](double y) -> Saturated {
      const StirlingError atSum(y + 1 / alpha);
      const double shrink = 1 / (1 + alpha * y);
      return {-0.5 * std::log1p(alpha * y) + atSum.value - atTheta.value - factorialRemainder(y),
              -0.5 * y * shrink - atSum.scaledSlope * shrink * shrink + atTheta.scaledSlope};
    };
    Memo<Saturated> memo;
    Saturated total;
    for (Index i = 0; i < rows.size; ++i) {
      const Saturated& row = memo.at(rows.y[i], unit);
      total.value += rows.weights[i] * row.value;
      total.rate += rows.weights[i] * row.rate;
    }
    return total;
  }

 private:
  std::optional<double> alpha_;
};

}  // namespace

FamilyPointer makeBinomial() { return std::make_shared<Binomial>(); }
FamilyPointer makePoisson() { return std::make_shared<Poisson>(); }

}  // namespace detail

std::shared_ptr<const glmFamily> makeNegativeBinomial(std::optional<double> theta) {
  if (!theta) return std::make_shared<detail::NegativeBinomial>(std::nullopt);
  detail::require(*theta > 0, "the negative binomial's theta must be positive, not ", *theta);
  return std::make_shared<detail::NegativeBinomial>(1 / *theta);
}

}  // namespace merkit
