// The root R of a relation, as a short program that works on a vector in place: R = F inv(G), or dense
// blocks.
//
// G is sparse and triangular, so w = inv(G) u is a recursion, and has the sparse precision G'G. F is sparse
// too. The program holds positions in a list of values, which may change with the relation's parameters.
#pragma once

#include <vector>

#include "linalg/index_map.hpp"

namespace merkit::detail {

/// Each step replaces the element of its first term by a weighted sum of its terms' elements. No two steps
/// replace the same one.
struct Steps {
  void add(int element, Index entry) {
    elements.push_back(element);
    entries.push_back(static_cast<int>(entry));
  }
  void endStep() { starts.push_back(static_cast<int>(elements.size())); }
  int count() const { return static_cast<int>(starts.size()) - 1; }
  int target(int step) const { return elements[starts[step]]; }

  /// weight(term) is the multiplier of elements[term].
  template <typename Weight>
  void take(int step, const Weight& weight, double* v) const {
    double sum = 0;
    for (int term = starts[step]; term < starts[step + 1]; ++term) sum += weight(term) * v[elements[term]];
    v[target(step)] = sum;
  }

  template <typename Weight>
  void takeTransposed(int step, const Weight& weight, double* v) const {
    const double value = v[target(step)];
    v[target(step)] = 0;
    for (int term = starts[step]; term < starts[step + 1]; ++term) v[elements[term]] += weight(term) * value;
  }

  std::vector<int> starts{0}, elements, entries;
};

/// Multiplies some elements by a lower triangular matrix, whose whole square is among the values.
struct DenseStep {
  Index size() const { return static_cast<Index>(elements.size()); }
  Eigen::Map<const Matrix> matrix(const double* values) const {
    return {values + firstEntry, size(), size()};
  }

  std::vector<int> elements;
  Index firstEntry = 0;
};

struct Root {
  void times(const double* values, double* v) const;
  void transposeTimes(const double* values, double* v) const;
  /// The same two, which also carry along `dv`, the change in v when the values move by `change`.
  void times(const double* values, const double* change, double* v, double* dv) const;
  void transposeTimes(const double* values, const double* change, double* v, double* dv) const;
  /// Adds the derivative of left' R right in each value.
  void addOuter(const double* values, Vector left, const VectorView& right, double* valuesBar) const;

  /// For each element, the number of the set that the program connects it to.
  std::vector<int> components() const;
  /// The programs of parts that share no component. An element is number `place` of its `part`.
  std::vector<Root> split(const std::vector<int>& part, const std::vector<int>& place, Index parts) const;

  Index size = 0;
  Steps recursion;  ///< inv(G); a step's other terms are the results of earlier steps, or of none
  Steps mixing;     ///< F; a step's terms are not the results of earlier steps of these
  std::vector<DenseStep> dense;  ///< on elements that no other step touches
  /// The lower triangle of G'G where it never changes, since it may be far sparser than G.
  std::vector<Eigen::Triplet<double>> precision;
};

}  // namespace merkit::detail
