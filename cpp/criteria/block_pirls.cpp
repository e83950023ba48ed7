#include "criteria/block_pirls.hpp"

#include <algorithm>
#include <cmath>

#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

constexpr int kMaxIterations = 500;
/// Over the rows. A density that needs more is in a funnel, where a random dispersion collapses onto a few
/// rows.
constexpr int kMaxDensityPasses = 300;
constexpr int kMaxHalvings = 60;
constexpr double kNegligibleDecrease = 1e-7;

/// Further linear predictors are on the scale of 1.
double largestEtaScale(const PredictorBlock& block, const ResponseState& response) {
  return block.predictors().random > 1 ? std::max(response.etaScale, 1.0) : response.etaScale;
}

}  // namespace

/// When PIRLS has found the mode, and when it never will.
class BlockPirls::StoppingRule {
 public:
  StoppingRule(double tolerance, Index effects)
      : tolerance_(tolerance),
        enough_(std::max(100 * static_cast<double>(effects) * tolerance * tolerance, 1e-13)) {}

  bool isSmall(const Step& step) const { return step.size < tolerance_ && step.decrease < enough_; }

  /// Only after Newton's weights, since the gradient of the criterion needs their factor.
  bool isAtMode(const Step& step, const Step& last) const {
    const bool atRounding = hasStalled(step, last) && step.size < 1e-6 && step.decrease < kNegligibleDecrease;
    return step.weights == Weights::newton && (isSmall(step) || atRounding);
  }

  /// Steps that keep leaving the domain are heading for its edge. Steps that promise much and are too small
  /// to take mean that rounding has swamped the deviance, as when a dispersion collapses.
  bool isHopeless(const Step& step, const Step& last) {
    timesAtEdge_ += static_cast<int>(last.leftDomain);
    const bool isSwamped =
        hasStalled(step, last) && step.size < 1e-12 && step.decrease >= kNegligibleDecrease;
    return !std::isfinite(step.decrease) || isSwamped || timesAtEdge_ >= kMaxTimesAtEdge;
  }

  /// Whether the next step will be small, if steps keep shrinking at this rate.
  bool isNearlyDone(const Step& step, const Step& last) const {
    return isSmall(step) || (last.size < kInfinity && step.size * step.size / last.size < tolerance_ / 2);
  }

 private:
  static constexpr int kMaxTimesAtEdge = 25;

  static bool hasStalled(const Step& step, const Step& last) {
    return last.weights == Weights::newton && step.size > last.size / 4;
  }

  double tolerance_, enough_;
  int timesAtEdge_ = 0;
};

/// Which weights each step is made with.
class BlockPirls::WeightPolicy {
 public:
  WeightPolicy(const PredictorBlock& pp, const ResponseBlock& resp)
      : isCostly_(pp.Z->isCostly()), isCanonical_(resp.isCanonical()), hasFactor_(pp.hasFactor) {}

  Weights first() const { return isCostly_ && hasFactor_ ? Weights::kept : Weights::newton; }

  Weights after(const Step& step, const Step& last, bool isNearlyDone) const {
    // Newton's steps jam against the edge of the domain, where Fisher's weights grow and turn them away.
    if (step.leftDomain && !isCanonical_) return Weights::fisher;
    if (!isCostly_ || step.fraction < 1 || isNearlyDone) return Weights::newton;
    const bool isStale = step.weights == Weights::kept && step.size > kStaleRate * last.size;
    return isStale ? Weights::newton : Weights::kept;
  }

 private:
  /// A costly factor is kept while the steps made with it shrink at least so fast.
  static constexpr double kStaleRate = 0.3;

  bool isCostly_, isCanonical_, hasFactor_;
};

BlockPirls::BlockPirls(PredictorBlock& block, ResponseState& response, const Point& point,
                       const VectorView& templates, Workspace& work)
    : pp_(block),
      resp_(work.response),
      point_(point),
      work_(work),
      eta_(response.eta.data() + block.firstRow(), response.size()),
      // Under a huge Lambda a tiny step in u still moves eta far, and with it the weights in log det H.
      reach_(std::max(1.0, templates.lpNorm<Eigen::Infinity>() / largestEtaScale(block, response))) {
  work.setBase(block, response, point.beta);
}

bool BlockPirls::findMode(double tolerance) {
  work_.lastU = pp_.u;
  if (start(work_.lastU) && iterate(tolerance) && resp_.complete(eta_, point_.family)) return true;
  pp_.u = work_.lastU;
  return false;
}

bool BlockPirls::iterate(double tolerance) {
  StoppingRule rule(tolerance, pp_.size());
  const WeightPolicy policy(pp_, resp_);
  Step last;
  Weights weights = policy.first();
  for (int iteration = 0; iteration < kMaxIterations; ++iteration) {
    checkInterrupt();
    if (!updateDecomp(weights)) return false;
    remainingDecrease_ = pp_.solve(point_.lambda, resp_.score());
    Step step{weights, remainingDecrease_, reach_ * pp_.delu.lpNorm<Eigen::Infinity>()};
    if (rule.isAtMode(step, last)) return true;
    if (rule.isHopeless(step, last) || (resp_.usesDensity() && passes_ > kMaxDensityPasses)) return false;

    halveUntilLower(step);
    if (step.fraction == 1 && weights == Weights::fisher && resp_.usesDensity()) doubleWhileLower(step);
    if (step.fraction == 0 && weights != Weights::kept) return false;
    pp_.installPars(step.fraction);

    weights = policy.after(step, last, rule.isNearlyDone(step, last));
    last = step;
  }
  return false;
}

/// Moves the response to u + step delu.
double BlockPirls::penalizedDeviance(double step) {
  ++passes_;
  pp_.linPred(point_.lambda, step, work_.base, eta_);
  const double value = resp_.updateMu(eta_, point_.family, Depth::step) + pp_.sqrL(step);
  return std::isfinite(value) ? value : kInfinity;
}

/// Changes Newton's weights to Fisher's if they leave H indefinite.
bool BlockPirls::updateDecomp(Weights& weights) {
  if (weights == Weights::kept) return true;
  if (weights == Weights::newton && pp_.updateDecomp(point_.lambda, resp_.weights(Curvature::observed)))
    return true;
  weights = Weights::fisher;
  return !resp_.isCanonical() && pp_.updateDecomp(point_.lambda, resp_.cautiousWeights(pp_.predictors()));
}

/// Leaves the response at the fraction of the step that it settles on: 0 if none helps.
void BlockPirls::halveUntilLower(Step& step) {
  const double rounding = 1e-13 * std::abs(penalized_);
  // For a slight or a very short step the quadratic model is surer than the rounded deviance, whose error
  // grows with the counts.
  double allowedRise = step.decrease < kNegligibleDecrease ? 1e-4 : -kInfinity;
  if (step.size < 1e-6 && step.decrease < 1e-2) allowedRise = 1e-2;
  for (int halving = 0; halving < kMaxHalvings; ++halving, step.fraction /= 2) {
    const double value = penalizedDeviance(step.fraction);
    const bool isLower = value <= penalized_ - 1e-3 * step.fraction * step.decrease + rounding;
    if (isLower || value < penalized_ + allowedRise) {
      penalized_ = value;
      return;
    }
    step.leftDomain |= value == kInfinity;
    checkInterrupt();
  }
  step.fraction = 0;
  penalizedDeviance(0);
}

/// Where a density is not log-concave, the cautious weights are far too large, and their steps crawl.
void BlockPirls::doubleWhileLower(Step& step) {
  for (int doubling = 0; doubling < kMaxHalvings; ++doubling, step.fraction *= 2) {
    const double value = penalizedDeviance(2 * step.fraction);
    if (!(value < penalized_)) break;
    penalized_ = value;
  }
  penalizedDeviance(step.fraction);
}

bool BlockPirls::start(const Vector& lastU) {
  predictMode();
  penalized_ = penalizedDeviance(0);
  if (penalized_ < 10 * static_cast<double>(pp_.rows()) + 2 * pp_.lastMode.penalizedDeviance) return true;

  // The prediction has gone somewhere wild, so see whether the last mode itself or a cold start is better.
  Vector best = pp_.u;
  for (const double share : {1.0, 0.0}) {
    pp_.u = share * lastU;
    const double value = penalizedDeviance(0);
    if (value >= penalized_) continue;
    best = pp_.u;
    penalized_ = value;
  }
  pp_.u = best;
  penalized_ = penalizedDeviance(0);
  return penalized_ < kInfinity;
}

/// Solves the last mode's weighted least-squares problem for the new parameters, with no pass over the rows.
void BlockPirls::predictMode() {
  Vector target;
  target.swap(pp_.lastMode.target);
  if (target.size() == 0 || !pp_.updateDecomp(point_.lambda)) return;
  const Vector back = pp_.lastMode.beta - point_.beta;
  addMatrixTimes(target.size(), pp_.coupling.cols(), pp_.coupling.data(), target.size(), back.data(),
                 target.data());
  pp_.u.setZero();
  pp_.solveProjected(point_.lambda, target);
  pp_.installPars(1);
}

void BlockPirls::rememberMode() {
  pp_.lastMode.penalizedDeviance = std::abs(penalized_);
  if (pp_.Z->isCostly()) return;
  pp_.crossTimesU(point_.lambda, pp_.u.data(), pp_.lastMode.target);
  pp_.lastMode.target += pp_.effectScore;
  pp_.lastMode.beta = point_.beta;
}

}  // namespace merkit::detail
