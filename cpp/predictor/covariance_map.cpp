#include "predictor/covariance_map.hpp"

#include <algorithm>
#include <cmath>

#include "model/unstructured.hpp"
#include "runtime/checks.hpp"
#include "runtime/parallel.hpp"

namespace merkit::detail {
namespace {

using Kind = CovarianceParameter::Kind;
using Strided = Eigen::OuterStride<>;

constexpr double kRightAngle = kPi / 2;
constexpr Index kMaxParameters = 2000;

template <typename Values>
auto partOf(const TermMap& term, Values& values) {
  return values.segment(term.firstParameter, term.size());
}

}  // namespace

TermMap::TermMap(std::shared_ptr<const CovarianceStructure> given, Index levelCount)
    : structure(std::move(given)),
      parameters(structure->parameters()),
      unstructured(dynamic_cast<const Unstructured*>(structure.get()) != nullptr),
      levels(levelCount),
      basis(Matrix::Identity(width(), width())) {
  require(size() > 0 && size() <= kMaxParameters, "a random term can have 1 to ", kMaxParameters,
          " covariance parameters, not ", size(), "; give it a structure such as diag() or ar1()");
  for (const CovarianceParameter& parameter : parameters) {
    require(
        std::min(parameter.row, parameter.column) >= 0 && std::max(parameter.row, parameter.column) < width(),
        "a parameter of the structure '", structure->name(), "' names an effect that it does not have");
  }
  const Matrix t = structure->factor(Vector::Constant(size(), 0.5));
  require(t.rows() == width() && t.cols() == width() && t.isLowerTriangular(), "the structure '",
          structure->name(), "' must give a lower triangular factor of its own dimension");
}

CovarianceMap::CovarianceMap(std::vector<TermMap> terms, Index entryCount)
    : terms_(std::move(terms)), entryCount_(entryCount) {
  Index effects = 0;
  for (size_t index = 0; index < terms_.size(); ++index) {
    TermMap& term = terms_[index];
    term.firstParameter = size();
    term.firstEffect = effects;
    effects += term.levels * term.width();
    termOf_.resize(size() + term.size(), static_cast<int>(index));
  }
}

const CovarianceParameter& CovarianceMap::parameter(Index j) const {
  const TermMap& term = terms_[termOf_[j]];
  return term.parameters[j - term.firstParameter];
}

Matrix CovarianceMap::storedTemplate(const TermMap& term, const Matrix& t) {
  return term.unstructured ? t : Matrix(term.basis.triangularView<Eigen::Lower>() * t);
}

void CovarianceMap::place(const TermMap& term, const Matrix& t, Vector& lambda) const {
  Eigen::Map<Matrix, 0, Strided>(lambda.data() + term.firstEntry, t.rows(), t.cols(),
                                 Strided(term.entryStride)) = storedTemplate(term, t);
}

Vector CovarianceMap::lambda(const VectorView& x) const {
  Vector values = Vector::Zero(entryCount_);
  for (const TermMap& term : terms_) place(term, term.structure->factor(partOf(term, x)), values);
  return values;
}

SparseMatrix CovarianceMap::lambdaJacobian(const VectorView& x) const {
  SparseMatrix jacobian(entryCount_, size());
  for (Index j = 0; j < size(); ++j) {
    checkInterrupt();
    const TermMap& term = terms_[termOf_[j]];
    const Matrix t =
        storedTemplate(term, term.structure->derivative(partOf(term, x), j - term.firstParameter));
    const Index entries = jacobian.data().size() + t.size();
    require(entries < std::numeric_limits<int>::max(),
            "the covariance structures are too large to differentiate");
    requireMemory(4 * static_cast<double>(entries), "the derivatives of the covariance structures");
    jacobian.startVec(j);
    for (Index column = 0; column < t.cols(); ++column) {
      for (Index row = column; row < t.rows(); ++row) {
        if (t(row, column) != 0)
          jacobian.insertBack(term.firstEntry + row + term.entryStride * column, j) = t(row, column);
      }
    }
  }
  jacobian.finalize();
  return jacobian;
}

Vector CovarianceMap::pullback(const VectorView& x, const Vector& lambdaBar) const {
  Vector gradient(size());
  for (const TermMap& term : terms_) {
    const Eigen::Map<const Matrix, 0, Strided> stored(lambdaBar.data() + term.firstEntry, term.width(),
                                                      term.width(), Strided(term.entryStride));
    if (term.unstructured) {
      partOf(term, gradient) = Unstructured::lowerTriangle(stored);
      continue;
    }
    const Matrix bar = term.basis.transpose() * stored;
    for (Index j = 0; j < term.size(); ++j) {
      gradient[term.firstParameter + j] =
          term.structure->derivative(partOf(term, x), j).cwiseProduct(bar).sum();
    }
  }
  return gradient;
}

Matrix CovarianceMap::publicTemplate(const TermMap& term, const VectorView& x) const {
  Matrix t = term.structure->factor(partOf(term, x));
  if (term.unstructured) term.basis.triangularView<Eigen::Lower>().solveInPlace(t);
  return t;
}

Vector CovarianceMap::lower() const {
  return Vector::NullaryExpr(size(), [this](Index j) { return parameter(j).lower(); });
}

Vector CovarianceMap::upper() const {
  return Vector::NullaryExpr(size(), [this](Index j) { return parameter(j).upper(); });
}

bool CovarianceMap::admits(const VectorView& theta) const {
  for (Index j = 0; j < size(); ++j) {
    const CovarianceParameter& p = parameter(j);
    if (p.kind != Kind::scale && (theta[j] < p.lower() || theta[j] > p.upper())) return false;
  }
  return theta.allFinite();
}

Vector CovarianceMap::toWorking(const VectorView& theta) const {
  Vector x = Vector::NullaryExpr(size(), [&](Index j) { return parameter(j).toFree(theta[j]); });
  for (const TermMap& term : terms_) {
    if (!term.unstructured) continue;
    partOf(term, x) = Unstructured::lowerTriangle(term.basis * term.structure->factor(partOf(term, theta)));
  }
  return x;
}

Vector CovarianceMap::toTheta(const VectorView& x) const {
  Vector theta = Vector::NullaryExpr(
      size(), [&](Index j) { return parameter(j).kind == Kind::scale ? x[j] : parameter(j).toTheta(x[j]); });
  for (const TermMap& term : terms_) {
    if (term.unstructured) partOf(term, theta) = Unstructured::lowerTriangle(publicTemplate(term, x));
  }
  return theta;
}

bool CovarianceMap::nudgeInside(Eigen::Ref<Vector> x) const {
  const Vector margin = 1e-5 * typicalSize(1);
  bool moved = false;
  for (Index j = 0; j < size(); ++j) {
    const Kind kind = parameter(j).kind;
    if (kind != Kind::positiveScale && kind != Kind::correlation) continue;
    const double inside =
        std::clamp(x[j], margin[j], kind == Kind::correlation ? kRightAngle - margin[j] : kInfinity);
    moved |= inside != x[j];
    x[j] = inside;
  }
  return moved;
}

Vector CovarianceMap::thetaGradient(const VectorView& x, const VectorView& gradient) const {
  Vector result =
      Vector::NullaryExpr(size(), [&](Index j) { return gradient[j] / parameter(j).slope(x[j]); });
  for (const TermMap& term : terms_) {
    if (!term.unstructured) continue;
    partOf(term, result) =
        Unstructured::lowerTriangle(term.basis.transpose() * term.structure->factor(partOf(term, gradient)));
  }
  return result;
}

Vector CovarianceMap::canonical(const VectorView& x) const {
  Vector result = x;
  for (const TermMap& term : terms_) {
    if (term.unstructured) {
      partOf(term, result) =
          Unstructured::lowerTriangle(Unstructured::canonical(term.structure->factor(partOf(term, x))));
      continue;
    }
    for (Index j = term.firstParameter; j < term.firstParameter + term.size(); ++j) {
      if (parameter(j).isScale()) result[j] = std::abs(x[j]);
      if (parameter(j).kind == Kind::correlation) result[j] = std::abs(std::remainder(x[j], kPi));
    }
  }
  return result;
}

double CovarianceMap::nearestBoundary(const VectorView& x, Index j) const {
  if (parameter(j).kind == Kind::correlation) return kRightAngle * std::round(x[j] / kRightAngle);
  return parameter(j).isScale() ? 0 : kNaN;
}

bool CovarianceMap::isHeld(const VectorView& x, Index j) const {
  const CovarianceParameter& p = parameter(j);
  if (p.kind != Kind::loading) return x[j] == nearestBoundary(x, j);
  return terms_[termOf_[j]].unstructured && x[j - (p.row - p.column)] == 0;
}

double CovarianceMap::scaleFor(const TermMap& term, const CovarianceParameter& parameter, double deviation) {
  if (term.unstructured) return deviation;
  const auto scales = std::count_if(term.parameters.begin(), term.parameters.end(),
                                    [](const CovarianceParameter& p) { return p.isScale(); });
  const double columnSize = scales > 1 ? term.basis.col(parameter.row).norm()
                                       : term.basis.norm() / std::sqrt(static_cast<double>(term.width()));
  return parameter.toFree(deviation / columnSize);
}

Vector CovarianceMap::fromDeviations(const std::vector<Vector>& deviations) const {
  return Vector::NullaryExpr(size(), [&](Index j) {
    const TermMap& term = terms_[termOf_[j]];
    const CovarianceParameter& p = parameter(j);
    if (!p.isScale()) return p.toFree(0);
    const Vector& sd = deviations[termOf_[j]];
    return scaleFor(term, p, term.unstructured ? sd[p.row] : sd.mean());
  });
}

Vector CovarianceMap::typicalSize(double scale) const {
  return Vector::NullaryExpr(size(), [&](Index j) {
    const TermMap& term = terms_[termOf_[j]];
    if (parameter(j).kind == Kind::correlation) return 0.3;
    return scaleFor(term, parameter(j), term.predictor == 0 ? scale : 1);
  });
}

Vector CovarianceMap::deviationsAndCorrelations(const VectorView& x) const {
  Vector values(size());
  for (const TermMap& term : terms_) {
    const Matrix t = publicTemplate(term, x);
    for (Index j = term.firstParameter; j < term.firstParameter + term.size(); ++j) {
      const CovarianceParameter& p = parameter(j);
      const double lengths = t.row(p.row).norm() * t.row(p.column).norm();
      if (p.isScale()) {
        values[j] = t.row(p.row).norm();
      } else if (lengths > 0) {
        values[j] = std::clamp(t.row(p.row).dot(t.row(p.column)) / lengths, -1.0, 1.0);
      } else {
        values[j] = p.kind == Kind::correlation ? p.toTheta(x[j]) : kNaN;
      }
    }
  }
  return values;
}

}  // namespace merkit::detail
