#pragma once

#include <vector>

#include "linalg/cholesky.hpp"
#include "linalg/dense.hpp"
#include "linalg/sparse_gram.hpp"

namespace merkit::detail {

/// K = D'MD for a sparse symmetric M, where D is the identity but for some dense lower triangular blocks.
///
/// Each block has a panel of K: its own effects against all that M links them to, which takes in the whole of
/// any other block that it touches. `factors` holds the transpose of each block.
class DenseCongruence {
 public:
  /// `blocks` lists the effects of each.
  DenseCongruence(Pattern middle, std::vector<std::vector<int>> blocks);

  /// That of M.
  const Pattern& middle() const { return middle_; }
  double flops() const;
  /// Ones in the lower triangle of K.
  SparseMatrix pattern() const;
  /// To be called once, before any of the rest.
  void locate(const SlotFinder& slotOf);

  void assign(const Vector& m, const std::vector<Matrix>& factors, double* k) const;
  /// Returns D S D' on the pattern of M, and leaves each block's columns of D S, transposed, in `halves`.
  Vector pullBack(const double* s, const std::vector<Matrix>& factors, std::vector<Matrix>& halves) const;
  /// Adds the derivative of tr(S K) in one block, a whole square.
  void addBlockGradient(Index block, const Vector& m, const Matrix& half, double* bar) const;

 private:
  /// An entry of M, at a block's effect `own` and its panel's effect `other`.
  struct Link {
    int own, other, slot;
  };

  struct Panel {
    std::vector<int> effects;  ///< those of `neighbours` in turn, and then the ones in no block
    std::vector<int> neighbours;
    std::vector<Link> links;
    Eigen::MatrixXi slots;  ///< in K
  };

  void arrangePanel(Panel& panel, const std::vector<int>& blockOf, const std::vector<int>& placeOf) const;
  void multiplyNeighbours(const Panel& panel, const std::vector<Matrix>& factors, Op op,
                          Matrix& values) const;

  Pattern middle_;
  std::vector<std::vector<int>> blocks_;
  std::vector<Panel> panels_;
  std::vector<Link> plain_;  // the entries that D leaves alone, by their row and column
  std::vector<int> plainSlots_;
};

}  // namespace merkit::detail
