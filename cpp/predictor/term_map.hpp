// From one term's working parameters to its values in Lambda.
//
// Each term's columns are stored as Z inv(R), orthonormal up to the number of rows, so that no fit depends on
// how they were scaled or centred; Lambda then holds R T. R is lower triangular, which leaves u as it is.
// The working parameters are a structure's free ones, except that an unstructured term's are R T itself.
// Those of its relation follow.
//
// A term that is the residual has a covariance Sigma that no H can hold. But Sigma = c I + (Sigma - c I) for
// any c below its least eigenvalue, and that is an ordinary model with residual variance c. Lambda holds a
// root of the second part. No result depends on c, so derivatives hold it fixed.
#pragma once

#include <algorithm>
#include <memory>
#include <vector>

#include "model/unstructured.hpp"
#include "relations/rooted_relation.hpp"

namespace merkit::detail {

/// A term's values, or their derivatives.
struct TermValues {
  Matrix stored;  ///< R T
  Vector related;
};

/// Each `x` is the whole vector of working parameters.
struct TermMap {
  TermMap(std::shared_ptr<const CovarianceStructure> structure, Index levels,
          const std::shared_ptr<const Relation>& relation = nullptr, bool isResidual = false);

  Index width() const { return structure->dimension(); }
  /// The columns of T that are not always zero.
  Index rank() const { return unstructured != nullptr ? unstructured->rank() : width(); }
  bool isReduced() const { return unstructured != nullptr && unstructured->isReduced(); }
  Index size() const { return static_cast<Index>(parameters.size()); }
  Index scaleCount() const {
    return std::count_if(parameters.begin(), parameters.end(),
                         [](const CovarianceParameter& p) { return p.isScale(); });
  }
  /// Whether the term's parameter j is reported as it is, and not as a standard deviation or correlation.
  bool reportsItself(Index j) const { return j >= templateSize || isReduced(); }

  template <typename Values>
  auto templatePart(Values& x) const {
    return x.segment(firstParameter, templateSize);
  }
  template <typename Values>
  auto relationPart(Values& x) const {
    return x.segment(firstParameter + templateSize, size() - templateSize);
  }
  /// Those of its relation's root.
  const double* relatedValues(const double* lambda) const {
    return relation->fixedValues() != nullptr ? relation->fixedValues() : lambda + firstRelatedEntry;
  }

  /// T on the scale of the user's columns.
  Matrix publicTemplate(const VectorView& x) const;
  /// What stands in its place in Lambda. Only the residual's differs.
  Matrix workingTemplate(const VectorView& x) const;
  /// The residual's c; not positive where its covariance is singular.
  double workingVariance(const VectorView& x) const;

  TermValues values(const VectorView& x) const;
  /// In the term's own parameter j.
  TermValues derivative(const VectorView& x, Index j) const;
  /// Whether the template's parameters are the entries of R T.
  bool isLinear() const { return unstructured != nullptr && !isResidual; }

  std::shared_ptr<const CovarianceStructure> structure;
  std::shared_ptr<const RootedRelation> relation;
  const Unstructured* unstructured;  ///< the structure, if it is one
  std::vector<CovarianceParameter> parameters;
  Index templateSize;
  bool isIntercept = false;  ///< given with no values
  bool isResidual;
  Index levels;
  Index predictor = 0;
  Matrix basis;  ///< R
  Index firstParameter = 0, firstEffect = 0;
  Index firstEntry = 0, entryStride = 0;  ///< where R T lies within `lambda`
  Index firstRelatedEntry = 0;

 private:
  Matrix publicDerivative(const VectorView& x, Index j) const;
  RootPoint rootPoint(const VectorView& x) const;
};

}  // namespace merkit::detail
