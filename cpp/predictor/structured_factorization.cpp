// With the lead's blocks L L' and B = inv(L) H[lead, remainder], what is left to factorize is the Schur
// complement H[remainder, remainder] - B'B. With R its inverse and D = B R,
//
//     inv(H)[lead, remainder] = -inv(L)' D,        inv(H)[lead, lead] = inv(L)' (I + D B') inv(L).
#include "linalg/vector_ops.hpp"
#include "predictor/iterative_remainder.hpp"
#include "predictor/structured_system.hpp"

namespace merkit::detail {
namespace {

/// Calls visit(inBlock, entry) for each number in the blocks between the lead and a factor, and its place
/// among the coupling's entries.
template <typename Visit>
void forCouplingEntries(const FactorPair& pair, MatrixStack& blocks, Matrix& entries, const Visit& visit) {
  parallelTiles(pair.count, kArrayTile, [&](Index first, Index count) {
    for (Index b = 0; b < blocks.cols(); ++b) {
      const Index* slots = pair.slots.data() + pair.count * b;
      for (Index a = 0; a < blocks.rows(); ++a) {
        double *stack = blocks(a, b), *column = entries.col(a).data();
        for (Index i = first; i < first + count; ++i) visit(stack[i], column[slots[i]]);
      }
    }
  });
}

}  // namespace

StructuredSystem::StructuredSystem(std::shared_ptr<const StructuredLayout> layout, ThreadScratch* scratch)
    : layout_(std::move(layout)),
      scratch_(scratch),
      cross_(layout_->pairs.size()),
      inverse_(layout_->pairs.size()) {
  if (scratch == nullptr) return;
  if (layout_->remainder) remainder_ = makeFactoredRemainder(*layout_, scratch);
  if (layout_->iterative) remainder_ = std::make_unique<IterativeRemainder>(*layout_);
}

// The directions belong to the design alone, so that the criterion is one function whatever path a search
// takes.
Matrix StructuredSystem::findWeakDirections() {
  const Index rows = layout_->rows, count = layout_->predictors.count;
  Matrix weights = Matrix::Zero(rows, pairCount(count));
  for (Index k = 0; k < count; ++k) weights.col(pairIndex(k, k)).setOnes();
  const Factor& last = layout_->factors.back();
  Vector lambda(last.firstEntry + last.width * last.width);
  for (const Factor& f : layout_->factors)
    Eigen::Map<Matrix>(lambda.data() + f.firstEntry, f.width, f.width).setIdentity();
  setWeights({weights.data(), rows});
  factorize(lambda.data());
  return static_cast<IterativeRemainder&>(*remainder_).weakDirections();
}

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
  Vector& schur = remainder_->entries();
  schur.setZero();
  for (Index index = 1; index < static_cast<Index>(cross_.size()); ++index) {
    const FactorPair& pair = layout_->pairs[index];
    hessianBlocks(lambda, index, blocks);
    if (pair.first > 0) {
      for (Index i = 0; i < blocks.size(); ++i) schur[pair.slots[i]] = blocks(0, 0)[i];
      continue;
    }
    forCouplingEntries(pair, blocks, coupled_, [](const double& inBlock, double& entry) { entry = inBlock; });
  }
  applyLeadRoot(Op::plain, coupled_);
  return remainder_->factorize(coupled_);
}

double StructuredSystem::logDeterminant() const {
  double total = remainder_ ? remainder_->logDeterminant() : 0;
  for (Index j = 0; j < leadRoot_.rows(); ++j) total -= 2 * sumOfLogs(leadRoot_.count(), leadRoot_(j, j));
  return total;
}

void StructuredSystem::solveInPlace(double* v) {
  multiplyTriangular(leadRoot_, Op::plain, v);
  if (remainder_) remainder_->solveInPlace(v, v + layout_->leadSize());
  multiplyTriangular(leadRoot_, Op::transposed, v);
}

void StructuredSystem::invert() {
  if (!remainder_) {
    multiplyEach(leadRoot_, Op::transposed, leadRoot_, Op::plain, inverse_[0]);
    return;
  }
  Scratch& scratch = scratch_->local();
  Matrix& d = scratch.entries;
  const Vector& rest = remainder_->invert(d);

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
      for (Index i = 0; i < blocks.size(); ++i) blocks(0, 0)[i] = rest[pair.slots[i]];
      continue;
    }
    forCouplingEntries(pair, blocks, d, [](double& inBlock, const double& entry) { inBlock = -entry; });
  }
}

}  // namespace merkit::detail
