#include "predictor/partition.hpp"

#include <algorithm>
#include <numeric>

#include "linalg/disjoint_sets.hpp"
#include "linalg/index_map.hpp"

namespace merkit::detail {
namespace {

constexpr Index kBlockRows = 2048;

/// For each level of the first grouping, the number of the set that other groupings connect it to.
std::vector<int> connectedComponents(const std::vector<Grouping>& groupings, Index rows) {
  const Grouping& lead = groupings.front();
  DisjointSets sets(lead.levels);
  for (size_t f = 1; f < groupings.size(); ++f) {
    std::vector<int> partner(groupings[f].levels, -1);
    for (Index i = 0; i < rows; ++i) {
      int& known = partner[groupings[f].codes[i]];
      known = known < 0 ? lead.codes[i] : sets.join(known, lead.codes[i]);
    }
  }
  return sets.numbered();
}

/// A stable sort by a key of 0 or more, in linear time.
template <typename Key>
void sortBy(std::vector<int>& items, const Key& key) {
  std::vector<int> keys(items.size());
  std::transform(items.begin(), items.end(), keys.begin(), key);
  Buckets sorted(keys.data(), static_cast<Index>(keys.size()),
                 *std::max_element(keys.begin(), keys.end()) + 1);
  for (int& position : sorted.items) position = items[position];
  items = std::move(sorted.items);
}

}  // namespace

Partition::Partition(const std::vector<Grouping>& groupings, Index rows) : starts{0} {
  const Grouping& lead = groupings.front();
  const std::vector<int> component = connectedComponents(groupings, rows);
  std::vector<int> sizes(lead.levels, 0), componentSizes(lead.levels, 0);
  for (Index i = 0; i < rows; ++i) ++sizes[lead.codes[i]];
  for (Index level = 0; level < lead.levels; ++level) componentSizes[component[level]] += sizes[level];

  // The largest components first, and within each the levels by size: levels of equal size side by side make
  // the loops over their rows predictable.
  std::vector<int> levels(lead.levels);
  std::iota(levels.begin(), levels.end(), 0);
  const int largest = *std::max_element(componentSizes.begin(), componentSizes.end());
  if (groupings.size() > 1) {
    sortBy(levels, [&](int level) { return sizes[level]; });
    sortBy(levels, [&](int level) { return component[level]; });
  }
  sortBy(levels, [&](int level) { return largest - componentSizes[component[level]]; });

  // Where one component is most of the model, threads serve better inside it than beside it.
  const bool divisible = 3 * Index{largest} < 2 * rows;
  const Index blocks = divisible ? std::max<Index>(1, (rows + kBlockRows / 4) / kBlockRows) : 1;
  std::vector<int> next(lead.levels);
  Index filled = 0;
  for (size_t i = 0; i < levels.size() && filled < rows; ++i) {
    const bool newComponent = i > 0 && component[levels[i]] != component[levels[i - 1]];
    if (newComponent && (filled - starts.back()) * blocks >= rows) starts.push_back(filled);
    next[levels[i]] = static_cast<int>(filled);
    filled += sizes[levels[i]];
  }
  starts.push_back(rows);
  std::vector<int> places(rows);
  for (Index i = 0; i < rows; ++i) places[i] = next[lead.codes[i]]++;
  order = std::make_shared<const RowPermutation>(std::move(places));
}

}  // namespace merkit::detail
