// The families with a scale parameter: Gaussian, Gamma and inverse Gaussian.
#include <cmath>

#include "families/catalog.hpp"
#include "families/exponential_rows.hpp"
#include "jets/functions.hpp"
#include "kernels/kernels.hpp"
#include "linalg/vector_ops.hpp"
#include "model/builtin_family.hpp"
#include "model/links.hpp"
#include "model/special_functions.hpp"

namespace merkit::detail {
namespace {

class ScaleFamily : public BuiltinFamily {
 public:
  DispersionKind dispersionKind() const override { return DispersionKind::scale; }
  Curvature preferredCurvature() const override { return Curvature::observed; }

 protected:
  template <typename AtRow>
  static double fill(const Rows& rows, const Derivatives& a, double phi, const RowTerms& out,
                     const AtRow& at) {
    const double precision = 1 / phi;
    for (Index i = 0; i < rows.size; ++i)
      storeRow(at(i), slopesAt(a, i), i, rows.weights[i] * precision, out);
    storeScaleRates(rows.size, phi, out);
    return sum(rows.size, out.logDensity);
  }

  /// The sum of -log(2 pi phi V(y) / w) / 2, where V(y) = y^power.
  static Saturated saddlepoint(const Rows& rows, double phi, double power) {
    const auto n = static_cast<double>(rows.size);
    const double logs = sumOfLogs(rows.size, rows.weights) - power * sum(rows.size, rows.prepared);
    return {0.5 * logs - n * (kLogRootTwoPi + 0.5 * std::log(phi)), -0.5 * n / phi};
  }
};

class Gaussian final : public ScaleFamily {
 public:
  std::string name() const override { return "gaussian"; }
  Array variance(const ArrayView& mu, double) const override { return Array::Ones(mu.size()); }
  Saturated saturated(const Rows& rows, double phi) const override { return saddlepoint(rows, phi, 0); }
  FamilyTraits traits() const override {
    return {FamilyTraits::Weights::own, FamilyTraits::Zeros::ordinary, 2};
  }

  Jet density(const DensityRows& at) const override {
    const Jet precision = at.weights / at.dispersion, residual = at.y - at.mean();
    const Jet kernel = -0.5 * precision * (residual * residual);
    return at.needsAllTerms ? kernel + 0.5 * log(precision) - kLogRootTwoPi : kernel;
  }

  double evaluate(const glmLink& link, const Rows& rows, const double* eta, double phi,
                  const RowTerms& out) const override {
    const Derivatives mu = link.mean(rows.view(eta), rows.view(rows.covariate));
    return fill(rows, mu, phi, out, [&](Index i) -> UnitTerms {
      const double residual = rows.y[i] - mu.value[i];
      return {-0.5 * residual * residual, residual, -1, 0, 1, 0};
    });
  }
};

class PositiveFamily : public ScaleFamily {
 public:
  Array prepare(const ArrayView& y) const override { return logOrZero(y); }
  void checkResponse(const ArrayView& y) const override {
    requireAll(*this, y, [](double value) { return value > 0; }, "positive");
  }
};

class Gamma final : public PositiveFamily {
 public:
  std::string name() const override { return "Gamma"; }
  Array variance(const ArrayView& mu, double) const override { return mu.square(); }
  FamilyTraits traits() const override {
    return {FamilyTraits::Weights::own, FamilyTraits::Zeros::impossible, -1};
  }

  Jet density(const DensityRows& at) const override {
    const Jet shape = at.weights / at.dispersion, logY = log(at.y), logRatio = logY - at.logMean();
    Jet kernel = shape * (logRatio - exp(logRatio) + 1);
    if (!at.needsAllTerms) return kernel;
    return kernel + (0.5 * log(shape) - stirlingError(1 / shape) - logY - kLogRootTwoPi);
  }

  double evaluate(const glmLink& link, const Rows& rows, const double* eta, double phi,
                  const RowTerms& out) const override {
    if (&link == &logLink()) return kernels().gammaLog(rows, eta, phi, out);
    const Derivatives a = link.logMean(rows.view(eta), rows.view(rows.covariate));
    return fill(rows, a, phi, out, [&](Index i) { return gammaTerms(rows.prepared[i] - a.value[i]); });
  }

  Saturated saturated(const Rows& rows, double phi) const override {
    Saturated total = saddlepoint(rows, phi, 2);
    const auto correction = [&](double weight) -> Saturated {
      const StirlingError error(weight / phi);
      return {-error.value, error.scaledSlope / weight};
    };
    Memo<Saturated> memo;
    for (Index i = 0; i < rows.size; ++i) {
      const Saturated& row = memo.at(rows.weights[i], correction);
      total.value += row.value;
      total.rate += row.rate;
    }
    return total;
  }
};

class InverseGaussian final : public PositiveFamily {
 public:
  std::string name() const override { return "inverse_gaussian"; }
  Array variance(const ArrayView& mu, double) const override { return mu.cube(); }
  Saturated saturated(const Rows& rows, double phi) const override { return saddlepoint(rows, phi, 3); }
  FamilyTraits traits() const override {
    return {FamilyTraits::Weights::own, FamilyTraits::Zeros::impossible, 1};
  }

  Jet density(const DensityRows& at) const override {
    const Jet precision = at.weights / (at.dispersion * at.y), excess = at.y * exp(-at.logMean()) - 1;
    const Jet kernel = -0.5 * precision * (excess * excess);
    return at.needsAllTerms ? kernel + (0.5 * log(precision) - log(at.y) - kLogRootTwoPi) : kernel;
  }

  double evaluate(const glmLink& link, const Rows& rows, const double* eta, double phi,
                  const RowTerms& out) const override {
    const Derivatives a = link.logMean(rows.view(eta), rows.view(rows.covariate));
    return fill(rows, a, phi, out, [&](Index i) -> UnitTerms {
      const double precision = std::exp(-a.value[i]), ratio = rows.y[i] * precision, excess = ratio - 1;
      return {-0.5 * excess * excess / rows.y[i], excess * precision, (1 - 2 * ratio) * precision,
              (4 * ratio - 1) * precision,        precision,          -precision};
    });
  }
};

}  // namespace

FamilyPointer makeGaussian() { return std::make_shared<Gaussian>(); }
FamilyPointer makeGamma() { return std::make_shared<Gamma>(); }
FamilyPointer makeInverseGaussian() { return std::make_shared<InverseGaussian>(); }

}  // namespace merkit::detail
