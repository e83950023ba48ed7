// With the lead's blocks L L' and B = inv(L) H[lead, remainder], what is left to factorize is the Schur
// complement H[remainder, remainder] - B'B. With R its inverse and D = B R,
//
//     inv(H)[lead, remainder] = -inv(L)' D,        inv(H)[lead, lead] = inv(L)' (I + D B') inv(L).
#include <algorithm>

#include "linalg/vector_ops.hpp"
#include "predictor/structured_system.hpp"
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

}  // namespace

StructuredSystem::StructuredSystem(std::shared_ptr<const StructuredLayout> layout, ThreadScratch* scratch)
    : layout_(std::move(layout)),
      scratch_(scratch),
      cross_(layout_->pairs.size()),
      inverse_(layout_->pairs.size()),
      remainder_(layout_->remainder ? layout_->remainder->clone() : nullptr) {}

void StructuredSystem::applyLeadRoot(Op op, Matrix& entries) const {
  const IndexMap& level = layout_->coupling.level;
  const Index k = entries.cols();
  for (Index step = 0; step < k; ++step) {
    const Index i = op == Op::plain ? k - 1 - step : step;
    double* target = entries.col(i).data();
    level.gather(leadRoot_(i, i), target, nullptr, target);
    const Index first = op == Op::plain ? 0 : i + 1, end = op == Op::plain ? i : k;
    for (Index j = first; j < end; ++j)
      level.gather(leadRoot_(i, j, op), entries.col(j).data(), target, target);
  }
}

bool StructuredSystem::factorize(const double* lambda) {
  Scratch& scratch = scratch_->local();
  MatrixStack& blocks = scratch.blocks;
  hessianBlocks(lambda, 0, blocks);
  if (!inverseCholesky(blocks, scratch.product, leadRoot_)) return false;
  if (!remainder_) return true;

  coupled_.resize(layout_->coupling.size(), layout_->lead().width);
  Vector& schur = remainder_->matrix();
  schur.setZero();
  for (Index index = 1; index < static_cast<Index>(cross_.size()); ++index) {
    const FactorPair& pair = layout_->pairs[index];
    hessianBlocks(lambda, index, blocks);
    if (pair.first > 0) {
      for (Index i = 0; i < blocks.size(); ++i) schur[pair.slots[i]] = blocks(0, 0)[i];
      continue;
    }
    for (Index b = 0; b < blocks.cols(); ++b) {
      const Index* slots = pair.slots.data() + pair.count * b;
      for (Index a = 0; a < blocks.rows(); ++a) {
        for (Index i = 0; i < pair.count; ++i) coupled_(slots[i], a) = blocks(a, b)[i];
      }
    }
  }
  applyLeadRoot(Op::plain, coupled_);
  subtractCouplingProduct();
  return remainder_->factorize();
}

void StructuredSystem::subtractCouplingProduct() {
  const Coupling& coupling = layout_->coupling;
  const Index size = remainder_->size(), levels = layout_->lead().levels;
  const int* columns = coupling.column.codes().data();
  double* schur = remainder_->matrix().data();
  if (layout_->densePanel) {
    if (panel_.size() == 0) panel_.setZero(layout_->leadSize(), size);
    for (Index entry = 0; entry < coupling.size(); ++entry) {
      for (Index a = 0; a < coupled_.cols(); ++a) {
        panel_(coupling.level.code(entry) + levels * a, columns[entry]) = coupled_(entry, a);
      }
    }
    addSymmetricProduct(-1, panel_, panel_, Eigen::Map<Matrix>(schur, size, size));
    return;
  }
  const Pattern* pattern = remainder_->pattern();
  parallelTiles(size, coupling.pairs < kPairsWorthThreads ? size : size / 16 + 1,
                [&](Index first, Index count) {
                  double* work = pattern != nullptr ? scratch_->local().values.take(size) : nullptr;
                  for (Index j = first; j < first + count; ++j) {
                    const int begin = pattern != nullptr ? pattern->starts[j] : 0;
                    const int end = pattern != nullptr ? pattern->starts[j + 1] : 0;
                    double* column = pattern != nullptr ? work : schur + j * size;
                    for (int i = begin; i < end; ++i) column[pattern->rows[i]] = schur[i];
                    for (Index a = 0; a < coupled_.cols(); ++a) {
                      const double* b = coupled_.col(a).data();
                      forEntriesOfColumn(coupling, j, [&](int entry, int stop) {
                        const double scale = b[entry];
                        for (int i = entry; i < stop; ++i) column[columns[i]] -= scale * b[i];
                      });
                    }
                    for (int i = begin; i < end; ++i) schur[i] = column[pattern->rows[i]];
                  }
                });
}

double StructuredSystem::logDeterminant() const {
  double total = remainder_ ? remainder_->logDeterminant() : 0;
  for (Index j = 0; j < leadRoot_.rows(); ++j) total -= 2 * sumOfLogs(leadRoot_.count(), leadRoot_(j, j));
  return total;
}

void StructuredSystem::solveInPlace(double* v) {
  multiplyTriangular(leadRoot_, Op::plain, v);
  if (remainder_) {
    const Coupling& coupling = layout_->coupling;
    const Index leadSize = layout_->leadSize(), size = remainder_->size(), levels = layout_->lead().levels;
    double* rest = v + leadSize;
    double* negated = scratch_->local().values.take(std::max(leadSize, size) + coupling.size());
    double* entries = negated + std::max(leadSize, size);
    assignScaled(leadSize, -1, v, negated);
    if (layout_->densePanel) {
      addTransposeTimes(leadSize, size, panel_.data(), leadSize, negated, rest);
    } else {
      for (Index a = 0; a < coupled_.cols(); ++a) {
        coupling.level.gather(negated + levels * a, coupled_.col(a).data(), a > 0 ? entries : nullptr,
                              entries);
      }
      coupling.column.scatterAdd(entries, nullptr, rest);
    }
    remainder_->solveInPlace(rest);
    assignScaled(size, -1, rest, negated);
    if (layout_->densePanel) {
      addMatrixTimes(leadSize, size, panel_.data(), leadSize, negated, v);
    } else {
      coupling.column.gather(negated, nullptr, nullptr, entries);
      for (Index a = 0; a < coupled_.cols(); ++a) {
        coupling.level.scatterAdd(entries, coupled_.col(a).data(), v + levels * a);
      }
    }
  }
  multiplyTriangular(leadRoot_, Op::transposed, v);
}

void StructuredSystem::multiplyCouplingByInverse(Matrix& out) {
  const Coupling& coupling = layout_->coupling;
  const Index size = remainder_->size(), levels = layout_->lead().levels;
  const int* columns = coupling.column.codes().data();
  const double* inverse = remainder_->inverse().data();
  out.setZero(coupled_.rows(), coupled_.cols());
  if (layout_->densePanel) {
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
  const Pattern* pattern = remainder_->pattern();
  double* work = scratch_->local().values.take(size);
  for (Index j = 0; j < size; ++j) {
    const double* column = pattern != nullptr ? work : inverse + j * size;
    if (pattern != nullptr) {
      for (int i = pattern->starts[j]; i < pattern->starts[j + 1]; ++i) work[pattern->rows[i]] = inverse[i];
    }
    for (Index a = 0; a < out.cols(); ++a) {
      const double* b = coupled_.col(a).data();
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

void StructuredSystem::invert() {
  if (!remainder_) {
    multiplyEach(leadRoot_, Op::transposed, leadRoot_, Op::plain, inverse_[0]);
    return;
  }
  remainder_->invert();
  Scratch& scratch = scratch_->local();
  Matrix& d = scratch.entries;
  multiplyCouplingByInverse(d);

  const Index k = layout_->lead().width;
  MatrixStack& middle = scratch.blocks;
  middle.setZero(layout_->lead().levels, k, k);
  for (Index a = 0; a < k; ++a) {
    middle.entry(a, a) = 1;
    for (Index b = 0; b <= a; ++b) {
      layout_->coupling.level.scatterAdd(d.col(a).data(), coupled_.col(b).data(), middle(a, b));
      if (b < a) middle.entry(b, a) = middle.entry(a, b);
    }
  }
  multiplyEach(middle, Op::plain, leadRoot_, Op::plain, scratch.product);
  multiplyEach(leadRoot_, Op::transposed, scratch.product, Op::plain, inverse_[0]);

  applyLeadRoot(Op::transposed, d);
  for (size_t index = 1; index < inverse_.size(); ++index) {
    const FactorPair& pair = layout_->pairs[index];
    MatrixStack& blocks = inverse_[index];
    blocks.resize(pair.count, layout_->factors[pair.first].width, layout_->factors[pair.second].width);
    if (pair.first > 0) {
      for (Index i = 0; i < blocks.size(); ++i) blocks(0, 0)[i] = remainder_->inverse()[pair.slots[i]];
      continue;
    }
    for (Index b = 0; b < blocks.cols(); ++b) {
      const Index* slots = pair.slots.data() + pair.count * b;
      for (Index a = 0; a < k; ++a) {
        for (Index i = 0; i < pair.count; ++i) blocks(a, b)[i] = -d(slots[i], a);
      }
    }
  }
}

}  // namespace merkit::detail
