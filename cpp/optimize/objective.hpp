#pragma once

#include "merkit/types.hpp"

namespace merkit::detail {

enum class Need { value, gradient, curvature };  ///< each includes those before it

struct Evaluation {
  double value = 0;  ///< infinite where the function is undefined
  Vector gradient;
  Matrix curvature;         ///< a cheap, symmetric approximation to the Hessian
  bool isNearPole = false;  ///< the function falls without limit close by, for a reason that means nothing
};

/// A smooth function of unconstrained parameters, in units in which a change of 1 is significant.
/// A parameter's "boundary" is a fold, about which the function is even.
class Objective {
 public:
  virtual ~Objective() = default;

  /// `slack` is the size of the differences in value that the caller is working with: 0 asks for full
  /// accuracy.
  virtual Evaluation evaluate(const Vector& x, Need need, double slack) = 0;
  /// Whether every evaluation has full accuracy, whatever its slack.
  virtual bool isAlwaysExact() const { return false; }
  /// The gradient at each column. The rest lie very close to the first. NaN where the function is undefined.
  virtual Matrix gradients(const Matrix& points);

  /// The size of a large but reasonable change in each parameter.
  virtual Vector typicalSize() const = 0;
  /// NaN for a parameter that has none.
  virtual double nearestBoundary(const Vector& x, Index j) const = 0;
  /// The standard one of the points that mean the same as x.
  virtual Vector canonical(const Vector& x) const = 0;
  /// Whether a boundary of the canonical x pins parameter j.
  virtual bool isHeld(const Vector& x, Index j) const = 0;
  /// Whether there may be points with Evaluation::isNearPole. The function is often undefined beside them.
  virtual bool mayHavePoles() const { return false; }
  /// Whether x is so far down a slope without a bottom that a search should end there.
  virtual bool isRunaway(const Vector& /*x*/) const { return false; }
};

}  // namespace merkit::detail
