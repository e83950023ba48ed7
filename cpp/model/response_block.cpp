#include "model/response_block.hpp"

#include <algorithm>
#include <cmath>

#include "runtime/checks.hpp"

namespace merkit::detail {

void ResponseBlock::select(const ResponseState& response, Index firstRow, Index rows, Curvature curvature) {
  response_ = &response;
  firstRow_ = firstRow;
  rows_ = rows;
  const RowLayout layout = response.rowLayout();
  const Index columns =
      layout.arrays() + pairCount(response.arguments().predictors());  // the cautious weights last
  if (storage_.rows() < paddedLength(rows) || storage_.cols() != columns)
    storage_.resize(paddedLength(rows), columns);
  terms_ = layout.in(storage_, curvature, Depth::all);
}

double ResponseBlock::updateMu(ConstColumns eta, const FamilyValues& values, Depth depth) {
  terms_.depth = depth;
  deviance_ = -2 * response_->evaluate(firstRow_, rows_, eta, values, terms_);
  if (!std::isfinite(deviance_)) deviance_ = kInfinity;
  return deviance_;
}

bool ResponseBlock::complete(ConstColumns eta, const FamilyValues& values) {
  return !response_->usesDensity() || updateMu(eta, values, Depth::all) < kInfinity;
}

ConstColumns ResponseBlock::cautiousWeights(const Predictors& predictors) {
  const Columns cautious(storage_.col(response_->rowLayout().arrays()).data(), terms_.stride);
  predictors.forRandomPairs([&](Index a, Index b) {
    const Eigen::Map<const Array> observed(terms_.weights()[pairIndex(a, b)], rows_);
    Eigen::Map<Array> out(cautious[pairIndex(a, b)], rows_);
    if (a != b) {
      out.setZero();
    } else if (response_->usesDensity()) {
      out = observed.abs();
    } else {
      out = observed.max(Eigen::Map<const Array>(terms_.expected, rows_));
    }
  });
  return cautious;
}

void ResponseBlock::weighParameter(Index parameter, Index count, Columns out) const {
  const RowArguments& arguments = response_->arguments();
  const auto weightsOf = [&](Index slot, Index other) {
    return terms_.weights()[pairIndex(arguments.predictors() + slot, other)];
  };
  if (arguments.isShared(parameter)) {
    for (Index other = 0; other < count; ++other) std::copy_n(weightsOf(parameter, other), rows_, out[other]);
    return;
  }
  for (Index other = 0; other < count; ++other) std::fill_n(out[other], rows_, 0.0);
  for (Index slot = arguments.firstOwnSlot(); slot < arguments.slots(); ++slot) {
    for (Index i = 0; i < rows_; ++i) {
      if (arguments.parameterIn(slot, y()[i]) != parameter) continue;
      for (Index other = 0; other < count; ++other) out[other][i] = weightsOf(slot, other)[i];
    }
  }
}

}  // namespace merkit::detail
