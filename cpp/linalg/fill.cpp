// Row i of the factor is the subtree of the elimination tree that joins the entries of row i of the matrix.
// Put +1 on each of those entries, -1 where each meets the one before it in postorder, and -1 above i: the
// sum below any node then counts the subtrees that hold it (Gilbert, Ng and Peyton, 1994).
#include "linalg/fill.hpp"

#include <numeric>
#include <utility>
#include <vector>

namespace merkit::detail {
namespace {

/// Each column's parent. The roots hang from one further node, numbered n.
std::vector<Index> eliminationTree(const SparseMatrix& upper) {
  const Index n = upper.cols();
  std::vector<Index> parent(n, n), ancestor(n, n);
  for (Index j = 0; j < n; ++j) {
    for (SparseMatrix::InnerIterator entry(upper, j); entry; ++entry) {
      for (Index node = entry.row(); node < j; node = std::exchange(ancestor[node], j)) {
        if (ancestor[node] == n) parent[node] = j;
      }
    }
  }
  return parent;
}

std::vector<Index> postorder(const std::vector<Index>& parent) {
  const auto n = static_cast<Index>(parent.size());
  std::vector<Index> sizes(n + 1, 1), ends(n + 1, n), order(n);
  for (Index j = 0; j < n; ++j) sizes[parent[j]] += sizes[j];
  for (Index j = n - 1; j >= 0; --j) {  // each subtree takes the last places that its parent has left
    ends[j] = ends[parent[j]] - 1;
    ends[parent[j]] -= sizes[j];
    order[ends[j]] = j;
  }
  return order;
}

}  // namespace

Fill countFill(const SparseMatrix& upper) {
  const Index n = upper.cols();
  const std::vector<Index> parent = eliminationTree(upper);
  const SparseMatrix lower = upper.transpose();
  std::vector<Index> counts(n + 1, 0), lastInRow(n, -1), unfinished(n + 1);
  std::iota(unfinished.begin(), unfinished.end(), 0);
  const auto unfinishedAncestor = [&](Index node) {
    while (unfinished[node] != node) node = unfinished[node] = unfinished[unfinished[node]];
    return node;
  };
  Fill fill;
  for (const Index j : postorder(parent)) {
    for (SparseMatrix::InnerIterator entry(lower, j); entry; ++entry) {
      ++counts[j];
      const Index last = std::exchange(lastInRow[entry.row()], j);
      if (last >= 0) --counts[unfinishedAncestor(last)];
    }
    counts[parent[j]] += counts[j] - 1;
    unfinished[j] = parent[j];
    const auto count = static_cast<double>(counts[j]);
    fill.entries += count;
    fill.flops += count * count;
  }
  return fill;
}

}  // namespace merkit::detail
