#pragma once

#include <memory>
#include <vector>

#include "linalg/columns.hpp"

namespace merkit::detail {

class ThreadScratch;

using Triplets = std::vector<Eigen::Triplet<double>>;

/// The linear algebra of one block of random effects: Z, Lambda, A = Z'WZ and H = Lambda' A Lambda + I.
///
/// Vectors are in the block's own order of rows and effects, and outputs never alias inputs. `lambda` is the
/// flat list of values from which Lambda is built; `lambdaBar` collects derivatives with respect to that
/// list. Arrays of rows have a column for each linear predictor, and weights and leverages one for each pair;
/// those of predictors without random effects are never read.
class RandomSystem {
 public:
  virtual ~RandomSystem() = default;
  /// A copy that shares the structure and none of the numbers. Only such a copy can compute, and `scratch`
  /// must outlive it.
  virtual std::unique_ptr<RandomSystem> clone(ThreadScratch& scratch) const = 0;

  /// out = base + Z b. `base` may be null, or `out` itself.
  virtual void times(const double* b, ConstColumns base, Columns out) const = 0;
  /// out = Z' r
  virtual void transposeTimes(ConstColumns r, double* out) const = 0;
  virtual void lambdaTimes(const double* lambda, const double* u, double* out) const = 0;
  virtual void lambdaTransposeTimes(const double* lambda, const double* s, double* out) const = 0;
  /// Adds the derivative of scale left' Lambda right.
  virtual void addOuter(const double* lambda, double scale, const double* left, const double* right,
                        double* lambdaBar) const = 0;
  /// The change in Lambda u, and in Lambda' s, as `lambda` moves along `change`. By default Lambda is linear.
  virtual void changeTimes(const double* /*lambda*/, const double* change, const double* u,
                           double* out) const {
    lambdaTimes(change, u, out);
  }
  virtual void changeTransposeTimes(const double* /*lambda*/, const double* change, const double* s,
                                    double* out) const {
    lambdaTransposeTimes(change, s, out);
  }

  /// Sets A.
  virtual void setWeights(ConstColumns weights) = 0;
  virtual void crossTimes(const double* v, double* out) const = 0;
  virtual void crossDiagonal(double* out) const = 0;

  /// False where H is not positive definite.
  virtual bool factorize(const double* lambda) = 0;
  virtual double logDeterminant() const = 0;
  virtual void solveInPlace(double* v) = 0;
  /// Whether forming and factorizing H costs several times a pass over the rows and a solve.
  virtual bool isCostly() const = 0;
  /// The floating-point operations of the part of factorize() that can grow faster than the rows.
  virtual double flops() const = 0;
  /// Where logDeterminant() is estimated: its standard error, and the number of random probes to use.
  virtual double logDeterminantError() const { return 0; }
  virtual void setProbes(Index /*count*/) {}

  /// Finds S = inv(H) on the pattern of H, for the three that follow.
  virtual void invert() = 0;
  /// The largest conditional variance of an effect, short of its template, as a share of the prior one.
  virtual double largestVariance() const = 0;
  /// The derivative of tr(S H) in each weight: the diagonal of Z Lambda S Lambda' Z', and twice the
  /// entries that link two predictors of a row.
  virtual void leverages(const double* lambda, Columns out) const = 0;
  /// Adds the derivative of tr(S H) at fixed S and W.
  virtual void addTraceGradient(const double* lambda, double* lambdaBar) const = 0;

  /// Appends the entries of inv(H) that conditional variances need, under the numbers in `effects`. For a
  /// term with a relation they are those of R inv(H) R', so that only the templates are left to apply.
  virtual void appendInverse(const std::vector<int>& effects, Triplets& out) = 0;
  /// Drops from Lambda S Lambda', for the S of appendInverse(), the entries that it does not determine.
  virtual void keepDetermined(SparseMatrix& /*variances*/) const {}
};

}  // namespace merkit::detail
