#include "merkit/covariance.hpp"

#include <algorithm>
#include <cmath>
#include <complex>

#include "model/unstructured.hpp"
#include "runtime/checks.hpp"

namespace merkit {
namespace {

using Kind = CovarianceParameter::Kind;
using Complex = std::complex<double>;
using ComplexVector = Eigen::VectorXcd;
using ComplexMatrix = Eigen::MatrixXcd;

/// Standard deviations times the Cholesky factor of a correlation matrix. That factor is written for complex
/// angles, so that its exact derivative is the imaginary part after a tiny imaginary step.
class ScaledCorrelation : public CovarianceStructure {
 public:
  ScaledCorrelation(Index dimension, bool hom)
      : CovarianceStructure(dimension), scales_(hom ? 1 : dimension) {}

  std::vector<CovarianceParameter> parameters() const override {
    const std::vector<CovarianceParameter> correlated = correlations();
    const Kind kind = scales_ > 1 && !correlated.empty() ? Kind::positiveScale : Kind::scale;
    std::vector<CovarianceParameter> all;
    for (Index i = 0; i < scales_; ++i) all.push_back({kind, i, i});
    all.insert(all.end(), correlated.begin(), correlated.end());
    return all;
  }

  Matrix factor(const VectorView& free) const override { return complexFactor(free.cast<Complex>()).real(); }

  Matrix derivative(const VectorView& free, Index j) const override {
    constexpr double kStep = 1e-100;
    ComplexVector stepped = free.cast<Complex>();
    stepped[j] += Complex(0, kStep);
    return complexFactor(stepped).imag() / kStep;
  }

 protected:
  virtual std::vector<CovarianceParameter> correlations() const = 0;
  virtual ComplexMatrix correlationFactor(const ComplexVector& angles) const = 0;

 private:
  ComplexMatrix complexFactor(const ComplexVector& free) const {
    ComplexMatrix t = correlationFactor(free.tail(free.size() - scales_));
    const bool squared = scales_ > 1 && free.size() > scales_;
    for (Index i = 0; i < dimension(); ++i) {
      const Complex scale = free[std::min(i, scales_ - 1)];
      t.row(i) *= squared ? scale * scale : scale;
    }
    return t;
  }

  Index scales_;
};

/// A correlation in [-1, 1] from its free angle, and the root of one less its square.
Complex correlationOf(Complex angle) { return -std::cos(2.0 * angle); }
Complex complementOf(Complex angle) { return std::sin(2.0 * angle); }

class Diagonal final : public ScaledCorrelation {
 public:
  using ScaledCorrelation::ScaledCorrelation;
  std::string name() const override { return "diag"; }

 private:
  std::vector<CovarianceParameter> correlations() const override { return {}; }
  ComplexMatrix correlationFactor(const ComplexVector&) const override {
    return ComplexMatrix::Identity(dimension(), dimension());
  }
};

class Autoregressive final : public ScaledCorrelation {
 public:
  using ScaledCorrelation::ScaledCorrelation;
  std::string name() const override { return "ar1"; }

 private:
  std::vector<CovarianceParameter> correlations() const override { return {{Kind::correlation, 1, 0}}; }
  ComplexMatrix correlationFactor(const ComplexVector& angles) const override {
    const Complex rho = correlationOf(angles[0]), innovation = complementOf(angles[0]);
    ComplexMatrix l = ComplexMatrix::Zero(dimension(), dimension());
    for (Index j = 0; j < dimension(); ++j) {
      l(j, j) = j == 0 ? 1.0 : innovation;
      for (Index i = j + 1; i < dimension(); ++i) l(i, j) = rho * l(i - 1, j);
    }
    return l;
  }
};

class CompoundSymmetric final : public ScaledCorrelation {
 public:
  using ScaledCorrelation::ScaledCorrelation;
  std::string name() const override { return "cs"; }

 private:
  double lowest() const { return -1.0 / static_cast<double>(dimension() - 1); }
  std::vector<CovarianceParameter> correlations() const override {
    return {{Kind::correlation, 1, 0, lowest()}};
  }

  // With s(j) = sqrt(1 + j rho), column j holds sqrt(1 - rho) s(j) / s(j - 1) on the diagonal and
  // rho / s(j)^2 times that below it. The two roots that can vanish are a cosine and a sine of the angle.
  ComplexMatrix correlationFactor(const ComplexVector& angles) const override {
    const Index k = dimension();
    const Complex sine = std::sin(angles[0]), rho = lowest() + (1 - lowest()) * sine * sine;
    const Complex unique = std::sqrt(1 - lowest()) * std::cos(angles[0]);
    const auto s = [&](Index j) {
      return j == k - 1 ? std::sqrt(static_cast<double>(k)) * sine
                        : std::sqrt(1.0 + static_cast<double>(j) * rho);
    };
    ComplexMatrix l = ComplexMatrix::Zero(k, k);
    for (Index j = 0; j < k; ++j) {
      l(j, j) = j == 0 ? 1.0 : unique * s(j) / s(j - 1);
      if (j + 1 < k) l.col(j).tail(k - j - 1).setConstant(l(j, j) * rho / (s(j) * s(j)));
    }
    return l;
  }
};

/// A correlation for each lag, by the partial autocorrelations. The factor's rows come from the normalized
/// lattice filter, whose stages are rotations by their angles, and so it is smooth where one reaches 1.
class Toeplitz final : public ScaledCorrelation {
 public:
  using ScaledCorrelation::ScaledCorrelation;
  std::string name() const override { return "toep"; }

 private:
  std::vector<CovarianceParameter> correlations() const override {
    std::vector<CovarianceParameter> all;
    for (Index lag = 1; lag < dimension(); ++lag) all.push_back({Kind::correlation, lag, 0});
    return all;
  }

  ComplexMatrix correlationFactor(const ComplexVector& angles) const override {
    const Index k = dimension();
    const ComplexVector partial = angles.unaryExpr(&correlationOf), rest = angles.unaryExpr(&complementOf);
    // Column m holds the error in predicting the effect m steps back from those since.
    ComplexMatrix l(k, k), backward = ComplexMatrix::Zero(k, k);
    for (Index t = 0; t < k; ++t) {
      ComplexVector forward = ComplexVector::Unit(k, t);
      for (Index m = t - 1; m >= 0; --m) {
        backward.col(m + 1) = rest[m] * backward.col(m) - partial[m] * forward;
        forward = rest[m] * forward + partial[m] * backward.col(m);
      }
      l.row(t) = backward.col(0) = forward;
    }
    return l;
  }
};

/// Any correlation matrix, by the partial correlation of effects i and j given those before j.
class FreeCorrelation final : public ScaledCorrelation {
 public:
  using ScaledCorrelation::ScaledCorrelation;
  std::string name() const override { return "us"; }

 private:
  std::vector<CovarianceParameter> correlations() const override {
    std::vector<CovarianceParameter> all;
    for (Index j = 0; j < dimension(); ++j) {
      for (Index i = j + 1; i < dimension(); ++i) all.push_back({Kind::correlation, i, j});
    }
    return all;
  }

  ComplexMatrix correlationFactor(const ComplexVector& angles) const override {
    ComplexMatrix l = ComplexMatrix::Identity(dimension(), dimension());
    for (Index j = 0, next = 0; j < dimension(); ++j) {
      // A row's diagonal holds the length that its earlier columns have left over.
      const double sign = l(j, j).real() < 0 ? -1 : 1;
      l(j, j) *= sign;
      for (Index i = j + 1; i < dimension(); ++i, ++next) {
        l(i, j) = l(i, i) * correlationOf(angles[next]) * (l(i, i).real() < 0 ? -1.0 : 1.0);
        l(i, i) *= complementOf(angles[next]);
      }
    }
    return l;
  }
};

}  // namespace

double CovarianceParameter::lower() const {
  if (isScale() || isSquare()) return 0;
  return isAngle() ? lowest : -detail::kInfinity;
}

double CovarianceParameter::upper() const { return isAngle() ? highest : detail::kInfinity; }

double CovarianceParameter::toTheta(double free) const {
  if (isAngle()) return std::min(highest, lowest + (highest - lowest) * std::pow(std::sin(free), 2));
  if (isSquare()) return free * free;
  return kind == Kind::scale ? std::abs(free) : free;
}

double CovarianceParameter::toFree(double theta) const {
  if (isAngle()) return std::asin(std::sqrt((theta - lowest) / (highest - lowest)));
  return isSquare() ? std::sqrt(theta) : theta;
}

double CovarianceParameter::slope(double free) const {
  if (isAngle()) return (highest - lowest) * std::sin(2 * free);
  return isSquare() ? 2 * free : 1;
}

CovarianceStructure::CovarianceStructure(Index dimension) : dimension_(dimension) {
  detail::require(dimension >= 1 && dimension <= 1000, "a random term can have 1 to 1000 columns, not ",
                  dimension);
}

Matrix CovarianceStructure::derivative(const VectorView& free, Index j) const {
  const double h = 1e-3 * (free[j] == 0 ? 1 : std::clamp(std::abs(free[j]), 1e-3, 1.0));
  const auto change = [&](double step) -> Matrix {
    const Vector offset = step * Vector::Unit(free.size(), j);
    return factor(free + offset) - factor(free - offset);
  };
  return (8 * change(h) - change(2 * h)) / (12 * h);
}

namespace detail {

std::vector<CovarianceParameter> Unstructured::parameters() const {
  std::vector<CovarianceParameter> all;
  for (Index j = 0; j < rank(); ++j) {
    for (Index i = j; i < dimension(); ++i) all.push_back({i == j ? Kind::scale : Kind::loading, i, j});
  }
  return all;
}

Matrix Unstructured::factor(const VectorView& free) const {
  Matrix t = Matrix::Zero(dimension(), dimension());
  for (Index j = 0, next = 0; j < rank(); ++j) {
    for (Index i = j; i < dimension(); ++i) t(i, j) = free[next++];
  }
  return t;
}

Matrix Unstructured::derivative(const VectorView& free, Index j) const {
  return factor(Vector::Unit(free.size(), j));
}

Vector Unstructured::lowerTriangle(const MatrixView& t) const {
  Vector entries(rank() * (2 * dimension() - rank() + 1) / 2);
  for (Index j = 0, next = 0; j < rank(); ++j) {
    for (Index i = j; i < t.rows(); ++i) entries[next++] = t(i, j);
  }
  return entries;
}

Matrix Unstructured::canonical(Matrix t) const {
  const Index k = rank();
  for (Index j = 0; j < k; ++j) {
    if (t(j, j) < 0) t.col(j) = -t.col(j);
    if (t(j, j) != 0) continue;
    for (Index i = j + 1; i < k; ++i) {  // rotate what is left of column j into the later ones
      if (t(i, j) == 0) continue;
      const double length = std::hypot(t(i, i), t(i, j)), c = t(i, i) / length, s = t(i, j) / length;
      const Vector merged = c * t.col(i) + s * t.col(j);
      t.col(j) = c * t.col(j) - s * t.col(i);
      t.col(i) = merged;
      t(i, j) = 0;
    }
  }
  return t.array() + 0.0;  // no negative zeros
}

}  // namespace detail

std::shared_ptr<const CovarianceStructure> makeCovariance(const std::string& name, Index dimension,
                                                          std::optional<bool> hom) {
  detail::require(name == "us" || name == "diag" || name == "cs" || name == "ar1" || name == "toep",
                  "unknown covariance structure '", name, "'; choose us, diag, cs, ar1 or toep");
  const bool common = hom.value_or(name == "ar1");
  // A single effect has no correlation to estimate.
  if (dimension == 1 || (name == "us" && !common)) return std::make_shared<detail::Unstructured>(dimension);
  if (name == "us") return std::make_shared<FreeCorrelation>(dimension, true);
  if (name == "diag") return std::make_shared<Diagonal>(dimension, common);
  if (name == "cs") return std::make_shared<CompoundSymmetric>(dimension, common);
  if (name == "toep") return std::make_shared<Toeplitz>(dimension, common);
  return std::make_shared<Autoregressive>(dimension, common);
}

std::shared_ptr<const CovarianceStructure> makeReducedRank(Index dimension, Index rank) {
  detail::require(rank >= 1 && rank <= dimension, "the rank of a term with ", dimension,
                  " columns must be from 1 to that, not ", rank);
  return std::make_shared<detail::Unstructured>(dimension, rank);
}

}  // namespace merkit
