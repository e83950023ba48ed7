#pragma once

#include <vector>

#include "criteria/block_work.hpp"

namespace merkit::detail {

/// The size of a large change in the linear predictor, from the spread of the response.
double findEtaScale(const ResponseState& response);

/// The dispersion of a scale family about a constant mean, or 0 if that is not defined.
double rawDispersion(const ResponseState& response);

/// A rough fit of the model without its random effects; for a response that uses a density(), only a guess.
struct FixedOnlyFit {
  /// A model of zeros is guessed to explain half of them, or with `zerosAreStructural` all, as a hurdle does.
  FixedOnlyFit(PredictorState& predictor, ResponseState& response, int threads,
               bool zerosAreStructural = false);

  Vector safeBeta;  ///< where it began: near a constant mean, well inside the domain
  Vector beta;
  FamilyValues family;
};

/// The effects that one column of a term has, among q in all. A LambdaPattern has no levels of its own, and
/// takes all the effects together.
inline auto effectsOfColumn(const TermMap& term, Index column, Index q) {
  return term.levels > 0 ? Eigen::seqN(term.firstEffect + column, term.levels, term.width())
                         : Eigen::seqN(Index{0}, q, Index{1});
}

/// For each term and stored column, a moment estimate of the effects' size from the scores and weights
/// that each level has under the fixed-only fit. It is kept large enough for the data to notice, since zero
/// is a stationary point.
std::vector<TermStart> momentStarts(const CovarianceMap& covariance, const Array& scores,
                                    const Array& weights, double dispersion);
/// The same, with a pass over the rows to find those.
std::vector<TermStart> momentStarts(PredictorState& predictor, ResponseState& response,
                                    const FixedOnlyFit& fit, int threads);

}  // namespace merkit::detail
