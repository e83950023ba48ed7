#pragma once

#include "predictor/general_layout.hpp"
#include "predictor/random_system.hpp"

namespace merkit::detail {

/// Random effects with any sparse Z and templates, and with relations. A is never formed. The products are in
/// general_products.cpp, and all that needs K is in general_factorization.cpp.
class GeneralSystem final : public RandomSystem {
 public:
  explicit GeneralSystem(std::shared_ptr<const GeneralLayout> layout)
      : layout_(std::move(layout)), design_(*layout_->design) {}
  std::unique_ptr<RandomSystem> clone(ThreadScratch&) const override {
    return std::make_unique<GeneralSystem>(layout_);
  }

  void times(const double* b, ConstColumns base, Columns out) const override;
  void transposeTimes(ConstColumns r, double* out) const override;
  void lambdaTimes(const double* lambda, const double* u, double* out) const override;
  void lambdaTransposeTimes(const double* lambda, const double* s, double* out) const override;
  void addOuter(const double* lambda, double scale, const double* left, const double* right,
                double* lambdaBar) const override;
  void changeTimes(const double* lambda, const double* change, const double* u, double* out) const override;
  void changeTransposeTimes(const double* lambda, const double* change, const double* s,
                            double* out) const override;
  void setWeights(ConstColumns weights) override;
  void crossTimes(const double* v, double* out) const override;
  void crossDiagonal(double* out) const override;

  bool factorize(const double* lambda) override;
  double logDeterminant() const override;
  void solveInPlace(double* v) override;
  bool isCostly() const override { return layout_->costly; }
  double flops() const override { return layout_->flops(); }
  void invert() override;
  double largestVariance() const override;
  void leverages(const double* lambda, Columns out) const override;
  void addTraceGradient(const double* lambda, double* lambdaBar) const override;
  void appendInverse(const std::vector<int>& effects, Triplets& out) override;
  void keepDetermined(SparseMatrix& variances) const override;

 private:
  /// All that K takes from `lambda`, kept so that an old factor still solves its own H.
  struct Factors {
    Vector u, mixing;                ///< the entries of U and of F
    std::vector<Vector> recursions;  ///< those of G, for each related run
    std::vector<Matrix> dense;       ///< the transposed blocks of D
  };

  Index size() const { return design_.size(); }
  ConstColumns weights() const { return {weights_.data(), weights_.rows()}; }
  /// out += T v, and out += T' s
  void addTemplateTimes(const double* lambda, const double* v, double* out) const;
  void addTemplateTransposeTimes(const double* lambda, const double* s, double* out) const;

  void readFactors(const double* lambda);
  bool factorizeK();
  /// D inv(K) D', in the slots of U'WU.
  const double* middleInverse() const;
  /// An entry of R inv(H) R'; NaN if the layout did not ask for it.
  double covariance(Index a, Index b) const;
  SparseMatrix variancePattern() const;

  std::shared_ptr<const GeneralLayout> layout_;
  const GeneralDesign& design_;
  std::unique_ptr<Cholesky> cholesky_;
  Matrix weights_;
  Factors factors_;
  Vector middle_, middleInverse_;  // only where there are dense blocks, like the halves
  std::vector<Matrix> halves_;
  mutable Vector effects_;  // room for one vector
};

}  // namespace merkit::detail
