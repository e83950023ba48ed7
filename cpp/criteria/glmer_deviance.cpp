#include <algorithm>
#include <cmath>

#include "criteria/deviance.hpp"
#include "criteria/glmer_evaluator.hpp"
#include "criteria/starting_values.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

class GlmerDeviance final : public Deviance {
 public:
  GlmerDeviance(PredictorState& predictor, ResponseState& response, const CriterionOptions& options)
      : Deviance(predictor, response, options.nAGQ > 0 ? predictor.p() : 0,
                 response.family().dispersionKind()),
        evaluator_(predictor, response, options),
        profiled_(options.nAGQ == 0),
        tolerance_(options.tolPwrss) {
    setEtaScale(response.etaScale);
    // Below this the residuals are mostly rounding, and PIRLS succeeds or fails by luck.
    if (dispersionKind_ == DispersionKind::scale) leastDispersion_ = 1e-18 * rawDispersion(response);
  }

  Vector start(int caution) override {
    const FixedOnlyFit& fit = fixedOnly();
    const double trust = std::ldexp(1.0, -caution);
    std::vector<Vector> deviations = momentVariances(predictor_, response_, fit, evaluator_.threads());
    for (Vector& sd : deviations) sd = trust * sd.cwiseSqrt().cwiseMin(1.5 * etaScale());
    predictor_.beta = trust * fit.beta + (1 - trust) * fit.safeBeta;
    for (PredictorBlock& block : predictor_.blocks) block.u.setZero();
    return assemble(covariance().fromDeviations(deviations), predictor_.beta, fit.dispersion);
  }

  bool isRunaway(const Vector& x) const override {
    if (dispersionKind_ == DispersionKind::scale) return dispersionOf(x) < 100 * leastDispersion_;
    return hasScaleAbove(x, 1e4);
  }

  Evaluation evaluate(const Vector& x, Need need, double slack) override {
    Point point = pointAt(x, need == Need::curvature);
    if (point.dispersion < leastDispersion_) return {kInfinity, {}, {}};
    // With a gradient, the first-order error of an inexact mode is corrected.
    if (need == Need::value) slack = 0;
    const double loose = std::min(1e-3 * std::sqrt(slack / static_cast<double>(predictor_.layout->q)), 1e-3);
    const Wanted wanted{std::max(tolerance_, loose), true, need >= Need::gradient, need == Need::curvature};
    const Sums sums =
        profiled_ ? evaluateProfiled(point, wanted, 1e-4 * slack) : evaluator_.evaluate(point, wanted);
    if (!sums.feasible) return {kInfinity, {}, {}};
    install(x, point);
    const Saturated saturated = response_.saturated(point.dispersion);
    Evaluation at{sums.value - 2 * saturated.value, {}, {}};
    if (need >= Need::gradient) at.gradient = gradientOf(x, sums, saturated);
    if (need == Need::curvature) approximateCurvature(x, sums, at);
    return at;
  }

  Matrix gradients(const Matrix& xs) override {
    if (profiled_) return Objective::gradients(xs);
    std::vector<Point> points;
    for (Index j = 0; j < xs.cols(); ++j) points.push_back(pointAt(xs.col(j), false));
    // From an exact mode and a fresh du/dbeta, each neighbour's mode is predicted to second order.
    std::vector<Wanted> wanted(points.size(), {std::max(tolerance_, 1e-9), true, true, false});
    wanted.front() = {tolerance_, true, true, true};
    const std::vector<Sums> sums = evaluator_.evaluate(points, wanted);
    install(xs.rightCols(1), points.back());
    Matrix all = Matrix::Constant(xs.rows(), xs.cols(), kNaN);
    Saturated saturated;
    for (Index j = 0; j < xs.cols(); ++j) {
      if (j == 0 || points[j].dispersion != points[j - 1].dispersion)
        saturated = response_.saturated(points[j].dispersion);
      if (sums[j].feasible) all.col(j) = gradientOf(xs.col(j), sums[j], saturated);
    }
    return all;
  }

 private:
  const FixedOnlyFit& fixedOnly() {
    if (!fixedOnly_) fixedOnly_.emplace(predictor_, response_, evaluator_.threads());
    return *fixedOnly_;
  }

  /// beta is no parameter here, so where the predictor has none yet, or a useless one, it is started afresh.
  Sums evaluateProfiled(Point& point, const Wanted& wanted, double slack) {
    if (!point.beta.isZero(0)) {
      Sums sums = evaluator_.evaluateProfiled(point, wanted, slack);
      if (sums.feasible) return sums;
    }
    point.beta = fixedOnly().safeBeta;
    return evaluator_.evaluateProfiled(point, wanted, slack);
  }

  void install(const Vector& x, const Point& point) {
    predictor_.covariance = x.head(covarianceSize());
    predictor_.lambda = point.lambda;
    predictor_.beta = point.beta;
    response_.dispersion = point.dispersion;
  }

  Vector gradientOf(const Vector& x, const Sums& sums, const Saturated& saturated) const {
    Vector gradient(size());
    gradient.head(covarianceSize() + betaSize())
        << covariance().pullback(x.head(covarianceSize()), sums.lambdaBar),
        sums.betaBar.head(betaSize());
    if (hasDispersion())
      gradient[size() - 1] = (sums.dispersionBar - 2 * saturated.rate) * dispersionSlope(x);
    return gradient;
  }

  void approximateCurvature(const Vector& x, const Sums& sums, Evaluation& at) const {
    const Index m = covarianceSize(), last = size() - 1;
    at.curvature.setZero(size(), size());
    at.curvature.topLeftCorner(m, m) = sums.information.selfadjointView<Eigen::Lower>();
    if (betaSize() > 0)
      at.curvature.block(m, m, betaSize(), betaSize()) =
          (2 * sums.fixed.schur).selfadjointView<Eigen::Lower>();
    if (dispersionKind_ == DispersionKind::scale) {
      // Exact for a Gaussian likelihood, where the gradient in log sigma is 2 n - 2 RSS / sigma^2.
      const auto n = static_cast<double>(response_.usedRows());
      at.curvature(last, last) = std::max(4 * n - 2 * at.gradient[last], 2 * n);
    } else if (dispersionKind_ == DispersionKind::overdispersion) {
      const auto y = response_.y().array();
      at.curvature(last, last) =
          (response_.weights().array() * (2 * x[last] * y / (1 + dispersionOf(x) * y)).square()).sum();
    }
    addFoldCurvature(x, at);
  }

  GlmerEvaluator evaluator_;
  bool profiled_;
  double tolerance_, leastDispersion_ = 0;
  std::optional<FixedOnlyFit> fixedOnly_;
};

}  // namespace

std::unique_ptr<Deviance> makeGlmerDeviance(PredictorState& predictor, ResponseState& response,
                                            const CriterionOptions& options) {
  return std::make_unique<GlmerDeviance>(predictor, response, options);
}

}  // namespace merkit::detail
