// Series in which each effect depends on the past only through the one before it:
//
//     b[0] = u[0],        b[t] = rho[t] b[t - 1] + sqrt(1 - rho[t]^2) u[t].
//
// The precision of b is tridiagonal, but infinite at a correlation of 1, where fits often end. So the first
// effect is taken out, with a factor s that all the roots share and that vanishes there:
//
//     w[t] = rho[t] w[t - 1] + spread[t] u[t],        b[t] = cor(t, 0) u[0] + s w[t].
//
// The precision of w is tridiagonal and always finite, and u[0] adds only one row to a series' matrices.
#include <algorithm>
#include <cmath>
#include <utility>

#include "relations/dual.hpp"
#include "relations/rooted_relation.hpp"
#include "runtime/checks.hpp"

namespace merkit {
namespace detail {
namespace {

/// The levels by series and then by time.
struct Timeline {
  Timeline(const IndexVector& series, const VectorView& times, bool isDiscrete) : isAr1(isDiscrete) {
    requireVector(times, series.size(), "the vector of times");
    require(!isAr1 || (times.array() == times.array().round() && times.array().abs() < 1e15).all(),
            "the times of an ar1 series must be whole numbers; for others, use ou");
    Buckets bySeries = levelsByCode(series);
    levels = std::move(bySeries.items);
    gaps.assign(levels.size(), 0);
    std::vector<double> lags;
    const auto isEarlier = [&](int a, int b) { return times[a] < times[b]; };
    for (size_t code = 0; code + 1 < bySeries.starts.size(); ++code) {
      const int first = bySeries.starts[code], end = bySeries.starts[code + 1];
      if (!std::is_sorted(levels.begin() + first, levels.begin() + end, isEarlier))
        std::sort(levels.begin() + first, levels.begin() + end, isEarlier);
      for (int i = first + 1; i < end; ++i) {
        gaps[i] = times[levels[i]] - times[levels[i - 1]];
        require(gaps[i] > 0, "series ", code, " has two levels at time ", times[levels[i]]);
        lags.push_back(gaps[i]);
        extent = std::max(extent, times[levels[i]] - times[levels[first]]);
      }
    }
    require(extent < 1e150, "the times of a series are too far apart");
    rate = startingRate(std::move(lags), extent);
  }

  int size() const { return static_cast<int>(levels.size()); }

  bool isAr1;
  std::vector<int> levels;
  std::vector<double> gaps;  ///< since the level before; 0 begins a series
  double extent = 0, rate = 1;
};

/// What a gap does to a series at given parameters. Regular series repeat one gap, so the last is remembered.
class Transition {
 public:
  Transition(const Timeline& timeline, Dual free)
      : timeline_(timeline),
        free_(free),
        s(timeline.isAr1 ? sin(2 * free) : free / std::sqrt(timeline.rate)) {}

  void moveBy(double gap) {
    if (std::exchange(gap_, gap) == gap) return;
    timeline_.isAr1 ? moveInSteps() : moveInTime();
    if (std::abs(rho.value) < kLeastCorrelation) rho.value = kLeastCorrelation;
  }

  /// 1 - rho^2, without the cancellation.
  Dual innovation() const { return s * s * spread * spread; }

 private:
  /// spread^2 is the sum of the powers of one step's rho^2, which doubling finds in a few terms.
  void moveInSteps() {
    Dual power = -cos(2 * free_), powerSum = 1, sum = 0;
    rho = 1;
    for (auto steps = static_cast<long long>(gap_); steps > 0; steps /= 2) {
      if (steps % 2 == 1) {
        sum = sum + rho * rho * powerSum;
        rho = rho * power;
      }
      powerSum = powerSum * (1 + power * power);
      power = power * power;
    }
    spread = sqrt(sum);
  }

  void moveInTime() {
    const Dual x = free_ * free_ * gap_, fall = expm1(-x);
    const Dual fallPerUnit = x.value < 1e-4 ? 1 - x * (0.5 - x * (1.0 / 6 - x / 24)) : -fall / x;
    rho = 1 + fall;
    spread = sqrt(timeline_.rate * gap_ * fallPerUnit * (1 + rho));
  }

  const Timeline& timeline_;
  Dual free_;
  double gap_ = 0;

 public:
  Dual s, rho, spread;
};

class TimeSeries : public RootedRelation {
 public:
  std::string name() const override { return timeline_->isAr1 ? "ar1" : "ou"; }
  std::vector<CovarianceParameter> parameters() const override {
    using Kind = CovarianceParameter::Kind;
    return {{timeline_->isAr1 ? Kind::correlation : Kind::rate}};
  }
  Vector start() const override {
    return Vector::Constant(1, parameters()[0].toFree(timeline_->isAr1 ? 0.3 : timeline_->rate));
  }
  double extent() const override { return timeline_->extent; }

  Vector values(const RootPoint& at) const override { return fill(at.free[0], at.removed, &Dual::value); }
  Vector derivative(const RootPoint& at, const RootPoint& direction) const override {
    return fill({at.free[0], direction.free[0]}, {at.removed, direction.removed}, &Dual::slope);
  }

 protected:
  explicit TimeSeries(std::shared_ptr<const Timeline> timeline) : timeline_(std::move(timeline)) {}
  /// One part of every value.
  virtual Vector fill(Dual free, Dual removed, double Dual::* part) const = 0;

  std::shared_ptr<const Timeline> timeline_;
};

/// The root of C - removed I, which is the Kalman filter's for a noise of negative variance. With P the
/// variance of the state's prediction and F = P - removed, w is the filtered state:
///
///     w[t] = rho[t] w[t - 1] + P / sqrt(F) u[t],        b[t] = (F w[t] + removed rho[t] w[t - 1]) / P.
class ResidualSeries final : public TimeSeries {
 public:
  explicit ResidualSeries(const std::shared_ptr<const Timeline>& timeline) : TimeSeries(timeline) {
    Root root;
    const auto addStep = [&](Steps& steps, int i, Index entry) {
      steps.add(timeline->levels[i], entry);
      if (timeline->gaps[i] > 0) steps.add(timeline->levels[i - 1], entry + 1);
      steps.endStep();
    };
    for (int i = 0; i < timeline->size(); ++i) addStep(root.recursion, i, Index{4} * i);
    for (int i = timeline->size() - 1; i >= 0; --i) addStep(root.mixing, i, Index{4} * i + 2);
    setRoot(std::move(root), Index{4} * timeline->size(), Vector::Ones(timeline->size()));
  }

  // Gershgorin's bound for the precision, at the strongest correlation between neighbours.
  double leastEigenvalue(const VectorView& free) const override {
    double shortest = kInfinity;
    for (const double gap : timeline_->gaps) shortest = gap > 0 ? std::min(shortest, gap) : shortest;
    if (shortest == kInfinity) return 1;
    Transition transition(*timeline_, free[0]);
    transition.moveBy(shortest);
    return transition.innovation().value / std::pow(1 + std::abs(transition.rho.value), 2);
  }

 private:
  Vector fill(Dual free, Dual removed, double Dual::* part) const override {
    Vector values(entryCount());
    Transition transition(*timeline_, free);
    Dual filtered;
    for (Index i = 0; i < timeline_->size(); ++i) {
      Dual rho = 0, predicted = 1;
      if (timeline_->gaps[i] > 0) {
        transition.moveBy(timeline_->gaps[i]);
        rho = transition.rho;
        predicted = transition.innovation() + rho * rho * filtered;
      }
      const Dual left = predicted - removed;
      filtered = -removed * predicted / left;
      values.segment<4>(4 * i) << (predicted / sqrt(left)).*part, rho.*part, (left / predicted).*part,
          (removed * rho / predicted).*part;
    }
    return values;
  }
};

class LatentSeries final : public TimeSeries {
 public:
  explicit LatentSeries(const std::shared_ptr<const Timeline>& timeline) : TimeSeries(timeline) {
    Root root;
    const Index entryOfS = Index{3} * timeline->size();
    for (int i = 0, first = 0; i < timeline->size(); ++i) {
      if (timeline->gaps[i] == 0) {
        first = i;
        continue;
      }
      root.recursion.add(timeline->levels[i], Index{3} * i);
      if (i - 1 > first) root.recursion.add(timeline->levels[i - 1], Index{3} * i + 1);
      root.recursion.endStep();
      root.mixing.add(timeline->levels[i], entryOfS);
      root.mixing.add(timeline->levels[first], Index{3} * i + 2);
      root.mixing.endStep();
    }
    setRoot(std::move(root), entryOfS + 1, Vector::Ones(timeline->size()));
  }

  std::shared_ptr<const RootedRelation> asResidual() const override {
    return std::make_shared<ResidualSeries>(timeline_);
  }

 private:
  Vector fill(Dual free, Dual, double Dual::* part) const override {
    Vector values(entryCount());
    Transition transition(*timeline_, free);
    Dual withFirst;
    for (Index i = 0; i < timeline_->size(); ++i) {
      if (timeline_->gaps[i] == 0) {
        withFirst = 1;
      } else {
        transition.moveBy(timeline_->gaps[i]);
        withFirst = withFirst * transition.rho;
        if (std::abs(withFirst.value) + std::abs(withFirst.slope) < kLeastCorrelation)
          withFirst = kLeastCorrelation;
      }
      values.segment<3>(3 * i) << transition.spread.*part, transition.rho.*part, withFirst.*part;
    }
    values[entryCount() - 1] = transition.s.*part;
    return values;
  }
};

}  // namespace
}  // namespace detail

std::shared_ptr<const Relation> seriesRelation(const std::string& name, const IndexVector& series,
                                               const VectorView& times) {
  detail::require(name == "ar1" || name == "ou", "unknown kind of series '", name, "'; choose ar1 or ou");
  return std::make_shared<detail::LatentSeries>(
      std::make_shared<const detail::Timeline>(series, times, name == "ar1"));
}

}  // namespace merkit
