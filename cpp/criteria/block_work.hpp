// What is asked of a block at one point, what it adds to the answer, and the room that it works in.
#pragma once

#include "model/response_block.hpp"
#include "predictor/predictor_state.hpp"

namespace merkit::detail {

/// Parameters as the blocks use them.
struct Point {
  Vector lambda, beta;
  FamilyValues family;
  SparseMatrix
      lambdaJacobian;  ///< d lambda / d covariance parameters; empty unless their information is wanted
  /// The same in full, where many blocks would each have to spread out a long column; or else empty.
  Matrix fullJacobian = {};
};

struct Wanted {
  double tolerance = 0;  ///< of PIRLS
  bool value = false;
  bool gradient = false;     ///< implies value
  bool fixedSystem = false;  ///< the Newton system for beta and the family with u profiled out
};

/// Sums over blocks. Members that were not wanted stay empty.
struct Sums {
  Sums(const Point& point, const Wanted& wanted, Index familySize);
  Sums& operator+=(const Sums& other);

  bool feasible = true;
  double penalized = 0;        ///< -2 log p(y | mu) + |u|^2, less the saturated model's part
  double value = 0;            ///< that, plus log det H and the quadrature's correction
  double largestVariance = 0;  ///< on the diagonal of inv(H), for the gradient of a density
  Vector lambdaBar, betaBar, familyBar;
  FixedSystem fixed;  ///< for the observed weights
  /// The rest of that system: beta against the family's parameters, and for a density(), those among
  /// themselves, as a lower triangle.
  Matrix familyCoupling, familySchur;
  Matrix information;  ///< the average information of the covariance parameters, lower triangle
};

/// One thread's arrays. Those with a value for each row may be longer than the block at hand.
struct Workspace {
  void select(const PredictorBlock& block, const ResponseState& rows, Curvature curvature);
  void setBase(const PredictorBlock& block, const ResponseState& rows, const Vector& beta) const;

  ResponseBlock response;
  Matrix rowStorage;
  Columns base;       ///< offset + X beta
  Columns etaBar;     ///< a derivative of the value in each of a row's arguments
  Columns etaShift;   ///< a change in eta
  Columns weightBar;  ///< a derivative of the value in each weight
  Vector lastU, effectBar, adjoint;
};

/// Adds c_j' Z' inv(V) Z c_k, with V = inv(W) + Z Sigma Z' and c_j = dSigma / dx_j score, to the lower
/// triangle of `information`. That is the average of the observed and expected information of the working
/// linear model (Gilmour, Thompson and Cullis, 1995), and costs a solve for each parameter. Returns score' c.
Vector addAverageInformation(PredictorBlock& block, const Point& point, const Vector& score,
                             Matrix& information);

}  // namespace merkit::detail
