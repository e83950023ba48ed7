// The exact remainder: S is formed and factorized.
#include <algorithm>

#include "linalg/panels.hpp"
#include "linalg/vector_ops.hpp"
#include "predictor/remainder.hpp"
#include "runtime/parallel.hpp"

namespace merkit::detail {
namespace {

constexpr double kPairsWorthThreads = 1e5;
constexpr Index kInverseLanes = 4;

/// Calls visit(entry, end) for each coupling entry in a column, with the end of that entry's level.
template <typename Visit>
void forEntriesOfColumn(const Coupling& coupling, Index column, const Visit& visit) {
  for (int i = coupling.byColumn.starts[column]; i < coupling.byColumn.starts[column + 1]; ++i) {
    const int entry = coupling.byColumn.items[i];
    visit(entry, coupling.starts[coupling.level.code(entry) + 1]);
  }
}

class FactoredRemainder final : public Remainder {
 public:
  FactoredRemainder(const StructuredLayout& layout, ThreadScratch* scratch)
      : layout_(layout), scratch_(scratch), cholesky_(layout.remainder->clone()) {}

  Vector& entries() override { return cholesky_->matrix(); }
  double logDeterminant() override { return cholesky_->logDeterminant(); }
  void solveInPlace(double* lead, double* rest) override;

  bool factorize(const Matrix& b) override {
    b_ = &b;
    layout_.densePanel ? subtractPanelProduct() : subtractCouplingProduct();
    return cholesky_->factorize();
  }

  const Vector& invert(Matrix& product) override {
    cholesky_->invert();
    product.resize(b_->rows(), b_->cols());
    layout_.densePanel ? multiplyPanelByInverse(product) : multiplyCouplingByInverse(product);
    return cholesky_->inverse();
  }

 private:
  /// Calls visit(entry, column, row) for the entries of B that lie in one column of the panel.
  template <typename Visit>
  void forEntriesInPanel(Index column, const Visit& visit) const {
    const Coupling& coupling = layout_.coupling;
    const Index level = column % layout_.lead().levels, a = column / layout_.lead().levels;
    for (int entry = coupling.starts[level]; entry < coupling.starts[level + 1]; ++entry)
      visit(entry, a, coupling.column.code(entry));
  }

  void subtractPanelProduct();
  void multiplyPanelByInverse(Matrix& out);
  void subtractCouplingProduct();
  void addInverseColumns(Index lane, Index lanes, Matrix& out) const;
  void multiplyCouplingByInverse(Matrix& out);

  const StructuredLayout& layout_;
  ThreadScratch* scratch_;
  std::unique_ptr<Cholesky> cholesky_;
  const Matrix* b_ = nullptr;
  Matrix panel_;  // B' in full, where the layout asks for it
};

void FactoredRemainder::subtractPanelProduct() {
  const Index size = cholesky_->size();
  if (panel_.size() == 0) panel_.setZero(size, layout_.leadSize());
  parallelTiles(panel_.cols(), tileHeight(panel_.cols()), [&](Index first, Index count) {
    for (Index j = first; j < first + count; ++j)
      forEntriesInPanel(j, [&](int entry, Index a, int row) { panel_(row, j) = (*b_)(entry, a); });
  });
  Eigen::Map<Matrix> schur(cholesky_->matrix().data(), size, size);
  parallelTiles(size, size > 6 * kPanel ? 2 * kPanel : kPanel, [&](Index first, Index count) {
    gemm(-1, panel_.bottomRows(size - first), Op::plain, panel_.middleRows(first, count), Op::transposed, 1,
         schur.block(first, first, size - first, count));
  });
}

void FactoredRemainder::multiplyPanelByInverse(Matrix& out) {
  const Index size = cholesky_->size();
  const Eigen::Map<const Matrix> inverse(cholesky_->inverse().data(), size, size);
  parallelTiles(panel_.cols(), tileHeight(panel_.cols()), [&](Index first, Index count) {
    Eigen::Map<Matrix> product(scratch_->local().values.take(size * count), size, count);
    gemm(1, inverse, Op::plain, panel_.middleCols(first, count), Op::plain, 0, product);
    for (Index j = 0; j < count; ++j)
      forEntriesInPanel(first + j, [&](int entry, Index a, int row) { out(entry, a) = product(row, j); });
  });
}

void FactoredRemainder::subtractCouplingProduct() {
  const Coupling& coupling = layout_.coupling;
  const Index size = cholesky_->size();
  const int* columns = coupling.column.codes().data();
  double* schur = cholesky_->matrix().data();
  const Pattern* pattern = cholesky_->pattern();
  parallelTiles(size, coupling.pairs < kPairsWorthThreads ? size : size / 16 + 1,
                [&](Index first, Index count) {
                  double* work = pattern != nullptr ? scratch_->local().values.take(size) : nullptr;
                  for (Index j = first; j < first + count; ++j) {
                    const int begin = pattern != nullptr ? pattern->starts[j] : 0;
                    const int end = pattern != nullptr ? pattern->starts[j + 1] : 0;
                    double* column = pattern != nullptr ? work : schur + j * size;
                    for (int i = begin; i < end; ++i) column[pattern->rows[i]] = schur[i];
                    for (Index a = 0; a < b_->cols(); ++a) {
                      const double* b = b_->col(a).data();
                      forEntriesOfColumn(coupling, j, [&](int entry, int stop) {
                        const double scale = b[entry];
                        for (int i = entry; i < stop; ++i) column[columns[i]] -= scale * b[i];
                      });
                    }
                    for (int i = begin; i < end; ++i) schur[i] = column[pattern->rows[i]];
                  }
                });
}

void FactoredRemainder::solveInPlace(double* lead, double* rest) {
  const Coupling& coupling = layout_.coupling;
  const Index leadSize = layout_.leadSize(), size = cholesky_->size(), levels = layout_.lead().levels;
  double* negated = scratch_->local().values.take(std::max(leadSize, size) + coupling.size());
  double* entries = negated + std::max(leadSize, size);
  assignScaled(leadSize, -1, lead, negated);
  if (layout_.densePanel) {
    addMatrixTimes(size, leadSize, panel_.data(), size, negated, rest);
  } else {
    for (Index a = 0; a < b_->cols(); ++a) {
      coupling.level.gather(negated + levels * a, b_->col(a).data(), a > 0 ? entries : nullptr, entries);
    }
    coupling.column.scatterAdd(entries, nullptr, rest);
  }
  cholesky_->solveInPlace(rest);
  assignScaled(size, -1, rest, negated);
  if (layout_.densePanel) {
    addTransposeTimes(size, leadSize, panel_.data(), size, negated, lead);
  } else {
    coupling.column.gather(negated, nullptr, nullptr, entries);
    for (Index a = 0; a < b_->cols(); ++a) {
      coupling.level.scatterAdd(entries, b_->col(a).data(), lead + levels * a);
    }
  }
}

// A column of the inverse adds to entries all over, so each lane of columns has a sum of its own.
void FactoredRemainder::multiplyCouplingByInverse(Matrix& out) {
  const bool isCostly = layout_.coupling.pairs >
                        std::max(kPairsWorthThreads, 10.0 * static_cast<double>(layout_.coupling.size()));
  std::vector<Matrix> others(isCostly ? kInverseLanes - 1 : 0);
  const auto lanes = static_cast<Index>(others.size()) + 1;
  parallelFor(lanes, [&](Index lane, int) {
    addInverseColumns(lane, lanes, (lane == 0 ? out : others[lane - 1]).setZero(b_->rows(), b_->cols()));
  });
  for (const Matrix& other : others) out += other;
}

void FactoredRemainder::addInverseColumns(Index lane, Index lanes, Matrix& out) const {
  const Coupling& coupling = layout_.coupling;
  const Index size = cholesky_->size();
  const int* columns = coupling.column.codes().data();
  const double* inverse = cholesky_->inverse().data();
  const Pattern* pattern = cholesky_->pattern();
  double* work = scratch_->local().values.take(size);
  for (Index j = lane; j < size; j += lanes) {
    const double* column = pattern != nullptr ? work : inverse + j * size;
    if (pattern != nullptr) {
      for (int i = pattern->starts[j]; i < pattern->starts[j + 1]; ++i) work[pattern->rows[i]] = inverse[i];
    }
    for (Index a = 0; a < out.cols(); ++a) {
      const double* b = b_->col(a).data();
      double* d = out.col(a).data();
      forEntriesOfColumn(coupling, j, [&](int entry, int stop) {
        const double scale = b[entry];
        double total = column[j] * scale;
        for (int i = entry + 1; i < stop; ++i) {
          const double value = column[columns[i]];
          total += value * b[i];
          d[i] += value * scale;
        }
        d[entry] += total;
      });
    }
  }
}

}  // namespace

std::unique_ptr<Remainder> makeFactoredRemainder(const StructuredLayout& layout, ThreadScratch* scratch) {
  return std::make_unique<FactoredRemainder>(layout, scratch);
}

}  // namespace merkit::detail
