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
  /// `curvature`, which must be resolved, chooses the weights whose derivatives terms() holds.
  void select(const ResponseState& response, Index firstRow, Index rows, Curvature curvature);

  /// Runs the family's kernel, and returns -2 log p(y | mu), which is infinite outside the domain. At
  /// Depth::step that may lack terms which no random effect moves.
  double updateMu(ConstColumns eta, const FamilyValues& values, Depth depth);
  /// After Depth::step, finds whatever else Depth::all has at the same point. False outside the domain.
  bool complete(ConstColumns eta, const FamilyValues& values);
  double Laplace(double ldL2, double sqrL) const { return deviance_ + sqrL + ldL2; }

  ConstColumns score() const { return terms_.scores(); }
  ConstColumns weights(Curvature curvature) const {
    return {response_->resolve(curvature) == Curvature::observed ? terms_.observed : terms_.expected,
            terms_.stride};
  }
  /// Weights that keep H positive definite: the larger of the observed and the expected one in each row, or
  /// for want of the latter, the sizes of the observed diagonal.
  ConstColumns cautiousWeights(const Predictors& predictors);
  /// Adds each row's value for each of the family's slots to the sum for the parameter in it.
  void addToParameters(ConstColumns bySlot, double* sums) const {
    response_->arguments().addToParameters(rows_, y(), bySlot, sums);
  }
  /// For each of the first `count` arguments, minus the derivative of its score in one of the family's
  /// parameters.
  void weighParameter(Index parameter, Index count, Columns out) const;
  const RowTerms& terms() const { return terms_; }
  bool usesDensity() const { return response_->usesDensity(); }
  bool isCanonical() const { return response_->isCanonical(); }

 private:
  const double* y() const { return response_->y().data() + firstRow_; }

  const ResponseState* response_ = nullptr;
  Index firstRow_ = 0, rows_ = 0;
  Matrix storage_;
  RowTerms terms_;
  double deviance_ = 0;
};

}  // namespace merkit::detail
