#include "criteria/block_mode.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

constexpr int kMaxIterations = 500;
constexpr int kMaxHalvings = 60;
constexpr int kMaxTimesAtEdge = 25;
/// Below this promised decrease the quadratic model is surer than the rounded objective.
constexpr double kNegligibleDecrease = 1e-7;
/// A costly factor is kept while steps made with it shrink at least so fast.
constexpr double kStaleFactorRate = 0.3;

}  // namespace

double BlockMode::evaluateAt(const Vector& u) {
  const Index first = block_.layout->firstRow;
  double* eta = response_.eta.data() + first;
  z_.lambdaTimes(point_.lambda.data(), u.data(), work_.b.data());
  z_.times(work_.b.data(), work_.base, eta);
  const double value =
      u.squaredNorm() - 2 * response_.evaluate(first, block_.rows(), eta, point_.dispersion, work_.terms);
  return std::isfinite(value) ? value : kInfinity;
}

bool BlockMode::factorize(const double* weights) {
  block_.hasFactor = false;
  z_.setWeights(weights);
  return block_.hasFactor = z_.factorize(point_.lambda.data());
}

void BlockMode::setAnchor() {
  if (z_.isCostly()) return;
  block_.anchor.resize(block_.size());
  z_.crossTimes(work_.b.data(), block_.anchor.data());
  block_.anchor += work_.score;
  block_.anchorBeta = point_.beta;
}

/// Starts from the last mode's weighted least-squares problem solved for the new parameters, which needs no
/// pass over the rows.
bool BlockMode::start(const Vector& lastMode) {
  work_.setBase(block_, response_, point_.beta);
  Vector anchor;
  anchor.swap(block_.anchor);
  if (anchor.size() > 0) {
    if (block_.coupling.size() > 0) anchor.noalias() -= block_.coupling * (point_.beta - block_.anchorBeta);
    block_.hasFactor = z_.factorize(point_.lambda.data());
    if (block_.hasFactor) {
      z_.lambdaTransposeTimes(point_.lambda.data(), anchor.data(), block_.u.data());
      z_.solveInPlace(block_.u.data());
    }
  }
  penalized_ = evaluateAt(block_.u);
  if (penalized_ < 10 * static_cast<double>(block_.rows()) + 2 * block_.lastPenalized) return true;

  // The prediction has gone somewhere wild, so see whether the last mode itself or a cold start is better.
  work_.trial.setZero();
  for (const Vector* other : {&lastMode, &std::as_const(work_.trial)}) {
    const double value = evaluateAt(*other);
    if (value >= penalized_) continue;
    block_.u = *other;
    penalized_ = value;
  }
  return evaluateAt(block_.u) < kInfinity;
}

double BlockMode::advance(double decrement) {
  leftDomain_ = false;
  double fraction = 1;
  for (int halving = 0; halving < kMaxHalvings; ++halving, fraction /= 2) {
    work_.trial = block_.u + fraction * work_.step;
    const double value = evaluateAt(work_.trial);
    const double rounding = 1e-13 * std::abs(penalized_);
    if (value == kInfinity) {
      leftDomain_ = true;
    } else if (value <= penalized_ - 1e-3 * fraction * decrement + rounding ||
               (decrement < kNegligibleDecrease && value < penalized_ + 1e-4)) {
      block_.u.swap(work_.trial);
      penalized_ = value;
      return fraction;
    }
    checkInterrupt();
  }
  return 0;
}

bool BlockMode::find(double tolerance) {
  Vector& lastMode = work_.effectA;
  lastMode = block_.u;
  if (start(lastMode) && iterate(tolerance)) return true;
  block_.u = lastMode;
  return false;
}

bool BlockMode::iterate(double tolerance) {
  const double enough = std::max(100 * static_cast<double>(block_.size()) * tolerance * tolerance, 1e-13);
  bool refresh = !z_.isCostly() || !block_.hasFactor, wasNewton = false;
  // Under a huge Lambda a tiny step in u still moves eta far, and with it the weights in log det H.
  const double reach = std::max(1.0, point_.lambda.lpNorm<Eigen::Infinity>() / response_.etaScale);
  double lastSize = kInfinity;
  int timesAtEdge = 0;
  for (int iteration = 0; iteration < kMaxIterations && timesAtEdge < kMaxTimesAtEdge; ++iteration) {
    checkInterrupt();
    // Newton's steps jam against the edge of the domain, where Fisher's weights grow and turn them away.
    const bool cautious = leftDomain_ && !response_.isCanonical();
    const bool newton = refresh && !cautious && factorize(work_.terms.observed);
    if (!newton && (refresh || cautious)) {
      if (response_.isCanonical()) return false;
      for (Index i = 0; i < block_.rows(); ++i)
        work_.rowA[i] = std::max(work_.terms.observed[i], work_.terms.expected[i]);
      if (!factorize(work_.rowA)) return false;
    }
    z_.transposeTimes(work_.terms.score, work_.score.data());
    z_.lambdaTransposeTimes(point_.lambda.data(), work_.score.data(), work_.gradient.data());
    work_.gradient -= block_.u;
    work_.step = work_.gradient;
    z_.solveInPlace(work_.step.data());
    const double decrement = work_.gradient.dot(work_.step);
    const double size = reach * work_.step.lpNorm<Eigen::Infinity>();
    if (!std::isfinite(decrement)) return false;

    const bool small = size < tolerance && decrement < enough;
    const bool atRounding =
        wasNewton && size < 1e-6 && decrement < kNegligibleDecrease && size > lastSize / 4;
    if (newton && (small || atRounding)) {
      block_.lastPenalized = std::abs(penalized_);
      return true;
    }
    const double fraction = advance(decrement);
    if (fraction == 0) {
      if (refresh) return false;
      evaluateAt(block_.u);
    }
    timesAtEdge += static_cast<int>(leftDomain_);
    const double rate = size / lastSize;
    refresh = !z_.isCostly() || fraction < 1 || (!refresh && rate > kStaleFactorRate) || small ||
              (iteration > 0 && size * rate < tolerance / 2);
    wasNewton = newton;
    lastSize = size;
  }
  return false;
}

}  // namespace merkit::detail
