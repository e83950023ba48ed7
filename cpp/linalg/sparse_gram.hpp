// U'WU for a sparse U whose pattern never changes, added into the fixed slots of a symmetric matrix.
#pragma once

#include <functional>
#include <vector>

#include "linalg/columns.hpp"

namespace merkit::detail {

/// Where entry (row, column), with row >= column, of a symmetric matrix is kept.
using SlotFinder = std::function<Index(Index row, Index column)>;

/// Each row of U has entries for any of the linear predictors, and a weight for each pair of those.
/// `values` are in the order of `columns`. Null weights are all 1.
class SparseGram {
 public:
  SparseGram() = default;
  /// Row i has the columns from starts[i] up to starts[i + 1]. `predictors` has an entry for each column.
  SparseGram(std::vector<int> starts, std::vector<int> columns, const std::vector<char>& predictors);

  Index entries() const { return static_cast<Index>(columns_.size()); }
  /// The multiplications that one product takes.
  double pairs() const { return pairs_; }
  /// Ones in the lower triangle of U'U.
  SparseMatrix pattern() const;
  /// To be called once, before any of the rest.
  void locate(const SlotFinder& slotOf);

  void addProduct(const double* values, ConstColumns weights, double* slots) const;
  /// The derivatives of tr(S U'WU), for an S in the same slots: in the weights, and in the values.
  void weightGradient(const double* values, const double* s, const Predictors& predictors, Columns out) const;
  Vector valueGradient(const double* values, ConstColumns weights, const double* s) const;

 private:
  Index rows() const { return static_cast<Index>(starts_.size()) - 1; }
  template <typename Visit>
  void forPairs(const Visit& visit) const;
  template <typename Visit>
  void forFullSlots(const Visit& visit) const;
  Matrix fullRows(const double* values, Index first, Index count) const;
  template <typename Visit>
  void forFullProducts(const double* values, const double* s, const Visit& visit) const;

  std::vector<int> starts_{0}, columns_;
  std::vector<char> predictorOf_;  // each entry's; empty if all are the first
  std::vector<int> slots_;         // of each row's pairs in turn, or if full, of the whole lower triangle
  Index size_ = 0;
  double pairs_ = 0;
  bool isFull_ = false;  // U is so full, as after multiplying by a kinship factor, that the BLAS is faster
};

}  // namespace merkit::detail
