// Where everything lies in a block whose rows each belong to one level of each grouping factor.
//
// Terms that share a grouping factor are merged. Factor 0, the lead, is the largest and the rows are sorted
// by it. Its part of H is block-diagonal and is eliminated directly; the other factors form the remainder.
#pragma once

#include <memory>
#include <utility>
#include <vector>

#include "linalg/cholesky.hpp"
#include "linalg/columns.hpp"
#include "linalg/index_map.hpp"
#include "merkit/predictor.hpp"

namespace merkit::detail {

struct Factor {
  Index levels = 0, width = 0;
  Index firstEffect = 0;  ///< effect (level, column) is number firstEffect + level + levels * column
  Index firstEntry = 0;   ///< of its width by width template within `lambda`
  IndexMap levelOfRow;
  Matrix values;                  ///< empty for a lone intercept
  std::vector<Index> predictors;  ///< the linear predictor of each column

  const double* column(Index j) const { return values.size() > 0 ? values.col(j).data() : nullptr; }
  Index effect(Index column) const { return firstEffect + levels * column; }
};

/// The blocks of Z'WZ between two factors: one for each pair of levels that meet in some row.
struct FactorPair {
  int first = 0, second = 0;  ///< first <= second
  Index count = 0;
  IndexMap blockOfRow, firstLevel, secondLevel;  ///< unused where first == second
  /// The pairs of columns whose product is not always zero; on the diagonal, those with a <= b.
  std::vector<std::pair<int, int>> products;
  /// Against the lead: the coupling entry of each (block, column of the second factor).
  /// Within the remainder: the Cholesky slot of each entry of the stack of blocks.
  std::vector<Index> slots;

  bool isDiagonal() const { return first == second; }
};

/// The columns of the remainder that each level of the lead touches, sorted by level and then by column.
struct Coupling {
  std::vector<int> starts;
  IndexMap level, column;
  Buckets byColumn;
  double pairs = 0;  ///< of entries within a level, in all

  Index size() const { return level.size(); }
};

/// What the iterative solver knows of the remainder.
struct IterativePlan {
  Pattern pattern;  ///< of H[remainder, remainder]
  Matrix weakDirections;
  unsigned seed = 0;
};

struct StructuredLayout {
  /// Takes factors with all but `firstEffect` filled in. A small remainder is factorized under any solver.
  StructuredLayout(std::vector<Factor> factors, Predictors predictors, Solver solver);

  const Factor& lead() const { return factors.front(); }
  Index leadSize() const { return lead().levels * lead().width; }
  const IndexMap& blockOfRow(const FactorPair& pair) const {
    return pair.isDiagonal() ? factors[pair.first].levelOfRow : pair.blockOfRow;
  }

  Index rows = 0, size = 0;
  Predictors predictors;
  std::vector<Factor> factors;
  std::vector<FactorPair> pairs;  ///< (0, 0), (0, 1), ..., (1, 1), ...
  Coupling coupling;
  std::unique_ptr<Cholesky> remainder;       ///< analysed, to be cloned; null where there is one factor
  std::unique_ptr<IterativePlan> iterative;  ///< in its place
  bool densePanel = false;                   ///< the coupling is full enough for matrix products
  bool costly = false;
};

}  // namespace merkit::detail
