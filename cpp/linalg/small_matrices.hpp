// Products and decompositions of matrices as large as the parameters, rather than the rows or the effects.
//
// Eigen compiles each of these anew for every type of expression that it is given, which can take a second.
// Behind plain functions they are compiled once.
#pragma once

#include "merkit/types.hpp"

namespace merkit::detail {

Matrix product(const MatrixView& a, const MatrixView& b);
Matrix product(const MatrixView& a, const MatrixView& b, const MatrixView& c);

/// inv(L) b and inv(R) b, reading only the lower triangle of L or the upper one of R.
Matrix solveLower(const Matrix& l, Matrix b);
Matrix solveUpper(const Matrix& r, Matrix b);
/// b = b inv(R)
void divideByUpper(Eigen::Ref<Matrix> b, const Matrix& r);

/// inv(A) b, from the lower triangle of a symmetric A that may be singular.
Matrix solveSymmetric(const Matrix& a, const Matrix& b);

/// Replaces the lower triangle of A by its Cholesky factor. False where A is not positive definite.
bool factorizeSmall(Eigen::Ref<Matrix> a);

/// A = L L', from the lower triangle of A.
class SmallCholesky {
 public:
  SmallCholesky() = default;
  explicit SmallCholesky(Matrix a);

  /// Whether A is positive definite. If not, the rest means nothing.
  bool exists() const { return exists_; }
  const Matrix& lower() const { return lower_; }
  Matrix upper() const { return lower_.transpose(); }
  double logDeterminant() const;
  Vector solve(Vector b) const;
  Matrix solveColumns(Matrix b) const;
  Matrix inverse() const;

 private:
  Matrix lower_;
  bool exists_ = false;
};

/// Eigenvalues in rising order, and their vectors.
struct Spectrum {
  Vector values;
  Matrix vectors;
};

/// From the lower triangle of a symmetric matrix.
Spectrum spectrumOf(const Matrix& a);
Spectrum spectrumOfTridiagonal(const Vector& diagonal, const Vector& beside);

/// A = Q R, where Q has orthonormal columns, as many as A's shorter side.
struct ThinQR {
  Matrix q, r;
};

ThinQR thinQR(const Matrix& a);

}  // namespace merkit::detail
