// Where everything lies in a block with any sparse Z, and Lambda = T R.
//
// T holds the templates. R is the identity, but for the root F inv(G), or D, of each term's relation. Then
//
//     H = inv(G') K inv(G),        K = D'(U'WU)D + G'G,        U = Z T F,
//
// and K is sparse where H is not: it is the H of effects whose prior precision is G'G. Only K is factorized.
#pragma once

#include <memory>
#include <optional>
#include <vector>

#include "linalg/cholesky.hpp"
#include "linalg/sparse_gram.hpp"
#include "predictor/dense_congruence.hpp"
#include "relations/rooted_relation.hpp"

namespace merkit::detail {

using RowMajorSparse = Eigen::SparseMatrix<double, Eigen::RowMajor>;

/// One column of a term with a relation: a run of effects, one for each of the block's levels.
struct RelatedRun {
  bool isFixed() const { return relation->fixedValues() != nullptr; }
  const double* values(const double* lambda) const {
    return isFixed() ? relation->fixedValues() : lambda + firstEntry;
  }

  std::shared_ptr<const RootedRelation> relation;
  std::shared_ptr<const Root> root;  ///< the block's part
  Vector variances;                  ///< likewise
  Index firstEffect = 0, firstEntry = 0;
};

struct GeneralDesign {
  Index rows() const { return Z.rows(); }
  Index size() const { return Z.cols(); }

  RowMajorSparse Z;
  RowMajorSparse T;  ///< its values are positions in `lambda`
  std::vector<RelatedRun> related;
  Predictors predictors;
  std::vector<char> predictorOf;  ///< each effect's
  /// Effects with the same number here have conditional covariances. If empty, those that H or Lambda links
  /// do.
  std::vector<int> levelOf;
};

/// Part of an entry of U: z times an entry of T, times one of F unless that is kNoEntry.
struct Product {
  static constexpr int kNoEntry = -1;

  int target, templateEntry, mixingEntry;
  double z;
};

struct GeneralLayout {
  /// Entries of `wanted`, among the effects that T multiplies, will have conditional covariances.
  GeneralLayout(std::shared_ptr<const GeneralDesign> design, const SparseMatrix& wanted = {});

  double flops() const { return cholesky->flops() + (congruence ? congruence->flops() : 0); }
  /// Where D inv(K) D' has an entry, or -1.
  Index middleSlot(Index a, Index b) const;

  std::shared_ptr<const GeneralDesign> design;
  RowMajorSparse mixing;  ///< F, whose values are positions in `lambda`, or kNoEntry for a 1
  std::vector<Product> products;
  SparseGram ofRows;
  std::vector<SparseGram> ofRecursions;           ///< for each related run; empty if its precision is fixed
  std::vector<std::pair<int, double>> constants;  ///< the rest of G'G, by slot
  std::optional<DenseCongruence> congruence;
  std::unique_ptr<Cholesky> cholesky;  ///< analysed, to be cloned
  SparseMatrix linked;                 ///< the lower triangle of K, where levels do not say what is wanted
  bool costly = false;

 private:
  void findMixing();
  void findProducts();
  SparseMatrix priorPattern(std::vector<Eigen::Triplet<double>>& fixed);
};

}  // namespace merkit::detail
