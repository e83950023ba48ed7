// Loops that follow indices, for compiled.cpp alone.
#pragma once

#include "kernels/kernels.hpp"
#include "linalg/bundles.hpp"
#include "system/compiler.hpp"

namespace merkit::detail::MERKIT_INSTRUCTIONS {
namespace {

/// From this mean length on, a run's sum is held up by the latency of its additions.
constexpr Index kLongRun = 64;

template <bool areLong, typename Term>
MERKIT_INLINE void sumRunsOf(Index runs, const int* starts, const int* codes, double* out, Term term) {
  for (Index run = 0; run < runs; ++run) {
    Index i = starts[run];
    const Index end = starts[run + 1];
    double lanes[4] = {0, 0, 0, 0};
    for (; areLong && i + 16 <= end; i += 16) {
      MERKIT_SIMD()
      for (int lane = 0; lane < 4; ++lane)
        lanes[lane] += (term(i + lane) + term(i + 4 + lane)) + (term(i + 8 + lane) + term(i + 12 + lane));
    }
    for (; i + 4 <= end; i += 4) {
      MERKIT_SIMD()
      for (int lane = 0; lane < 4; ++lane) lanes[lane] += term(i + lane);
    }
    double tail = 0;
    if (i < end) tail = term(i);
    if (i + 1 < end) tail += term(i + 1);
    if (i + 2 < end) tail += term(i + 2);
    out[codes[run]] += (lanes[0] + lanes[2]) + (lanes[1] + lanes[3]) + tail;
  }
}

template <typename Term>
MERKIT_INLINE void sumRuns(Index runs, const int* starts, const int* codes, double* out, Term term) {
  starts[runs] - starts[0] >= kLongRun* runs ? sumRunsOf<true>(runs, starts, codes, out, term)
                                             : sumRunsOf<false>(runs, starts, codes, out, term);
}

void scatterRuns(Index runs, const int* starts, const int* codes, const double* x, const double* z,
                 double* out) {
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
    MERKIT_SIMD(simdlen(4))
    for (Index i = first; i < end; ++i) out[i] = value(i);
  } else if (z == nullptr) {
    MERKIT_SIMD(simdlen(4))
    for (Index i = first; i < end; ++i) out[i] = base[i] + value(i);
  } else if (base == nullptr) {
    MERKIT_SIMD(simdlen(4))
    for (Index i = first; i < end; ++i) out[i] = z[i] * value(i);
  } else {
    MERKIT_SIMD(simdlen(4))
    for (Index i = first; i < end; ++i) out[i] = base[i] + z[i] * value(i);
  }
}

void gatherRuns(Index runs, const int* starts, const int* codes, const double* values, const double* z,
                const double* base, double* out) {
  for (Index run = 0; run < runs; ++run) {
    combine(starts[run], starts[run + 1], z, base, out,
            [value = values[codes[run]]](Index) { return value; });
  }
}

void gatherRows(Index first, Index end, const int* codes, const double* values, const double* z,
                const double* base, double* out) {
  combine(first, end, z, base, out, [=](Index i) { return values[codes[i]]; });
}

void addRowsTimesBundle(double scale, const SparseRows a, Index first, Index end, const double* values,
                        const double* __restrict x, double* __restrict out) {
  for (Index row = first; row < end; ++row) {
    double sums[kBundleWidth] = {};
    for (int entry = a.starts[row]; entry < a.starts[row + 1]; ++entry) {
      const double* other = x + Index{kBundleWidth} * a.columns[entry];
      MERKIT_UNROLL(8)
      for (int j = 0; j < kBundleWidth; ++j) sums[j] += values[entry] * other[j];
    }
    MERKIT_UNROLL(8)
    for (int j = 0; j < kBundleWidth; ++j) out[kBundleWidth * row + j] += scale * sums[j];
  }
}

void addSampledRows(const SparseRows a, Index first, Index end, const double* left, const double* right,
                    double* __restrict values) {
  constexpr int kHalf = kBundleWidth / 2;
  for (Index row = first; row < end; ++row) {
    const double* own = left + kBundleWidth * row;
    for (int entry = a.starts[row]; entry < a.starts[row + 1]; ++entry) {
      const double* other = right + Index{kBundleWidth} * a.columns[entry];
      double parts[kHalf];
      MERKIT_UNROLL(4)
      for (int j = 0; j < kHalf; ++j) parts[j] = own[j] * other[j] + own[j + kHalf] * other[j + kHalf];
      values[entry] += (parts[0] + parts[2]) + (parts[1] + parts[3]);
    }
  }
}

}  // namespace
}  // namespace merkit::detail::MERKIT_INSTRUCTIONS
