#include "linalg/index_map.hpp"

#include <algorithm>
#include <numeric>
#include <utility>

#include "kernels/kernels.hpp"
#include "runtime/parallel.hpp"

namespace merkit::detail {
namespace {

constexpr Index kShortestUsefulRun = 3;
constexpr Index kShortestVectorRun = 12;

}  // namespace

IndexMap::IndexMap(std::vector<int> codes) : codes_(std::move(codes)) {
  Index runs = 0;
  for (Index i = 0; i < size(); ++i) runs += static_cast<Index>(i == 0 || codes_[i] != codes_[i - 1]);
  if (runs == 0 || runs * kShortestUsefulRun > size()) return;
  runStarts_.reserve(runs + 1);
  runCodes_.reserve(runs);
  for (int i = 0; i < size(); ++i) {
    if (i > 0 && codes_[i] == codes_[i - 1]) continue;
    runStarts_.push_back(i);
    runCodes_.push_back(codes_[i]);
  }
  runStarts_.push_back(static_cast<int>(size()));
  isSorted_ = std::is_sorted(runCodes_.begin(), runCodes_.end());
}

template <typename Visit>
void IndexMap::forRuns(bool mayShare, const Visit& visit) const {
  const auto runs = static_cast<Index>(runCodes_.size());
  if (!mayShare || size() <= kLongArray) return visit(0, runs);
  parallelTiles(runs, runs * kArrayTile / size() + 1, visit);
}

void IndexMap::gather(const double* values, const double* z, const double* base, double* out) const {
  const auto runs = static_cast<Index>(runCodes_.size());
  if (runs > 0 && runs * kShortestVectorRun <= size()) {
    forRuns(true, [&](Index first, Index count) {
      kernels().gatherRuns(count, runStarts_.data() + first, runCodes_.data() + first, values, z, base, out);
    });
  } else if (size() > kLongArray) {
    parallelTiles(size(), kArrayTile, [&](Index first, Index count) {
      kernels().gatherRows(first, first + count, codes_.data(), values, z, base, out);
    });
  } else {
    kernels().gatherRows(0, size(), codes_.data(), values, z, base, out);
  }
}

void IndexMap::scatterAdd(const double* x, const double* z, double* out) const {
  const Index n = size();
  if (!runCodes_.empty()) {
    forRuns(isSorted_, [&](Index first, Index count) {
      kernels().scatterRuns(count, runStarts_.data() + first, runCodes_.data() + first, x, z, out);
    });
  } else if (z == nullptr) {
    for (Index i = 0; i < n; ++i) out[codes_[i]] += x[i];
  } else {
    for (Index i = 0; i < n; ++i) out[codes_[i]] += x[i] * z[i];
  }
}

Buckets::Buckets(const int* keys, Index size, Index keyCount) : starts(keyCount + 1, 0), items(size) {
  for (Index i = 0; i < size; ++i) ++starts[keys[i] + 1];
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  std::vector<int> next(starts.begin(), starts.end() - 1);
  for (int i = 0; i < size; ++i) items[next[keys[i]]++] = i;
}

}  // namespace merkit::detail
