#pragma once

#include <vector>

#include "merkit/types.hpp"

namespace merkit::detail {

/// A sparse matrix with one entry a row, in column code(i). Gathering and scattering are its two products.
/// Where equal codes come in runs, as they do in sorted rows, it works on whole runs.
class IndexMap {
 public:
  IndexMap() = default;
  explicit IndexMap(std::vector<int> codes);

  Index size() const { return static_cast<Index>(codes_.size()); }
  int code(Index i) const { return codes_[i]; }
  const std::vector<int>& codes() const { return codes_; }

  /// out[i] = base[i] + z[i] values[code(i)]. A null z is all ones and a null base all zeros.
  void gather(const double* values, const double* z, const double* base, double* out) const;
  /// out[code(i)] += x[i] z[i]. A null z is all ones.
  void scatterAdd(const double* x, const double* z, double* out) const;

 private:
  /// Calls visit(first, count) for tiles of runs, on several threads if there are many rows.
  template <typename Visit>
  void forRuns(bool mayShare, const Visit& visit) const;

  std::vector<int> codes_;
  std::vector<int> runStarts_;  // with one past the end; empty where runs are short
  std::vector<int> runCodes_;
  bool isSorted_ = false;  // so that no two runs have one code
};

/// Positions grouped by key, in a stable order: key k owns items[starts[k]] up to items[starts[k + 1]].
struct Buckets {
  Buckets() = default;
  Buckets(const int* keys, Index size, Index keyCount);

  std::vector<int> starts;
  std::vector<int> items;
};

}  // namespace merkit::detail
