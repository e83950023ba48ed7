#pragma once

#include <vector>

#include "linalg/cholesky.hpp"

namespace merkit::detail {

/// A view of a sparse factor L, with L L' = P A P', in CHOLMOD's supernodal layout. A factor in compressed
/// columns is the case of one column a supernode.
struct SupernodalFactor {
  Index size = 0;
  Index supernodes = 0;
  const int* firstColumns = nullptr;  ///< supernodes + 1 entries; null for one column each
  const int* rowStarts = nullptr;
  const int* valueStarts = nullptr;
  const int* rows = nullptr;         ///< ascending within a supernode, its own columns first
  const double* values = nullptr;    ///< a column-major panel for each supernode
  const int* permutation = nullptr;  ///< row i of L is row permutation[i] of A

  Index firstColumn(Index node) const { return firstColumns != nullptr ? firstColumns[node] : node; }
  Index width(Index node) const { return firstColumn(node + 1) - firstColumn(node); }
  Index height(Index node) const { return rowStarts[node + 1] - rowStarts[node]; }
};

/// The solves, determinant and selected inverse that all sparse back ends share.
class SparseCholesky : public Cholesky {
 public:
  double logDeterminant() const override;
  void solveInPlace(double* x) override;
  void invert() override;
  const SupernodalFactor& factor() const { return factor_; }

 protected:
  explicit SparseCholesky(const std::shared_ptr<const Pattern>& pattern)
      : Cholesky(pattern->size(), pattern) {}

  SupernodalFactor factor_;  ///< set by factorize()

 private:
  void locateEntries();
  void gatherInverse(const int* rows, Eigen::Ref<Matrix> out);
  void invertSupernode(Index node);
  void invertColumn(Index node);

  std::vector<int> nodeOfColumn_, factorSlots_, positions_;
  Vector permuted_, inverseOnFactor_, gathered_, scratch_;
};

}  // namespace merkit::detail
