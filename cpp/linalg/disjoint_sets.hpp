#pragma once

#include <algorithm>
#include <numeric>
#include <vector>

#include "merkit/types.hpp"

namespace merkit::detail {

/// The connected components of a graph whose edges come one at a time.
class DisjointSets {
 public:
  explicit DisjointSets(Index size) : parent_(size) { std::iota(parent_.begin(), parent_.end(), 0); }

  /// The smallest member of the element's set.
  int leader(int element) {
    while (parent_[element] != element) element = parent_[element] = parent_[parent_[element]];
    return element;
  }

  /// Returns the leader of the joined set.
  int join(int a, int b) {
    const int first = leader(a), second = leader(b);
    return parent_[std::max(first, second)] = std::min(first, second);
  }

  /// Each element's set, numbered from 0 in the order of their leaders.
  std::vector<int> numbered() {
    std::vector<int> numbers(parent_.size());
    for (int element = 0, next = 0; element < static_cast<int>(parent_.size()); ++element)
      numbers[element] = leader(element) == element ? next++ : numbers[leader(element)];
    return numbers;
  }

 private:
  std::vector<int> parent_;
};

}  // namespace merkit::detail
