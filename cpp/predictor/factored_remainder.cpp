// The exact remainder: S is formed and factorized.
#include <algorithm>

#include "linalg/vector_ops.hpp"
#include "predictor/remainder.hpp"
#include "runtime/parallel.hpp"

namespace merkit::detail {
namespace {

constexpr double kPairsWorthThreads = 1e5;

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
    subtractCouplingProduct();
    return cholesky_->factorize();
  }

  const Vector& invert(Matrix& product) override {
    cholesky_->invert();
    multiplyCouplingByInverse(product);
    return cholesky_->inverse();
  }

 private:
  void subtractCouplingProduct();
  void multiplyCouplingByInverse(Matrix& out);

  const StructuredLayout& layout_;
  ThreadScratch* scratch_;
  std::unique_ptr<Cholesky> cholesky_;
  const Matrix* b_ = nullptr;
  Matrix panel_;  // B in full, where the layout asks for it
};

void FactoredRemainder::subtractCouplingProduct() {
  const Coupling& coupling = layout_.coupling;
  const Index size = cholesky_->size(), levels = layout_.lead().levels;
  const int* columns = coupling.column.codes().data();
  double* schur = cholesky_->matrix().data();
  if (layout_.densePanel) {
    if (panel_.size() == 0) panel_.setZero(layout_.leadSize(), size);
    for (Index entry = 0; entry < coupling.size(); ++entry) {
      for (Index a = 0; a < b_->cols(); ++a) {
        panel_(coupling.level.code(entry) + levels * a, columns[entry]) = (*b_)(entry, a);
      }
    }
    addSymmetricProduct(-1, panel_, panel_, Eigen::Map<Matrix>(schur, size, size));
    return;
  }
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
    addTransposeTimes(leadSize, size, panel_.data(), leadSize, negated, rest);
  } else {
    for (Index a = 0; a < b_->cols(); ++a) {
      coupling.level.gather(negated + levels * a, b_->col(a).data(), a > 0 ? entries : nullptr, entries);
    }
    coupling.column.scatterAdd(entries, nullptr, rest);
  }
  cholesky_->solveInPlace(rest);
  assignScaled(size, -1, rest, negated);
  if (layout_.densePanel) {
    addMatrixTimes(leadSize, size, panel_.data(), leadSize, negated, lead);
  } else {
    coupling.column.gather(negated, nullptr, nullptr, entries);
    for (Index a = 0; a < b_->cols(); ++a) {
      coupling.level.scatterAdd(entries, b_->col(a).data(), lead + levels * a);
    }
  }
}

void FactoredRemainder::multiplyCouplingByInverse(Matrix& out) {
  const Coupling& coupling = layout_.coupling;
  const Index size = cholesky_->size(), levels = layout_.lead().levels;
  const int* columns = coupling.column.codes().data();
  const double* inverse = cholesky_->inverse().data();
  out.setZero(b_->rows(), b_->cols());
  if (layout_.densePanel) {
    Matrix& product = scratch_->local().panel;
    product.resize(panel_.rows(), size);
    parallelTiles(size, 128, [&](Index first, Index count) {
      gemm(1, panel_, Op::plain, Eigen::Map<const Matrix>(inverse + first * size, size, count), Op::plain, 0,
           product.middleCols(first, count));
    });
    for (Index entry = 0; entry < coupling.size(); ++entry) {
      for (Index a = 0; a < out.cols(); ++a) {
        out(entry, a) = product(coupling.level.code(entry) + levels * a, columns[entry]);
      }
    }
    return;
  }
  const Pattern* pattern = cholesky_->pattern();
  double* work = scratch_->local().values.take(size);
  for (Index j = 0; j < size; ++j) {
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
