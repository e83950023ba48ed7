// Arrays of rows in a model with several linear predictors: one for each predictor, or for each pair of them.
#pragma once

#include <algorithm>

#include "merkit/types.hpp"

namespace merkit::detail {

constexpr Index kMaxPredictors = 3;

/// Arrays `stride` apart. A bare pointer is a single one, or none if it is null.
template <typename T>
struct ColumnsOf {
  ColumnsOf(T* first = nullptr, Index apart = 0) : data(first), stride(apart) {}
  template <typename Mutable>
  ColumnsOf(const ColumnsOf<Mutable>& other) : data(other.data), stride(other.stride) {}

  T* operator[](Index column) const { return data + column * stride; }
  ColumnsOf fromRow(Index row) const { return {data + row, stride}; }
  ColumnsOf fromColumn(Index column) const { return {(*this)[column], stride}; }

  T* data;
  Index stride;
};

using Columns = ColumnsOf<double>;
using ConstColumns = ColumnsOf<const double>;

/// Each row's symmetric matrix is held as the arrays (0, 0), (1, 0), (1, 1), (2, 0) and so on.
constexpr Index pairCount(Index size) { return size * (size + 1) / 2; }
constexpr Index pairIndex(Index a, Index b) { return a >= b ? pairCount(a) + b : pairCount(b) + a; }

/// How many linear predictors a model has, and which of them have random effects.
struct Predictors {
  bool isRandom(Index k) const { return ((random >> k) & 1U) != 0; }

  /// Calls visit(a, b) for the pairs, with b <= a, whose weights enter H.
  template <typename Visit>
  void forRandomPairs(const Visit& visit) const {
    for (Index a = 0; a < count; ++a) {
      for (Index b = 0; b <= a; ++b) {
        if (isRandom(a) && isRandom(b)) visit(a, b);
      }
    }
  }

  Index count = 1;
  unsigned random = 1;  ///< a bit for each
};

/// Builds out = base + terms, where the first term of each column also does the copying.
class ColumnSum {
 public:
  ColumnSum(ConstColumns base, Columns out) : base_(base), out_(out) {}

  /// What the next term of this column is to be added to; null stands for zeros.
  const double* soFar(Index column) {
    const bool isBegun = ((begun_ >> column) & 1U) != 0;
    begun_ |= 1U << column;
    return isBegun ? out_[column] : base_[column];
  }

  /// Fills the columns that had no term.
  void finish(Index rows, Index columns) {
    for (Index column = 0; column < columns; ++column) {
      const double* source = soFar(column);
      if (source == nullptr) {
        std::fill_n(out_[column], rows, 0.0);
      } else if (source != out_[column]) {
        std::copy_n(source, rows, out_[column]);
      }
    }
  }

 private:
  ConstColumns base_;
  Columns out_;
  unsigned begun_ = 0;
};

}  // namespace merkit::detail
