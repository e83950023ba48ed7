#include "predictor/general_layout.hpp"

#include <algorithm>
#include <utility>

#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

using RowEntry = RowMajorSparse::InnerIterator;

std::vector<std::vector<int>> denseBlocks(const GeneralDesign& design) {
  std::vector<std::vector<int>> blocks;
  for (const RelatedRun& run : design.related) {
    for (const DenseStep& step : run.root->dense) {
      for (int& effect : blocks.emplace_back(step.elements)) effect += static_cast<int>(run.firstEffect);
    }
  }
  return blocks;
}

}  // namespace

GeneralLayout::GeneralLayout(std::shared_ptr<const GeneralDesign> given, const SparseMatrix& wanted)
    : design(std::move(given)) {
  findMixing();
  findProducts();
  SparseMatrix lower = ofRows.pattern();
  if (wanted.size() > 0) {
    const SparseMatrix f = mixing, needed = SparseMatrix(f.transpose()) * SparseMatrix(wanted * f);
    lower += SparseMatrix(needed.triangularView<Eigen::Lower>());
  }
  if (std::vector<std::vector<int>> blocks = denseBlocks(*design); !blocks.empty())
    lower = congruence.emplace(lowerPattern(lower), std::move(blocks)).pattern();
  std::vector<Eigen::Triplet<double>> fixed;
  lower += priorPattern(fixed);
  cholesky = chooseCholesky(lowerPattern(lower));
  if (design->levelOf.empty()) linked = lower;

  const SlotFinder slotOf = [&](Index row, Index column) { return cholesky->slot(row, column); };
  if (congruence) congruence->locate(slotOf);
  ofRows.locate([&](Index row, Index column) { return middleSlot(row, column); });
  for (SparseGram& gram : ofRecursions) gram.locate(slotOf);
  for (const auto& entry : fixed) constants.emplace_back(slotOf(entry.row(), entry.col()), entry.value());

  // Matrix products run about ten times as fast as a pass over the rows and a solve.
  const double pass = 15 * static_cast<double>(design->rows()) + cholesky->factorEntries();
  costly = ofRows.pairs() + flops() / 10 > 3 * pass;
}

Index GeneralLayout::middleSlot(Index a, Index b) const {
  const auto [column, row] = std::minmax(a, b);
  const Pattern* pattern = congruence ? &congruence->middle() : cholesky->pattern();
  if (pattern == nullptr) return cholesky->slot(row, column);
  const Index slot = pattern->slot(row, column);
  return slot < pattern->starts[column + 1] && pattern->rows[slot] == row ? slot : -1;
}

void GeneralLayout::findMixing() {
  std::vector<Eigen::Triplet<double>> entries;
  std::vector<char> isMixed(design->size(), 0);
  for (const RelatedRun& run : design->related) {
    const Steps& steps = run.root->mixing;
    for (int step = 0; step < steps.count(); ++step) {
      const Index target = run.firstEffect + steps.target(step);
      isMixed[target] = 1;
      for (int term = steps.starts[step]; term < steps.starts[step + 1]; ++term)
        entries.emplace_back(target, run.firstEffect + steps.elements[term],
                             run.firstEntry + steps.entries[term]);
    }
  }
  for (int i = 0; i < design->size(); ++i) {
    if (isMixed[i] == 0) entries.emplace_back(i, i, Product::kNoEntry);
  }
  mixing.resize(design->size(), design->size());
  mixing.setFromTriplets(entries.begin(), entries.end());
}

void GeneralLayout::findProducts() {
  double count = 0;
  for (Index i = 0; i < design->Z.nonZeros(); ++i) {
    for (RowEntry t(design->T, design->Z.innerIndexPtr()[i]); t; ++t)
      count += static_cast<double>(mixing.innerVector(t.col()).nonZeros());
  }
  require(count < std::numeric_limits<int>::max(), "the random effects are too large to factorize");
  requireMemory(5 * count, "the random effects");
  products.reserve(static_cast<size_t>(count));
  std::vector<int> starts{0}, columns, entryOf(design->size(), -1);
  for (Index row = 0; row < design->rows(); ++row) {
    for (RowEntry z(design->Z, row); z; ++z) {
      for (RowEntry t(design->T, z.col()); t; ++t) {
        for (RowEntry f(mixing, t.col()); f; ++f) {
          int& entry = entryOf[f.col()];
          if (entry < starts.back()) {
            entry = static_cast<int>(columns.size());
            columns.push_back(f.index());
          }
          products.push_back({entry, static_cast<int>(t.value()), static_cast<int>(f.value()), z.value()});
        }
      }
    }
    starts.push_back(static_cast<int>(columns.size()));
  }
  ofRows = SparseGram(std::move(starts), std::move(columns), design->predictorOf);
}

/// That of G'G. Sets `ofRecursions`, and lists the entries that never change.
SparseMatrix GeneralLayout::priorPattern(std::vector<Eigen::Triplet<double>>& fixed) {
  const Index size = design->size();
  SparseMatrix varying(size, size), constant(size, size);
  std::vector<char> hasStep(size, 0);
  for (const RelatedRun& run : design->related) {
    const Steps& steps = run.root->recursion;
    const auto first = static_cast<int>(run.firstEffect);
    for (int step = 0; step < steps.count(); ++step) hasStep[first + steps.target(step)] = 1;
    for (const auto& entry : run.root->precision)
      fixed.emplace_back(first + entry.row(), first + entry.col(), entry.value());
    SparseGram& gram = ofRecursions.emplace_back();
    if (run.isFixed()) continue;
    std::vector<int> columns = steps.elements;
    for (int& column : columns) column += first;
    gram = SparseGram(steps.starts, std::move(columns), std::vector<char>(size, 0));
    varying += gram.pattern();
  }
  for (int i = 0; i < size; ++i) {
    if (hasStep[i] == 0) fixed.emplace_back(i, i, 1);
  }
  constant.setFromTriplets(fixed.begin(), fixed.end());
  return varying + constant;
}

}  // namespace merkit::detail
