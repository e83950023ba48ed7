// The quasi-Newton part of a Search.
#include <algorithm>
#include <cmath>
#include <numeric>

#include "linalg/small_matrices.hpp"
#include "optimize/search.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

/// After a step of this relative size, the objective's curvature is better than an update of the old one.
constexpr double kLongStep = 0.25;
constexpr int kMaxRefreshes = 12;
constexpr int kMaxTrials = 40;
constexpr int kFailuresNearPole = 30;
constexpr double kSmallestCurvature = 1e-10;

}  // namespace

Matrix withPositiveSpectrum(const Matrix& a, double floor) {
  if (SmallCholesky(a - floor * Matrix::Identity(a.rows(), a.cols())).exists()) return a;
  const Spectrum eigen = spectrumOf(a);
  const Vector sizes = eigen.values.cwiseAbs();
  const Vector raised = sizes.cwiseMax(std::max(floor, 1e-14 * sizes.maxCoeff()));
  return product(eigen.vectors * raised.asDiagonal(), eigen.vectors.transpose());
}

Matrix Objective::gradients(const Matrix& points) {
  Matrix all(points.rows(), points.cols());
  for (Index j = 0; j < points.cols(); ++j) {
    const Evaluation at = evaluate(points.col(j), Need::gradient, 0);
    all.col(j) = at.value < kInfinity ? at.gradient : Vector::Constant(points.rows(), kNaN);
  }
  return all;
}

Search::Search(Objective& objective, const Vector& start, double slack, int maxEvaluations, Trace trace)
    : objective_(objective),
      scale_(objective.typicalSize()),
      decrement_(kInfinity),
      free_(start.size()),
      maxEvaluations_(maxEvaluations),
      trace_(std::move(trace)) {
  // Powers of two, so that a boundary is still exact after scaling.
  for (double& size : scale_) size = std::exp2(std::round(std::log2(size)));
  std::iota(free_.begin(), free_.end(), 0);
  restartAt(start.cwiseQuotient(scale_), slack);
}

bool Search::isFeasible() const { return value_ < kInfinity; }

bool Search::isNearPole() const {
  return isNearPole_ || (failures_ >= kFailuresNearPole && objective_.mayHavePoles());
}

Evaluation Search::evaluate(const Vector& y, Need need, double slack) {
  ++evaluations_;
  Evaluation at = objective_.evaluate(y.cwiseProduct(scale_), need, slack);
  if (!std::isfinite(at.value) || !at.gradient.allFinite() || !at.curvature.allFinite()) {
    ++failures_;
    return {kInfinity, {}, {}};
  }
  if (need >= Need::gradient) at.gradient.array() *= scale_.array();
  if (need == Need::curvature) {
    at.curvature =
        withPositiveSpectrum(scale_.asDiagonal() * at.curvature * scale_.asDiagonal(), kSmallestCurvature);
  }
  return at;
}

void Search::restartAt(const Vector& y, double slack) {
  Evaluation at = evaluate(y, Need::curvature, slack);
  if (at.value == kInfinity && y_.size() > 0) return;
  y_ = y;
  value_ = at.value;
  isNearPole_ = at.isNearPole;
  gradient_ = std::move(at.gradient);
  curvature_ = std::move(at.curvature);
  if (trace_ && isFeasible()) trace_(value_, point());
}

/// Powell's damping keeps the matrix positive definite where the function is not convex.
void Search::updateCurvature(const Vector& step, const Vector& change) {
  const Vector expected = curvature_ * step;
  const double modelled = step.dot(expected), observed = step.dot(change);
  if (!(modelled > 0)) return;
  const double share = observed < 0.1 * modelled ? 0.9 * modelled / (modelled - observed) : 1;
  const Vector damped = share * change + (1 - share) * expected;
  curvature_ += damped * damped.transpose() / step.dot(damped) - expected * expected.transpose() / modelled;
}

bool Search::lineSearch(const Vector& step, bool refresh) {
  const double slope = gradient_.dot(step), rounding = 1e-10 + 1e-14 * std::abs(value_);
  const double reach = (step.array().abs() / y_.array().abs().max(1)).maxCoeff();
  const double longest = 1 / reach;
  double length = std::min(1.0, longest), accepted = 0;
  Evaluation best;
  for (int trial = 0; trial < kMaxTrials && !isExhausted(); ++trial) {
    Evaluation at = evaluate(y_ + length * step, refresh ? Need::curvature : Need::gradient, -slope * length);
    const double rise = at.value - value_, endSlope = at.value < kInfinity ? at.gradient.dot(step) : kNaN;
    // When the decrease is lost in rounding, the slopes at the two ends still measure it.
    const bool lower = rise <= 1e-4 * length * slope ||
                       (-slope * length < 1e4 * rounding && rise < 1e4 * rounding && endSlope < -0.8 * slope);
    if (lower && (accepted == 0 || at.value < best.value)) {
      best = std::move(at);
      const bool shortened = accepted == 0 && trial > 0;
      accepted = length;
      if (endSlope > 0.8 * slope || shortened || length >= longest) break;
      length = std::min(4 * length, longest);
    } else if (accepted > 0 || -slope * length < 1e-4 * rounding) {
      break;
    } else {
      length *=
          at.value < kInfinity ? std::clamp(-slope * length / (2 * (rise - slope * length)), 0.1, 0.5) : 0.4;
    }
  }
  if (accepted == 0) return false;
  if (refresh) {
    curvature_ = std::move(best.curvature);
  } else {
    updateCurvature(accepted * step, best.gradient - gradient_);
  }
  y_ += accepted * step;
  value_ = best.value;
  isNearPole_ = best.isNearPole;
  gradient_ = std::move(best.gradient);
  if (trace_) trace_(value_, point());
  return true;
}

void Search::descend(double tolerance, const std::function<bool()>& isFarEnough) {
  for (int stalls = 0; !isExhausted() && stalls < 5;) {
    SmallCholesky factor(curvature_(free_, free_));
    if (!factor.exists())
      factor = SmallCholesky(withPositiveSpectrum(curvature_(free_, free_), kSmallestCurvature));
    const Vector direction = factor.solve(-gradient_(free_));
    Vector step = Vector::Zero(y_.size());
    step(free_) = direction;
    decrement_ = -0.5 * gradient_.dot(step);
    if (!(decrement_ >= tolerance)) return;
    const bool refresh = refreshes_ < kMaxRefreshes && decrement_ > 0.5 &&
                         (step.array().abs() / (y_.array().abs() + 0.3)).maxCoeff() > kLongStep;
    refreshes_ += static_cast<int>(refresh);
    const double before = value_;
    if (!lineSearch(step, refresh) || (isFarEnough && isFarEnough())) return;
    stalls = before - value_ < 1e-3 * tolerance ? stalls + 1 : 0;
  }
}

void Search::descendHolding(Index held, double tolerance) {
  const std::vector<Index> all = free_;
  free_.erase(free_.begin(), std::lower_bound(free_.begin(), free_.end(), held));
  const double before = value_;
  if (!free_.empty()) descend(tolerance);
  free_ = all;
  if (value_ < before) restartAt(y_, tolerance);  // the updates say nothing of the held parameters
}

}  // namespace merkit::detail
