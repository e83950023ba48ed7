#include "criteria/family_map.hpp"

#include <algorithm>
#include <cmath>

#include "runtime/checks.hpp"

namespace merkit::detail {

FamilyCoordinate::FamilyCoordinate(const FamilyParameter& parameter, bool isScale)
    : lower_(parameter.lower), upper_(parameter.upper), isScale_(isScale) {
  const bool hasLower = lower_ > -kInfinity, hasUpper = upper_ < kInfinity;
  if (!hasLower && !hasUpper) return;
  origin_ = hasLower ? lower_ : upper_;
  if (hasLower && hasUpper) {
    form_ = parameter.reachesBounds ? Form::squaredSine : Form::logistic;
    span_ = upper_ - lower_;
  } else {
    form_ = parameter.reachesBounds ? Form::square : Form::exponential;
    span_ = hasLower ? 1 : -1;
  }
}

bool FamilyCoordinate::admits(double par) const {
  const bool isClosed = form_ == Form::square || form_ == Form::squaredSine;
  return isClosed ? par >= lower_ && par <= upper_ : par > lower_ && par < upper_;
}

double FamilyCoordinate::toPar(double x) const {
  switch (form_) {
    case Form::exponential:
      return origin_ + span_ * std::exp(x);
    case Form::square:
      return origin_ + span_ * x * x;
    case Form::logistic:
      return origin_ + span_ / (1 + std::exp(-x));
    case Form::squaredSine: {
      const double share = std::pow(std::sin(x), 2);
      return share < 1 ? std::min(origin_ + span_ * share, upper_) : upper_;
    }
    default:
      return x;
  }
}

double FamilyCoordinate::fromPar(double par) const {
  const double share = (par - origin_) / span_;
  switch (form_) {
    case Form::exponential:
      return std::log(share);
    case Form::square:
      return std::sqrt(share);
    case Form::logistic:
      return std::log(share / (1 - share));
    case Form::squaredSine:
      return std::asin(std::sqrt(share));
    default:
      return par;
  }
}

double FamilyCoordinate::parSlope(double x) const {
  switch (form_) {
    case Form::exponential:
      return span_ * std::exp(x);
    case Form::square:
      return span_ * 2 * x;
    case Form::logistic:
      return span_ / (2 + 2 * std::cosh(x));
    case Form::squaredSine:
      return span_ * std::sin(2 * x);
    default:
      return 1;
  }
}

double FamilyCoordinate::toValue(double x) const { return isScale_ ? std::exp(2 * x) : toPar(x); }
double FamilyCoordinate::fromValue(double value) const {
  return isScale_ ? std::log(value) / 2 : fromPar(value);
}
double FamilyCoordinate::valueSlope(double x) const { return isScale_ ? 2 * std::exp(2 * x) : parSlope(x); }

double FamilyCoordinate::relativeBend(double x) const {
  if (form_ == Form::exponential) return isScale_ ? 2 : 1;
  return form_ == Form::logistic ? -std::tanh(x / 2) : 0;
}

double FamilyCoordinate::nearestBoundary(double x) const {
  if (form_ == Form::squaredSine) return kPi / 2 * std::round(x / (kPi / 2));
  return form_ == Form::square ? 0 : kNaN;
}

double FamilyCoordinate::canonical(double x) const {
  if (form_ == Form::squaredSine) return std::abs(std::remainder(x, kPi));
  return form_ == Form::square ? std::abs(x) : x;
}

double FamilyCoordinate::inside(double x) const {
  constexpr double kMargin = 1e-7;
  if (form_ == Form::squaredSine) return std::clamp(x, kMargin, kPi / 2 - kMargin);
  return form_ == Form::square ? std::max(x, kMargin) : x;
}

FamilyMap::FamilyMap(const RowArguments& arguments) : firstOwn_(arguments.firstOwnSlot()) {
  const DispersionKind kind = arguments.dispersionKind;
  if (arguments.estimatesDispersion()) {
    coordinates_.emplace_back(FamilyParameter{{}, 1, 0, kInfinity, kind == DispersionKind::overdispersion},
                              kind == DispersionKind::scale);
  }
  for (const FamilyParameter& parameter : arguments.own) coordinates_.emplace_back(parameter, false);
}

FamilyValues FamilyMap::toValues(const VectorView& x, FamilyValues values) const {
  for (Index j = 0; j < size(); ++j)
    (j < firstOwn_ ? values.dispersion : values.parameters[j - firstOwn_]) = coordinates_[j].toValue(x[j]);
  return values;
}

Vector FamilyMap::fromValues(const FamilyValues& values) const {
  return Vector::NullaryExpr(size(), [&](Index j) {
    return coordinates_[j].fromValue(j < firstOwn_ ? values.dispersion : values.parameters[j - firstOwn_]);
  });
}

}  // namespace merkit::detail
