#include "linalg/small_matrices.hpp"

#include <Eigen/Cholesky>
#include <Eigen/Eigenvalues>
#include <Eigen/QR>
#include <algorithm>
#include <utility>

namespace merkit::detail {

Matrix product(const MatrixView& a, const MatrixView& b) { return a * b; }

Matrix product(const MatrixView& a, const MatrixView& b, const MatrixView& c) {
  return product(product(a, b), c);
}

Matrix solveLower(const Matrix& l, Matrix b) {
  if (b.size() > 0) l.triangularView<Eigen::Lower>().solveInPlace(b);
  return b;
}

Matrix solveUpper(const Matrix& r, Matrix b) {
  if (b.size() > 0) r.triangularView<Eigen::Upper>().solveInPlace(b);
  return b;
}

// NOLINTNEXTLINE(performance-unnecessary-value-param): Eigen writes through a const reference
void divideByUpper(Eigen::Ref<Matrix> b, const Matrix& r) {
  if (b.size() > 0) r.triangularView<Eigen::Upper>().solveInPlace<Eigen::OnTheRight>(b);
}

Matrix solveSymmetric(const Matrix& a, const Matrix& b) {
  return b.size() > 0 ? Matrix(a.ldlt().solve(b)) : b;
}

bool factorizeSmall(Eigen::Ref<Matrix> a) {
  return Eigen::LLT<Eigen::Ref<Matrix>>(a).info() == Eigen::Success;
}

SmallCholesky::SmallCholesky(Matrix a) : lower_(std::move(a)), exists_(factorizeSmall(lower_)) {
  lower_.triangularView<Eigen::StrictlyUpper>().setZero();
}

double SmallCholesky::logDeterminant() const { return 2 * lower_.diagonal().array().log().sum(); }

Vector SmallCholesky::solve(Vector b) const {
  lower_.triangularView<Eigen::Lower>().solveInPlace(b);
  lower_.transpose().triangularView<Eigen::Upper>().solveInPlace(b);
  return b;
}

Matrix SmallCholesky::solveColumns(Matrix b) const {
  return solveUpper(upper(), solveLower(lower_, std::move(b)));
}

Matrix SmallCholesky::inverse() const { return solveColumns(Matrix::Identity(lower_.rows(), lower_.cols())); }

Spectrum spectrumOf(const Matrix& a) {
  const Eigen::SelfAdjointEigenSolver<Matrix> solver(a);
  return {solver.eigenvalues(), solver.eigenvectors()};
}

Spectrum spectrumOfTridiagonal(const Vector& diagonal, const Vector& beside) {
  Eigen::SelfAdjointEigenSolver<Matrix> solver;
  solver.computeFromTridiagonal(diagonal, beside);
  return {solver.eigenvalues(), solver.eigenvectors()};
}

ThinQR thinQR(const Matrix& a) {
  const Eigen::HouseholderQR<Matrix> qr(a);
  const Index rank = std::min(a.rows(), a.cols());
  ThinQR result{Matrix::Identity(a.rows(), rank), qr.matrixQR().topRows(rank).triangularView<Eigen::Upper>()};
  result.q.applyOnTheLeft(qr.householderQ());
  return result;
}

}  // namespace merkit::detail
