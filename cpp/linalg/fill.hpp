#pragma once

#include "merkit/types.hpp"

namespace merkit::detail {

/// The size of a Cholesky factor, in numbers that cannot overflow.
struct Fill {
  double entries = 0, flops = 0;
};

/// For a symmetric matrix given by its upper triangle with the whole diagonal. It takes about the time of
/// reading the matrix, however large the factor.
Fill countFill(const SparseMatrix& upper);

}  // namespace merkit::detail
