#include "linalg/row_permutation.hpp"

#include <utility>

namespace merkit::detail {
namespace {

constexpr int kBucketRows = 1 << 16;

}  // namespace

RowPermutation::RowPermutation(std::vector<int> places) : order_(places.size()) {
  const auto n = static_cast<int>(size());
  if (n <= 4 * kBucketRows) {
    for (int i = 0; i < n; ++i) order_[places[i]] = i;
    return;
  }
  std::vector<int> next(n / kBucketRows + 1);
  for (int bucket = 0; bucket < static_cast<int>(next.size()); ++bucket) next[bucket] = bucket * kBucketRows;
  Scratch<int> rowInSlot, placeInSlot;
  resizeLarge(rowInSlot, n);
  resizeLarge(placeInSlot, n);
  for (int i = 0; i < n; ++i) {
    const int slot = next[places[i] / kBucketRows]++;
    rowInSlot[slot] = i;
    placeInSlot[slot] = std::exchange(places[i], slot);
  }
  slotOfRow_ = std::move(places);
  slotOfSorted_.resize(n);
  forRows([&](Index slot) {
    order_[placeInSlot[slot]] = rowInSlot[slot];
    slotOfSorted_[placeInSlot[slot]] = static_cast<int>(slot);
  });
}

Vector RowPermutation::unsort(const double* sorted) const {
  Vector result, buckets;
  resizeLarge(result, size());
  if (slotOfRow_.empty()) {
    forRows([&](Index i) { result[order_[i]] = sorted[i]; });
    return result;
  }
  resizeLarge(buckets, size());
  forRows([&](Index i) { buckets[slotOfSorted_[i]] = sorted[i]; });
  forRows([&](Index i) { result[i] = buckets[slotOfRow_[i]]; });
  return result;
}

Vector RowPermutation::sortColumns(const VectorView& columns) const {
  Vector scratch;
  if (columns.size() == size()) return sort(columns.data(), scratch);
  Vector all(columns.size());
  for (Index first = 0; first < all.size(); first += size())
    all.segment(first, size()) = sort(columns.data() + first, scratch);
  return all;
}

Vector RowPermutation::unsortColumns(const VectorView& sorted) const {
  if (sorted.size() == size()) return unsort(sorted.data());
  Vector all(sorted.size());
  for (Index first = 0; first < all.size(); first += size())
    all.segment(first, size()) = unsort(sorted.data() + first);
  return all;
}

}  // namespace merkit::detail
