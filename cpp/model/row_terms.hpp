// What a family's kernel reads and writes for a range of rows.
#pragma once

#include "jets/jet_space.hpp"
#include "kernels/vector_math.hpp"
#include "linalg/vector_ops.hpp"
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

/// A row's log-density l and its derivatives. Its arguments are the K linear predictors, and then slots for
/// the family's estimated parameters. Each member is the first of a run of arrays, `stride` apart.
struct RowTerms {
  Curvature curvature = Curvature::expected;  ///< the W that `slope` differentiates
  /// An exponential family's own kernel, which has one predictor, gives as much at Depth::step as at
  /// Depth::all. It may then leave out the rows' own logDensity, and `expected` for a canonical link.
  Depth depth = Depth::all;
  Index stride = 0;

  double* logDensity = nullptr;  ///< less the saturated model's, in an exponential family's kernel
  double* score = nullptr;       ///< dl, for each argument
  double* observed = nullptr;    ///< -d2 l, for each pair of arguments; W is its part among the predictors
  double* expected = nullptr;    ///< the expectation of W
  double* slope = nullptr;       ///< dW, with all of W's pairs for each argument in turn

  // Where there is one predictor, the derivatives in the dispersion of l, of minus the score, and of W.
  double* logDensityRate() const { return score + stride; }
  double* crossWeight() const { return observed + stride; }
  double* weightRate() const { return slope + stride; }

  Columns scores() const { return {score, stride}; }
  Columns weights() const { return {observed, stride}; }
  Columns slopes() const { return {slope, stride}; }

  /// The same arrays from `row` on.
  RowTerms from(Index row) const {
    return {curvature,   depth,          stride,         logDensity + row,
            score + row, observed + row, expected + row, slope + row};
  }
};

/// Lays RowTerms out in the columns of a matrix.
class RowLayout {
 public:
  /// Kernels write the derivatives in a dispersion whether or not it is estimated, so there is always a slot.
  explicit RowLayout(Index predictors = 1, Index slots = 1)
      : arguments_(predictors + std::max<Index>(slots, 1)), pairs_(pairCount(predictors)) {}

  Index arrays() const { return 1 + arguments_ + pairCount(arguments_) + pairs_ + arguments_ * pairs_; }

  RowTerms in(Matrix& storage, Curvature curvature, Depth depth) const {
    const Index stride = storage.rows();
    double* score = storage.data() + stride;
    double* observed = score + arguments_ * stride;
    double* expected = observed + pairCount(arguments_) * stride;
    return {curvature, depth, stride, storage.data(), score, observed, expected, expected + pairs_ * stride};
  }

 private:
  Index arguments_, pairs_;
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

inline Slopes slopesAt(const Derivatives& a, Index i) {
  return {a.value[i], a.first[i], a.second[i], a.third[i]};
}

/// Applies the chain rule from a to eta for row i, scaled by `weight`.
MERKIT_INLINE void storeRow(const UnitTerms& t, const Slopes& a, Index i, double weight,
                            const RowTerms& out) {
  const double a1 = a.first, a2 = a.second, a3 = a.third;
  out.logDensity[i] = weight * t.l;
  out.score[i] = weight * t.l1 * a1;
  out.observed[i] = -weight * (t.l2 * a1 * a1 + t.l1 * a2);
  out.expected[i] = weight * t.information * a1 * a1;
  out.slope[i] = out.curvature == Curvature::expected
                     ? weight * a1 * (t.information1 * a1 * a1 + 2 * t.information * a2)
                     : -weight * (t.l3 * a1 * a1 * a1 + 3 * t.l2 * a1 * a2 + t.l1 * a3);
}

/// Fills the rates of a family whose log-density is proportional to 1 / phi.
MERKIT_INLINE void storeScaleRates(Index n, double phi, const RowTerms& out) {
  const double* weight = out.curvature == Curvature::expected ? out.expected : out.observed;
  assignScaled(n, -1 / phi, out.logDensity, out.logDensityRate());
  assignScaled(n, 1 / phi, out.score, out.crossWeight());
  assignScaled(n, -1 / phi, weight, out.weightRate());
}

}  // namespace merkit::detail
