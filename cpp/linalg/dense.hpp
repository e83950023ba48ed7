// Dense matrix products, by the BLAS where the build has one and by Eigen otherwise.
#pragma once

#include <cstdint>
#include <type_traits>

#include "merkit/types.hpp"
#include "system/compiler.hpp"

namespace merkit::detail {

enum class Op { plain, transposed };

/// A BLAS may have been built for integers of 32 bits or of 64, under the same name. Where the low bytes come
/// first, a wide integer that holds a narrow value is right for both.
using BlasInteger = std::conditional_t<kIsLittleEndian, std::int64_t, std::int32_t>;
/// Refuses a size that needs more than 32 bits.
BlasInteger toBlasInteger(Index size);

/// c = alpha op(a) op(b) + beta c, on the calling thread. With beta = 0, c is not read.
void gemm(double alpha, const MatrixView& a, Op opA, const MatrixView& b, Op opB, double beta,
          Eigen::Ref<Matrix> c);

/// c += alpha a' b where the product is symmetric. Only the lower triangle of c is complete afterwards.
void addSymmetricProduct(double alpha, const MatrixView& a, const MatrixView& b, Eigen::Ref<Matrix> c);

/// Copies the lower triangle over the upper.
void mirrorLower(Eigen::Ref<Matrix> a);

}  // namespace merkit::detail
