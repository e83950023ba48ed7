#include "linalg/dense.hpp"

#include <limits>

#include "linalg/vector_ops.hpp"
#include "runtime/checks.hpp"
#include "runtime/parallel.hpp"

extern "C" {
#if defined(MERKIT_HAS_BLAS)
void dgemm_(const char* opA, const char* opB, const void* m, const void* n, const void* k,
            const double* alpha, const double* a, const void* lda, const double* b, const void* ldb,
            const double* beta, double* c, const void* ldc);
#endif
}

namespace merkit::detail {
namespace {

constexpr Index kTile = 64;
constexpr Index kFewColumns = 24;

}  // namespace

BlasInteger toBlasInteger(Index size) {
  require(size <= std::numeric_limits<std::int32_t>::max(), "a matrix with a side of ", size,
          " is too large for the BLAS");
  return static_cast<BlasInteger>(size);
}

void gemm(double alpha, const MatrixView& a, Op opA, const MatrixView& b, Op opB, double beta,
          Eigen::Ref<Matrix> c) {
  if (c.size() == 0) return;
#if defined(MERKIT_HAS_BLAS)
  const auto stride = [](const auto& x) { return toBlasInteger(std::max<Index>(1, x.outerStride())); };
  const BlasInteger m = toBlasInteger(c.rows()), n = toBlasInteger(c.cols());
  const BlasInteger k = toBlasInteger(opA == Op::plain ? a.cols() : a.rows());
  const BlasInteger lda = stride(a), ldb = stride(b), ldc = stride(c);
  dgemm_(opA == Op::plain ? "N" : "T", opB == Op::plain ? "N" : "T", &m, &n, &k, &alpha, a.data(), &lda,
         b.data(), &ldb, &beta, c.data(), &ldc);
#else
  if (beta == 0) c.setZero();
  if (beta != 0 && beta != 1) c *= beta;
  if (opA == Op::plain && opB == Op::plain) c.noalias() += alpha * a * b;
  if (opA == Op::plain && opB != Op::plain) c.noalias() += alpha * a * b.transpose();
  if (opA != Op::plain && opB == Op::plain) c.noalias() += alpha * a.transpose() * b;
  if (opA != Op::plain && opB != Op::plain) c.noalias() += alpha * a.transpose() * b.transpose();
#endif
}

void addSymmetricProduct(double alpha, const MatrixView& a, const MatrixView& b, Eigen::Ref<Matrix> c) {
  const Index n = c.rows();
  if (n <= kFewColumns) {  // too thin to repay the BLAS's packing
    double column[kFewColumns];
    for (Index j = 0; j < n; ++j) {
      std::fill_n(column, n - j, 0.0);
      addTransposeTimes(a.rows(), n - j, a.col(j).data(), a.outerStride(), b.col(j).data(), column);
      for (Index i = j; i < n; ++i) c(i, j) += alpha * column[i - j];
    }
    return;
  }
  parallelTiles(n, kTile, [&](Index first, Index count) {
    gemm(alpha, a.rightCols(n - first), Op::transposed, b.middleCols(first, count), Op::plain, 1,
         c.block(first, first, n - first, count));
  });
}

void mirrorLower(Eigen::Ref<Matrix> a) {
  for (Index j = 1; j < a.cols(); ++j) a.col(j).head(j) = a.row(j).head(j).transpose();
}

}  // namespace merkit::detail
