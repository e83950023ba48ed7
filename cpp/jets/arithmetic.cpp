// Every operation is a short list of loops over whole columns, so which derivatives are kept can be chosen at
// run time, and costs nothing for each row.
#include <algorithm>
#include <utility>

#include "jets/functions.hpp"
#include "jets/jet_space.hpp"
#include "kernels/kernels.hpp"
#include "linalg/vector_ops.hpp"
#include "runtime/checks.hpp"

namespace merkit {
namespace {

using detail::JetSpace;
using detail::Series;

/// Builds a series in two rounds: first its monomials are named, and then terms are added to them.
class SeriesBuilder {
 public:
  SeriesBuilder(const Series& a, const Series& b) : rows_(a.columns.rows()) {
    detail::requireLength(b.columns.rows(), rows_, "a Jet");
    series_.space = a.space != nullptr ? a.space : b.space;
    want(0);
  }

  int product(int a, int b) const { return a == 0 || b == 0 ? a + b : series_.space->product(a, b); }

  void want(int monomial) {
    state_[monomial] = State::wanted;
    highest_ = std::max(highest_, monomial);
  }
  void wantAllOf(const Series& other) {
    for (Index j = 0; j < other.columns.cols(); ++j) want(other.monomials[j]);
  }

  void allocate() {
    int count = 0;
    for (int monomial = 0; monomial <= highest_; ++monomial) {
      if (state_[monomial] == State::absent) continue;
      columnOf_[monomial] = static_cast<std::uint8_t>(count);
      series_.monomials[count++] = static_cast<std::uint8_t>(monomial);
    }
    series_.columns.resize(rows_, count);
  }

  void add(int monomial, double scale, const double* x) {
    (begin(monomial) ? detail::assignScaled : detail::addScaled)(rows_, scale, x, column(monomial));
  }
  void add(int monomial, const double* x, const double* y) {
    if (begin(monomial)) return detail::multiply(rows_, x, y, column(monomial));
    detail::addProduct(rows_, 1, x, y, column(monomial));
  }

  double* column(int monomial) { return series_.columns.data() + rows_ * columnOf_[monomial]; }
  Series& series() { return series_; }

 private:
  enum class State : std::uint8_t { absent, wanted, begun };

  bool begin(int monomial) { return std::exchange(state_[monomial], State::begun) != State::begun; }

  Series series_;
  Index rows_;
  int highest_ = 0;
  std::array<State, Series::kMaxMonomials> state_{};
  std::array<std::uint8_t, Series::kMaxMonomials> columnOf_{};
};

const double* columnOf(const Series& series, Index j) {
  return series.columns.data() + series.columns.rows() * j;
}

Jet addSigned(const Series& a, double sign, const Series& b) {
  SeriesBuilder out(a, b);
  out.wantAllOf(a);
  out.wantAllOf(b);
  out.allocate();
  for (Index j = 0; j < a.columns.cols(); ++j) out.add(a.monomials[j], 1, columnOf(a, j));
  for (Index j = 0; j < b.columns.cols(); ++j) out.add(b.monomials[j], sign, columnOf(b, j));
  return Jet(std::move(out.series()));
}

/// With `from` = 1 both values are left out, and that of the result is not set.
Series productOf(const Series& a, const Series& b, Index from) {
  SeriesBuilder out(a, b);
  const auto forProducts = [&](const auto& visit) {
    for (Index i = from; i < a.columns.cols(); ++i) {
      for (Index j = from; j < b.columns.cols(); ++j) {
        const int monomial = out.product(a.monomials[i], b.monomials[j]);
        if (monomial != JetSpace::kDropped) visit(monomial, columnOf(a, i), columnOf(b, j));
      }
    }
  };
  forProducts([&](int monomial, const double*, const double*) { out.want(monomial); });
  out.allocate();
  forProducts([&](int monomial, const double* x, const double* y) { out.add(monomial, x, y); });
  return std::move(out.series());
}

}  // namespace

Jet detail::compose(const Jet& x, ConstColumns taylor) {
  const Series& linear = x.series();
  const Series square = productOf(linear, linear, 1), cube = productOf(square, linear, 1);
  const std::array<const Series*, 3> powers{&linear, &square, &cube};
  SeriesBuilder out(linear, linear);
  for (const Series* power : powers) out.wantAllOf(*power);
  out.allocate();
  out.add(0, 1, taylor[0]);
  for (Index order = 1; order <= 3; ++order) {
    const Series& power = *powers[order - 1];
    for (Index j = 1; j < power.columns.cols(); ++j)
      out.add(power.monomials[j], taylor[order], columnOf(power, j));
  }
  return Jet(std::move(out.series()));
}

Jet detail::productOfChanges(const Jet& a, const Jet& b) {
  Series product = productOf(a.series(), b.series(), 1);
  product.columns.col(0) = 0;
  return Jet(std::move(product));
}

Jet::Jet(const ArrayView& values) : series_{nullptr, {}, values} {}

Jet Jet::through(const Derivatives& f) const {
  for (const Array* values : {&f.value, &f.first, &f.second, &f.third})
    detail::requireLength(values->size(), size(), "a function's derivative");
  Eigen::ArrayXXd taylor(size(), 4);
  taylor << f.value, f.first, f.second / 2, f.third / 6;
  return detail::compose(*this, {taylor.data(), size()});
}

Jet& Jet::operator+=(double shift) {
  series_.columns.col(0) += shift;
  return *this;
}

Jet& Jet::operator*=(double scale) {
  detail::assignScaled(series_.columns.size(), scale, series_.columns.data(), series_.columns.data());
  return *this;
}

Jet operator+(const Jet& a, const Jet& b) { return addSigned(a.series(), 1, b.series()); }
Jet operator-(const Jet& a, const Jet& b) { return addSigned(a.series(), -1, b.series()); }
Jet operator*(const Jet& a, const Jet& b) { return Jet(productOf(a.series(), b.series(), 0)); }
Jet operator/(const Jet& a, const Jet& b) { return a * (1 / b); }

Jet operator+(Jet a, double b) { return std::move(a += b); }
Jet operator*(Jet a, double b) { return std::move(a *= b); }
Jet operator-(Jet a) { return std::move(a) * -1; }
Jet operator+(double a, Jet b) { return std::move(b) + a; }
Jet operator-(Jet a, double b) { return std::move(a) + -b; }
Jet operator-(double a, Jet b) { return -std::move(b) + a; }
Jet operator*(double a, Jet b) { return std::move(b) * a; }
Jet operator/(Jet a, double b) { return std::move(a) * (1 / b); }

Jet where(const Mask& mask, const Jet& a, const Jet& b) {
  detail::requireLength(mask.size(), a.size(), "a mask");
  SeriesBuilder out(a.series(), b.series());
  out.wantAllOf(a.series());
  out.wantAllOf(b.series());
  out.allocate();
  out.series().columns.setZero();
  for (const bool wanted : {true, false}) {
    const Series& source = (wanted ? a : b).series();
    for (Index j = 0; j < source.columns.cols(); ++j)
      detail::kernels().copyWhere(mask.size(), mask.data(), wanted, columnOf(source, j),
                                  out.column(source.monomials[j]));
  }
  return Jet(std::move(out.series()));
}

}  // namespace merkit
