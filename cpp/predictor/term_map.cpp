#include "predictor/term_map.hpp"

#include <utility>

#include "linalg/dense_factors.hpp"
#include "linalg/small_matrices.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

constexpr Index kMaxParameters = 2000;
/// Of the least eigenvalue: c is this much, and what is left is well away from singular.
constexpr double kResidualShare = 0.5;

/// The widest terms, those of reduced rank, are only rescaled.
Matrix timesBasis(const Matrix& basis, const Matrix& t) {
  return basis.isDiagonal(0) ? Matrix(basis.diagonal().asDiagonal() * t) : product(basis, t);
}

}  // namespace

TermMap::TermMap(std::shared_ptr<const CovarianceStructure> given, Index levelCount,
                 const std::shared_ptr<const Relation>& among, bool residual)
    : structure(std::move(given)),
      relation(std::static_pointer_cast<const RootedRelation>(among)),
      unstructured(dynamic_cast<const Unstructured*>(structure.get())),
      parameters(structure->parameters()),
      templateSize(size()),
      isResidual(residual),
      levels(levelCount),
      basis(Matrix::Identity(width(), width())) {
  require(size() > 0 && size() <= kMaxParameters, "a random term can have 1 to ", kMaxParameters,
          " covariance parameters, not ", size(), "; give it a structure such as diag() or ar1()");
  for (const CovarianceParameter& parameter : parameters) {
    require(
        std::min(parameter.row, parameter.column) >= 0 && std::max(parameter.row, parameter.column) < width(),
        "a parameter of the structure '", structure->name(), "' names an effect that it does not have");
    require(parameter.kind != CovarianceParameter::Kind::rate, "only a relation can have a rate");
  }
  const Matrix t = structure->factor(Vector::Constant(size(), 0.5));
  require(t.rows() == width() && t.cols() == width() && t.isLowerTriangular(), "the structure '",
          structure->name(), "' must give a lower triangular factor of its own dimension");
  require(!isResidual || rank() == width(), "a term of reduced rank cannot be the residual");
  if (!relation) return;
  require(levels == relation->levels(), "a term has ", levels, " levels, but its relation has ",
          relation->levels());
  if (isResidual) relation = relation->asResidual();
  require(!isResidual || (relation && width() == 1),
          "of the terms with a relation, only a series or field of one effect can be the residual");
  for (const CovarianceParameter& parameter : relation->parameters()) parameters.push_back(parameter);
}

Matrix TermMap::publicTemplate(const VectorView& x) const {
  Matrix t = structure->factor(templatePart(x));
  if (unstructured == nullptr) return t;
  return solveLower(basis, std::move(t));
}

Matrix TermMap::publicDerivative(const VectorView& x, Index j) const {
  Matrix change = structure->derivative(templatePart(x), j);
  if (unstructured == nullptr) return change;
  return solveLower(basis, std::move(change));
}

double TermMap::workingVariance(const VectorView& x) const {
  return leastEigenvalueBound(publicTemplate(x)) * (relation ? rootPoint(x).removed : kResidualShare);
}

RootPoint TermMap::rootPoint(const VectorView& x) const {
  return {relationPart(x), isResidual ? kResidualShare * relation->leastEigenvalue(relationPart(x)) : 0};
}

// T times the factor of I - c inv(T' T), which unlike that of T T' - c I keeps its digits.
Matrix TermMap::workingTemplate(const VectorView& x) const {
  Matrix t = publicTemplate(x);
  if (!isResidual || relation) return t;
  const Matrix identity = Matrix::Identity(width(), width()), inverse = solveLower(t, identity);
  Matrix inner = identity - workingVariance(x) * product(inverse, inverse.transpose());
  if (!factorizeLower(inner)) inner.setConstant(kNaN);
  return product(t, Matrix(inner.triangularView<Eigen::Lower>()));
}

TermValues TermMap::values(const VectorView& x) const {
  return {isLinear() ? structure->factor(templatePart(x)) : timesBasis(basis, workingTemplate(x)),
          relation ? relation->values(rootPoint(x)) : Vector()};
}

TermValues TermMap::derivative(const VectorView& x, Index j) const {
  RootPoint direction{Vector::Zero(size() - templateSize)};
  if (j >= templateSize) {
    direction.free[j - templateSize] = 1;
    return {Matrix::Zero(width(), width()), relation->derivative(rootPoint(x), direction)};
  }
  if (isLinear()) return {structure->derivative(templatePart(x), j), {}};
  Matrix change = publicDerivative(x, j);
  Vector related;
  if (isResidual && relation) {  // c = removed T^2 stays as it is
    const RootPoint at = rootPoint(x);
    direction.removed = -2 * at.removed * change(0, 0) / publicTemplate(x)(0, 0);
    related = relation->derivative(at, direction);
  } else if (isResidual) {
    const Matrix half = product(change, publicTemplate(x).transpose());
    change = half + half.transpose();
    differentiateFactor(workingTemplate(x), change);
  }
  return {timesBasis(basis, change), std::move(related)};
}

}  // namespace merkit::detail
