#pragma once

#include <memory>

#include "predictor/scratch.hpp"
#include "predictor/structured_layout.hpp"

namespace merkit::detail {

/// What is left of H once the lead factor is eliminated: S = H[remainder, remainder] - B'B.
///
/// B is given as a matrix with a row for each entry of the layout's coupling, and a column for each of the
/// lead's. It must stay as it is until the next factorize().
class Remainder {
 public:
  virtual ~Remainder() = default;

  /// H[remainder, remainder], in the layout's slots, to be filled before factorize().
  virtual Vector& entries() = 0;
  /// False where S is seen not to be positive definite.
  virtual bool factorize(const Matrix& b) = 0;
  virtual double logDeterminant() = 0;
  /// With x = inv(S) (rest - B' lead), replaces `rest` by x and `lead` by lead - B x.
  virtual void solveInPlace(double* lead, double* rest) = 0;
  /// Returns the derivative of logDeterminant() in S, which is inv(S), in the slots of entries(). Sets
  /// `product` to B times it, laid out as B.
  virtual const Vector& invert(Matrix& product) = 0;

  /// For a determinant that is estimated: its standard error, and the number of random probes.
  virtual double logDeterminantError() { return 0; }
  virtual void setProbes(Index /*count*/) {}
};

/// The layout and the scratch must outlive these.
std::unique_ptr<Remainder> makeFactoredRemainder(const StructuredLayout& layout, ThreadScratch* scratch);

}  // namespace merkit::detail
