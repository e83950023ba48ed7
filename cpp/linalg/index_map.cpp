#include "linalg/index_map.hpp"

#include <algorithm>
#include <numeric>
#include <utility>

#include "linalg/vector_math.hpp"
#include "runtime/parallel.hpp"

namespace merkit::detail {
namespace {

constexpr Index kShortestUsefulRun = 3;
constexpr Index kShortestVectorRun = 12;

template <typename Term>
MERKIT_INLINE void sumRuns(Index runs, const int* starts, const int* codes, double* out, Term term) {
  for (Index run = 0; run < runs; ++run) {
    Index i = starts[run];
    const Index end = starts[run + 1];
    double lanes[4] = {0, 0, 0, 0};
    for (; i + 4 <= end; i += 4) {
#pragma omp simd
      for (int lane = 0; lane < 4; ++lane) lanes[lane] += term(i + lane);
    }
    double tail = 0;
    if (i < end) tail = term(i);
    if (i + 1 < end) tail += term(i + 1);
    if (i + 2 < end) tail += term(i + 2);
    out[codes[run]] += (lanes[0] + lanes[2]) + (lanes[1] + lanes[3]) + tail;
  }
}

MERKIT_VECTORIZED void scatterRuns(Index runs, const int* starts, const int* codes, const double* x,
                                   const double* z, double* out) {
  if (z == nullptr) {
    sumRuns(runs, starts, codes, out, [x](Index i) { return x[i]; });
  } else {
    sumRuns(runs, starts, codes, out, [x, z](Index i) { return x[i] * z[i]; });
  }
}

template <typename Value>
MERKIT_INLINE void combine(Index first, Index end, const double* z, const double* base, double* out,
                           Value value) {
  if (z == nullptr && base == nullptr) {
#pragma omp simd simdlen(4)
    for (Index i = first; i < end; ++i) out[i] = value(i);
  } else if (z == nullptr) {
#pragma omp simd simdlen(4)
    for (Index i = first; i < end; ++i) out[i] = base[i] + value(i);
  } else if (base == nullptr) {
#pragma omp simd simdlen(4)
    for (Index i = first; i < end; ++i) out[i] = z[i] * value(i);
  } else {
#pragma omp simd simdlen(4)
    for (Index i = first; i < end; ++i) out[i] = base[i] + z[i] * value(i);
  }
}

MERKIT_VECTORIZED void gatherRuns(Index runs, const int* starts, const int* codes, const double* values,
                                  const double* z, const double* base, double* out) {
  for (Index run = 0; run < runs; ++run) {
    combine(starts[run], starts[run + 1], z, base, out,
            [value = values[codes[run]]](Index) { return value; });
  }
}

MERKIT_VECTORIZED void gatherRows(Index first, Index end, const int* codes, const double* values,
                                  const double* z, const double* base, double* out) {
  combine(first, end, z, base, out, [=](Index i) { return values[codes[i]]; });
}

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
      gatherRuns(count, runStarts_.data() + first, runCodes_.data() + first, values, z, base, out);
    });
  } else if (size() > kLongArray) {
    parallelTiles(size(), kArrayTile, [&](Index first, Index count) {
      gatherRows(first, first + count, codes_.data(), values, z, base, out);
    });
  } else {
    gatherRows(0, size(), codes_.data(), values, z, base, out);
  }
}

void IndexMap::scatterAdd(const double* x, const double* z, double* out) const {
  const Index n = size();
  if (!runCodes_.empty()) {
    forRuns(isSorted_, [&](Index first, Index count) {
      scatterRuns(count, runStarts_.data() + first, runCodes_.data() + first, x, z, out);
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
