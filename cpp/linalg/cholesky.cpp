#include "linalg/cholesky.hpp"

#include <algorithm>
#include <utility>

#include "runtime/checks.hpp"

namespace merkit::detail {

Cholesky::Cholesky(Index size, std::shared_ptr<const Pattern> pattern)
    : size_(size), pattern_(std::move(pattern)) {
  requireMemory(2 * static_cast<double>(entryCount()), "the factorization of the crossed random effects");
}

Vector& Cholesky::matrix() {
  if (matrix_.size() == 0) matrix_.setZero(entryCount());
  return matrix_;
}

Index Pattern::slot(Index row, Index column) const {
  return std::lower_bound(rows.begin() + starts[column], rows.begin() + starts[column + 1], row) -
         rows.begin();
}

Pattern lowerPattern(const SparseMatrix& matrix) {
  Pattern pattern;
  for (int j = 0; j < matrix.cols(); ++j) {
    pattern.rows.push_back(j);
    for (SparseMatrix::InnerIterator entry(matrix, j); entry; ++entry) {
      if (entry.index() > j) pattern.rows.push_back(entry.index());
    }
    pattern.starts.push_back(static_cast<int>(pattern.rows.size()));
  }
  return pattern;
}

Index Cholesky::slot(Index row, Index column) const {
  return pattern_ ? pattern_->slot(row, column) : row + column * size_;
}

bool isNearlyFull(Index size, double entries) {
  return size <= 24 || entries > 0.15 * static_cast<double>(size) * static_cast<double>(size);
}

std::unique_ptr<Cholesky> chooseCholesky(Pattern pattern) {
  const Index size = pattern.size();
  if (isNearlyFull(size, static_cast<double>(pattern.rows.size()))) return makeDenseCholesky(size);
  auto sparse = makeSparseCholesky(std::make_shared<const Pattern>(std::move(pattern)));
  // Dense arithmetic runs about four times as fast, once the inverse is counted.
  if (4 * sparse->flops() > std::pow(static_cast<double>(size), 3) / 3) return makeDenseCholesky(size);
  requireMemory(3 * sparse->factorEntries(), "the factorization of the crossed random effects");
  return sparse;
}

#if !defined(MERKIT_HAS_CHOLMOD)
std::unique_ptr<Cholesky> makeSparseCholesky(const std::shared_ptr<const Pattern>& pattern) {
  return makeEigenCholesky(pattern);
}

std::string sparseSolverName() { return "Eigen"; }
#endif

}  // namespace merkit::detail
