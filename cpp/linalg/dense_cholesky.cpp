// A dense factorization and inverse made of matrix products on fixed tiles. LAPACK's own would divide the
// work by thread count, which changes the rounding, and would run a second pool of threads beside ours.
#include <Eigen/Cholesky>
#include <cmath>

#include "linalg/cholesky.hpp"
#include "linalg/dense.hpp"
#include "linalg/vector_ops.hpp"
#include "runtime/parallel.hpp"

namespace merkit::detail {
namespace {

constexpr Index kPanel = 64;

/// An even number of tiles, large enough for the BLAS to run at full speed.
Index tileFor(Index rows) {
  const Index tiles = rows < 128 ? 1 : 2 * ((rows + 767) / 768);
  return std::max<Index>(8, ((rows + tiles - 1) / tiles + 7) / 8 * 8);
}

class DenseCholesky final : public Cholesky {
 public:
  explicit DenseCholesky(Index size) : Cholesky(size, nullptr) {}

  std::unique_ptr<Cholesky> clone() const override { return std::make_unique<DenseCholesky>(size_); }
  double flops() const override { return std::pow(static_cast<double>(size_), 3) / 3; }
  double factorEntries() const override { return std::pow(static_cast<double>(size_), 2) / 2; }
  double logDeterminant() const override { return logDeterminant_; }

  bool factorize() override {
    auto l = square(matrix_);
    if (size_ > kPanel) panel_.resize(size_, kPanel);
    diagonalInverses_.resize(std::min(size_, kPanel), size_);
    logDeterminant_ = 0;
    for (Index j = 0; j < size_; j += kPanel) {
      checkInterrupt();
      const Index width = std::min(kPanel, size_ - j), next = j + width;
      if (j > 0) {
        parallelTiles(size_ - j, tileFor(size_ - j), [&](Index first, Index count) {
          gemm(-1, l.block(j + first, 0, count, j), Op::plain, l.block(j, 0, width, j), Op::transposed, 1,
               l.block(j + first, j, count, width));
        });
      }
      Eigen::Ref<Matrix> diagonal = l.block(j, j, width, width);
      if (Eigen::LLT<Eigen::Ref<Matrix>>(diagonal).info() != Eigen::Success) return false;
      logDeterminant_ += 2 * diagonal.diagonal().array().log().sum();
      if (next == size_) break;
      invertDiagonalBlock(j, width);
      parallelTiles(size_ - next, tileFor(size_ - next), [&](Index first, Index count) {
        auto below = l.block(next + first, j, count, width);
        panel_.middleRows(first, count) = below;
        gemm(1, panel_.middleRows(first, count), Op::plain, diagonalInverse(j, width), Op::transposed, 0,
             below);
      });
    }
    return std::isfinite(logDeterminant_);
  }

  void solveInPlace(double* x) override {
    constexpr Index kStep = 8;
    const auto l = square(matrix_);
    double part[kStep];
    for (Index j = 0; j < size_; j += kStep) {
      const Index next = std::min(j + kStep, size_);
      for (Index c = j; c < next; ++c) {
        x[c] /= l(c, c);
        part[c - j] = -x[c];
        for (Index i = c + 1; i < next; ++i) x[i] -= l(i, c) * x[c];
      }
      if (next < size_) addMatrixTimes(size_ - next, next - j, l.col(j).data() + next, size_, part, x + next);
    }
    for (Index j = (size_ - 1) / kStep * kStep; j >= 0; j -= kStep) {
      const Index next = std::min(j + kStep, size_);
      std::fill_n(part, kStep, 0.0);
      if (next < size_)
        addTransposeTimes(size_ - next, next - j, l.col(j).data() + next, size_, x + next, part);
      for (Index c = next - 1; c >= j; --c) {
        for (Index i = c + 1; i < next; ++i) part[c - j] += l(i, c) * x[i];
        x[c] = (x[c] - part[c - j]) / l(c, c);
      }
    }
  }

  // From the last panel back: with Y = L21 inv(L11), S21 = -S22 Y and S11 = inv(L11 L11') - Y' S21.
  void invert() override {
    inverse_.resize(matrix_.size());
    const auto l = square(matrix_);
    auto s = square(inverse_);
    for (Index j = (size_ - 1) / kPanel * kPanel; j >= 0; j -= kPanel) {
      checkInterrupt();
      const Index width = std::min(kPanel, size_ - j), next = j + width, below = size_ - next;
      if (below == 0) invertDiagonalBlock(j, width);
      const MatrixView root = diagonalInverse(j, width);
      gemm(1, root, Op::transposed, root, Op::plain, 0, s.block(j, j, width, width));
      if (below == 0) continue;
      parallelTiles(below, tileFor(below), [&](Index first, Index count) {
        gemm(1, l.block(next + first, j, count, width), Op::plain, root, Op::plain, 0,
             panel_.middleRows(first, count));
      });
      parallelTiles(below, tileFor(below), [&](Index first, Index count) {
        auto tile = s.block(next + first, j, count, width);
        gemm(-1, s.block(next + first, next, count, below), Op::plain, panel_.topRows(below), Op::plain, 0,
             tile);
        s.block(j, next + first, width, count) = tile.transpose();
      });
      gemm(-1, panel_.topRows(below), Op::transposed, s.block(next, j, below, width), Op::plain, 1,
           s.block(j, j, width, width));
      mirrorLower(s.block(j, j, width, width));
    }
  }

 private:
  Eigen::Map<Matrix> square(Vector& entries) const { return {entries.data(), size_, size_}; }

  Eigen::Block<Matrix> diagonalInverse(Index j, Index width) {
    return diagonalInverses_.block(0, j, width, width);
  }

  void invertDiagonalBlock(Index j, Index width) {
    auto result = diagonalInverse(j, width);
    result.setIdentity();
    square(matrix_).block(j, j, width, width).triangularView<Eigen::Lower>().solveInPlace(result);
  }

  Matrix panel_, diagonalInverses_;
  double logDeterminant_ = 0;
};

}  // namespace

std::unique_ptr<Cholesky> makeDenseCholesky(Index size) { return std::make_unique<DenseCholesky>(size); }

}  // namespace merkit::detail
