#include "predictor/fixed_design.hpp"

#include <numeric>

#include "runtime/checks.hpp"

namespace merkit::detail {

Index FixedBlock::predictorOf(Index j) const {
  Index predictor = 0;
  while (j >= starts_[predictor + 1]) ++predictor;
  return predictor;
}

void FixedBlock::times(const double* beta, ConstColumns base, Columns out) const {
  for (Index k = 0; k < count_; ++k) parts_[k]->times(beta + starts_[k], base[k], out[k]);
}

void FixedBlock::addTransposeTimes(ConstColumns r, double* out) const {
  for (Index k = 0; k < count_; ++k) parts_[k]->addTransposeTimes(r[k], out + starts_[k]);
}

void FixedBlock::weightedColumn(Index j, ConstColumns weights, Columns out) const {
  const Index own = predictorOf(j);
  for (Index k = 0; k < count_; ++k)
    parts_[own]->weightedColumn(j - starts_[own], weights[pairIndex(own, k)], out[k]);
}

void FixedBlock::addLowerProducts(Index j, ConstColumns v, Matrix& out) const {
  for (Index k = predictorOf(j); k < count_; ++k)
    parts_[k]->addLowerProducts(std::max<Index>(j - starts_[k], 0), v[k], out.col(j).data() + starts_[k]);
}

FixedDesign::FixedDesign(const MatrixView& X, const std::vector<Index>& widths, const RowPermutation& order,
                         const std::vector<Index>& starts)
    : blocks_(starts.size() - 1) {
  const Index p = X.cols();
  require(!widths.empty() && widths.size() <= kMaxPredictors, "a model has 1 to ", kMaxPredictors,
          " linear predictors, not ", widths.size());
  const auto isInRange = [p](Index width) { return width >= 0 && width <= p; };
  require(std::all_of(widths.begin(), widths.end(), isInRange) &&
              std::accumulate(widths.begin(), widths.end(), Index{0}) == p,
          "the widths of the linear predictors must add up to the ", p, " columns of X");
  parts_.reserve(widths.size());
  Index first = 0;
  for (const Index width : widths) {
    const FixedMatrix& part = parts_.emplace_back(X.middleCols(first, width), order, starts);
    first += width;
    for (size_t i = 0; i < blocks_.size(); ++i) {
      FixedBlock& block = blocks_[i];
      block.parts_[block.count_] = &part.block(static_cast<Index>(i));
      block.starts_[++block.count_] = first;
    }
  }
  for (Matrix* joint : {&gram_, &toWorking_, &toPublic_}) joint->setZero(p, p);
  first = 0;
  for (const FixedMatrix& part : parts_) {
    const Index width = part.cols();
    gram_.block(first, first, width, width) = part.gram();
    toWorking_.block(first, first, width, width) = part.toWorking();
    toPublic_.block(first, first, width, width) = part.toPublic();
    logSquaredScale_ += part.logSquaredScale();
    first += width;
  }
}

}  // namespace merkit::detail
