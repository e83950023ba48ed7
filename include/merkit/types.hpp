// The array types and exceptions that every merkit header uses.
//
// Bad input throws InputError. A trial point where the model is undefined is a status or an infinite
// value. Failure to converge is a recorded result. Views are read during a call and never kept.
#pragma once

#include <Eigen/Core>
#include <Eigen/SparseCore>
#include <stdexcept>

// Arrays cross this interface by value, and Eigen picks its allocator by their alignment.
static_assert(EIGEN_DEFAULT_ALIGN_BYTES == 64 && EIGEN_MALLOC_ALREADY_ALIGNED == 0,
              "compile with -DEIGEN_MAX_ALIGN_BYTES=64, as the CMake target merkit::merkit does; "
              "otherwise your code and merkit would free each other's arrays wrongly");

namespace merkit {

using Index = Eigen::Index;
using Array = Eigen::ArrayXd;
using Vector = Eigen::VectorXd;
using Matrix = Eigen::MatrixXd;
using IndexVector = Eigen::VectorXi;
using SparseMatrix = Eigen::SparseMatrix<double>;
using ArrayView = Eigen::Ref<const Array>;
using VectorView = Eigen::Ref<const Vector>;
using MatrixView = Eigen::Ref<const Matrix>;

/// Arguments that describe no model. The message names the cause.
class InputError : public std::invalid_argument {
 public:
  using std::invalid_argument::invalid_argument;
};

/// A valid model that cannot be fitted, such as one with no feasible starting point.
class FitError : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

}  // namespace merkit
