// One interface to the Cholesky factorization of a symmetric matrix whose pattern never changes.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "merkit/types.hpp"

namespace merkit::detail {

/// The lower triangle in compressed columns, rows ascending, with the whole diagonal present.
struct Pattern {
  std::vector<int> starts{0};
  std::vector<int> rows;

  Index size() const { return static_cast<Index>(starts.size()) - 1; }
  /// Where entry (row, column), with row >= column, stands in `rows`; or would stand, if it is not there.
  Index slot(Index row, Index column) const;
};

/// That of a symmetric matrix.
Pattern lowerPattern(const SparseMatrix& matrix);

class Cholesky {
 public:
  virtual ~Cholesky() = default;
  /// A copy that shares the symbolic analysis. It has to be factorized before use.
  virtual std::unique_ptr<Cholesky> clone() const = 0;

  Index size() const { return size_; }
  /// Null for a dense matrix, whose entries form a column-major square.
  const Pattern* pattern() const { return pattern_.get(); }
  /// Where entry (row, column), with row >= column, is kept in matrix() and inverse().
  Index slot(Index row, Index column) const;

  /// The entries to factorize. Factorizing may overwrite them. They take no memory until first asked for.
  Vector& matrix();
  /// False where the matrix is not positive definite.
  virtual bool factorize() = 0;
  virtual double logDeterminant() const = 0;
  virtual void solveInPlace(double* x) = 0;
  /// Fills inverse() on the pattern. A dense one gets both triangles.
  virtual void invert() = 0;
  const Vector& inverse() const { return inverse_; }

  /// Floating-point operations of one factorization, and entries of the factor.
  virtual double flops() const = 0;
  virtual double factorEntries() const = 0;

 protected:
  Cholesky(Index size, std::shared_ptr<const Pattern> pattern);

  Index entryCount() const { return pattern_ ? static_cast<Index>(pattern_->rows.size()) : size_ * size_; }

  Index size_;
  std::shared_ptr<const Pattern> pattern_;
  Vector matrix_, inverse_;
};

std::unique_ptr<Cholesky> makeDenseCholesky(Index size);
std::unique_ptr<Cholesky> makeEigenCholesky(const std::shared_ptr<const Pattern>& pattern);
/// CHOLMOD where the build has it, and otherwise Eigen's.
std::unique_ptr<Cholesky> makeSparseCholesky(const std::shared_ptr<const Pattern>& pattern);
/// Dense where the matrix is tiny or its factor fills in, and otherwise sparse.
std::unique_ptr<Cholesky> chooseCholesky(Pattern pattern);
/// Whether so many entries in the lower triangle settle that choice for dense.
bool isNearlyFull(Index size, double entries);

std::string sparseSolverName();

}  // namespace merkit::detail
