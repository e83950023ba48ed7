// Dense Cholesky factors, made of matrix products on fixed tiles. LAPACK's own would divide the work by
// thread count, which changes the rounding, and would run a second pool of threads beside ours.
#pragma once

#include <vector>

#include "linalg/dense.hpp"

namespace merkit::detail {

/// Replaces the lower triangle of A by L, and spoils the upper. False where A is not positive definite.
bool factorizeLower(Eigen::Ref<Matrix> a);

/// Replaces a whole symmetric A, which may be singular, by the L of its rows and columns in another order,
/// and reorders `labels` alike. Returns the largest entry of A - L L'.
double factorizeWithPivots(Eigen::Ref<Matrix> a, std::vector<int>& labels);

/// Replaces the lower triangle of a change in A by the whole change in its factor.
void differentiateFactor(const MatrixView& l, Eigen::Ref<Matrix> change);

/// 1 / tr(inv(L L')), which is at most the least eigenvalue of L L'.
double leastEigenvalueBound(const MatrixView& l);

/// x = x op(upper), for an upper triangular matrix that holds its zeros.
void multiplyByUpper(Eigen::Ref<Matrix> x, const MatrixView& upper, Op op);

}  // namespace merkit::detail
