#pragma once

#include "model/response_state.hpp"

namespace merkit::detail {

/// For arrays side by side: a multiple of the cache line, but not of the page, whose offsets would collide.
inline Index paddedLength(Index rows) { return (rows + 15) / 16 * 16 + 8; }

/// glmResp's operations, on a run of its stored rows. A thread moves one from block to block, so that the
/// kernel's arrays stay in its cache. Deviances here leave out the saturated model's part, which is the same
/// for every eta.
class ResponseBlock {
 public:
  /// `curvature` chooses the weights whose derivatives terms() holds.
  void select(const ResponseState& response, Index firstRow, Index rows, Curvature curvature);
  /// Until the next select(), asks for each row's log-density in place of its weights.
  void keepDensities() { terms_.densityOnly = true; }

  /// Runs the family's kernel, and returns -2 log p(y | mu), which is infinite outside the domain.
  double updateMu(const double* eta, double dispersion);
  double Laplace(double ldL2, double sqrL) const { return deviance_ + sqrL + ldL2; }

  const double* score() const { return terms_.score; }
  const double* weights(Curvature curvature) const {
    return response_->resolve(curvature) == Curvature::observed ? terms_.observed : terms_.expected;
  }
  /// The larger of the observed and the expected weight in each row.
  const double* cautiousWeights();
  const RowTerms& terms() const { return terms_; }
  bool isCanonical() const { return response_->isCanonical(); }

 private:
  const ResponseState* response_ = nullptr;
  Index firstRow_ = 0, rows_ = 0;
  Matrix storage_;
  RowTerms terms_;
  double deviance_ = 0;
};

}  // namespace merkit::detail
