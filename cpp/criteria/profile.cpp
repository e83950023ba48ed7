// Profiles by a penalty. Whatever x minimizes f(x) + K (c(x) - t)^2 also minimizes f among the points with
// its own c(x), so it lies exactly on the profile of c. No parameterization in which c is a coordinate is
// needed, and the same code serves every standard deviation and correlation of every structure.
#include <algorithm>
#include <cmath>

#include "criteria/optimum.hpp"
#include "linalg/small_matrices.hpp"
#include "optimize/search.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

constexpr int kMaxAttempts = 60;
constexpr double kStiffness = 20;  // times the profile's own curvature
constexpr double kCollapsed = 0.03;
constexpr double kTowardsBound = 0.03;

class Penalized final : public Objective {
 public:
  Penalized(Deviance& deviance, Index index, Matrix curvature)
      : deviance_(deviance), index_(index), curvature_(std::move(curvature)) {}

  double focal(const Vector& x) const { return deviance_.reported(x)[index_]; }
  double penalty(const Vector& x) const { return stiffness * std::pow(focal(x) - target, 2); }

  Vector focalGradient(const Vector& x) const {
    const Index m = deviance_.covarianceSize();
    Vector gradient = Vector::Zero(x.size());
    for (Index j = index_ < m ? 0 : m; j < (index_ < m ? m : x.size()); ++j) {
      gradient[j] = deviance_.reportedDerivative(x, j)[index_];
    }
    return gradient;
  }

  Evaluation evaluate(const Vector& x, Need need, double slack) override {
    Evaluation at = deviance_.evaluate(x, std::min(need, Need::gradient), slack);
    at.value += penalty(x);
    if (need == Need::value || !std::isfinite(at.value)) return at;
    const Vector normal = focalGradient(x);
    at.gradient += 2 * stiffness * (focal(x) - target) * normal;
    if (need == Need::curvature) at.curvature = curvature_ + 2 * stiffness * normal * normal.transpose();
    return at;
  }

  Vector typicalSize() const override { return deviance_.typicalSize(); }
  double nearestBoundary(const Vector& x, Index j) const override { return deviance_.nearestBoundary(x, j); }
  Vector canonical(const Vector& x) const override { return deviance_.canonical(x); }
  bool mayHavePoles() const override { return deviance_.mayHavePoles(); }
  bool isHeld(const Vector& x, Index j) const override { return deviance_.isHeld(x, j); }

  double target = 0, stiffness = 0;

 private:
  Deviance& deviance_;
  Index index_;
  Matrix curvature_;
};

struct ProfilePoint {
  Vector x;
  double focal, value, zeta;
};

class Tracer {
 public:
  Tracer(Deviance& deviance, const Search& optimum, Index index, double zetaMax, double zetaStep)
      : deviance_(deviance),
        index_(index),
        zetaMax_(zetaMax),
        zetaStep_(zetaStep),
        curvature_(curvatureAt(optimum)),
        objective_(deviance, index, curvature_),
        optimum_{optimum.point(), objective_.focal(optimum.point()), optimum.value(), 0} {
    record(optimum_, optimum_.focal);
  }

  void trace(double direction, double bound) {
    if (std::isnan(optimum_.focal)) {  // the correlation of a zero variance: any value fits as well
      record(optimum_, bound);
      return;
    }
    ProfilePoint last = optimum_;
    const Vector normal = objective_.focalGradient(offBoundaries(last.x)),
                 response = SmallCholesky(curvature_).solve(normal);
    const double error = std::sqrt(2 * normal.dot(response));
    double step = zetaStep_ * std::min(error, normal.cwiseProduct(deviance_.typicalSize()).norm());
    const double span = std::min(std::abs(bound - last.focal), 10 * step);
    Vector tangent = response / normal.dot(response);
    if (!(step > 0)) return;

    for (int attempt = 0; attempt < kMaxAttempts && last.zeta < zetaMax_; ++attempt) {
      const double room = std::abs(bound - last.focal);
      if (room <= 2e-3 * span) {
        if (room > 0) record(last, bound);
        return;
      }
      const double move = std::min(step, (1 - kTowardsBound) * room), slope = zetaStep_ / step;
      // The profile pulls back against the penalty, so aim that much further.
      objective_.stiffness =
          kStiffness * (1 + last.zeta) * std::pow(zetaStep_ / std::min(move, 0.2 * room), 2);
      const double pull =
          std::min((last.zeta + slope * move) * slope / objective_.stiffness, 0.5 * (room - move));
      objective_.target = last.focal + direction * (move + pull);
      const std::optional<ProfilePoint> next =
          minimize(objective_, last.x + direction * move * tangent, last.x);
      if (next && recordPlateau(*next, last.focal + direction * move, bound)) return;
      const double moved = next ? direction * (next->focal - last.focal) : 0;
      const double risen = next ? std::abs(next->zeta - last.zeta) : kInfinity;
      if (!next || !(moved > 0) || risen > 2.5 * zetaStep_) {
        step = move * std::clamp(zetaStep_ / risen, 0.1, 0.5);
        continue;
      }
      record(*next, next->focal);
      tangent = (next->x - last.x) / (next->focal - last.focal);
      step = std::min(moved * zetaStep_ / (risen + 1e-9), 2.5 * move);
      last = *next;
      if (std::abs(last.focal - optimum_.focal) > 1e4 * span && std::isinf(bound)) return;
    }
    if (last.zeta < zetaMax_ && std::abs(bound - last.focal) < 0.05 * span) record(last, bound);
  }

  Profile result() const {
    Profile profile{Vector(values_.size()), Matrix(values_.size(), deviance_.size())};
    for (Index i = 0; i < profile.value.size(); ++i) {
      profile.value[i] = values_[i];
      profile.reported.row(i) = reported_[i];
    }
    return profile;
  }

 private:
  static Matrix curvatureAt(const Search& search) {
    if (search.scaledHessian().size() == 0)
      throw FitError("the fit lies on the edge of the family's domain, so it has no profile");
    const Vector inverse = search.scale().cwiseInverse();
    return inverse.asDiagonal() * withPositiveSpectrum(search.scaledHessian(), 1e-2) * inverse.asDiagonal();
  }

  /// On a boundary every derivative across it vanishes, and a descent would never leave.
  Vector offBoundaries(Vector x) const {
    const Vector typical = deviance_.typicalSize();
    for (Index j = 0; j < x.size(); ++j) {
      const double boundary = deviance_.nearestBoundary(x, j);
      const double margin = std::min(1e-2 * typical[j], 0.05 / std::sqrt(curvature_(j, j)));
      if (std::abs(x[j] - boundary) < margin) x[j] = boundary + margin;
    }
    return x;
  }

  std::optional<ProfilePoint> minimize(Penalized& objective, const Vector& predicted,
                                       const Vector& fallback) {
    for (const Vector& start : {predicted, fallback}) {
      Search search(objective, offBoundaries(start), 1e-2, 300 + 30 * static_cast<int>(start.size()));
      if (!search.isFeasible()) continue;
      search.descend(1e-6);
      if (search.isNearBoundary() || search.decrement() > 1e-6) search.finish();
      if (search.isNearPole()) continue;
      const Vector x = deviance_.canonical(search.point());
      const double value = search.value() - objective.penalty(x);
      return ProfilePoint{x, objective.focal(x), value, std::sqrt(std::max(value - optimum_.value, 0.0))};
    }
    return std::nullopt;
  }

  /// The parameter that reports the standard deviation of an effect in the focal parameter's own term.
  Index scaleBeside(Index effect) const {
    const CovarianceMap& map = deviance_.covariance();
    const Index step = effect <= map.parameter(index_).column ? -1 : 1;
    Index j = index_;
    while (j + step >= 0 && j + step < map.size() &&
           !(map.parameter(j).isScale() && map.parameter(j).row == effect))
      j += step;
    return j;
  }

  /// Once a standard deviation has collapsed, its correlations cost nothing, and cannot be steered either.
  /// The profile is then flat to the bound, at the height of that deviation's own profile at zero.
  bool recordPlateau(const ProfilePoint& point, double focal, double bound) {
    const CovarianceMap& map = deviance_.covariance();
    if (index_ >= map.size() || map.parameter(index_).kind != CovarianceParameter::Kind::loading ||
        map.reportsItself(index_))
      return false;
    const Vector atOptimum = deviance_.reported(optimum_.x), here = deviance_.reported(point.x);
    for (const Index j :
         {scaleBeside(map.parameter(index_).row), scaleBeside(map.parameter(index_).column)}) {
      if (!(here[j] < kCollapsed * atOptimum[j])) continue;
      Penalized toZero(deviance_, j, curvature_);
      toZero.stiffness = 1e4 / std::pow(atOptimum[j], 2);
      const std::optional<ProfilePoint> plateau = minimize(toZero, point.x, optimum_.x);
      if (!plateau) continue;
      record(*plateau, focal);
      record(*plateau, bound);
      return true;
    }
    return false;
  }

  void record(const ProfilePoint& point, double focal) {
    values_.push_back(point.value);
    reported_.push_back(deviance_.reported(point.x));
    reported_.back()[index_] = focal;
  }

  Deviance& deviance_;
  Index index_;
  double zetaMax_, zetaStep_;
  Matrix curvature_;
  Penalized objective_;
  ProfilePoint optimum_;
  std::vector<double> values_;
  std::vector<Vector> reported_;
};

}  // namespace

Profile profile(Deviance& deviance, const Vector& x, Index index, double zetaMax, double zetaStep) {
  require(index >= 0 && index < deviance.size(), "there is no parameter ", index, " to profile");
  require(zetaMax > 0 && zetaStep > 0 && std::isfinite(zetaMax + zetaStep),
          "zetaMax and zetaStep must be positive");
  require(!deviance.predictor().layout->pattern || index >= deviance.covarianceSize(),
          "the parameters of a hand-made Lambda are not standard deviations, so they cannot be profiled");
  Search optimum(deviance, x, 0, std::numeric_limits<int>::max());
  if (!optimum.isFeasible()) throw FitError("the criterion is undefined at these parameters");
  optimum.judge(0);
  if (optimum.isNearPole())
    throw FitError("the approximation to the likelihood breaks down here, so it has no profile");

  double lower = deviance.lower()[index], upper = deviance.upper()[index];
  if (index < deviance.covarianceSize() && !deviance.covariance().parameter(index).isScale() &&
      !deviance.covariance().reportsItself(index)) {
    lower = std::max(lower, -1.0);
    upper = 1;
  }
  Tracer tracer(deviance, optimum, index, zetaMax, zetaStep);
  tracer.trace(-1, lower);
  tracer.trace(1, upper);
  return tracer.result();
}

}  // namespace merkit::detail
