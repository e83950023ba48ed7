// The layout of a model with a general sparse Z: one block, in the caller's order.
#include <cmath>
#include <numeric>

#include "predictor/general_system.hpp"
#include "predictor/model_layout.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

/// The parameters of a LambdaPattern, on the diagonal of a template that only serves to list them.
class ListedEntries final : public CovarianceStructure {
 public:
  explicit ListedEntries(const Vector& lower) : CovarianceStructure(lower.size()) {
    using Kind = CovarianceParameter::Kind;
    for (Index j = 0; j < lower.size(); ++j) {
      require(lower[j] == 0 || lower[j] == -kInfinity, "a lower bound of theta must be 0 or -inf, not ",
              lower[j]);
      parameters_.push_back({lower[j] == 0 ? Kind::positiveScale : Kind::loading, j, j});
    }
  }

  std::string name() const override { return "pattern"; }
  std::vector<CovarianceParameter> parameters() const override { return parameters_; }

  Matrix factor(const VectorView& free) const override {
    return Vector::NullaryExpr(dimension(), [&](Index j) { return parameters_[j].toTheta(free[j]); })
        .asDiagonal();
  }

  Matrix derivative(const VectorView& free, Index j) const override {
    return (parameters_[j].slope(free[j]) * Vector::Unit(dimension(), j)).asDiagonal();
  }

 private:
  std::vector<CovarianceParameter> parameters_;
};

SparseMatrix checkedZ(const MatrixView& X, const SparseMatrix& Z) {
  require(X.rows() > 0, "a model needs at least one row");
  requireLength(Z.rows(), X.rows(), "a column of Z");
  SparseMatrix compressed = Z;
  compressed.makeCompressed();
  require(compressed.coeffs().square().allFinite(),
          "Z holds a value that is not finite, or too large to square");
  return compressed;
}

std::shared_ptr<const ModelLayout> assemble(const MatrixView& X, const std::vector<Index>& widths,
                                            const SparseMatrix& Z, const Triplets& entries,
                                            CovarianceMap covariance, std::optional<LambdaPattern> pattern) {
  const Index n = Z.rows(), q = Z.cols();
  SparseMatrix lambdaEntries(q, q);
  lambdaEntries.setFromTriplets(entries.begin(), entries.end());
  require(lambdaEntries.nonZeros() == static_cast<Index>(entries.size()), "Lambda names an entry twice");
  std::vector<int> places(n);
  std::iota(places.begin(), places.end(), 0);
  const auto order = std::make_shared<const RowPermutation>(std::move(places));
  std::vector<BlockLayout> blocks(1);
  const Predictors predictors{static_cast<Index>(widths.size())};
  blocks[0] = {0, n, predictors, std::vector<int>(q), makeGeneralSystem(Z, lambdaEntries, predictors.count)};
  std::iota(blocks[0].effects.begin(), blocks[0].effects.end(), 0);
  FixedDesign fixed(X, widths, *order, {0, n});
  return std::make_shared<const ModelLayout>(ModelLayout{n, q, order, std::move(blocks), std::move(fixed),
                                                         std::move(covariance), Nesting::none, 0,
                                                         std::move(pattern)});
}

}  // namespace

std::shared_ptr<const ModelLayout> layOutFixedOnly(const MatrixView& X, const std::vector<Index>& widths) {
  return assemble(X, widths, checkedZ(X, SparseMatrix(X.rows(), 0)), {}, CovarianceMap({}, 0), std::nullopt);
}

std::shared_ptr<const ModelLayout> layOut(const MatrixView& X, const SparseMatrix& given,
                                          const std::vector<SparseTerm>& terms) {
  SparseMatrix Z = checkedZ(X, given);
  std::vector<TermMap> maps;
  Index effects = 0, entryCount = 0;
  for (const SparseTerm& term : terms) {
    require(term.covariance && term.levels > 0 && term.levels <= Z.cols(),
            "each term of a sparse Z needs a covariance structure, and between 1 and ", Z.cols(), " levels");
    TermMap& map = maps.emplace_back(term.covariance, term.levels);
    map.firstEntry = entryCount;
    map.entryStride = map.width();
    entryCount += map.width() * map.width();
    effects += map.levels * map.width();
  }
  require(effects == Z.cols(), "Z has ", Z.cols(), " columns, but the terms have ", effects, " effects");

  Vector scales(Z.cols());
  effects = 0;
  for (TermMap& map : maps) {
    const Index k = map.width();
    Array squares = Array::Zero(k);
    for (Index j = 0; j < map.levels * k; ++j) squares[j % k] += Z.col(effects + j).squaredNorm();
    map.basis.diagonal() = (squares > 0).select((squares / static_cast<double>(Z.rows())).sqrt(), 1);
    scales.segment(effects, map.levels * k) = map.basis.diagonal().replicate(map.levels, 1);
    effects += map.levels * k;
  }
  Z = Z * scales.cwiseInverse().asDiagonal();

  CovarianceMap covariance(std::move(maps), entryCount);
  Triplets entries;
  for (const TermMap& term : covariance.terms()) {
    forTemplateEntries(term, [&](Index row, Index column, Index i, Index j) {
      entries.emplace_back(row, column, static_cast<double>(term.firstEntry + i + term.entryStride * j));
    });
  }
  return assemble(X, {X.cols()}, Z, entries, std::move(covariance), std::nullopt);
}

std::shared_ptr<const ModelLayout> layOut(const MatrixView& X, const SparseMatrix& given,
                                          const LambdaPattern& pattern) {
  const SparseMatrix Z = checkedZ(X, given);
  const Index m = pattern.lower.size();
  requireLength(pattern.columns.size(), pattern.rows.size(), "the list of Lambda's columns");
  requireLength(pattern.parameters.size(), pattern.rows.size(), "the list of Lambda's parameters");
  Triplets entries;
  for (Index i = 0; i < pattern.rows.size(); ++i) {
    const int row = pattern.rows[i], column = pattern.columns[i], parameter = pattern.parameters[i];
    require(std::min(row, column) >= 0 && std::max(row, column) < Z.cols(), "Lambda has an entry at (", row,
            ", ", column, "), but there are ", Z.cols(), " random effects");
    require(parameter >= 0 && parameter < m, "Lambda names parameter ", parameter, ", but theta has ", m);
    entries.emplace_back(row, column, static_cast<double>(parameter * (m + 1)));
  }
  TermMap listed(std::make_shared<ListedEntries>(pattern.lower), 0);
  listed.entryStride = m;
  return assemble(X, {X.cols()}, Z, entries, CovarianceMap({listed}, m * m), pattern);
}

}  // namespace merkit::detail
