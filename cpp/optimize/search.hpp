#pragma once

#include <functional>
#include <vector>

#include "optimize/objective.hpp"

namespace merkit::detail {

/// A minimization in progress: quasi-Newton descent, then Newton steps that also judge the result.
/// It works in y = x / typicalSize, and measures progress by the decrease that a Newton step promises, so no
/// rule in it depends on the units of the parameters.
class Search {
 public:
  using Trace = std::function<void(double value, const Vector& x)>;

  /// `slack` is the accuracy of the first evaluation. Check isFeasible() before anything else.
  Search(Objective& objective, const Vector& start, double slack, int maxEvaluations, Trace trace = {});

  /// BFGS steps from the objective's curvature, until the promised decrease is below `tolerance` or the
  /// caller has seen enough.
  void descend(double tolerance, const std::function<bool()>& isFarEnough = {});
  /// The same, with the first `held` parameters left as they are.
  void descendHolding(Index held, double tolerance);
  /// Descends, settles on boundaries, leaves saddle points, and ends with a Newton step.
  void finish();
  /// Descends, and returns whether the objective's own curvature then leaves no doubt that this is a minimum
  /// well inside the boundaries. If so there is no need to finish().
  bool finishOnCurvature();
  /// Finds the Hessian and the decrement where the search stands, moving only onto a boundary that costs less
  /// than `slack`.
  void judge(double slack);

  bool isFeasible() const;
  /// Out of evaluations, or of hope.
  bool isExhausted() const {
    return evaluations_ >= maxEvaluations_ || isNearPole() || objective_.isRunaway(point());
  }
  /// By the objective's own word, or because it has been undefined at too many trial points.
  bool isNearPole() const;
  bool isNearBoundary() const;
  Vector point() const { return y_.cwiseProduct(scale_); }
  double value() const { return value_; }
  double decrement() const { return decrement_; }
  int evaluations() const { return evaluations_; }

  /// After finish() or judge(): the Hessian in y, and the parameters that no boundary pins.
  const Matrix& scaledHessian() const { return hessian_; }
  /// R, for the approximate curvature R'R by which the Hessian's differences were scaled.
  const Matrix& whitener() const { return whitener_; }
  /// The Hessian where there is one, and otherwise the approximate curvature if the search ended on that.
  const Matrix& finalCurvature() const { return endedOnCurvature_ ? curvature_ : hessian_; }
  const Vector& scale() const { return scale_; }
  const std::vector<Index>& free() const { return free_; }

 private:
  Evaluation evaluate(const Vector& y, Need need, double slack);
  void restartAt(const Vector& y, double slack);
  bool lineSearch(const Vector& step, bool refresh);
  void updateCurvature(const Vector& step, const Vector& change);
  bool settleOnBoundaries(double allowance);
  bool isWellInside() const;
  bool findHessian();
  bool leaveSaddle();
  Vector newtonStep();

  Objective& objective_;
  Vector scale_, y_, gradient_;
  double value_ = 0, decrement_ = 0;
  bool isNearPole_ = false, endedOnCurvature_ = false;
  Matrix curvature_, hessian_;
  Matrix whitener_;  // the upper triangular root of the curvature in whose units the Hessian was differenced
  std::vector<Index> free_;
  int evaluations_ = 0, maxEvaluations_, refreshes_ = 0, failures_ = 0;
  Trace trace_;
};

/// A symmetric matrix with each eigenvalue replaced by its absolute value, or by `floor` if that is larger.
Matrix withPositiveSpectrum(const Matrix& a, double floor);

}  // namespace merkit::detail
