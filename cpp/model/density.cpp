#include "merkit/density.hpp"

#include "jets/jet_space.hpp"
#include "model/differentiate.hpp"
#include "model/links.hpp"
#include "runtime/checks.hpp"

namespace merkit {
namespace {

/// The Taylor series of a plain function of several arrays, which acts on each row alone.
class NumericalSeries {
 public:
  using Function = std::function<Array(const std::vector<Array>&)>;

  NumericalSeries(Function function, const std::vector<const Jet*>& arguments, std::vector<Array> steps)
      : function_(std::move(function)), steps_(std::move(steps)), alone_(arguments.size()) {
    for (const Jet* argument : arguments) {
      point_.emplace_back(argument->value());
      changes_.push_back(detail::deviation(*argument));
    }
    for (size_t a = 0; a < arguments.size(); ++a) {
      if (detail::isConstant(changes_[a])) continue;
      std::vector<Array> moved = point_;
      const auto along = [&](const Array& x) {
        moved[a] = x;
        return function_(moved);
      };
      alone_[a] = detail::differentiate(along, point_[a], steps_[a]);
    }
  }

  Jet sum() const {
    Jet total(function_(point_));
    std::vector<int> orders(point_.size(), 0);
    addTerms(total, detail::constantLike(total, 1), orders, 0, 1);
    return total;
  }

 private:
  /// Adds every term that is `monomial` times changes of the arguments from `first` on.
  void addTerms(Jet& total, const Jet& monomial, std::vector<int>& orders, size_t first, int degree) const {
    for (size_t a = first; a < orders.size(); ++a) {
      const Jet longer =
          degree == 1 ? changes_[a] : detail::productOfChanges(monomial, changes_[a]) / (orders[a] + 1);
      if (detail::isConstant(longer)) continue;
      ++orders[a];
      const Derivatives& own = alone_[a];
      const Array* pure[] = {&own.first, &own.second, &own.third};
      std::vector<Array> at = point_;
      total = total + longer * Jet(orders[a] == degree ? *pure[degree - 1] : mixed(orders, 0, at));
      if (degree < 3) addTerms(total, longer, orders, a, degree + 1);
      --orders[a];
    }
  }

  /// Five-point differences, in one argument after another.
  Array mixed(const std::vector<int>& orders, size_t a, std::vector<Array>& at) const {
    constexpr double kStencils[2][5] = {{1, -8, 0, 8, -1}, {-1, 16, -30, 16, -1}};
    if (a == orders.size()) return function_(at);
    if (orders[a] == 0) return mixed(orders, a + 1, at);
    Array total = Array::Zero(at[a].size());
    for (int k = 0; k < 5; ++k) {
      const double weight = kStencils[orders[a] - 1][k];
      at[a] = point_[a] + (k - 2) * steps_[a];
      if (weight != 0) total += weight * mixed(orders, a + 1, at);
    }
    return total / (12 * steps_[a].pow(orders[a]));
  }

  Function function_;
  std::vector<Array> point_, steps_;
  std::vector<Jet> changes_;
  std::vector<Derivatives> alone_;
};

}  // namespace

// The commonest links are written in Jets too, which vectorize.
Jet DensityRows::mean() const {
  if (&link == &detail::identityLink()) return eta;
  if (&link == &detail::logLink() || &link == &detail::logitLink()) return exp(logMean());
  return eta.through(link.mean(eta.value(), covariate));
}

Jet DensityRows::logMean() const {
  if (&link == &detail::logLink()) return eta;
  if (&link == &detail::logitLink()) return -softplus(-eta);
  Derivatives values = link.logMean(eta.value(), covariate);
  // Beyond zero lies a second, mirrored mode.
  if (&link == &detail::sqrtLink())
    values.value = (y.value() > 0 && eta.value() < 0).select(detail::kNaN, values.value);
  return eta.through(values);
}

Jet DensityRows::logComplementAt(const Jet& x) const {
  return &link == &detail::logitLink() ? -softplus(x) : x.through(link.logComplement(x.value(), covariate));
}

Jet DensityRows::byDifferences(const PlainDensity& density) const {
  std::vector<const Jet*> arguments{&eta, &dispersion};
  std::vector<Array> steps{Array::Constant(eta.size(), 0.01 * etaScale), 0.01 * dispersion.value()};
  for (const Jet& parameter : parameters) {
    arguments.push_back(&parameter);
    steps.emplace_back(0.01 * parameter.value().abs().max(1));
  }
  const auto function = [&](const std::vector<Array>& at) {
    Array values = density(link.linkInv(at[0], covariate), at[1], {at.begin() + 2, at.end()});
    detail::requireLength(values.size(), eta.size(), "the result of a user's log-density");
    return values;
  };
  return NumericalSeries(function, arguments, std::move(steps)).sum();
}

Array DensityFamily::variance(const ArrayView& mu, double) const { return Array::Ones(mu.size()); }

Array DensityFamily::logDensity(const ArrayView& y, const ArrayView& mu, const ArrayView& weights,
                                double dispersion) const {
  const std::vector<FamilyParameter> own = parameters();
  const Vector starts =
      Vector::NullaryExpr(static_cast<Index>(own.size()), [&](Index j) { return own[j].start; });
  return logDensities(y, mu, weights, Array::Constant(y.size(), dispersion), starts);
}

}  // namespace merkit
