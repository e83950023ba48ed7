#include "predictor/dense_congruence.hpp"

#include <algorithm>
#include <map>
#include <utility>

#include "linalg/dense_factors.hpp"
#include "linalg/vector_ops.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {

DenseCongruence::DenseCongruence(Pattern middle, std::vector<std::vector<int>> blocks)
    : middle_(std::move(middle)), blocks_(std::move(blocks)), panels_(blocks_.size()) {
  std::vector<int> blockOf(middle_.size(), -1), placeOf(middle_.size());
  for (size_t block = 0; block < blocks_.size(); ++block) {
    for (size_t place = 0; place < blocks_[block].size(); ++place) {
      blockOf[blocks_[block][place]] = static_cast<int>(block);
      placeOf[blocks_[block][place]] = static_cast<int>(place);
    }
  }
  for (int j = 0; j < middle_.size(); ++j) {
    for (int slot = middle_.starts[j]; slot < middle_.starts[j + 1]; ++slot) {
      const int i = middle_.rows[slot];
      if (blockOf[j] >= 0) panels_[blockOf[j]].links.push_back({placeOf[j], i, slot});
      if (blockOf[i] >= 0 && i != j) panels_[blockOf[i]].links.push_back({placeOf[i], j, slot});
      if (blockOf[i] < 0 && blockOf[j] < 0) plain_.push_back({i, j, slot});
    }
  }
  double entries = 0;
  for (size_t block = 0; block < blocks_.size(); ++block) {
    arrangePanel(panels_[block], blockOf, placeOf);
    entries += static_cast<double>(blocks_[block].size() * panels_[block].effects.size());
  }
  require(entries < 5e8, "the densely correlated effects are linked to too many others to factorize");
  requireMemory(10 * entries, "the densely correlated effects");
}

/// Turns each link's `other` from an effect into its place in the panel.
void DenseCongruence::arrangePanel(Panel& panel, const std::vector<int>& blockOf,
                                   const std::vector<int>& placeOf) const {
  std::map<int, int> startOfBlock, placeOfLone;
  for (const Link& link : panel.links) {
    blockOf[link.other] >= 0 ? startOfBlock.emplace(blockOf[link.other], 0)
                             : placeOfLone.emplace(link.other, 0);
  }
  for (auto& [block, start] : startOfBlock) {
    start = static_cast<int>(panel.effects.size());
    panel.neighbours.push_back(block);
    panel.effects.insert(panel.effects.end(), blocks_[block].begin(), blocks_[block].end());
  }
  for (auto& [effect, place] : placeOfLone) {
    place = static_cast<int>(panel.effects.size());
    panel.effects.push_back(effect);
  }
  for (Link& link : panel.links) {
    const int block = blockOf[link.other];
    link.other = block >= 0 ? startOfBlock[block] + placeOf[link.other] : placeOfLone[link.other];
  }
}

double DenseCongruence::flops() const {
  double total = 0;
  for (size_t block = 0; block < blocks_.size(); ++block) {
    for (const int other : panels_[block].neighbours)
      total += static_cast<double>(blocks_[block].size() * blocks_[other].size() * blocks_[other].size());
  }
  return total;
}

SparseMatrix DenseCongruence::pattern() const {
  std::vector<Eigen::Triplet<double>> entries;
  entries.reserve(plain_.size());
  for (const Link& link : plain_) entries.emplace_back(link.own, link.other, 1);
  for (size_t block = 0; block < blocks_.size(); ++block) {
    size_t inBlocks = 0;
    for (const int other : panels_[block].neighbours) inBlocks += blocks_[other].size();
    for (size_t place = 0; place < panels_[block].effects.size(); ++place) {
      const int other = panels_[block].effects[place];
      for (const int own : blocks_[block]) {
        if (place >= inBlocks || own >= other)
          entries.emplace_back(std::max(own, other), std::min(own, other), 1);
      }
    }
  }
  SparseMatrix lower(middle_.size(), middle_.size());
  lower.setFromTriplets(entries.begin(), entries.end());
  return lower;
}

void DenseCongruence::locate(const SlotFinder& slotOf) {
  for (const Link& link : plain_) plainSlots_.push_back(static_cast<int>(slotOf(link.own, link.other)));
  for (size_t block = 0; block < blocks_.size(); ++block) {
    const std::vector<int>&own = blocks_[block], &others = panels_[block].effects;
    panels_[block].slots = Eigen::MatrixXi::NullaryExpr(
        static_cast<Index>(own.size()), static_cast<Index>(others.size()), [&](Index i, Index j) {
          return static_cast<int>(slotOf(std::max(own[i], others[j]), std::min(own[i], others[j])));
        });
  }
}

void DenseCongruence::multiplyNeighbours(const Panel& panel, const std::vector<Matrix>& factors, Op op,
                                         Matrix& values) const {
  Index first = 0;
  for (const int block : panel.neighbours) {
    multiplyByUpper(values.middleCols(first, factors[block].cols()), factors[block], op);
    first += factors[block].cols();
  }
}

void DenseCongruence::assign(const Vector& m, const std::vector<Matrix>& factors, double* k) const {
  for (size_t i = 0; i < plain_.size(); ++i) k[plainSlots_[i]] = m[plain_[i].slot];
  Matrix values;
  for (size_t block = 0; block < blocks_.size(); ++block) {
    const Panel& panel = panels_[block];
    values.setZero(panel.slots.rows(), panel.slots.cols());
    for (const auto [own, other, slot] : panel.links)
      addScaled(own + 1, m[slot], factors[block].col(own).data(), values.col(other).data());
    multiplyNeighbours(panel, factors, Op::transposed, values);
    for (Index i = 0; i < values.size(); ++i) k[panel.slots(i)] = values(i);
  }
}

Vector DenseCongruence::pullBack(const double* s, const std::vector<Matrix>& factors,
                                 std::vector<Matrix>& halves) const {
  Vector result(middle_.rows.size());
  for (size_t i = 0; i < plain_.size(); ++i) result[plain_[i].slot] = s[plainSlots_[i]];
  halves.resize(blocks_.size());
  for (size_t block = 0; block < blocks_.size(); ++block) {
    const Panel& panel = panels_[block];
    Matrix& half = halves[block];
    half = panel.slots.unaryExpr([=](int slot) { return s[slot]; });
    multiplyNeighbours(panel, factors, Op::plain, half);
    for (const auto [own, other, slot] : panel.links)
      result[slot] = dot(own + 1, factors[block].col(own).data(), half.col(other).data());
  }
  return result;
}

void DenseCongruence::addBlockGradient(Index block, const Vector& m, const Matrix& half, double* bar) const {
  const Index n = half.rows();
  Matrix transposed = Matrix::Zero(n, n);
  for (const auto [own, other, slot] : panels_[block].links)
    addScaled(own + 1, 2 * m[slot], half.col(other).data(), transposed.col(own).data());
  Eigen::Map<Matrix>(bar, n, n) += transposed.transpose();
}

}  // namespace merkit::detail
