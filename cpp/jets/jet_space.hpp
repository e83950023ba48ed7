#pragma once

#include <array>
#include <vector>

#include "merkit/jet.hpp"

namespace merkit::detail {

/// How far a log-density is differentiated.
enum class Depth {
  scores,  ///< once in every variable: a node of quadrature
  step,    ///< twice in the random variables: a step of PIRLS
  all      ///< twice in every variable, and its weights among the random ones once more: a gradient
};

/// The monomials that Jets keep, and their table of products. Monomial 0 is the constant.
class JetSpace {
 public:
  static constexpr int kMaxVariables = 10;
  static constexpr int kDropped = -1;

  /// `random` has a bit for each variable that random effects move.
  JetSpace(int variables, unsigned random, Depth depth);

  int size() const { return static_cast<int>(powers_.size()); }
  /// The monomial that is this variable alone, or kDropped; and the product of two monomials, likewise.
  int linear(int variable) const { return linear_[variable]; }
  int product(int a, int b) const { return products_[a * size() + b]; }

  /// The variable at these values, or a constant if it is dropped.
  Jet variable(int index, const ArrayView& values) const;
  /// Writes `scale` times the derivative in these variables.
  void derivative(const Jet& f, std::initializer_list<int> variables, double scale, double* out) const;

 private:
  using Powers = std::array<int, kMaxVariables>;

  int find(const Powers& powers) const;

  std::vector<Powers> powers_;
  std::vector<int> linear_, products_;
};

inline bool isConstant(const Jet& x) { return x.series().columns.cols() == 1; }
/// x less its value: what its derivatives alone say.
Jet deviation(const Jet& x);
/// The product of two deviations. It is constant if the space drops every term of it.
Jet productOfChanges(const Jet& a, const Jet& b);
Jet constantLike(const Jet& x, double value);

}  // namespace merkit::detail
