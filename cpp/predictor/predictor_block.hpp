// merPredictor's operations, on one block of rows that shares no random effect with any other.
//
// With U = Z Lambda, weights W and the score r = d log p / deta, a step of PIRLS solves
//
//     [ H      U'WX ] [ delu    ]   [ U'r - u ]
//     [ X'WU   X'WX ] [ delbeta ] = [ X'r     ],        H = U'WU + I.
//
// The first row belongs to the block, and solve() takes it at delbeta = 0. Only beta ties blocks together:
// each eliminates its u from the second row, and adds what is left to one FixedSystem.
//
// With K linear predictors, X and Z have K rows for each observation, and W a K by K block.
#pragma once

#include <memory>

#include "predictor/model_layout.hpp"
#include "predictor/scratch.hpp"

namespace merkit::detail {

/// RX'RX delbeta = score, as a sum over blocks.
struct FixedSystem {
  explicit FixedSystem(Index p)
      : schur(Matrix::Zero(p, p)), explained(Vector::Zero(p)), score(Vector::Zero(p)) {}
  FixedSystem& operator+=(const FixedSystem& other);

  /// Whether the random effects explain so much of a column of X that `schur` has lost many digits.
  bool hasCancelled() const { return (schur.diagonal().array() < 1e-5 * explained.array()).any(); }

  Matrix schur;      ///< RX'RX = X'WX - X'WU inv(H) U'WX, lower triangle
  Vector explained;  ///< the diagonal of the second term
  Vector score;
  double squares = 0;  ///< a sum of squares, where the caller wants one carried along
};

/// What PIRLS keeps of one mode to start the search for the next.
struct LastMode {
  /// Z'W(z - X beta) for the working response z. Empty unless A holds the weights of that mode.
  Vector target;
  Vector beta;
  double penalizedDeviance = 0;
};

/// Arrays of rows and of effects are in the block's own order. `lambda` is as in RandomSystem.
class PredictorBlock {
 public:
  PredictorBlock(const BlockLayout& layout, const FixedBlock& fixed, ThreadScratch& scratch);

  Index firstRow() const { return layout->firstRow; }
  Index rows() const { return layout->rows; }
  const Predictors& predictors() const { return layout->predictors; }
  Index size() const { return u.size(); }
  /// The public number of each effect.
  Eigen::Map<const IndexVector> effects() const { return {layout->effects.data(), size()}; }

  /// Factorizes H, for new weights or for the last ones. False where it is not positive definite.
  bool updateDecomp(const Vector& lambda, ConstColumns weights);
  bool updateDecomp(const Vector& lambda);
  /// Sets `effectScore`, `gradient` and `delu`, and returns the fall in the penalized deviance they promise.
  double solve(const Vector& lambda, ConstColumns score);
  /// The same from Z'r, which is left to the caller.
  double solveProjected(const Vector& lambda, const Vector& projectedScore);
  /// eta = base + U (u + step delu), where `base` may be null.
  void linPred(const Vector& lambda, double step, ConstColumns base, Columns eta) const;
  double sqrL(double step) const { return step == 0 ? u.squaredNorm() : (u + step * delu).squaredNorm(); }
  void installPars(double step);
  double ldL2() const { return Z->logDeterminant(); }

  /// Sets `coupling`, and adds X'WX.
  void weighFixed(ConstColumns weights, FixedSystem& fixed);
  /// Sets `slope` from the current factor, and subtracts X'WU slope.
  void eliminate(const Vector& lambda, FixedSystem& fixed);
  /// After eliminate(), adds (X - U slope)'W(X - U slope) + slope'slope. That is the block's whole part of
  /// RX'RX without the cancellation, at the price of a pass over the rows for each column.
  void addSchurFromRows(const Vector& lambda, ConstColumns weights, FixedSystem& fixed) const;
  /// Adds X'r - slope' uScore, the score for beta that is left when u follows it. A null r adds no X'r.
  void addFixedScore(ConstColumns r, const Vector& uScore, Eigen::Ref<Vector> sum) const;
  /// Completes `delu`, once the increment of beta is known.
  void followBeta(const Vector& delbeta) { delu.noalias() -= slope * delbeta; }

  /// U v and U'r
  void timesU(const Vector& lambda, const double* v, ConstColumns base, Columns out) const;
  void transposeTimesU(const Vector& lambda, ConstColumns r, Vector& out) const;
  /// A Lambda v, which is Z'WU v.
  void crossTimesU(const Vector& lambda, const double* v, Vector& out) const;

  const BlockLayout* layout;
  const FixedBlock* X;
  std::unique_ptr<RandomSystem> Z;
  bool hasFactor = false;

  Vector u, delu;
  Vector effectScore;  ///< Z'r
  Vector gradient;     ///< U'r - u
  Matrix coupling;     ///< Z'WX
  Matrix slope;        ///< inv(H) U'WX, which is -du / dbeta
  LastMode lastMode;

 private:
  ThreadScratch* scratch_;
};

}  // namespace merkit::detail
