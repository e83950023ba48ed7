#pragma once

#include <vector>

#include "runtime/memory.hpp"
#include "runtime/parallel.hpp"

namespace merkit::detail {

/// Moves columns between the caller's order of rows and a sorted one. Beyond the cache, nearly every direct
/// read would miss; so values first stream into buckets of neighbouring sorted positions, and are read from
/// there.
class RowPermutation {
 public:
  template <typename T>
  using Scratch = Eigen::Matrix<T, Eigen::Dynamic, 1>;

  /// A column as seen from the sorted positions.
  template <typename T>
  struct Sorted {
    T operator[](Index position) const { return values[index[position]]; }

    const T* values;
    const int* index;
  };

  /// Row i goes to sorted position places[i].
  explicit RowPermutation(std::vector<int> places);

  Index size() const { return static_cast<Index>(order_.size()); }
  /// The caller's row at each sorted position.
  const std::vector<int>& order() const { return order_; }

  /// The view lasts as long as `column` and `scratch` stay as they are.
  template <typename T>
  Sorted<T> view(const T* column, Scratch<T>& scratch) const {
    if (slotOfRow_.empty()) return {column, order_.data()};
    resizeLarge(scratch, size());
    forRows([&](Index i) { scratch[slotOfRow_[i]] = column[i]; });
    return {scratch.data(), slotOfSorted_.data()};
  }

  template <typename T>
  Scratch<T> sort(const T* column, Scratch<T>& scratch) const {
    const Sorted<T> sorted = view(column, scratch);
    Scratch<T> result;
    resizeLarge(result, size());
    forRows([&](Index i) { result[i] = sorted[i]; });
    return result;
  }

  /// These take any number of columns, one after another.
  Vector sortColumns(const VectorView& columns) const;
  Vector unsortColumns(const VectorView& sorted) const;

 private:
  Vector unsort(const double* sorted) const;

  template <typename Visit>
  void forRows(const Visit& visit) const {
    parallelTiles(size(), 1 << 15, [&](Index first, Index count) {
      for (Index i = first; i < first + count; ++i) visit(i);
    });
  }

  std::vector<int> order_;
  std::vector<int> slotOfRow_, slotOfSorted_;  // within the buckets; empty for few rows
};

}  // namespace merkit::detail
