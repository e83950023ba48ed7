// A family's estimated parameters have three forms: the optimizer's free x, the `par` that users see, and the
// value that the family takes. The last two differ only for a scale, which users see as sigma.
#pragma once

#include <vector>

#include "model/row_arguments.hpp"

namespace merkit::detail {

/// A bound that can be reached is a fold of x, as for the covariance parameters. Any other lies at infinity.
class FamilyCoordinate {
 public:
  FamilyCoordinate(const FamilyParameter& parameter, bool isScale);

  double lower() const { return lower_; }
  double upper() const { return upper_; }
  bool admits(double par) const;

  double toPar(double x) const;
  double fromPar(double par) const;
  /// d par / d x
  double parSlope(double x) const;
  double toValue(double x) const;
  double fromValue(double value) const;
  double valueSlope(double x) const;
  /// The value's second derivative over its first, where that is finite throughout; otherwise 0.
  double relativeBend(double x) const;

  /// NaN where there is none.
  double nearestBoundary(double x) const;
  double canonical(double x) const;
  /// A canonical x, moved just off any fold.
  double inside(double x) const;

 private:
  enum class Form { plain, exponential, square, logistic, squaredSine };

  double lower_, upper_;
  bool isScale_;
  Form form_ = Form::plain;
  double origin_ = 0, span_ = 1;  // par = origin + span form(x)
};

class FamilyMap {
 public:
  /// One with no parameters.
  FamilyMap() = default;
  explicit FamilyMap(const RowArguments& arguments);

  Index size() const { return static_cast<Index>(coordinates_.size()); }
  const FamilyCoordinate& operator[](Index j) const { return coordinates_[j]; }

  /// `values`, with those that x stands for in their places.
  FamilyValues toValues(const VectorView& x, FamilyValues values) const;
  Vector fromValues(const FamilyValues& values) const;

  /// One of FamilyCoordinate's functions, for each parameter.
  Vector each(double (FamilyCoordinate::*function)(double) const, const VectorView& arguments) const {
    return Vector::NullaryExpr(size(), [&](Index j) { return (coordinates_[j].*function)(arguments[j]); });
  }

 private:
  std::vector<FamilyCoordinate> coordinates_;
  Index firstOwn_ = 0;
};

}  // namespace merkit::detail
