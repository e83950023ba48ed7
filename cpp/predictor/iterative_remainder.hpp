// The remainder without a factorization, after Kundig and Sigrist (2025). S is only ever multiplied.
//
// Its blocks within one level, P, are found exactly. With R P R' = I, the matrix M = R S R' has a unit
// diagonal, and few eigenvalues far from 1. Conjugate gradients solve with it, and
//
//     log det S = log det P + tr g(M),
//
// for the g of lanczos.hpp. That trace is exact along a few weak directions, such as all the effects moving
// together, and is estimated from fixed random probes in the rest (Meyer, Musco, Musco and Woodruff, 2021).
#pragma once

#include <optional>
#include <vector>

#include "linalg/lanczos.hpp"
#include "predictor/remainder.hpp"

namespace merkit::detail {

class IterativeRemainder final : public Remainder {
 public:
  explicit IterativeRemainder(const StructuredLayout& layout);

  Vector& entries() override { return entries_; }
  bool factorize(const Matrix& b) override;
  double logDeterminant() override { return estimate().logDeterminant; }
  double logDeterminantError() override { return estimate().error; }
  void solveInPlace(double* lead, double* rest) override;
  const Vector& invert(Matrix& product) override;
  void setProbes(Index count) override;

  /// Orthonormal columns, in whole bundles, that span the eigenvectors of M on which g is large.
  Matrix weakDirections() const;

 private:
  /// All that one pass over the probes gives.
  struct Estimate {
    double logDeterminant = 0, error = 0;
    Vector inverse;
    Matrix product;
  };

  Index size() const { return layout_.iterative->pattern.size(); }
  SparseRows couplingRows() const;
  bool findRoots();

  /// `Vectors` is a Vector or a Bundle.
  template <typename Vectors>
  Vectors timesRoot(Op op, const Vectors& x) const;
  template <typename Vectors>
  Vectors timesCoupling(Index column, const Vectors& x) const;
  template <typename Vectors>
  Vectors timesM(const Vectors& x) const;
  Vector conjugateGradients(const Vector& rhs) const;

  Bundle probes(Index bundle) const;
  LanczosQuadrature quadrature(const Bundle& z) const;
  const Estimate& estimate();
  void addDerivative(const LanczosQuadrature& found, double weight, std::vector<MatrixStack>& within,
                     Estimate& sum) const;
  void addWithinLevels(Index factor, const MatrixStack& within, Estimate& sum) const;

  const StructuredLayout& layout_;
  Index probes_ = kBundleWidth;
  PickedRows transposed_, symmetric_;  // the patterns of B' and of H[remainder, remainder]

  Vector entries_, symmetricValues_;
  const Matrix* b_ = nullptr;
  std::vector<Vector> transposedValues_;  // for each column of the lead
  std::vector<MatrixStack> roots_;        // R, for each factor but the lead
  std::optional<Estimate> estimate_;
};

}  // namespace merkit::detail
