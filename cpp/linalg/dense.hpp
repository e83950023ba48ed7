// Dense matrix products, by the BLAS where the build has one and by Eigen otherwise.
#pragma once

#include <string>

#include "merkit/types.hpp"

namespace merkit::detail {

enum class Op { plain, transposed };

/// c = alpha op(a) op(b) + beta c, on the calling thread. With beta = 0, c is not read.
void gemm(double alpha, const MatrixView& a, Op opA, const MatrixView& b, Op opB, double beta,
          Eigen::Ref<Matrix> c);

/// c += alpha a' b where the product is symmetric. Only the lower triangle of c is complete afterwards.
void addSymmetricProduct(double alpha, const MatrixView& a, const MatrixView& b, Eigen::Ref<Matrix> c);

/// Copies the lower triangle over the upper.
void mirrorLower(Eigen::Ref<Matrix> a);

std::string blasName();

/// Between these calls, which nest, OpenBLAS keeps to one thread: ours divide the work in fixed tiles.
void holdBlasThreads();
void releaseBlasThreads();

}  // namespace merkit::detail
