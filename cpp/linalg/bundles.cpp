#include "linalg/bundles.hpp"

#include <utility>

#include "kernels/kernels.hpp"
#include "linalg/index_map.hpp"
#include "runtime/parallel.hpp"

namespace merkit::detail {
namespace {

constexpr Index kEntriesPerTask = 1 << 15;

template <typename Visit>
void forRowTiles(const SparseRows& a, const Visit& visit) {
  const Index tasks = a.starts[a.rows] / kEntriesPerTask + 1;
  parallelTiles(a.rows, a.rows / tasks + 1, [&](Index first, Index count) { visit(first, first + count); });
}

void addRowsTimesVector(double scale, const SparseRows a, Index first, Index end, const double* values,
                        const double* x, double* out) {
  for (Index row = first; row < end; ++row) {
    double even = 0, odd = 0;
    int entry = a.starts[row];
    for (; entry + 1 < a.starts[row + 1]; entry += 2) {
      even += values[entry] * x[a.columns[entry]];
      odd += values[entry + 1] * x[a.columns[entry + 1]];
    }
    if (entry < a.starts[row + 1]) even += values[entry] * x[a.columns[entry]];
    out[row] += scale * (even + odd);
  }
}

}  // namespace

void addSparseProduct(double scale, const SparseRows& a, const double* values, int width, const double* x,
                      double* out) {
  forRowTiles(a, [&](Index first, Index end) {
    width == 1 ? addRowsTimesVector(scale, a, first, end, values, x, out)
               : kernels().addRowsTimesBundle(scale, a, first, end, values, x, out);
  });
}

void addSampledProduct(const SparseRows& a, const Bundle& left, const Bundle& right, double* values) {
  forRowTiles(a, [&](Index first, Index end) {
    kernels().addSampledRows(a, first, end, left.data(), right.data(), values);
  });
}

ByVector dotEach(const Bundle& a, const Bundle& b) {
  ByVector sums = ByVector::Zero();
  for (Index i = 0; i < a.rows(); ++i) sums += a.row(i).array() * b.row(i).array();
  return sums;
}

void addScaledEach(const ByVector& scales, const Bundle& x, Bundle& out) {
  for (Index i = 0; i < x.rows(); ++i) out.row(i).array() += scales * x.row(i).array();
}

PickedRows::PickedRows(Index rows, const std::vector<Entry>& entries) {
  std::vector<int> keys;
  keys.reserve(entries.size());
  for (const Entry& entry : entries) keys.push_back(entry.row);
  Buckets byRow(keys.data(), static_cast<Index>(keys.size()), rows);
  starts_ = std::move(byRow.starts);
  columns_.reserve(entries.size());
  sources_.reserve(entries.size());
  for (const int item : byRow.items) {
    columns_.push_back(entries[item].column);
    sources_.push_back(entries[item].source);
  }
}

Vector PickedRows::pick(const double* source) const {
  Vector values(sources_.size());
  parallelTiles(values.size(), kEntriesPerTask, [&](Index first, Index count) {
    for (Index i = first; i < first + count; ++i) values[i] = source[sources_[i]];
  });
  return values;
}

}  // namespace merkit::detail
