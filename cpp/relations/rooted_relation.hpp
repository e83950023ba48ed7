#pragma once

#include <memory>
#include <utility>

#include "merkit/relation.hpp"
#include "relations/root.hpp"

namespace merkit::detail {

/// A point at which a root's values are wanted, or a direction in which they change.
struct RootPoint {
  Vector free;
  double removed = 0;  ///< the root is that of C - removed I; see RootedRelation::asResidual
};

/// What every relation is inside the library: a Root, and the values for it.
class RootedRelation : public Relation {
 public:
  const Root& root() const { return root_; }
  /// The number of values.
  Index entryCount() const { return entryCount_; }
  /// The root of the mean of variances(), or 1 if that is 0.
  double typicalDeviation() const { return typicalDeviation_; }
  /// The values of a relation without parameters, which are kept out of `lambda`; otherwise null.
  virtual const double* fixedValues() const { return nullptr; }

  /// NaN where there is no such root.
  virtual Vector values(const RootPoint& at) const = 0;
  virtual Vector derivative(const RootPoint& at, const RootPoint& direction) const = 0;

  /// Free parameters at which neighbours are clearly correlated, and distant levels are not.
  virtual Vector start() const { return {}; }
  /// The longest lag or distance.
  virtual double extent() const { return 0; }

  /// The same relation, with a root that allows a `removed` below leastEigenvalue(); null if there is none.
  virtual std::shared_ptr<const RootedRelation> asResidual() const { return nullptr; }
  /// A lower bound for that of C.
  virtual double leastEigenvalue(const VectorView& /*free*/) const { return 0; }

 protected:
  void setRoot(Root root, Index entryCount, Vector variances);

 private:
  Root root_;
  Index entryCount_ = 0;
  double typicalDeviation_ = 1;
};

/// A relation without parameters.
std::shared_ptr<const Relation> makeFixedRelation(std::string name, Root root, Vector values,
                                                  Vector variances);

/// The levels with each code, which must be 0 or more.
Buckets levelsByCode(const IndexVector& codes);

/// The rate at which to start, for levels that lie so far from their nearest neighbours.
double startingRate(std::vector<double> gaps, double extent);

/// Smaller correlations are raised to this. They mean nothing, and their products would be subnormal numbers,
/// with which processors are a hundred times as slow.
constexpr double kLeastCorrelation = 1e-40;

}  // namespace merkit::detail
