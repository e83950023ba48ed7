#include "relations/rooted_relation.hpp"

#include <algorithm>
#include <cmath>

#include "runtime/checks.hpp"
#include "runtime/parallel.hpp"

namespace merkit {
namespace detail {
namespace {

class FixedRelation final : public RootedRelation {
 public:
  FixedRelation(std::string name, Root root, Vector values, Vector variances)
      : name_(std::move(name)), values_(std::move(values)) {
    setRoot(std::move(root), 0, std::move(variances));
  }

  std::string name() const override { return name_; }
  std::vector<CovarianceParameter> parameters() const override { return {}; }
  const double* fixedValues() const override { return values_.data(); }
  Vector values(const RootPoint&) const override { return {}; }
  Vector derivative(const RootPoint&, const RootPoint&) const override { return {}; }

 private:
  std::string name_;
  Vector values_;
};

}  // namespace

void RootedRelation::setRoot(Root root, Index entryCount, Vector variances) {
  require(entryCount < std::numeric_limits<int>::max(), "a relation among ", variances.size(),
          " levels is too large");
  root_ = std::move(root);
  root_.size = variances.size();
  entryCount_ = entryCount;
  variances_ = std::move(variances);
  if (variances_.mean() > 0) typicalDeviation_ = std::sqrt(variances_.mean());
}

std::shared_ptr<const Relation> makeFixedRelation(std::string name, Root root, Vector values,
                                                  Vector variances) {
  return std::make_shared<FixedRelation>(std::move(name), std::move(root), std::move(values),
                                         std::move(variances));
}

Buckets levelsByCode(const IndexVector& codes) {
  require(codes.size() > 0, "a relation needs at least one level");
  require(codes.minCoeff() >= 0, "the code of a series or field cannot be ", codes.minCoeff());
  requireMemory(codes.maxCoeff(), "so many series or fields");
  return {codes.data(), codes.size(), Index{codes.maxCoeff()} + 1};
}

// The range lies midway, on a log scale, between a typical gap and the extent, but within ten gaps.
double startingRate(std::vector<double> gaps, double extent) {
  if (gaps.empty()) return 1;
  const auto middle = gaps.begin() + static_cast<std::ptrdiff_t>(gaps.size() / 2);
  std::nth_element(gaps.begin(), middle, gaps.end());
  return 1 / std::min(10 * *middle, std::sqrt(*middle * extent));
}

}  // namespace detail

Matrix Relation::times(const VectorView& theta, const MatrixView& matrix, bool transposed) const {
  const auto& self = static_cast<const detail::RootedRelation&>(*this);
  const std::vector<CovarianceParameter> own = parameters();
  detail::requireVector(theta, static_cast<Index>(own.size()), "a relation's theta");
  detail::requireLength(matrix.rows(), levels(), "a column to multiply by a relation's root");
  const detail::ThreadScope scope(1);
  Vector free(theta.size());
  for (Index j = 0; j < theta.size(); ++j) {
    detail::require(theta[j] >= own[j].lower() && theta[j] <= own[j].upper(), "theta is outside its bounds");
    free[j] = own[j].toFree(theta[j]);
  }
  const Vector found = self.values({free});
  const double* values = self.fixedValues() != nullptr ? self.fixedValues() : found.data();
  Matrix result = matrix;
  for (auto column : result.colwise()) {
    detail::checkInterrupt();
    transposed ? self.root().transposeTimes(values, column.data()) : self.root().times(values, column.data());
  }
  return result;
}

}  // namespace merkit
