#include "model/response_block.hpp"

#include <algorithm>
#include <cmath>

#include "runtime/checks.hpp"

namespace merkit::detail {

void ResponseBlock::select(const ResponseState& response, Index firstRow, Index rows, Curvature curvature) {
  response_ = &response;
  firstRow_ = firstRow;
  rows_ = rows;
  if (storage_.rows() < paddedLength(rows)) storage_.resize(paddedLength(rows), RowTerms::kArrays + 1);
  terms_ = RowTerms::in(storage_.data(), storage_.rows(), curvature);
}

double ResponseBlock::updateMu(const double* eta, double dispersion) {
  deviance_ = -2 * response_->evaluate(firstRow_, rows_, eta, dispersion, terms_);
  if (!std::isfinite(deviance_)) deviance_ = kInfinity;
  return deviance_;
}

const double* ResponseBlock::cautiousWeights() {
  double* larger = storage_.col(RowTerms::kArrays).data();
  for (Index i = 0; i < rows_; ++i) larger[i] = std::max(terms_.observed[i], terms_.expected[i]);
  return larger;
}

}  // namespace merkit::detail
