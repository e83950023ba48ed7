// Covariance structures: how a term's parameters make the template T of its block of Lambda.
// The term's covariance matrix is T T' (times sigma^2 in a linear mixed model).
//
// Users see parameters theta within bounds. Optimizers see unconstrained "free" ones, and factor() is
// written in those, where it is smooth on the boundary too. A parameter's kind ties the two together.
// Structures are immutable, shared and safe to use from any thread.
#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "merkit/types.hpp"

namespace merkit {

struct CovarianceParameter {
  enum class Kind {
    scale,          ///< theta = |free|: its sign does not change T T'
    positiveScale,  ///< theta = free^2: a scale whose sign would matter
    loading,        ///< theta = free: an entry below the diagonal
    correlation,    ///< theta = lowest + (highest - lowest) sin^2(free)
    rate,           ///< theta = free^2: how fast a relation's correlation falls with distance
    smoothness      ///< of a field; bounded as a correlation is
  };

  Kind kind = Kind::scale;
  /// A scale reports the standard deviation of effect `row`; the others, its correlation with `column`.
  Index row = 0, column = 0;
  double lowest = -1, highest = 1;  ///< of a correlation or a smoothness

  bool isScale() const { return kind == Kind::scale || kind == Kind::positiveScale; }
  bool isSquare() const { return kind == Kind::positiveScale || kind == Kind::rate; }
  bool isAngle() const { return kind == Kind::correlation || kind == Kind::smoothness; }
  double lower() const;
  double upper() const;
  double toTheta(double free) const;
  double toFree(double theta) const;
  /// d theta / d free, for a free value that toFree returned
  double slope(double free) const;
};

/// A new structure derives from this class and gives name(), parameters() and factor().
class CovarianceStructure {
 public:
  explicit CovarianceStructure(Index dimension);
  virtual ~CovarianceStructure() = default;

  /// The number of effects for each level of the grouping factor.
  Index dimension() const { return dimension_; }

  virtual std::string name() const = 0;
  virtual std::vector<CovarianceParameter> parameters() const = 0;
  /// T, lower triangular.
  virtual Matrix factor(const VectorView& free) const = 0;
  /// dT / d free[j]; by default, from differences.
  virtual Matrix derivative(const VectorView& free, Index j) const;

 private:
  Index dimension_;
};

/// One of "us" (theta is T's lower triangle, by columns), "diag" (standard deviations), "cs" and "ar1"
/// (standard deviations, then a correlation) and "toep" (standard deviations, then the partial
/// autocorrelation at each lag). `hom` asks for one common standard deviation; it defaults to true for "ar1"
/// alone. A homogeneous "us" has that one scale, then the partial correlations.
std::shared_ptr<const CovarianceStructure> makeCovariance(const std::string& name, Index dimension,
                                                          std::optional<bool> hom = std::nullopt);

/// "rr": any covariance matrix of at most this rank. Theta is the first columns of T's lower triangle, the
/// loadings, and they are reported as they are. The other columns are zero and cost nothing.
std::shared_ptr<const CovarianceStructure> makeReducedRank(Index dimension, Index rank);

}  // namespace merkit
