// Solves and inverses with the first columns of a dense Cholesky factor, shared by the dense and sparse back
// ends.
#pragma once

#include "merkit/types.hpp"

namespace merkit::detail {

/// The width of the panels in which dense work is done.
constexpr Index kPanel = 64;

/// The height of the tiles that threads share: an even number of them, each large enough for the BLAS.
Index tileHeight(Index rows);

/// The steps of solving L y = x, and L' y = x, that belong to the first columns `l` of L.
void solveForward(const MatrixView& l, double* x);
void solveBackward(const MatrixView& l, double* x);

/// The inverse of a lower triangular matrix of at most kPanel columns. Its upper triangle is not read.
void invertLower(const MatrixView& l, Eigen::Ref<Matrix> inverse);

/// Given the first columns `l` of a factor, and in `s` the inverse among the remaining ones, fills in the
/// rest of `s`, both triangles. With Y = L21 inv(L11), S21 = -S22 Y and S11 = inv(L11 L11') - Y' S21
/// (Takahashi, Fagan and Chen, 1973).
void extendInverse(const MatrixView& l, Eigen::Ref<Matrix> s, Vector& scratch);

}  // namespace merkit::detail
