#include "linalg/supernodal_factor.hpp"

#include <algorithm>
#include <cmath>

#include "linalg/dense.hpp"
#include "linalg/panels.hpp"
#include "runtime/parallel.hpp"

namespace merkit::detail {

double SparseCholesky::logDeterminant() const {
  double total = 0;
  for (Index node = 0; node < factor_.supernodes; ++node) {
    const double* panel = factor_.values + factor_.valueStarts[node];
    for (Index c = 0; c < factor_.width(node); ++c) total += std::log(panel[c * (factor_.height(node) + 1)]);
  }
  return 2 * total;
}

void SparseCholesky::solveInPlace(double* x) {
  const SupernodalFactor& l = factor_;
  permuted_.resize(2 * size_);
  double* y = permuted_.data();
  for (Index i = 0; i < size_; ++i) y[i] = x[l.permutation[i]];
  double* packed = y + size_;  // a wide supernode's rows, side by side for the vector loops
  for (Index node = 0; node < l.supernodes; ++node) {
    const int* rows = l.rows + l.rowStarts[node];
    const double* panel = l.values + l.valueStarts[node];
    const Index height = l.height(node);
    if (l.width(node) == 1) {
      const double value = y[rows[0]] *= 1 / panel[0];  // so that the next column waits for no division
      for (Index i = 1; i < height; ++i) y[rows[i]] -= panel[i] * value;
      continue;
    }
    for (Index i = 0; i < height; ++i) packed[i] = y[rows[i]];
    solveForward(Eigen::Map<const Matrix>(panel, height, l.width(node)), packed);
    for (Index i = 0; i < height; ++i) y[rows[i]] = packed[i];
  }
  for (Index node = l.supernodes - 1; node >= 0; --node) {
    const int* rows = l.rows + l.rowStarts[node];
    const double* panel = l.values + l.valueStarts[node];
    const Index height = l.height(node);
    if (l.width(node) == 1) {
      double known = 0;
      for (Index i = 1; i < height; ++i) known += panel[i] * y[rows[i]];
      y[rows[0]] = (y[rows[0]] - known) * (1 / panel[0]);
      continue;
    }
    for (Index i = 0; i < height; ++i) packed[i] = y[rows[i]];
    solveBackward(Eigen::Map<const Matrix>(panel, height, l.width(node)), packed);
    std::copy_n(packed, l.width(node), y + rows[0]);
  }
  for (Index i = 0; i < size_; ++i) x[l.permutation[i]] = y[i];
}

/// Finds each entry of the matrix's pattern within the factor's.
void SparseCholesky::locateEntries() {
  const SupernodalFactor& l = factor_;
  nodeOfColumn_.resize(size_);
  positions_.resize(size_);
  for (int node = 0; node < l.supernodes; ++node) {
    std::fill_n(nodeOfColumn_.begin() + l.firstColumn(node), l.width(node), node);
  }
  std::vector<int> place(size_);
  for (int i = 0; i < size_; ++i) place[l.permutation[i]] = i;
  factorSlots_.resize(pattern_->rows.size());
  for (Index j = 0; j < size_; ++j) {
    for (int entry = pattern_->starts[j]; entry < pattern_->starts[j + 1]; ++entry) {
      const auto [column, row] = std::minmax(place[j], place[pattern_->rows[entry]]);
      const int node = nodeOfColumn_[column];
      const int* rows = l.rows + l.rowStarts[node];
      const Index position = std::lower_bound(rows, rows + l.height(node), row) - rows;
      factorSlots_[entry] =
          static_cast<int>(l.valueStarts[node] + (column - l.firstColumn(node)) * l.height(node) + position);
    }
  }
}

/// Copies the finished part of the inverse at rows x rows into the lower triangle of a dense square.
void SparseCholesky::gatherInverse(const int* rows, Eigen::Ref<Matrix> out) {
  const Index count = out.rows();
  const SupernodalFactor& l = factor_;
  for (Index j = 0, located = -1; j < count; ++j) {
    const int node = nodeOfColumn_[rows[j]];
    const Index offset = rows[j] - l.firstColumn(node);
    if (node != located) {
      const int* theirs = l.rows + l.rowStarts[node];
      auto position = static_cast<int>(offset);
      for (Index i = j; i < count; ++i) {
        while (theirs[position] < rows[i]) ++position;
        positions_[i] = position;
      }
      located = node;
    }
    const double* column = inverseOnFactor_.data() + l.valueStarts[node] + offset * l.height(node);
    for (Index i = j; i < count; ++i) out(i, j) = column[positions_[i]];
  }
}

void SparseCholesky::invertSupernode(Index node) {
  const SupernodalFactor& l = factor_;
  const Index width = l.width(node), height = l.height(node), below = height - width;
  if (gathered_.size() < height * height) gathered_.resize(height * height);
  Eigen::Map<Matrix> front(gathered_.data(), height, height);
  auto known = front.bottomRightCorner(below, below);
  gatherInverse(l.rows + l.rowStarts[node] + width, known);
  const Eigen::Map<const Matrix> panel(l.values + l.valueStarts[node], height, width);
  mirrorLower(known);
  extendInverse(panel, front, scratch_);
  Eigen::Map<Matrix>(inverseOnFactor_.data() + l.valueStarts[node], height, width) = front.leftCols(width);
}

/// The same recurrence for one column, where matrix products would be all overhead.
void SparseCholesky::invertColumn(Index node) {
  const SupernodalFactor& l = factor_;
  const Index height = l.height(node);
  const int* rows = l.rows + l.rowStarts[node];
  const double* column = l.values + l.valueStarts[node];
  double* s = inverseOnFactor_.data() + l.valueStarts[node];
  std::fill_n(s, height, 0.0);
  for (Index j = 1; j < height; ++j) {
    const int other = nodeOfColumn_[rows[j]];
    Index position = rows[j] - l.firstColumn(other);
    const int* theirs = l.rows + l.rowStarts[other];
    const double* known = inverseOnFactor_.data() + l.valueStarts[other] + position * l.height(other);
    double sum = known[position] * column[j];
    for (Index i = j + 1; i < height; ++i) {
      while (theirs[position] < rows[i]) ++position;
      s[i] += known[position] * column[j];
      sum += known[position] * column[i];
    }
    s[j] += sum;
  }
  const double scale = 1 / column[0];
  double explained = 0;
  for (Index i = 1; i < height; ++i) explained += column[i] * (s[i] *= -scale);
  s[0] = scale * (scale - explained);
}

void SparseCholesky::invert() {
  if (factorSlots_.empty()) locateEntries();
  inverseOnFactor_.resize(factor_.valueStarts[factor_.supernodes]);
  for (Index node = factor_.supernodes - 1; node >= 0; --node) {
    if (factor_.height(node) > 64) checkInterrupt();
    factor_.width(node) == 1 ? invertColumn(node) : invertSupernode(node);
  }
  inverse_.resize(matrix_.size());
  for (Index entry = 0; entry < inverse_.size(); ++entry)
    inverse_[entry] = inverseOnFactor_[factorSlots_[entry]];
}

}  // namespace merkit::detail
