// Many small matrices of one shape, stored entry by entry: column i + rows * j holds entry (i, j) of them
// all. Arithmetic then runs along the stack, and vectorizes whatever the shape.
#pragma once

#include "linalg/dense.hpp"

namespace merkit::detail {

class MatrixStack {
 public:
  MatrixStack() = default;
  MatrixStack(Index count, Index rows, Index cols) { resize(count, rows, cols); }

  /// Keeps its memory when it shrinks, and leaves the entries undefined.
  void resize(Index count, Index rows, Index cols) {
    count_ = count;
    rows_ = rows;
    cols_ = cols;
    if (data_.size() < size()) data_.resize(size());
  }

  Index count() const { return count_; }
  Index rows() const { return rows_; }
  Index cols() const { return cols_; }
  Index size() const { return count_ * rows_ * cols_; }
  Index capacity() const { return data_.size(); }

  double* operator()(Index i, Index j) { return data_.data() + count_ * (i + rows_ * j); }
  const double* operator()(Index i, Index j) const { return data_.data() + count_ * (i + rows_ * j); }
  const double* operator()(Index i, Index j, Op op) const {
    return op == Op::plain ? (*this)(i, j) : (*this)(j, i);
  }
  Eigen::Map<Array> entry(Index i, Index j) { return {(*this)(i, j), count_}; }
  Eigen::Map<const Array> entry(Index i, Index j) const { return {(*this)(i, j), count_}; }
  Eigen::Map<Array> all() { return {data_.data(), size()}; }
  Eigen::Map<const Array> all() const { return {data_.data(), size()}; }

  void setZero(Index count, Index rows, Index cols) {
    resize(count, rows, cols);
    all().setZero();
  }

 private:
  Index count_ = 0, rows_ = 0, cols_ = 0;
  Vector data_;
};

/// A square column-major matrix that is the same for a whole stack.
struct SharedMatrix {
  const double* data;
  Index size;
  Op op = Op::plain;

  double operator()(Index i, Index j) const {
    return op == Op::plain ? data[i + size * j] : data[j + size * i];
  }
  SharedMatrix transposed() const { return {data, size, op == Op::plain ? Op::transposed : Op::plain}; }
};

/// out = x t, for an x of n rows.
void multiplyColumns(Index n, const double* x, SharedMatrix t, double* out);
/// out = a t and out = t a, for each matrix of a stack. The output must be another stack.
void multiplyRight(const MatrixStack& a, SharedMatrix t, MatrixStack& out);
void multiplyLeft(SharedMatrix t, const MatrixStack& a, MatrixStack& out);
/// out = op(a) op(b), matrix by matrix.
void multiplyEach(const MatrixStack& a, Op opA, const MatrixStack& b, Op opB, MatrixStack& out);
/// Replaces each vector x, stored like a stack of columns, by op(l) x for a lower triangular l.
void multiplyTriangular(const MatrixStack& l, Op op, double* x);
/// inv(L) for each h = L L', with `work` as scratch. False unless all are positive definite.
bool inverseCholesky(const MatrixStack& h, MatrixStack& work, MatrixStack& inverse);

}  // namespace merkit::detail
