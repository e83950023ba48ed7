// Relations: how the levels of one random term are correlated with each other, in time, space or descent.
//
// A term with template T and a relation with matrix C has effects of covariance C (x) T T'. Its block of
// Lambda is R (x) T, for a root R R' = C, so u stays spherical. R is applied and never formed, and where C
// has a sparse inverse, the work is linear in the number of levels, apart from the factor's fill.
//
// The term's theta is its structure's parameters, then its relation's. Levels need not have rows: those
// without get modes and variances too, which is how to forecast. Relations are immutable, shared and safe to
// use from any thread.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "merkit/covariance.hpp"

namespace merkit {

namespace detail {
class RootedRelation;
}

/// Made by the functions below.
class Relation {
 public:
  virtual ~Relation() = default;

  virtual std::string name() const = 0;
  virtual std::vector<CovarianceParameter> parameters() const = 0;
  Index levels() const { return variances_.size(); }
  /// The diagonal of C, which no parameter changes.
  const Vector& variances() const { return variances_; }
  /// R matrix, or R' matrix, where `theta` holds the relation's own parameters.
  Matrix times(const VectorView& theta, const MatrixView& matrix, bool transposed = false) const;

 private:
  friend class detail::RootedRelation;
  Relation() = default;

  Vector variances_;
};

/// Each level is a time within a series; they may come in any order. Over a lag d the correlation is rho^d
/// for "ar1", whose times are whole numbers, and exp(-rate d) for "ou".
std::shared_ptr<const Relation> seriesRelation(const std::string& name, const IndexVector& series,
                                               const VectorView& times);

/// Each level is a place, a row of `coordinates`, within a field. At a distance d the correlation is
/// exp(-rate d) for "exp". For "mat" it is Matern's at sqrt(2 nu) rate d, with a smoothness nu from 0.1
/// to 20. A share of 1e-9 of the variance is independent, so that C always has a factor. The work is cubic in
/// the places of one field.
std::shared_ptr<const Relation> fieldRelation(const std::string& name, const IndexVector& fields,
                                              const MatrixView& coordinates);

/// Additive genetic relationships, with inbreeding, from each level's parents: -1 for an unknown one.
std::shared_ptr<const Relation> pedigreeRelation(const IndexVector& sires, const IndexVector& dams);

/// A known C, which may be singular. The work is cubic in the size of its largest independent block.
std::shared_ptr<const Relation> covarianceRelation(const MatrixView& covariance);

/// A known inverse of C, with both triangles.
std::shared_ptr<const Relation> precisionRelation(const SparseMatrix& precision);

}  // namespace merkit
