// Forward-mode differentiation over arrays of rows, for writing a family as one log-density.
//
// A Jet holds a value for each row, with those of its derivatives that the fit needs at that moment.
// Arithmetic on Jets carries the derivatives along exactly. Outside a function's domain the result is NaN.
#pragma once

#include <array>
#include <cstdint>

#include "merkit/link.hpp"

namespace merkit {

namespace detail {

class JetSpace;

/// A truncated Taylor series for each row. Only the monomials that can be nonzero have a column.
struct Series {
  static constexpr int kMaxMonomials = 128;

  const JetSpace* space = nullptr;                      ///< null for a constant
  std::array<std::uint8_t, kMaxMonomials> monomials{};  ///< of each column, ascending from the value's 0
  Eigen::ArrayXXd columns;
};

}  // namespace detail

class Jet {
 public:
  /// A constant.
  explicit Jet(const ArrayView& values);
  /// For the library's own use.
  explicit Jet(detail::Series series) : series_(std::move(series)) {}
  const detail::Series& series() const { return series_; }

  Index size() const { return series_.columns.rows(); }
  ArrayView value() const { return series_.columns.col(0); }
  /// f of this Jet, for any f whose derivatives at value() are given.
  Jet through(const Derivatives& f) const;

  Jet& operator+=(double shift);
  Jet& operator*=(double scale);

 private:
  detail::Series series_;
};

using Mask = Eigen::Array<bool, Eigen::Dynamic, 1>;

Jet operator+(const Jet& a, const Jet& b);
Jet operator-(const Jet& a, const Jet& b);
Jet operator*(const Jet& a, const Jet& b);
Jet operator/(const Jet& a, const Jet& b);

Jet operator-(Jet a);
Jet operator+(Jet a, double b);
Jet operator+(double a, Jet b);
Jet operator-(Jet a, double b);
Jet operator-(double a, Jet b);
Jet operator*(Jet a, double b);
Jet operator*(double a, Jet b);
Jet operator/(Jet a, double b);
Jet operator/(double a, const Jet& b);

/// Takes each row from `a` where the mask is true, and otherwise from `b`. A NaN in the other does no harm.
Jet where(const Mask& mask, const Jet& a, const Jet& b);

Jet exp(const Jet& x);
Jet log(const Jet& x);
/// For x > 0.
Jet logGamma(const Jet& x);
/// log(1 + exp(x))
Jet softplus(const Jet& x);
/// log(1 - exp(x)), for x < 0
Jet log1mExp(const Jet& x);
/// log(1 + x) / x, which is 1 at 0
Jet log1pRatio(const Jet& x);
/// log Gamma(y + 1 / a) - log Gamma(1 / a) + y log a, which is smooth at a = 0. For a whole y it is the sum
/// of log(1 + k a) over k < y.
Jet logRising(const Jet& a, const Jet& y);

}  // namespace merkit
