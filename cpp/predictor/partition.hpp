#pragma once

#include <memory>
#include <vector>

#include "linalg/row_permutation.hpp"

namespace merkit::detail {

struct Grouping {
  const int* codes;
  Index levels;
};

/// Sorts the rows into blocks that share no level of any factor. The likelihood is a sum over such blocks, so
/// each can be taken through PIRLS alone, by one thread, while it is in that thread's cache.
struct Partition {
  /// Within a block, rows are sorted by the first grouping.
  Partition(const std::vector<Grouping>& groupings, Index rows);

  Index blocks() const { return static_cast<Index>(starts.size()) - 1; }

  std::shared_ptr<const RowPermutation> order;
  std::vector<Index> starts;  ///< of each block among the sorted rows, and the end
};

}  // namespace merkit::detail
