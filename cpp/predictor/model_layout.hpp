#pragma once

#include <algorithm>
#include <memory>
#include <optional>
#include <utility>
#include <vector>

#include "merkit/predictor.hpp"
#include "predictor/covariance_map.hpp"
#include "predictor/fixed_design.hpp"
#include "predictor/random_system.hpp"

namespace merkit::detail {

struct BlockLayout {
  Index firstRow = 0, rows = 0;
  Predictors predictors;
  std::vector<int> effects;              ///< the public number of each of the block's effects
  std::unique_ptr<RandomSystem> system;  ///< to be cloned
};

/// Which quadrature the random effects allow.
enum class Nesting { none, oneFactor, twoNestedScalars };

/// All of a predictor that never changes, shared by its copies.
struct ModelLayout {
  const Predictors& predictors() const { return blocks.front().predictors; }

  Index n, q;
  std::shared_ptr<const RowPermutation> order;
  std::vector<BlockLayout> blocks;
  FixedDesign fixed;
  CovarianceMap covariance;
  Nesting nesting = Nesting::none;
  Index leadWidth = 0;
  std::optional<LambdaPattern> pattern;  ///< where the user gave one
  /// Whether each row has an effect of the residual term to itself, with a value of 1. A fit needs that, but
  /// rows added for a prediction need not.
  bool hasOwnResiduals = false;
  Solver solver = Solver::exact;
};

std::shared_ptr<const ModelLayout> layOut(const MatrixView& X, const std::vector<Index>& widths,
                                          const std::vector<RandomTerm>& terms, Solver solver);
std::shared_ptr<const ModelLayout> layOutFixedOnly(const MatrixView& X, const std::vector<Index>& widths);
std::shared_ptr<const ModelLayout> layOut(const MatrixView& X, const SparseMatrix& Z,
                                          const std::vector<SparseTerm>& terms);
std::shared_ptr<const ModelLayout> layOut(const MatrixView& X, const SparseMatrix& Z,
                                          const LambdaPattern& pattern);

/// Tells whether the entries of a Z give each row an effect to itself.
class OwnEffects {
 public:
  OwnEffects(Index rows, Index effects) : isRowTaken_(rows, 0), isEffectTaken_(effects, 0) {}

  void add(Index row, Index effect, double value) {
    if (value == 0) return;
    holds_ &= value == 1 && std::exchange(isRowTaken_[row], 1) == 0 &&
              std::exchange(isEffectTaken_[effect], 1) == 0;
  }
  bool hold() const { return holds_ && std::count(isRowTaken_.begin(), isRowTaken_.end(), 0) == 0; }

 private:
  std::vector<char> isRowTaken_, isEffectTaken_;
  bool holds_ = true;
};

}  // namespace merkit::detail
