// What a family's kernel reads and writes for a range of rows.
#pragma once

#include "merkit/family.hpp"

namespace merkit::detail {

struct Rows {
  Index size = 0;
  const double* y = nullptr;
  const double* weights = nullptr;
  const double* prepared = nullptr;   ///< from glmFamily::prepare
  const double* trials = nullptr;     ///< null where the weights are the trials
  const double* covariate = nullptr;  ///< null where the link has none
  bool binary = false;                ///< every y is 0 or 1 and every weight is 1

  ArrayView view(const double* data) const {
    return Eigen::Map<const Array>(data, data != nullptr ? size : 0);
  }
};

/// Each array has a row's worth of room. With a canonical link, `expected` is left alone.
struct RowTerms {
  Curvature curvature = Curvature::expected;  ///< the W that `slope` and `weightRate` differentiate
  bool densityOnly =
      false;  ///< asks for logDensity, score and logDensityRate; otherwise for all but logDensity

  double* logDensity = nullptr;  ///< less the saturated model's
  double* score = nullptr;       ///< d log p / deta
  double* observed = nullptr;    ///< -d score / deta
  double* expected = nullptr;    ///< its expectation
  double* slope = nullptr;       ///< dW / deta
  // Derivatives in the dispersion, where that is a parameter.
  double* logDensityRate = nullptr;
  double* scoreRate = nullptr;
  double* weightRate = nullptr;

  static constexpr Index kArrays = 8;

  /// The same arrays from `row` on.
  RowTerms from(Index row) const {
    return {curvature,      densityOnly, logDensity + row,     score + row,     observed + row,
            expected + row, slope + row, logDensityRate + row, scoreRate + row, weightRate + row};
  }

  /// Lays the arrays out in `kArrays` columns.
  static RowTerms in(double* data, Index stride, Curvature curvature) {
    const auto column = [=](Index j) { return data + j * stride; };
    return {curvature, false,     column(0), column(1), column(2),
            column(3), column(4), column(5), column(6), column(7)};
  }
};

/// The sum of log p(y | mu = y), and its derivative in the dispersion.
struct Saturated {
  double value = 0;
  double rate = 0;
};

/// A row's log-density l and Fisher information I for unit weight and scale, with derivatives in some
/// function a of the mean.
struct UnitTerms {
  double l, l1, l2, l3, information, information1;
};

/// Applies the chain rule from a to eta for row i, scaled by `weight`.
inline void storeRow(const UnitTerms& t, const Derivatives& a, Index i, double weight, const RowTerms& out) {
  const double a1 = a.first[i], a2 = a.second[i], a3 = a.third[i];
  out.logDensity[i] = weight * t.l;
  out.score[i] = weight * t.l1 * a1;
  out.observed[i] = -weight * (t.l2 * a1 * a1 + t.l1 * a2);
  out.expected[i] = weight * t.information * a1 * a1;
  out.slope[i] = out.curvature == Curvature::expected
                     ? weight * a1 * (t.information1 * a1 * a1 + 2 * t.information * a2)
                     : -weight * (t.l3 * a1 * a1 * a1 + 3 * t.l2 * a1 * a2 + t.l1 * a3);
}

/// Fills the rates of a family whose log-density is proportional to 1 / phi.
inline void storeScaleRates(Index n, double phi, const RowTerms& out) {
  const double* weight = out.curvature == Curvature::expected ? out.expected : out.observed;
  const double rate = -1 / phi;
  for (Index i = 0; i < n; ++i) {
    out.logDensityRate[i] = rate * out.logDensity[i];
    out.scoreRate[i] = rate * out.score[i];
    out.weightRate[i] = rate * weight[i];
  }
}

}  // namespace merkit::detail
