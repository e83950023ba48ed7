#include "predictor/partition.hpp"

#include <algorithm>
#include <numeric>
#include <tuple>

namespace merkit::detail {
namespace {

constexpr Index kBlockRows = 2048;

/// For each level of the first grouping, the smallest such level that other groupings connect it to.
std::vector<int> connectedComponents(const std::vector<Grouping>& groupings, Index rows) {
  const Grouping& lead = groupings.front();
  std::vector<int> parent(lead.levels);
  std::iota(parent.begin(), parent.end(), 0);
  const auto root = [&](int level) {
    while (parent[level] != level) level = parent[level] = parent[parent[level]];
    return level;
  };
  for (size_t f = 1; f < groupings.size(); ++f) {
    std::vector<int> partner(groupings[f].levels, -1);
    for (Index i = 0; i < rows; ++i) {
      int& known = partner[groupings[f].codes[i]];
      const int own = root(lead.codes[i]);
      const int other = known < 0 ? own : root(known);
      known = parent[std::max(own, other)] = std::min(own, other);
    }
  }
  for (int level = 0; level < lead.levels; ++level) parent[level] = root(level);
  return parent;
}

}  // namespace

Partition::Partition(const std::vector<Grouping>& groupings, Index rows)
    : order(rows), starts{0}, leadCodes(rows) {
  const Grouping& lead = groupings.front();
  const std::vector<int> component = connectedComponents(groupings, rows);
  std::vector<int> sizes(lead.levels, 0), componentSizes(lead.levels, 0);
  for (Index i = 0; i < rows; ++i) ++sizes[lead.codes[i]];
  for (Index level = 0; level < lead.levels; ++level) componentSizes[component[level]] += sizes[level];

  // Levels of equal size go together, which makes the loops over their rows predictable.
  std::vector<int> levels(lead.levels);
  std::iota(levels.begin(), levels.end(), 0);
  const auto key = [&](int level) {
    return std::tuple(-componentSizes[component[level]], component[level], sizes[level], level);
  };
  std::sort(levels.begin(), levels.end(), [&](int a, int b) { return key(a) < key(b); });

  // Where one component is most of the model, threads serve better inside it than beside it.
  const bool divisible = 3 * Index{componentSizes[component[levels.front()]]} < 2 * rows;
  const Index blocks = divisible ? std::max<Index>(1, (rows + kBlockRows / 4) / kBlockRows) : 1;
  std::vector<int> next(lead.levels);
  Index filled = 0;
  for (size_t i = 0; i < levels.size() && filled < rows; ++i) {
    const bool newComponent = i > 0 && component[levels[i]] != component[levels[i - 1]];
    if (newComponent && (filled - starts.back()) * blocks >= rows) starts.push_back(filled);
    next[levels[i]] = static_cast<int>(filled);
    std::fill_n(leadCodes.begin() + filled, sizes[levels[i]], levels[i]);
    filled += sizes[levels[i]];
  }
  starts.push_back(rows);
  for (int i = 0; i < rows; ++i) order[next[lead.codes[i]]++] = i;
}

}  // namespace merkit::detail
