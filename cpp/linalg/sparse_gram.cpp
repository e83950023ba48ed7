#include "linalg/sparse_gram.hpp"

#include <algorithm>
#include <utility>

#include "linalg/dense.hpp"
#include "linalg/index_map.hpp"
#include "runtime/checks.hpp"
#include "runtime/parallel.hpp"

namespace merkit::detail {
namespace {

constexpr Index kFullTileRows = 512, kLeastFullSize = 16;
constexpr int kRowsBetweenChecks = 4096;

}  // namespace

SparseGram::SparseGram(std::vector<int> starts, std::vector<int> columns, const std::vector<char>& predictors)
    : starts_(std::move(starts)), columns_(std::move(columns)), size_(static_cast<Index>(predictors.size())) {
  for (Index i = 0; i < rows(); ++i) pairs_ += static_cast<double>(pairCount(starts_[i + 1] - starts_[i]));
  if (std::any_of(predictors.begin(), predictors.end(), [](char k) { return k != 0; })) {
    for (const int column : columns_) predictorOf_.push_back(predictors[column]);
  }
  const auto whole = static_cast<double>(pairCount(size_));
  isFull_ =
      predictorOf_.empty() && size_ >= kLeastFullSize && pairs_ > static_cast<double>(rows()) * whole / 50;
  require(std::min(pairs_, whole) < 5e8, "the random effects are too large to factorize");
  requireMemory(8 * std::min(pairs_, whole) + (isFull_ ? 0 : pairs_ / 2), "the random effects");
}

SparseMatrix SparseGram::pattern() const {
  if (isFull_) return Matrix(Matrix::Ones(size_, size_).triangularView<Eigen::Lower>()).sparseView();
  std::vector<int> rowOf(columns_.size()), metIn(size_, -1), met;
  for (int i = 0; i < rows(); ++i) std::fill(rowOf.begin() + starts_[i], rowOf.begin() + starts_[i + 1], i);
  const Buckets byColumn(columns_.data(), entries(), size_);
  SparseMatrix lower(size_, size_);
  for (int j = 0; j < size_; ++j) {
    if (j % kRowsBetweenChecks == 0) checkInterrupt();
    met.clear();
    for (int item = byColumn.starts[j]; item < byColumn.starts[j + 1]; ++item) {
      const int row = rowOf[byColumn.items[item]];
      for (int entry = starts_[row]; entry < starts_[row + 1]; ++entry) {
        if (columns_[entry] >= j && std::exchange(metIn[columns_[entry]], j) != j)
          met.push_back(columns_[entry]);
      }
    }
    if (!std::is_sorted(met.begin(), met.end())) std::sort(met.begin(), met.end());
    lower.startVec(j);
    for (const int i : met) lower.insertBack(i, j) = 1;
  }
  lower.finalize();
  return lower;
}

void SparseGram::locate(const SlotFinder& slotOf) {
  slots_.reserve(isFull_ ? pairCount(size_) : static_cast<size_t>(pairs_));
  for (Index j = 0; isFull_ && j < size_; ++j) {
    for (Index i = j; i < size_; ++i) slots_.push_back(static_cast<int>(slotOf(i, j)));
  }
  for (Index row = 0; !isFull_ && row < rows(); ++row) {
    if (row % kRowsBetweenChecks == 0) checkInterrupt();
    for (int a = starts_[row]; a < starts_[row + 1]; ++a) {
      for (int b = starts_[row]; b <= a; ++b) {
        const auto [j, i] = std::minmax(columns_[a], columns_[b]);
        slots_.push_back(static_cast<int>(slotOf(i, j)));
      }
    }
  }
}

/// Calls visit(row, pair of predictors, a, b, slot) for the entries b <= a of each row.
template <typename Visit>
void SparseGram::forPairs(const Visit& visit) const {
  const auto loop = [&](const auto& pairOf) {
    const int* slot = slots_.data();
    for (Index row = 0; row < rows(); ++row) {
      for (int a = starts_[row]; a < starts_[row + 1]; ++a) {
        for (int b = starts_[row]; b <= a; ++b) visit(row, pairOf(a, b), a, b, *slot++);
      }
    }
  };
  if (predictorOf_.empty()) return loop([](int, int) { return Index{0}; });
  loop([&](int a, int b) { return pairIndex(predictorOf_[a], predictorOf_[b]); });
}

template <typename Visit>
void SparseGram::forFullSlots(const Visit& visit) const {
  const int* slot = slots_.data();
  for (Index j = 0; j < size_; ++j) {
    for (Index i = j; i < size_; ++i) visit(i, j, *slot++);
  }
}

Matrix SparseGram::fullRows(const double* values, Index first, Index count) const {
  checkInterrupt();
  Matrix full = Matrix::Zero(count, size_);
  for (Index i = 0; i < count; ++i) {
    for (int a = starts_[first + i]; a < starts_[first + i + 1]; ++a) full(i, columns_[a]) = values[a];
  }
  return full;
}

/// Calls visit(row, a, (U S)[a]) for each entry.
template <typename Visit>
void SparseGram::forFullProducts(const double* values, const double* s, const Visit& visit) const {
  Matrix square(size_, size_);
  forFullSlots([&](Index i, Index j, int slot) { square(i, j) = s[slot]; });
  mirrorLower(square);
  parallelTiles(rows(), kFullTileRows, [&](Index first, Index count) {
    Matrix product(count, size_);
    gemm(1, fullRows(values, first, count), Op::plain, square, Op::plain, 0, product);
    for (Index row = first; row < first + count; ++row) {
      for (int a = starts_[row]; a < starts_[row + 1]; ++a) visit(row, a, product(row - first, columns_[a]));
    }
  });
}

void SparseGram::addProduct(const double* values, ConstColumns weights, double* slots) const {
  if (!isFull_) {
    return forPairs([&](Index row, Index pair, int a, int b, int slot) {
      slots[slot] += (weights.data != nullptr ? weights[pair][row] : 1) * values[a] * values[b];
    });
  }
  Matrix product = Matrix::Zero(size_, size_);
  for (Index first = 0; first < rows(); first += kFullTileRows) {
    const Matrix full = fullRows(values, first, std::min(kFullTileRows, rows() - first));
    Matrix weighted = full;
    if (weights.data != nullptr)
      weighted.array().colwise() *= Eigen::Map<const Array>(weights[0] + first, full.rows());
    addSymmetricProduct(1, full, weighted, product);
  }
  forFullSlots([&](Index i, Index j, int slot) { slots[slot] += product(i, j); });
}

void SparseGram::weightGradient(const double* values, const double* s, const Predictors& predictors,
                                Columns out) const {
  predictors.forRandomPairs([&](Index a, Index b) { std::fill_n(out[pairIndex(a, b)], rows(), 0.0); });
  if (isFull_)
    return forFullProducts(values, s, [&](Index row, int a, double sum) { out[0][row] += values[a] * sum; });
  forPairs([&](Index row, Index pair, int a, int b, int slot) {
    out[pair][row] += (a == b ? 1 : 2) * s[slot] * values[a] * values[b];
  });
}

Vector SparseGram::valueGradient(const double* values, ConstColumns weights, const double* s) const {
  Vector bar = Vector::Zero(entries());
  const auto weightOf = [&](Index pair, Index row) {
    return weights.data != nullptr ? weights[pair][row] : 1;
  };
  if (isFull_) {
    forFullProducts(values, s, [&](Index row, int a, double sum) { bar[a] = 2 * weightOf(0, row) * sum; });
    return bar;
  }
  forPairs([&](Index row, Index pair, int a, int b, int slot) {
    const double factor = (a == b ? 1 : 2) * weightOf(pair, row) * s[slot];
    bar[a] += factor * values[b];
    bar[b] += factor * values[a];
  });
  return bar;
}

}  // namespace merkit::detail
