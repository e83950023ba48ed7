// Relations that the user gives as a matrix.
#include <algorithm>
#include <cmath>

#include "linalg/dense_factors.hpp"
#include "linalg/disjoint_sets.hpp"
#include "linalg/supernodal_factor.hpp"
#include "merkit/runtime.hpp"
#include "relations/rooted_relation.hpp"
#include "runtime/checks.hpp"
#include "runtime/parallel.hpp"

namespace merkit {
namespace detail {
namespace {

/// Relative to the largest entry.
constexpr double kAllowedAsymmetry = 1e-8, kAllowedNegativePart = 1e-7;

Buckets independentBlocks(const MatrixView& covariance) {
  const double allowed = kAllowedAsymmetry * covariance.cwiseAbs().maxCoeff();
  DisjointSets sets(covariance.rows());
  for (int j = 0; j < covariance.cols(); ++j) {
    for (int i = j + 1; i < covariance.rows(); ++i) {
      require(std::abs(covariance(i, j) - covariance(j, i)) <= allowed,
              "a covariance matrix must be symmetric, but entries (", i, ", ", j, ") and (", j, ", ", i,
              ") differ");
      if (covariance(i, j) != 0) sets.join(i, j);
    }
  }
  const std::vector<int> blocks = sets.numbered();
  return {blocks.data(), covariance.rows(), *std::max_element(blocks.begin(), blocks.end()) + 1};
}

/// With Q = L L', w = inv(L') u is a recursion from the last column of L back.
Vector recursionOf(const SupernodalFactor& l, Steps& steps) {
  std::vector<double> values;
  for (Index node = l.supernodes - 1; node >= 0; --node) {
    const int* rows = l.rows + l.rowStarts[node];
    for (Index c = l.width(node) - 1; c >= 0; --c) {
      const double* column = l.values + l.valueStarts[node] + c * l.height(node);
      for (Index i = c; i < l.height(node); ++i) {
        if (column[i] == 0) continue;
        steps.add(l.permutation[rows[i]], static_cast<Index>(values.size()));
        values.push_back((i == c ? 1 : -column[i]) / column[c]);
      }
      steps.endStep();
    }
  }
  return Eigen::Map<const Vector>(values.data(), static_cast<Index>(values.size()));
}

}  // namespace
}  // namespace detail

std::shared_ptr<const Relation> covarianceRelation(const MatrixView& covariance) {
  using namespace detail;
  require(covariance.rows() > 0 && covariance.rows() == covariance.cols() && covariance.allFinite(),
          "a covariance matrix must be square and finite");
  const ThreadScope scope(defaultThreads());
  const Buckets blocks = independentBlocks(covariance);
  Root root;
  Index entries = 0;
  for (size_t block = 0; block + 1 < blocks.starts.size(); ++block) {
    root.dense.push_back(
        {{blocks.items.begin() + blocks.starts[block], blocks.items.begin() + blocks.starts[block + 1]},
         entries});
    entries += root.dense.back().size() * root.dense.back().size();
  }
  requireMemory(10 * static_cast<double>(entries), "the covariances among the levels");
  Vector values(entries);
  const double allowed = kAllowedNegativePart * covariance.cwiseAbs().maxCoeff();
  for (DenseStep& step : root.dense) {
    Eigen::Map<Matrix> factor(values.data() + step.firstEntry, step.size(), step.size());
    factor = covariance(step.elements, step.elements);
    require(factorizeWithPivots(factor, step.elements) <= allowed,
            "a covariance matrix cannot have a negative eigenvalue");
  }
  return makeFixedRelation("covariance", std::move(root), std::move(values),
                           covariance.diagonal().cwiseMax(0));
}

std::shared_ptr<const Relation> precisionRelation(const SparseMatrix& precision) {
  using namespace detail;
  const Index n = precision.rows();
  require(n > 0 && precision.cols() == n, "a precision matrix must be square");
  const SparseMatrix given = precision.pruned(), asymmetry = given - SparseMatrix(given.transpose());
  require(given.coeffs().allFinite(), "a precision matrix must be finite");
  require((given.diagonal().array() > 0).all(), "a precision matrix must have a positive diagonal");
  require(asymmetry.coeffs().abs().maxCoeff() <= kAllowedAsymmetry * given.coeffs().abs().maxCoeff(),
          "a precision matrix must be symmetric");
  const ThreadScope scope(defaultThreads());
  const SparseMatrix lower = given.triangularView<Eigen::Lower>();
  const auto cholesky = makeSparseCholesky(std::make_shared<const Pattern>(lowerPattern(lower)));
  requireMemory(5 * cholesky->factorEntries(), "the factor of a precision matrix");
  cholesky->matrix() = lower.coeffs();
  require(cholesky->factorize(), "a precision matrix must be positive definite");
  cholesky->invert();
  Vector variances =
      Vector::NullaryExpr(n, [&](Index i) { return cholesky->inverse()[cholesky->slot(i, i)]; });
  require((variances.array() * given.diagonal().array()).maxCoeff() < 1e12,
          "a precision matrix must be positive definite, and this one is singular but for rounding");

  Root root;
  Vector values = recursionOf(static_cast<const SparseCholesky&>(*cholesky).factor(), root.recursion);
  for (Index j = 0; j < n; ++j) {
    for (SparseMatrix::InnerIterator entry(lower, j); entry; ++entry)
      root.precision.emplace_back(entry.row(), j, entry.value());
  }
  return makeFixedRelation("precision", std::move(root), std::move(values), std::move(variances));
}

}  // namespace merkit
