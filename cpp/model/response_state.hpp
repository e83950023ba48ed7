#pragma once

#include <optional>
#include <vector>

#include "linalg/row_permutation.hpp"
#include "merkit/response.hpp"
#include "model/count_tally.hpp"
#include "model/density_kernel.hpp"
#include "model/edges.hpp"

namespace merkit::detail {

using RowOrder = std::shared_ptr<const RowPermutation>;

/// The inside of a glmResp: its rows in the order in which a predictor visits them.
class ResponseState {
 public:
  ResponseState(const VectorView& y, std::shared_ptr<const glmFamily> family,
                std::shared_ptr<const glmLink> link, const ResponseOptions& options);
  ResponseState(const ResponseState&) = delete;
  ResponseState& operator=(const ResponseState&) = delete;

  /// Suits the response to a predictor.
  void arrange(const RowOrder& order, const Predictors& predictors);
  Vector toCallerOrder(const VectorView& stored) const;
  Vector toStoredOrder(const VectorView& columns) const;

  Index size() const { return y_.size(); }
  Index usedRows() const { return size() - static_cast<Index>(unused_.size()); }
  const glmFamily& family() const { return *family_; }
  const glmLink& link() const { return *link_; }
  const RowArguments& arguments() const { return arguments_; }
  /// See ResponseOptions::sigma.
  const std::optional<double>& knownSigma() const { return sigma_; }
  RowLayout rowLayout() const { return RowLayout(arguments_.predictors(), arguments_.slots()); }
  /// Whether rows go through the family's density(), and not an exponential family's own kernel.
  bool usesDensity() const { return density_.has_value(); }
  bool isCanonical() const { return canonical_; }
  /// Expected or observed, and the latter wherever they are the same. Refuses weights that the model lacks.
  Curvature resolve(Curvature curvature) const;
  /// See RoundedEdges::clamp.
  Vector clampedEta() const { return edges_.clamp(y_, eta); }
  bool hasPassedEdge() const {
    return !edges_.empty() && (clampedEta().array() != eta.array() && weights_.array() > 0).any();
  }
  bool isThreadSafe() const { return family_->isThreadSafe() && link_->isThreadSafe(); }

  const Vector& y() const { return y_; }
  const Vector& weights() const { return weights_; }
  /// Empty where there is none, like the covariate.
  const Vector& offset() const { return offset_; }
  const Vector& covariate() const { return covariate_; }
  /// The stored rows of positive weight.
  std::vector<int> familyRows(bool withoutZeros) const;

  /// Runs the kernel on stored rows [first, first + count), and returns their summed log-density less
  /// saturated(). Not finite outside the domain.
  double evaluate(Index first, Index count, ConstColumns at, const FamilyValues& given,
                  const RowTerms& out) const;
  /// The part of the log-density that an exponential family's own kernel leaves out.
  Saturated saturated(double dispersion) const;
  Saturated saturated(Index first, Index count, double dispersion) const;
  /// Calls visit(first, count) for each run of rows of positive weight within a range.
  template <typename Visit>
  void forUsedRuns(Index first, Index count, const Visit& visit) const {
    const Index end = first + count;
    for (auto gap = std::lower_bound(unused_.begin(), unused_.end(), first); first < end; ++gap) {
      const Index stop = gap == unused_.end() ? end : std::min<Index>(*gap, end);
      if (stop > first) visit(first, stop - first);
      if (stop == end) return;
      first = stop + 1;
    }
  }

  Vector eta;  ///< a column for each predictor
  FamilyValues values;
  double etaScale = 0;  ///< kept for the criteria, once one has found it

 private:
  Rows rows(Index first, Index count) const;
  void findUnusedRows();
  void takeKnownSigma(double sigma);
  void prepareDensity();
  void prepareKernel();
  void checkScore() const;
  double evaluateDensity(Index first, Index count, ConstColumns at, const FamilyValues& given,
                         const RowTerms& out) const;

  std::shared_ptr<const glmFamily> family_;
  std::shared_ptr<const glmLink> link_;
  RowArguments arguments_;
  std::optional<double> sigma_;
  RowOrder order_;
  Vector y_, weights_, offset_, trials_, covariate_, prepared_;
  std::vector<int> unused_;

  std::optional<DensityKernel> density_;
  double standIn_ = 0.5;  // for a hurdle's zeros

  RoundedEdges edges_;
  Curvature preferred_ = Curvature::expected;
  bool binary_ = false, canonical_ = false;
  mutable std::optional<Saturated> constantSaturated_;
  mutable std::optional<CountTally> tally_;  ///< for a saturated model that changes with the dispersion
};

}  // namespace merkit::detail
