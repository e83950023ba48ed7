// The part of a Search that uses the true Hessian.
#include <algorithm>
#include <cmath>

#include "linalg/small_matrices.hpp"
#include "optimize/search.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

// Decreases in the objective.
constexpr double kHandOver = 1e-8;     // where descent gives way to the Hessian
constexpr double kSameHessian = 1e-6;  // a step this small leaves the Hessian as good as it was
constexpr double kDone = 1e-13;
constexpr double kIndifferent = 1e-7;  // a boundary that costs no more is taken

// In units of the approximate curvature.
constexpr double kDifferenceStep = 2e-5;
constexpr double kSureStep = 2e-4;  // over so short a step the Hessian needs no checking
constexpr double kFlat = 1e-6;
constexpr double kClearlyNegative = -1e-4;

constexpr int kMaxRounds = 40;
constexpr double kNearBoundary = 0.1;
/// Standard errors from a boundary, and a standard error as a share of a parameter's size.
constexpr double kErrorsInside = 2.5, kWellDetermined = 0.3;

/// inv(R') a inv(R), for an upper triangular R.
Matrix whiten(const Matrix& a, const Matrix& root) {
  Matrix whitened = solveLower(root.transpose(), a);
  divideByUpper(whitened, root);
  return whitened;
}

}  // namespace

bool Search::isNearBoundary() const {
  const Vector x = point();
  for (Index j = 0; j < x.size(); ++j) {
    if (std::abs(x[j] - objective_.nearestBoundary(x, j)) < kNearBoundary * scale_[j]) return true;
  }
  return false;
}

/// Returns whether the search moved.
bool Search::settleOnBoundaries(double allowance) {
  Vector x = objective_.canonical(point());
  for (Index j = 0; j < x.size(); ++j) {
    const double boundary = objective_.nearestBoundary(x, j),
                 distance = std::abs(x[j] - boundary) / scale_[j];
    if (!(distance > 0 && distance < kNearBoundary) || curvature_(j, j) * distance * distance > 0.1) continue;
    Vector candidate = x;
    candidate[j] = boundary;
    if (evaluate(candidate.cwiseQuotient(scale_), Need::value, 0).value <= value_ + allowance) {
      x = objective_.canonical(candidate);
    }
  }
  const bool moved = x != point();
  if (moved) restartAt(x.cwiseQuotient(scale_), 0);
  x = point();
  free_.clear();
  for (Index j = 0; j < x.size(); ++j) {
    if (!objective_.isHeld(x, j)) free_.push_back(j);
  }
  return moved;
}

/// Forward differences of the gradient, along directions in which the approximate curvature is 1.
bool Search::findHessian() {
  const Index n = y_.size();
  const Matrix identity = Matrix::Identity(n, n);
  whitener_ = SmallCholesky(withPositiveSpectrum(curvature_ + identity, 0.5)).upper();
  const Matrix directions = solveUpper(whitener_, identity);
  for (const double step : {kDifferenceStep, -kDifferenceStep, kDifferenceStep / 100}) {
    Matrix points(n, n + 1);
    points << y_, (step * directions).colwise() + y_;
    const Index count = objective_.isAlwaysExact() ? n : n + 1;  // or else the gradient here is found again
    const Matrix gradients =
        scale_.asDiagonal() * objective_.gradients(scale_.asDiagonal() * points.rightCols(count));
    evaluations_ += static_cast<int>(count);
    if (!gradients.allFinite()) continue;
    if (count > n) gradient_ = gradients.col(0);
    const Matrix oneSided = product(gradients.rightCols(n).colwise() - gradient_, whitener_) / step;
    hessian_ = (oneSided + oneSided.transpose()) / 2;
    return true;
  }
  hessian_.resize(0, 0);
  decrement_ = kInfinity;
  return false;
}

/// A zero variance is stationary whether or not it is a minimum, so the held parameters are examined too.
bool Search::leaveSaddle() {
  const Matrix whitened = whiten(hessian_, whitener_);
  const Index n = y_.size();
  if (SmallCholesky(whitened - kClearlyNegative * Matrix::Identity(n, n)).exists()) return false;
  const Spectrum eigen = spectrumOf(whitened);
  const double bend = -eigen.values[0];
  Vector direction = solveUpper(whitener_, eigen.vectors.col(0));
  if (direction.dot(gradient_) > 0) direction = -direction;
  for (double length = std::min(1.0, std::sqrt(2 / bend)); bend * length * length > 4 * kIndifferent;) {
    const Vector candidate = y_ + length * direction;
    if (evaluate(candidate, Need::value, 0).value < value_ - 2 * kIndifferent) {
      restartAt(candidate, 0);
      free_.resize(n);
      for (Index j = 0; j < n; ++j) free_[j] = j;
      return true;
    }
    length /= 3;
  }
  return false;
}

/// Also sets the decrement, and makes the Hessian the curvature of any further descent.
Vector Search::newtonStep() {
  Vector step = Vector::Zero(y_.size());
  decrement_ = 0;
  if (free_.empty()) return step;
  const Matrix root = SmallCholesky(product(whitener_.transpose(), whitener_)(free_, free_)).upper();
  const Matrix positive = withPositiveSpectrum(whiten(hessian_(free_, free_), root), kFlat);
  const auto upper = root.triangularView<Eigen::Upper>();
  const Vector gradient = upper.transpose().solve(Vector(gradient_(free_)));
  const Vector whitenedStep = SmallCholesky(positive).solve(-gradient), freeStep = upper.solve(whitenedStep);
  step(free_) = freeStep;
  decrement_ = -0.5 * gradient.dot(whitenedStep);
  curvature_ = Matrix(curvature_.diagonal().asDiagonal());
  curvature_(free_, free_) = product(root.transpose(), positive, root);
  return step;
}

bool Search::isWellInside() const {
  const Index n = y_.size();
  const SmallCholesky factor(curvature_);
  const Vector errors = (2 * factor.inverse().diagonal()).cwiseSqrt(), x = point();
  for (Index j = 0; j < n; ++j) {
    const double distance = std::abs(x[j] - objective_.nearestBoundary(x, j)) / scale_[j];
    if (!(errors[j] < kWellDetermined * std::max(1.0, std::abs(y_[j]))) ||
        distance < kErrorsInside * errors[j])
      return false;
  }
  return factor.exists();
}

// The last step also brings a fresh curvature, since the updates may have lost sight of a flat direction.
bool Search::finishOnCurvature() {
  descend(kHandOver);
  if (!(decrement_ < kHandOver) || !isWellInside()) return false;
  restartAt(y_ - SmallCholesky(curvature_).solve(gradient_), 0);
  decrement_ = gradient_.dot(SmallCholesky(curvature_).solve(gradient_)) / 2;
  endedOnCurvature_ = decrement_ < kHandOver && isWellInside();
  return endedOnCurvature_;
}

void Search::finish() {
  double before = kInfinity;
  for (int round = 0; round < kMaxRounds; ++round) {
    descend(kHandOver);
    for (int again = 0; settleOnBoundaries(kIndifferent) && again < 3; ++again) descend(kHandOver);
    if (!findHessian()) return;
    const bool last = round + 1 == kMaxRounds || isExhausted();
    if (leaveSaddle()) {
      decrement_ = kInfinity;
      if (last) return;
      continue;
    }
    const Vector step = newtonStep();
    if (decrement_ < kDone || last) return;
    if ((whitener_ * step).norm() < kSureStep && !objective_.mayHavePoles()) {
      y_ += step;
      value_ -= decrement_;
      return;
    }
    if (decrement_ < kSameHessian) {
      if (lineSearch(step, false)) newtonStep();
      return;
    }
    if (before - value_ < kHandOver / 10) return;
    before = value_;
  }
}

void Search::judge(double slack) {
  settleOnBoundaries(slack);
  if (!findHessian()) return;
  // Whatever a descent from a saddle would gain counts as still to be had.
  Search onward = *this;
  onward.trace_ = nullptr;
  newtonStep();
  if (!onward.leaveSaddle()) return;
  onward.descend(kHandOver);
  decrement_ = std::max(decrement_, value_ - onward.value_);
}

}  // namespace merkit::detail
