// Bundles of vectors stored row by row, so that a sparse matrix multiplies all of them in one pass.
#pragma once

#include <vector>

#include "linalg/columns.hpp"

namespace merkit::detail {

/// One row fills a cache line.
constexpr int kBundleWidth = 8;
using Bundle = Eigen::Matrix<double, Eigen::Dynamic, kBundleWidth, Eigen::RowMajor>;
/// A number for each vector of a bundle.
using ByVector = Eigen::Array<double, 1, kBundleWidth>;

/// A view of a sparse matrix by rows.
struct SparseRows {
  Index rows = 0;
  const int* starts = nullptr;
  const int* columns = nullptr;
};

/// out += scale A x, where x and out are bundles if `width` is kBundleWidth, and single vectors if it is 1.
void addSparseProduct(double scale, const SparseRows& a, const double* values, int width, const double* x,
                      double* out);
/// Adds to each entry of a sparse matrix the product of its row of `left` and its column's row of `right`.
void addSampledProduct(const SparseRows& a, const Bundle& left, const Bundle& right, double* values);

ByVector dotEach(const Bundle& a, const Bundle& b);
/// out += x diag(scales)
void addScaledEach(const ByVector& scales, const Bundle& x, Bundle& out);

/// A sparse matrix by rows, whose values are picked from another array.
class PickedRows {
 public:
  struct Entry {
    int row, column, source;
  };

  PickedRows() = default;
  PickedRows(Index rows, const std::vector<Entry>& entries);

  SparseRows view() const {
    return {static_cast<Index>(starts_.size()) - 1, starts_.data(), columns_.data()};
  }
  Vector pick(const double* source) const;

 private:
  std::vector<int> starts_, columns_, sources_;
};

}  // namespace merkit::detail
