#include "predictor/covariance_map.hpp"

#include <algorithm>
#include <cmath>
#include <type_traits>

#include "linalg/small_matrices.hpp"
#include "runtime/checks.hpp"
#include "runtime/parallel.hpp"

namespace merkit::detail {
namespace {

using Kind = CovarianceParameter::Kind;
using Strided = Eigen::OuterStride<>;

constexpr double kRightAngle = kPi / 2;

template <typename Values>
auto templateIn(const TermMap& term, Values& lambda) {
  using Target = std::conditional_t<std::is_const_v<Values>, const Matrix, Matrix>;
  return Eigen::Map<Target, 0, Strided>(lambda.data() + term.firstEntry, term.width(), term.width(),
                                        Strided(term.entryStride));
}

}  // namespace

CovarianceMap::CovarianceMap(std::vector<TermMap> terms, Index templateEntries)
    : terms_(std::move(terms)), templateEntries_(templateEntries), entryCount_(templateEntries) {
  Index effects = 0;
  for (size_t index = 0; index < terms_.size(); ++index) {
    TermMap& term = terms_[index];
    term.firstParameter = size();
    term.firstEffect = effects;
    term.firstRelatedEntry = entryCount_;
    effects += term.levels * term.width();
    if (term.relation) entryCount_ += term.relation->entryCount();
    termOf_.resize(size() + term.size(), static_cast<int>(index));
    require(!term.isResidual || (&term == residual() && term.predictor == 0),
            "only one term, of the first linear predictor, can be the residual");
  }
  require(entryCount_ < std::numeric_limits<int>::max(), "the covariance structures are too large");
}

const TermMap* CovarianceMap::residual() const {
  const auto found =
      std::find_if(terms_.begin(), terms_.end(), [](const TermMap& term) { return term.isResidual; });
  return found == terms_.end() ? nullptr : &*found;
}

bool CovarianceMap::reportsItself(Index j) const {
  const TermMap& term = terms_[termOf_[j]];
  return term.reportsItself(j - term.firstParameter);
}

const CovarianceParameter& CovarianceMap::parameter(Index j) const {
  const TermMap& term = terms_[termOf_[j]];
  return term.parameters[j - term.firstParameter];
}

Vector CovarianceMap::lambda(const VectorView& x) const {
  Vector all = Vector::Zero(entryCount_);
  for (const TermMap& term : terms_) {
    const TermValues own = term.values(x);
    templateIn(term, all) = own.stored;
    all.segment(term.firstRelatedEntry, own.related.size()) = own.related;
  }
  return all;
}

SparseMatrix CovarianceMap::lambdaJacobian(const VectorView& x) const {
  SparseMatrix jacobian(entryCount_, size());
  for (Index j = 0; j < size(); ++j) {
    checkInterrupt();
    const TermMap& term = terms_[termOf_[j]];
    jacobian.startVec(j);
    const auto insert = [&](Index entry, double value) {
      if (value != 0) jacobian.insertBack(entry, j) = value;
    };
    if (term.isLinear() && j - term.firstParameter < term.templateSize) {
      insert(term.firstEntry + parameter(j).row + term.entryStride * parameter(j).column, 1);
      continue;
    }
    const auto [t, related] = term.derivative(x, j - term.firstParameter);
    const Index entries = jacobian.data().size() + t.size() + related.size();
    require(entries < std::numeric_limits<int>::max(),
            "the covariance structures are too large to differentiate");
    requireMemory(4 * static_cast<double>(entries), "the derivatives of the covariance structures");
    for (Index column = 0; column < t.cols(); ++column) {
      for (Index row = column; row < t.rows(); ++row)
        insert(term.firstEntry + row + term.entryStride * column, t(row, column));
    }
    for (Index i = 0; i < related.size(); ++i) insert(term.firstRelatedEntry + i, related[i]);
  }
  jacobian.finalize();
  return jacobian;
}

Vector CovarianceMap::pullback(const VectorView& x, const Vector& lambdaBar) const {
  Vector gradient(size());
  for (const TermMap& term : terms_) {
    if (term.isLinear())
      term.templatePart(gradient) = term.unstructured->lowerTriangle(templateIn(term, lambdaBar));
    for (Index j = term.isLinear() ? term.templateSize : 0; j < term.size(); ++j) {
      const auto [t, related] = term.derivative(x, j);
      gradient[term.firstParameter + j] =
          t.cwiseProduct(templateIn(term, lambdaBar)).sum() +
          related.dot(lambdaBar.segment(term.firstRelatedEntry, related.size()));
    }
  }
  return gradient;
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
    if (const Unstructured* us = term.unstructured)
      term.templatePart(x) = us->lowerTriangle(product(term.basis, us->factor(term.templatePart(theta))));
  }
  return x;
}

Vector CovarianceMap::toTheta(const VectorView& x) const {
  Vector theta = Vector::NullaryExpr(
      size(), [&](Index j) { return parameter(j).kind == Kind::scale ? x[j] : parameter(j).toTheta(x[j]); });
  for (const TermMap& term : terms_) {
    if (const Unstructured* us = term.unstructured)
      term.templatePart(theta) = us->lowerTriangle(term.publicTemplate(x));
  }
  return theta;
}

bool CovarianceMap::nudgeInside(Eigen::Ref<Vector> x) const {
  const Vector margin = 1e-5 * typicalSize(1);
  bool moved = false;
  for (Index j = 0; j < size(); ++j) {
    const CovarianceParameter& p = parameter(j);
    if (!p.isSquare() && !p.isAngle()) continue;
    const double inside = std::clamp(x[j], margin[j], p.isAngle() ? kRightAngle - margin[j] : kInfinity);
    moved |= inside != x[j];
    x[j] = inside;
  }
  return moved;
}

Vector CovarianceMap::thetaGradient(const VectorView& x, const VectorView& gradient) const {
  Vector result =
      Vector::NullaryExpr(size(), [&](Index j) { return gradient[j] / parameter(j).slope(x[j]); });
  for (const TermMap& term : terms_) {
    if (const Unstructured* us = term.unstructured) {
      term.templatePart(result) =
          us->lowerTriangle(product(term.basis.transpose(), us->factor(term.templatePart(gradient))));
    }
  }
  return result;
}

Vector CovarianceMap::workingGradient(const VectorView& x, const VectorView& gradient) const {
  Vector result =
      Vector::NullaryExpr(size(), [&](Index j) { return gradient[j] * parameter(j).slope(x[j]); });
  for (const TermMap& term : terms_) {
    if (const Unstructured* us = term.unstructured) {
      term.templatePart(result) =
          us->lowerTriangle(solveUpper(term.basis.transpose(), us->factor(term.templatePart(gradient))));
    }
  }
  return result;
}

Vector CovarianceMap::canonical(const VectorView& x) const {
  Vector result = Vector::NullaryExpr(size(), [&](Index j) {
    if (parameter(j).kind == Kind::loading) return x[j];
    return std::abs(parameter(j).isAngle() ? std::remainder(x[j], kPi) : x[j]);
  });
  for (const TermMap& term : terms_) {
    if (const Unstructured* us = term.unstructured)
      term.templatePart(result) = us->lowerTriangle(us->canonical(us->factor(term.templatePart(x))));
  }
  return result;
}

double CovarianceMap::nearestBoundary(const VectorView& x, Index j) const {
  if (parameter(j).isAngle()) return kRightAngle * std::round(x[j] / kRightAngle);
  return parameter(j).kind == Kind::loading ? kNaN : 0;
}

bool CovarianceMap::isHeld(const VectorView& x, Index j) const {
  const CovarianceParameter& p = parameter(j);
  if (p.kind != Kind::loading) return x[j] == nearestBoundary(x, j);
  const TermMap& term = terms_[termOf_[j]];
  return term.unstructured != nullptr && x.segment(j - (p.row - p.column), term.width() - p.column).isZero(0);
}

bool CovarianceMap::isSingular(const TermMap& term, const VectorView& x, const VectorView& typical,
                               double tolerance) {
  for (Index own = 0, j = term.firstParameter; own < term.size(); ++own, ++j) {
    const CovarianceParameter& p = term.parameters[own];
    const double theta = p.toTheta(x[j]), lags = own < term.templateSize ? 1 : term.relation->extent();
    if (p.isScale() && theta <= tolerance * p.toTheta(typical[j])) return true;
    // A correlation or a rate is judged by how much it lets a whole series or field vary.
    const bool decays = p.kind == Kind::correlation || p.kind == Kind::rate;
    if (decays && lags * std::min(theta - p.lower(), p.upper() - theta) <= tolerance) return true;
  }
  return false;
}

double CovarianceMap::scaleFor(const TermMap& term, const CovarianceParameter& parameter, double deviation) {
  // A known covariance may be in any units.
  if (term.relation) deviation /= term.relation->typicalDeviation();
  if (term.unstructured != nullptr) return deviation;
  const double columnSize = term.scaleCount() > 1
                                ? term.basis.col(parameter.row).norm()
                                : term.basis.norm() / std::sqrt(static_cast<double>(term.width()));
  return parameter.toFree(deviation / columnSize);
}

Vector CovarianceMap::initial() const {
  Vector x =
      toWorking(Vector::NullaryExpr(size(), [&](Index j) { return parameter(j).isScale() ? 1.0 : 0.0; }));
  for (const TermMap& term : terms_) {
    if (term.relation) term.relationPart(x) = term.relation->start();
  }
  return x;
}

Vector CovarianceMap::startAt(const std::vector<TermStart>& starts) const {
  Vector x(size());
  for (size_t t = 0; t < terms_.size(); ++t) {
    const TermMap& term = terms_[t];
    const auto& [deviations, loadings] = starts[t];
    for (Index j = 0; j < term.templateSize; ++j) {
      const CovarianceParameter& p = term.parameters[j];
      const bool isOwn = term.unstructured != nullptr || (term.isResidual && term.scaleCount() > 1);
      const double sd = isOwn ? deviations[p.row] : deviations.mean();
      double& own = x[term.firstParameter + j];
      own = p.isScale() ? scaleFor(term, p, sd) : p.toFree(0);
      if (loadings.size() > 0) own = scaleFor(term, p, sd) * loadings(p.row, p.column);
    }
    if (term.relation) term.relationPart(x) = term.relation->start();
  }
  return canonical(x);
}

Vector CovarianceMap::typicalSize(double scale, const Vector& ofResidual) const {
  return Vector::NullaryExpr(size(), [&](Index j) {
    const TermMap& term = terms_[termOf_[j]];
    const CovarianceParameter& p = parameter(j);
    if (p.kind == Kind::rate) return term.relation->start()[j - term.firstParameter - term.templateSize];
    if (p.isAngle()) return p.kind == Kind::correlation ? 0.3 : 0.1;
    if (term.isResidual && ofResidual.size() > 0) return scaleFor(term, p, ofResidual[p.row]);
    return scaleFor(term, p, term.predictor == 0 ? scale : 1);
  });
}

Vector CovarianceMap::deviationsAndCorrelations(const VectorView& x) const {
  Vector values(size());
  for (const TermMap& term : terms_) {
    const Matrix t = term.publicTemplate(x);
    for (Index j = term.firstParameter; j < term.firstParameter + term.size(); ++j) {
      const CovarianceParameter& p = parameter(j);
      const double lengths = t.row(p.row).norm() * t.row(p.column).norm();
      if (reportsItself(j)) {
        values[j] = j - term.firstParameter < term.templateSize ? t(p.row, p.column) : p.toTheta(x[j]);
      } else if (p.isScale()) {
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
