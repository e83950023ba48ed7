#include "model/links.hpp"

#include <array>
#include <cmath>
#include <map>

#include "model/differentiate.hpp"
#include "model/link_formulas.hpp"

namespace merkit {
namespace {

using detail::kNaN;
using detail::kPi;

/// A value and three derivatives.
using ValueAndSlopes = std::array<double, 4>;

template <typename AtRow>
Derivatives tabulate(Index n, const AtRow& at) {
  Derivatives result{Array(n), Array(n), Array(n), Array(n)};
  for (Index i = 0; i < n; ++i) {
    const ValueAndSlopes jet = at(i);
    result.value[i] = jet[0];
    result.first[i] = jet[1];
    result.second[i] = jet[2];
    result.third[i] = jet[3];
  }
  return result;
}

ValueAndSlopes listed(const detail::Slopes& a) { return {a.value, a.first, a.second, a.third}; }

ValueAndSlopes logOf(const ValueAndSlopes& f) {
  const double value = f[0] == 0 ? 1e-300 : f[0];  // a probability that has rounded to its limit
  const double r1 = f[1] / value, r2 = f[2] / value, r3 = f[3] / value;
  return {std::log(value), r1, r2 - r1 * r1, r3 - 3 * r1 * r2 + 2 * r1 * r1 * r1};
}

ValueAndSlopes expOf(const ValueAndSlopes& a) {
  const double value = std::exp(a[0]);
  return {value, value * a[1], value * (a[2] + a[1] * a[1]),
          value * (a[3] + a[1] * (3 * a[2] + a[1] * a[1]))};
}

/// log(1 - h(eta)) of a link with h(-eta) = 1 - h(eta).
template <typename Formulas>
struct Symmetric {
  static ValueAndSlopes logComplement(double eta) {
    const ValueAndSlopes a = Formulas::logMean(-eta);
    return {a[0], -a[1], a[2], -a[3]};
  }
};

struct Logit : Symmetric<Logit> {
  static double link(double mu) { return std::log(mu / (1 - mu)); }
  static ValueAndSlopes logMean(double eta) {
    const double e = std::exp(-std::abs(eta)), p = 1 / (1 + e);
    const double complement = eta < 0 ? p : e * p, second = -e * p * p;
    return {std::min(eta, 0.0) - std::log1p(e), complement, second, second * (2 * complement - 1)};
  }
};

struct Probit : Symmetric<Probit> {
  static double link(double mu) { return detail::normalQuantile(mu); }
  static ValueAndSlopes logMean(double eta) { return listed(detail::probitLogs(eta).success); }
};

struct Cauchit : Symmetric<Cauchit> {
  static double link(double mu) { return std::tan(kPi * (mu - 0.5)); }
  static ValueAndSlopes logMean(double eta) {
    const double s = 1 / (1 + eta * eta), density = s / kPi;
    return logOf({std::atan2(1.0, -eta) / kPi, density, -2 * eta * s * density,
                  (6 * eta * eta - 2) * s * s * density});
  }
};

struct Cloglog {
  static double link(double mu) { return std::log(-std::log1p(-mu)); }
  static ValueAndSlopes logMean(double eta) { return listed(detail::cloglogLogs(eta).success); }
  static ValueAndSlopes logComplement(double eta) { return listed(detail::cloglogLogs(eta).failure); }
};

struct Log {
  static double link(double mu) { return std::log(mu); }
  static ValueAndSlopes logMean(double eta) { return {eta, 1, 0, 0}; }
  static ValueAndSlopes logComplement(double eta) {
    if (!(eta < 0)) return {kNaN, kNaN, kNaN, kNaN};
    const double odds = 1 / std::expm1(-eta), second = -odds * (1 + odds);
    return {std::log(-std::expm1(eta)), -odds, second, second * (1 + 2 * odds)};
  }
};

/// A link given by formulas on the log scale, where its tails are accurate.
template <typename Formulas>
class LogScaleLink final : public glmLink {
 public:
  explicit LogScaleLink(const char* name) : name_(name) {}

  std::string name() const override { return name_; }
  Array linkFun(const ArrayView& mu, const ArrayView&) const override {
    return mu.unaryExpr([](double value) { return Formulas::link(value); });
  }
  Array linkInv(const ArrayView& eta, const ArrayView&) const override {
    return eta.unaryExpr([](double value) { return std::exp(Formulas::logMean(value)[0]); });
  }
  Derivatives mean(const ArrayView& eta, const ArrayView&) const override {
    return tabulate(eta.size(), [&](Index i) { return expOf(Formulas::logMean(eta[i])); });
  }
  Derivatives logMean(const ArrayView& eta, const ArrayView&) const override {
    return tabulate(eta.size(), [&](Index i) { return Formulas::logMean(eta[i]); });
  }
  Derivatives logComplement(const ArrayView& eta, const ArrayView&) const override {
    return tabulate(eta.size(), [&](Index i) { return Formulas::logComplement(eta[i]); });
  }

 private:
  const char* name_;
};

/// mu = eta^power, for a power of 1, 2, -1 or -1/2.
class PowerLink final : public glmLink {
 public:
  PowerLink(const char* name, double power) : name_(name), power_(power) {}

  std::string name() const override { return name_; }
  Array linkFun(const ArrayView& mu, const ArrayView&) const override {
    return power_ == 1 ? Array(mu) : Array(mu.pow(1 / power_));
  }
  Array linkInv(const ArrayView& eta, const ArrayView&) const override {
    return eta.unaryExpr([this](double value) { return raise(value); });
  }
  Derivatives mean(const ArrayView& eta, const ArrayView&) const override {
    return tabulate(eta.size(), [&](Index i) -> ValueAndSlopes {
      if (power_ == 1) return {eta[i], 1, 0, 0};
      const double mu = raise(eta[i]), r = 1 / eta[i];
      const double first = power_ * mu * r, second = (power_ - 1) * first * r;
      return {mu, first, second, (power_ - 2) * second * r};
    });
  }
  Derivatives logMean(const ArrayView& eta, const ArrayView&) const override {
    return tabulate(eta.size(), [&](Index i) -> ValueAndSlopes {
      const double r = 1 / eta[i], first = power_ * r;
      const double size = power_ == 2 ? std::abs(eta[i]) : eta[i];
      return {size > 0 ? power_ * std::log(size) : kNaN, first, -first * r, 2 * first * r * r};
    });
  }

 private:
  double raise(double eta) const {
    if (power_ > 0) return power_ == 1 ? eta : eta * eta;
    return power_ == -1 ? 1 / eta : 1 / std::sqrt(eta);
  }

  const char* name_;
  double power_;
};

const std::map<std::string, std::shared_ptr<const glmLink>>& builtinLinks() {
  static const auto* const links = [] {  // never destroyed, since a thread may be fitting at exit
    const std::shared_ptr<const glmLink> all[] = {std::make_shared<LogScaleLink<Logit>>("logit"),
                                                  std::make_shared<LogScaleLink<Probit>>("probit"),
                                                  std::make_shared<LogScaleLink<Cloglog>>("cloglog"),
                                                  std::make_shared<LogScaleLink<Cauchit>>("cauchit"),
                                                  std::make_shared<LogScaleLink<Log>>("log"),
                                                  std::make_shared<PowerLink>("identity", 1),
                                                  std::make_shared<PowerLink>("sqrt", 2),
                                                  std::make_shared<PowerLink>("inverse", -1),
                                                  std::make_shared<PowerLink>("1/mu^2", -0.5)};
    std::map<std::string, std::shared_ptr<const glmLink>> byName;
    for (const auto& link : all) byName[link->name()] = link;
    return new auto(std::move(byName));
  }();
  return *links;
}

}  // namespace

std::optional<Array> glmLink::muEta(const ArrayView&, const ArrayView&) const { return std::nullopt; }

Derivatives glmLink::mean(const ArrayView& eta, const ArrayView& covariate) const {
  if (!muEta(eta.head(0), covariate.head(0))) {
    return detail::differentiate([&](const Array& x) { return linkInv(x, covariate); }, eta);
  }
  Derivatives slope =
      detail::differentiate([&](const Array& x) { return muEta(x, covariate).value_or(Array()); }, eta);
  Array mu = linkInv(eta, covariate);
  detail::requireLength(mu.size(), eta.size(), "the result of a user's link");
  return {std::move(mu), std::move(slope.value), std::move(slope.first), std::move(slope.second)};
}

Derivatives glmLink::logMean(const ArrayView& eta, const ArrayView& covariate) const {
  const Derivatives h = mean(eta, covariate);
  return tabulate(eta.size(),
                  [&](Index i) { return logOf({h.value[i], h.first[i], h.second[i], h.third[i]}); });
}

Derivatives glmLink::logComplement(const ArrayView& eta, const ArrayView& covariate) const {
  const Derivatives h = mean(eta, covariate);
  return tabulate(eta.size(), [&](Index i) -> ValueAndSlopes {
    if (h.value[i] == 1) return {std::log(0x1p-54), 0, 0, 0};  // the complement is lost to rounding
    return logOf({1 - h.value[i], -h.first[i], -h.second[i], -h.third[i]});
  });
}

std::shared_ptr<const glmLink> makeLink(const std::string& name) {
  const auto found = builtinLinks().find(name);
  detail::require(found != builtinLinks().end(), "unknown link '", name,
                  "'; choose logit, probit, cloglog, cauchit, log, identity, sqrt, inverse or 1/mu^2");
  return found->second;
}

const glmLink& detail::logitLink() {
  static const glmLink* const link = makeLink("logit").get();
  return *link;
}

const glmLink& detail::probitLink() {
  static const glmLink* const link = makeLink("probit").get();
  return *link;
}

const glmLink& detail::cloglogLink() {
  static const glmLink* const link = makeLink("cloglog").get();
  return *link;
}

const glmLink& detail::logLink() {
  static const glmLink* const link = makeLink("log").get();
  return *link;
}

const glmLink& detail::sqrtLink() {
  static const glmLink* const link = makeLink("sqrt").get();
  return *link;
}

const glmLink& detail::identityLink() {
  static const glmLink* const link = makeLink("identity").get();
  return *link;
}

}  // namespace merkit
