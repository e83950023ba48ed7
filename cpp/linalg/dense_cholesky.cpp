// A dense factorization and inverse made of matrix products on fixed tiles. LAPACK's own would divide the
// work by thread count, which changes the rounding, and would run a second pool of threads beside ours.
#include <Eigen/Cholesky>
#include <cmath>

#include "linalg/cholesky.hpp"
#include "linalg/dense.hpp"
#include "linalg/panels.hpp"
#include "runtime/parallel.hpp"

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
    auto l = square(matrix_);
    if (size_ > kPanel) scratch_.resize(size_ * kPanel);
    logDeterminant_ = 0;
    for (Index j = 0; j < size_; j += kPanel) {
      checkInterrupt();
      const Index width = std::min(kPanel, size_ - j), next = j + width;
      if (j > 0) {
        parallelTiles(size_ - j, tileHeight(size_ - j), [&](Index first, Index count) {
          gemm(-1, l.block(j + first, 0, count, j), Op::plain, l.block(j, 0, width, j), Op::transposed, 1,
               l.block(j + first, j, count, width));
        });
      }
      Eigen::Ref<Matrix> diagonal = l.block(j, j, width, width);
      if (Eigen::LLT<Eigen::Ref<Matrix>>(diagonal).info() != Eigen::Success) return false;
      logDeterminant_ += 2 * diagonal.diagonal().array().log().sum();
      if (next == size_) break;
      Eigen::Map<Matrix> root(scratch_.data(), width, width),
          copy(scratch_.data() + width * width, size_ - next, width);
      invertLower(diagonal, root);
      parallelTiles(size_ - next, tileHeight(size_ - next), [&](Index first, Index count) {
        auto below = l.block(next + first, j, count, width);
        copy.middleRows(first, count) = below;
        gemm(1, copy.middleRows(first, count), Op::plain, root, Op::transposed, 0, below);
      });
    }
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
