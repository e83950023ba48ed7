#pragma once

#include <memory>
#include <optional>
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
};

std::shared_ptr<const ModelLayout> layOut(const MatrixView& X, const std::vector<Index>& widths,
                                          const std::vector<RandomTerm>& terms);
std::shared_ptr<const ModelLayout> layOutFixedOnly(const MatrixView& X, const std::vector<Index>& widths);
std::shared_ptr<const ModelLayout> layOut(const MatrixView& X, const SparseMatrix& Z,
                                          const std::vector<SparseTerm>& terms);
std::shared_ptr<const ModelLayout> layOut(const MatrixView& X, const SparseMatrix& Z,
                                          const LambdaPattern& pattern);

/// Calls visit(row, column, i, j) for entry (i, j) of the term's template wherever it stands in Lambda.
template <typename Visit>
void forTemplateEntries(const TermMap& term, const Visit& visit) {
  for (Index level = 0; level < term.levels; ++level) {
    const Index first = term.firstEffect + level * term.width();
    for (Index j = 0; j < term.width(); ++j) {
      for (Index i = j; i < term.width(); ++i) visit(first + i, first + j, i, j);
    }
  }
}

}  // namespace merkit::detail
