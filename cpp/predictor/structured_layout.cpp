#include "predictor/structured_layout.hpp"

#include <algorithm>
#include <cmath>
#include <optional>
#include <utility>

#include "runtime/checks.hpp"
#include "runtime/parallel.hpp"

namespace merkit::detail {
namespace {

constexpr Index kLeastIterativeSize = 100;

std::vector<std::pair<int, int>> nonzeroProducts(const Factor& first, const Factor& second, bool diagonal) {
  std::vector<std::pair<int, int>> products;
  for (int a = 0; a < first.width; ++a) {
    for (int b = diagonal ? a : 0; b < second.width; ++b) {
      const double* left = first.column(a);
      const double* right = second.column(b);
      bool meet = left == nullptr || right == nullptr;
      for (Index i = 0; !meet && i < first.levelOfRow.size(); ++i) meet = left[i] != 0 && right[i] != 0;
      if (meet) products.emplace_back(a, b);
    }
  }
  return products;
}

/// Numbers the blocks by the first factor's level and then the second's.
void findBlocks(const Factor& first, const Factor& second, FactorPair& pair) {
  const Index n = first.levelOfRow.size();
  const Buckets rows(first.levelOfRow.codes().data(), n, first.levels);
  std::vector<int> blockOfRow(n), firstLevel, secondLevel, blockOfLevel(second.levels, -1);
  for (int level = 0; level < first.levels; ++level) {
    const auto begun = static_cast<int>(secondLevel.size());
    for (int i = rows.starts[level]; i < rows.starts[level + 1]; ++i) {
      const int other = second.levelOfRow.code(rows.items[i]);
      if (blockOfLevel[other] >= begun) continue;
      blockOfLevel[other] = begun;
      secondLevel.push_back(other);
    }
    std::sort(secondLevel.begin() + begun, secondLevel.end());
    firstLevel.resize(secondLevel.size(), level);
    for (int block = begun; block < static_cast<int>(secondLevel.size()); ++block) {
      blockOfLevel[secondLevel[block]] = block;
    }
    for (int i = rows.starts[level]; i < rows.starts[level + 1]; ++i) {
      blockOfRow[rows.items[i]] = blockOfLevel[second.levelOfRow.code(rows.items[i])];
    }
  }
  pair.count = static_cast<Index>(secondLevel.size());
  pair.blockOfRow = IndexMap(std::move(blockOfRow));
  pair.firstLevel = IndexMap(std::move(firstLevel));
  pair.secondLevel = IndexMap(std::move(secondLevel));
}

void findPairs(StructuredLayout& layout) {
  const auto count = static_cast<int>(layout.factors.size());
  for (int f = 0; f < count; ++f) {
    for (int g = f; g < count; ++g) {
      checkInterrupt();
      FactorPair& pair = layout.pairs.emplace_back();
      const Factor& first = layout.factors[pair.first = f];
      const Factor& second = layout.factors[pair.second = g];
      pair.count = first.levels;
      if (f != g) findBlocks(first, second, pair);
      requireMemory(8.0 * static_cast<double>(pair.count * first.width * second.width), "the random effects");
      pair.products = nonzeroProducts(first, second, f == g);
    }
  }
}

void findCoupling(StructuredLayout& layout) {
  Coupling& coupling = layout.coupling;
  const auto factors = static_cast<Index>(layout.factors.size());
  std::vector<int> levels, columns;
  std::vector<Index> nextBlock(factors, 0);
  for (Index f = 1; f < factors; ++f)
    layout.pairs[f].slots.resize(layout.pairs[f].count * layout.factors[f].width);
  coupling.starts.assign(1, 0);
  for (int level = 0; level < layout.lead().levels; ++level) {
    for (Index f = 1; f < factors; ++f) {
      FactorPair& pair = layout.pairs[f];
      const Index first = nextBlock[f];
      while (nextBlock[f] < pair.count && pair.firstLevel.code(nextBlock[f]) == level) ++nextBlock[f];
      for (Index b = 0; b < layout.factors[f].width; ++b) {
        for (Index block = first; block < nextBlock[f]; ++block) {
          pair.slots[block + pair.count * b] = static_cast<Index>(columns.size());
          columns.push_back(static_cast<int>(layout.factors[f].effect(b) + pair.secondLevel.code(block) -
                                             layout.leadSize()));
        }
      }
    }
    require(columns.size() < std::numeric_limits<int>::max(), "the crossed random effects are too large");
    levels.resize(columns.size(), level);
    coupling.pairs += std::pow(static_cast<double>(columns.size()) - coupling.starts.back(), 2) / 2;
    coupling.starts.push_back(static_cast<int>(columns.size()));
  }
  coupling.byColumn =
      Buckets(columns.data(), static_cast<Index>(columns.size()), layout.size - layout.leadSize());
  coupling.level = IndexMap(std::move(levels));
  coupling.column = IndexMap(std::move(columns));
}

/// Two columns that meet in a row also meet in that row's lead level, so the coupling gives the whole
/// pattern. Returns nothing once the remainder is known to be dense.
std::optional<Pattern> remainderPattern(const Coupling& coupling, Index size) {
  for (size_t level = 1; level < coupling.starts.size(); ++level) {
    if (isNearlyFull(size,
                     static_cast<double>(pairCount(coupling.starts[level] - coupling.starts[level - 1]))))
      return std::nullopt;
  }
  Pattern pattern;
  std::vector<int> seenIn(size, -1);
  for (int j = 0; j < size; ++j) {
    if (isNearlyFull(size, static_cast<double>(pattern.rows.size()))) return std::nullopt;
    if (j % 64 == 0) checkInterrupt();
    for (int i = coupling.byColumn.starts[j]; i < coupling.byColumn.starts[j + 1]; ++i) {
      const int first = coupling.byColumn.items[i];
      for (int entry = first; entry < coupling.starts[coupling.level.code(first) + 1]; ++entry) {
        const int row = coupling.column.code(entry);
        if (std::exchange(seenIn[row], j) != j) pattern.rows.push_back(row);
      }
    }
    require(pattern.rows.size() < 1000000000, "the crossed random effects are too large to factorize");
    std::sort(pattern.rows.begin() + pattern.starts.back(), pattern.rows.end());
    pattern.starts.push_back(static_cast<int>(pattern.rows.size()));
  }
  return pattern;
}

/// Calls visit(pair, row, column) for each entry of the stacks within the remainder, as it lies in the lower
/// triangle.
template <typename Visit>
void forRemainderEntries(StructuredLayout& layout, const Visit& visit) {
  for (FactorPair& pair : layout.pairs) {
    if (pair.first == 0) continue;
    const Factor& first = layout.factors[pair.first];
    const Factor& second = layout.factors[pair.second];
    for (Index b = 0; b < second.width; ++b) {
      for (Index a = 0; a < first.width; ++a) {
        for (Index block = 0; block < pair.count; ++block) {
          const Index i = first.effect(a) + (pair.isDiagonal() ? block : pair.firstLevel.code(block));
          const Index j = second.effect(b) + (pair.isDiagonal() ? block : pair.secondLevel.code(block));
          visit(pair, std::max(i, j) - layout.leadSize(), std::min(i, j) - layout.leadSize());
        }
      }
    }
  }
}

template <typename Slots>
void findRemainderSlots(StructuredLayout& layout, const Slots& slots) {
  forRemainderEntries(layout, [&](FactorPair& pair, Index row, Index column) {
    pair.slots.push_back(slots.slot(row, column));
  });
}

Pattern patternWithoutFill(StructuredLayout& layout) {
  std::vector<Eigen::Triplet<double>> entries;
  forRemainderEntries(
      layout, [&](const FactorPair&, Index row, Index column) { entries.emplace_back(row, column, 1); });
  SparseMatrix lower(layout.size - layout.leadSize(), layout.size - layout.leadSize());
  lower.setFromTriplets(entries.begin(), entries.end());
  return lowerPattern(lower);
}

std::unique_ptr<Cholesky> analyzeRemainder(const Coupling& coupling, Index size) {
  try {
    std::optional<Pattern> pattern = remainderPattern(coupling, size);
    return pattern ? chooseCholesky(std::move(*pattern)) : makeDenseCholesky(size);
  } catch (const InputError& tooLarge) {
    throw InputError(
        concat(tooLarge.what(), ". The iterative solver (solver=\"iterative\") needs no factorization"));
  }
}

/// Compares rough times, in nanoseconds.
void weighCosts(StructuredLayout& layout) {
  const Cholesky& remainder = *layout.remainder;
  const bool dense = remainder.pattern() == nullptr;
  const auto width = static_cast<double>(layout.lead().width), rows = static_cast<double>(layout.rows);
  const double panel = static_cast<double>(layout.leadSize()) * std::pow(remainder.size(), 2) / 20;
  const double entrywise = width * layout.coupling.pairs;
  layout.densePanel = dense && panel < entrywise;
  double factorization = (layout.densePanel ? panel : entrywise) + remainder.flops() / (dense ? 20 : 2);
  double pass =
      3 * rows + 3 * width * static_cast<double>(layout.coupling.size()) + remainder.factorEntries();
  for (const FactorPair& pair : layout.pairs)
    factorization += rows * static_cast<double>(pair.products.size());
  for (const Factor& factor : layout.factors) pass += 2 * rows * static_cast<double>(factor.width);
  layout.costly = factorization > 3 * pass;
}

}  // namespace

StructuredLayout::StructuredLayout(std::vector<Factor> given, Predictors ofModel, Solver solver)
    : rows(given.front().levelOfRow.size()), predictors(ofModel), factors(std::move(given)) {
  for (Factor& factor : factors) {
    factor.firstEffect = size;
    size += factor.levels * factor.width;
  }
  findPairs(*this);
  if (factors.size() == 1) return;
  findCoupling(*this);
  if (solver == Solver::iterative && size - leadSize() >= kLeastIterativeSize) {
    iterative = std::make_unique<IterativePlan>(IterativePlan{patternWithoutFill(*this), {}});
    findRemainderSlots(*this, iterative->pattern);
    return;
  }
  remainder = analyzeRemainder(coupling, size - leadSize());
  findRemainderSlots(*this, *remainder);
  weighCosts(*this);
}

}  // namespace merkit::detail
