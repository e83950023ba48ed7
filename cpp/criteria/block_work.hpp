// What is asked of a block at one point, what it adds to the answer, and the room that it works in.
#pragma once

#include "model/response_block.hpp"
#include "predictor/predictor_state.hpp"

namespace merkit::detail {

/// Parameters as the blocks use them.
struct Point {
  Vector lambda, beta;
  double dispersion = 1;
  SparseMatrix
      lambdaJacobian;  ///< d lambda / d covariance parameters; empty unless their information is wanted
};

struct Wanted {
  double tolerance = 0;  ///< of PIRLS
  bool value = false;
  bool gradient = false;     ///< implies value
  bool fixedSystem = false;  ///< the Newton system for beta with u profiled out
};

/// Sums over blocks. Members that were not wanted stay empty.
struct Sums {
  Sums(const Point& point, const Wanted& wanted);
  Sums& operator+=(const Sums& other);

  bool feasible = true;
  double penalized = 0;  ///< -2 log p(y | mu) + |u|^2, less the saturated model's part
  double value = 0;      ///< that, plus log det H and the quadrature's correction
  Vector lambdaBar, betaBar;
  double dispersionBar = 0;
  FixedSystem fixed;      ///< for the observed weights
  Vector fixedScoreRate;  ///< the derivative of its score in the dispersion
  Matrix information;     ///< the average information of the covariance parameters, lower triangle
};

/// One thread's arrays. Those with a value for each row may be longer than the block at hand.
struct Workspace {
  void select(const PredictorBlock& block, const ResponseState& rows, Curvature curvature);
  void setBase(const PredictorBlock& block, const ResponseState& rows, const Vector& beta) const;

  ResponseBlock response;
  Matrix rowStorage;
  double* base = nullptr;      ///< offset + X beta
  double* etaBar = nullptr;    ///< a derivative of the value in eta
  double* etaShift = nullptr;  ///< a change in eta
  Vector lastU, effectBar, adjoint;
};

/// Adds c_j' Z' inv(V) Z c_k, with V = inv(W) + Z Sigma Z' and c_j = dSigma / dx_j score, to the lower
/// triangle of `information`. That is the average of the observed and expected information of the working
/// linear model (Gilmour, Thompson and Cullis, 1995), and costs a solve for each parameter. Returns score' c.
Vector addAverageInformation(PredictorBlock& block, const Point& point, const Vector& score,
                             Matrix& information);

}  // namespace merkit::detail
