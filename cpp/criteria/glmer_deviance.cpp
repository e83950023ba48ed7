#include <algorithm>
#include <cmath>

#include "criteria/deviance.hpp"
#include "criteria/profiled_beta.hpp"
#include "criteria/starting_values.hpp"
#include "linalg/small_matrices.hpp"
#include "optimize/search.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

/// A start need be no nearer to the fit without random effects. Going on would also let a zero probability
/// run so far towards 0 that the real search could not come back.
constexpr double kNearEnoughToStart = 0.5;

/// A conditional variance of u, whose prior variance is 1. Sound fits stay below about 2. Far above that, H
/// is close to singular, and its log-determinant draws a search on to minus infinity.
constexpr double kVarianceNearPole = 10;

constexpr Index kMostEntriesAtOnce = 20000000;

Index profiledCount(const PredictorState& predictor, const CriterionOptions& options) {
  return options.nAGQ == 0 ? predictor.layout->fixed.part(0).cols() : 0;
}

class GlmerDeviance final : public Deviance {
 public:
  GlmerDeviance(PredictorState& predictor, ResponseState& response, const CriterionOptions& options,
                bool reml)
      : Deviance(predictor, response, predictor.p() - profiledCount(predictor, options),
                 !response.knownSigma()),
        evaluator_(predictor, response, options),
        options_(options),
        profiled_(profiledCount(predictor, options)),
        reml_(reml) {
    setEtaScale(response.etaScale);
    // Below this the residuals are mostly rounding, and PIRLS succeeds or fails by luck.
    if (hasScale()) leastDispersion_ = 1e-18 * rawDispersion(response);
  }

  Vector start(int caution) override {
    const FixedOnlyFit& fit = fixedOnly();
    const double trust = std::ldexp(1.0, -caution);
    std::vector<TermStart> starts = momentStarts(predictor_, response_, fit, evaluator_.threads());
    for (size_t t = 0; t < starts.size(); ++t) {
      const double scale = covariance().terms()[t].predictor == 0 ? etaScale() : 1;
      starts[t].deviations = trust * starts[t].deviations.cwiseMin(1.5 * scale);
    }
    predictor_.beta = trust * fit.beta + (1 - trust) * fit.safeBeta;
    for (PredictorBlock& block : predictor_.blocks) block.u.setZero();
    return assemble(covariance().startAt(starts), predictor_.beta, fit.family);
  }

  std::vector<Vector> otherExplanations(const Vector& peak) override {
    std::vector<Vector> starts;
    if (response_.arguments().zi != RowArguments::kAbsent && !response_.arguments().isHurdle()) {
      const FixedOnlyFit structural(predictor_, response_, evaluator_.threads(), true);
      starts.push_back(assemble(start(0).head(covarianceSize()), structural.beta, structural.family));
    }
    // Near the bottom of its range, Tweedie's power makes a density of separate humps, and many peaks.
    for (Index j = 0, place = size() - family_.size(); j < family_.size(); ++j, ++place) {
      const FamilyCoordinate& own = family_[j];
      const double range = own.upper() - own.lower();
      if (range < kInfinity && own.toPar(peak[place]) < own.lower() + 0.2 * range)
        starts.emplace_back(peak)[place] = own.fromPar(own.upper() - 0.2 * range);
    }
    return starts;
  }

  bool isRunaway(const Vector& x) const override {
    if (hasScale()) return family_[0].toValue(x[size() - family_.size()]) < 100 * leastDispersion_;
    return hasScaleAbove(x, 1e4);
  }

  Evaluation evaluate(const Vector& x, Need need, double slack) override {
    const ThreadScope scope(evaluator_.threads());
    Point point = pointAt(x, need == Need::curvature);
    if (!admitsDispersion(point)) return {kInfinity, {}, {}};
    // With a gradient, the first-order error of an inexact mode is corrected.
    if (need == Need::value) slack = 0;
    const double loose = std::min(1e-3 * std::sqrt(slack / static_cast<double>(predictor_.layout->q)), 1e-3);
    const Wanted wanted{std::max(options_.tolPwrss, loose), true, need >= Need::gradient,
                        need == Need::curvature};
    Sums sums = options_.nAGQ == 0 ? evaluateWithBeta(point, wanted, 1e-4 * slack)
                                   : evaluator_.evaluate(point, wanted);
    if (reml_) restrictLikelihood(evaluator_, point, sums);
    if (!sums.feasible) return {kInfinity, {}, {}};
    install(x, point);
    if (profiled_ > 0) profiledSchur_ = sums.fixed.schur.topLeftCorner(profiled_, profiled_);
    const Saturated saturated = response_.saturated(point.family.dispersion);
    Evaluation at{sums.value - 2 * saturated.value, {}, {}};
    at.isNearPole = sums.largestVariance > kVarianceNearPole;
    if (need >= Need::gradient) at.gradient = gradientOf(x, sums, saturated);
    if (need == Need::curvature) approximateCurvature(x, sums, at);
    return at;
  }

  Matrix gradients(const Matrix& xs) override {
    // All the points at once spare passes over the rows, but each holds a few copies of `lambda`.
    if (options_.nAGQ == 0 || covariance().entryCount() * xs.cols() > kMostEntriesAtOnce)
      return Objective::gradients(xs);
    const ThreadScope scope(evaluator_.threads());
    std::vector<Point> points;
    for (Index j = 0; j < xs.cols(); ++j) points.push_back(pointAt(xs.col(j), false));
    // From an exact mode and a fresh du/dbeta, each neighbour's mode is predicted to second order.
    std::vector<Wanted> wanted(points.size(), {std::max(options_.tolPwrss, 1e-9), true, true, false});
    wanted.front() = {options_.tolPwrss, true, true, true};
    const std::vector<Sums> sums = evaluator_.evaluate(points, wanted);
    install(xs.rightCols(1), points.back());
    Matrix all = Matrix::Constant(xs.rows(), xs.cols(), kNaN);
    Saturated saturated;
    for (Index j = 0; j < xs.cols(); ++j) {
      if (j == 0 || points[j].family.dispersion != points[j - 1].family.dispersion)
        saturated = response_.saturated(points[j].family.dispersion);
      if (sums[j].feasible) all.col(j) = gradientOf(xs.col(j), sums[j], saturated);
    }
    return all;
  }

  double penalty() const override {
    return evaluator_.penalty().value({predictor_.lambda, predictor_.beta, response_.values, {}});
  }

  Matrix profiledCovariance() const override {
    require(profiledSchur_.rows() == profiled_, "the criterion has not been evaluated yet");
    if (profiled_ == 0) return {};
    const Matrix& toPublic = predictor_.layout->fixed.part(0).toPublic();
    return product(toPublic, solveSymmetric(profiledSchur_, toPublic.transpose()));
  }

 private:
  /// Whether one is estimated.
  bool hasScale() const {
    return response_.arguments().dispersionKind == DispersionKind::scale && !response_.knownSigma();
  }

  bool admitsDispersion(const Point& point) const {
    return response_.knownSigma() ? point.family.dispersion > 0
                                  : !(point.family.dispersion < leastDispersion_);
  }

  const FixedOnlyFit& fixedOnly() {
    if (fixedOnly_) return *fixedOnly_;
    FixedOnlyFit fit(predictor_, response_, evaluator_.threads());
    if (response_.usesDensity()) searchWithoutEffects(fit);
    return fixedOnly_.emplace(std::move(fit));
  }

  /// A density has no weights to score with, so its fixed-only fit is a short search at variances of zero.
  void searchWithoutEffects(FixedOnlyFit& fit) const {
    GlmerDeviance plain(predictor_, response_,
                        {1, Curvature::observed, options_.tolPwrss, {options_.priors.precisions}}, false);
    std::vector<TermStart> zeros;
    for (const TermMap& term : covariance().terms()) zeros.push_back({Vector::Zero(term.width())});
    Search search(plain, plain.assemble(covariance().startAt(zeros), fit.beta, fit.family), 1, 60);
    if (!search.isFeasible()) return;
    search.descendHolding(covarianceSize(), kNearEnoughToStart);
    const Point point = plain.pointAt(search.point(), false);
    fit.beta = point.beta;
    fit.family = point.family;
  }

  /// Where the predictor has no beta yet, or a useless one, it is started afresh.
  Sums evaluateWithBeta(Point& point, const Wanted& wanted, double slack) {
    if (!point.beta.head(profiled_).isZero(0)) {
      Sums sums = evaluateProfiled(evaluator_, profiled_, point, wanted, slack);
      if (sums.feasible) return sums;
    }
    point.beta.head(profiled_) = fixedOnly().safeBeta.head(profiled_);
    return evaluateProfiled(evaluator_, profiled_, point, wanted, slack);
  }

  void install(const Vector& x, const Point& point) {
    predictor_.covariance = x.head(covarianceSize());
    predictor_.lambda = point.lambda;
    predictor_.beta = point.beta;
    response_.values = point.family;
  }

  Vector gradientOf(const Vector& x, const Sums& sums, const Saturated& saturated) const {
    const Index k = family_.size();
    Vector gradient(size());
    gradient << covariance().pullback(x.head(covarianceSize()), sums.lambdaBar),
        sums.betaBar.tail(betaSize()), sums.familyBar.head(k);
    if (k > 0 && response_.arguments().estimatesDispersion()) gradient[size() - k] -= 2 * saturated.rate;
    gradient.tail(k).array() *= family_.each(&FamilyCoordinate::valueSlope, x.tail(k)).array();
    return gradient;
  }

  void approximateCurvature(const Vector& x, const Sums& sums, Evaluation& at) const {
    const Index m = covarianceSize();
    at.curvature.setZero(size(), size());
    at.curvature.topLeftCorner(m, m) = sums.information.selfadjointView<Eigen::Lower>();
    if (response_.usesDensity()) {
      at.curvature.bottomRightCorner(size() - m, size() - m) = curvatureAtModes(x, sums, at.gradient);
    } else {
      at.curvature.block(m, m, betaSize(), betaSize()) =
          (2 * sums.fixed.schur.bottomRightCorner(betaSize(), betaSize())).selfadjointView<Eigen::Lower>();
      if (family_.size() > 0)
        at.curvature(size() - 1, size() - 1) = dispersionCurvature(x[size() - 1], at.gradient[size() - 1]);
    }
    addFoldCurvature(x, at);
  }

  /// The penalized deviance's, in the searched coefficients and the family's parameters.
  Matrix curvatureAtModes(const Vector& x, const Sums& sums, const Vector& gradient) const {
    const Index p = predictor_.p(), k = family_.size(), searched = betaSize() + k;
    const Vector slopes = family_.each(&FamilyCoordinate::valueSlope, x.tail(k));
    Matrix joint = Matrix::Zero(p + k, p + k);
    joint.topLeftCorner(p, p) = sums.fixed.schur;
    joint.bottomLeftCorner(k, p) = slopes.asDiagonal() * sums.familyCoupling.transpose();
    joint.bottomRightCorner(k, k) = slopes.asDiagonal() * sums.familySchur * slopes.asDiagonal();
    Matrix curvature = joint.bottomRightCorner(searched, searched).selfadjointView<Eigen::Lower>();
    if (profiled_ > 0) {
      const Matrix coupling = joint.bottomLeftCorner(searched, profiled_);
      curvature -= product(coupling, solveSymmetric(profiledSchur_, coupling.transpose()));
    }
    curvature *= 2;
    curvature.diagonal().tail(k) +=
        gradient.tail(k).cwiseProduct(family_.each(&FamilyCoordinate::relativeBend, x.tail(k)));
    return curvature;
  }

  /// For an exponential family's kernel, which gives no second derivative in the dispersion.
  double dispersionCurvature(double x, double gradient) const {
    if (hasScale()) {
      // Exact for a Gaussian likelihood, where the gradient in log sigma is 2 n - 2 RSS / sigma^2.
      const auto n = static_cast<double>(response_.usedRows());
      return std::max(4 * n - 2 * gradient, 2 * n);
    }
    const auto y = response_.y().array();
    return (response_.weights().array() * (2 * x * y / (1 + x * x * y)).square()).sum();
  }

  GlmerEvaluator evaluator_;
  CriterionOptions options_;
  Index profiled_;  // how many coefficients
  bool reml_;
  double leastDispersion_ = 0;
  Matrix profiledSchur_;
  std::optional<FixedOnlyFit> fixedOnly_;
};

}  // namespace

std::unique_ptr<Deviance> makeGlmerDeviance(PredictorState& predictor, ResponseState& response,
                                            const CriterionOptions& options, bool reml) {
  return std::make_unique<GlmerDeviance>(predictor, response, options, reml);
}

}  // namespace merkit::detail
