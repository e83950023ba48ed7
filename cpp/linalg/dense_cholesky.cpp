// The dense back end.
#include <cmath>

#include "linalg/cholesky.hpp"
#include "linalg/dense_factors.hpp"
#include "linalg/panels.hpp"

namespace merkit::detail {
namespace {

class DenseCholesky final : public Cholesky {
 public:
  explicit DenseCholesky(Index size) : Cholesky(size, nullptr) {}

  std::unique_ptr<Cholesky> clone() const override { return std::make_unique<DenseCholesky>(size_); }
  double flops() const override { return std::pow(static_cast<double>(size_), 3) / 3; }
  double factorEntries() const override { return std::pow(static_cast<double>(size_), 2) / 2; }
  double logDeterminant() const override { return logDeterminant_; }

  bool factorize() override {
    if (!factorizeLower(square(matrix_))) return false;
    logDeterminant_ = 2 * square(matrix_).diagonal().array().log().sum();
    return std::isfinite(logDeterminant_);
  }

  void solveInPlace(double* x) override {
    solveForward(square(matrix_), x);
    solveBackward(square(matrix_), x);
  }

  void invert() override {
    inverse_.resize(matrix_.size());
    extendInverse(square(matrix_), square(inverse_), scratch_);
  }

 private:
  Eigen::Map<Matrix> square(Vector& entries) const { return {entries.data(), size_, size_}; }

  Vector scratch_;
  double logDeterminant_ = 0;
};

}  // namespace

std::unique_ptr<Cholesky> makeDenseCholesky(Index size) { return std::make_unique<DenseCholesky>(size); }

}  // namespace merkit::detail
