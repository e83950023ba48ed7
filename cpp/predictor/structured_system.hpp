#pragma once

#include "linalg/matrix_stack.hpp"
#include "predictor/random_system.hpp"
#include "predictor/remainder.hpp"

namespace merkit::detail {

/// Random effects given by level codes. Z is never formed, and A, H and inv(H) are stacks of small blocks,
/// one stack for each pair of factors. The products are in structured_products.cpp; the elimination of the
/// lead factor is in structured_factorization.cpp.
class StructuredSystem final : public RandomSystem {
 public:
  StructuredSystem(std::shared_ptr<const StructuredLayout> layout, ThreadScratch* scratch);
  std::unique_ptr<RandomSystem> clone(ThreadScratch& scratch) const override {
    return std::make_unique<StructuredSystem>(layout_, &scratch);
  }

  void times(const double* b, ConstColumns base, Columns out) const override;
  void transposeTimes(ConstColumns r, double* out) const override;
  void lambdaTimes(const double* lambda, const double* u, double* out) const override;
  void lambdaTransposeTimes(const double* lambda, const double* s, double* out) const override;
  void addOuter(const double* lambda, double scale, const double* left, const double* right,
                double* lambdaBar) const override;
  void setWeights(ConstColumns weights) override;
  void crossTimes(const double* v, double* out) const override;
  void crossDiagonal(double* out) const override;
  bool factorize(const double* lambda) override;
  double logDeterminant() const override;
  void solveInPlace(double* v) override;
  bool isCostly() const override { return layout_->costly; }
  double flops() const override { return layout_->remainder ? layout_->remainder->flops() : 0; }
  double logDeterminantError() const override { return remainder_ ? remainder_->logDeterminantError() : 0; }
  void setProbes(Index count) override {
    if (remainder_) remainder_->setProbes(count);
  }
  void invert() override;
  double largestVariance() const override;
  void leverages(const double* lambda, Columns out) const override;
  void addTraceGradient(const double* lambda, double* lambdaBar) const override;
  void appendInverse(const std::vector<int>& effects, Triplets& out) override;

  /// For an iterative layout to keep: see IterativeRemainder::weakDirections.
  Matrix findWeakDirections();

  // Quadrature reads H, and adds its own derivative with respect to H to the inverse.
  const StructuredLayout& layout() const { return *layout_; }
  /// inv(L) for the lead's blocks of H
  const MatrixStack& leadRoot() const { return leadRoot_; }
  void hessianBlocks(const double* lambda, Index pair, MatrixStack& out) const;
  MatrixStack& inverseBlocks(Index pair) { return inverse_[pair]; }

 private:
  SharedMatrix templateOf(const double* lambda, int factor) const {
    return {lambda + layout_->factors[factor].firstEntry, layout_->factors[factor].width};
  }
  /// Applies inv(L), or its transpose, of each entry's lead level to a matrix with a row for each entry.
  void applyLeadRoot(Op op, Matrix& entries) const;

  std::shared_ptr<const StructuredLayout> layout_;
  ThreadScratch* scratch_;
  std::vector<MatrixStack> cross_, inverse_;
  MatrixStack leadRoot_;
  Matrix coupled_;  // B = inv(L) H[lead, remainder]: a row for each coupling entry, a column for each lead
                    // column
  std::unique_ptr<Remainder> remainder_;
};

}  // namespace merkit::detail
