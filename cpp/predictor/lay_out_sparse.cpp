// The layout of a model with a general sparse Z: one block, in the caller's order.
#include <cmath>
#include <numeric>

#include "predictor/general_blocks.hpp"
#include "predictor/general_system.hpp"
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

std::shared_ptr<ModelLayout> assemble(const MatrixView& X, const std::vector<Index>& widths,
                                      std::vector<BlockLayout> blocks, CovarianceMap covariance) {
  const Index n = X.rows(), q = static_cast<Index>(blocks.front().effects.size());
  std::vector<int> places(n);
  std::iota(places.begin(), places.end(), 0);
  const auto order = std::make_shared<const RowPermutation>(std::move(places));
  FixedDesign fixed(X, widths, *order, {0, n});
  return std::make_shared<ModelLayout>(ModelLayout{n, q, order, std::move(blocks), std::move(fixed),
                                                   std::move(covariance), Nesting::none, 0, std::nullopt});
}

/// Scales each of the term's columns to a mean square of 1, and sets its basis.
void standardize(SparseMatrix& Z, Index first, TermMap& term) {
  const Index k = term.width();
  Array squares = Array::Zero(k);
  for (Index j = 0; j < term.levels * k; ++j) squares[j % k] += Z.col(first + j).squaredNorm();
  term.basis.diagonal() = (squares > 0).select((squares / static_cast<double>(Z.rows())).sqrt(), 1);
  for (Index j = 0; j < term.levels * k; ++j) Z.col(first + j) /= term.basis(j % k, j % k);
}

bool hasOwnEffects(const SparseMatrix& columns) {
  OwnEffects own(columns.rows(), columns.cols());
  for (Index j = 0; j < columns.cols(); ++j) {
    for (SparseMatrix::InnerIterator z(columns, j); z; ++z) own.add(z.row(), j, z.value());
  }
  return own.hold();
}

}  // namespace

std::shared_ptr<const ModelLayout> layOutFixedOnly(const MatrixView& X, const std::vector<Index>& widths) {
  const CovarianceMap none({}, 0);
  const RowMajorSparse Z = checkedZ(X, SparseMatrix(X.rows(), 0));
  return assemble(X, widths, generalBlocks(Z, {0, X.rows()}, none, {}, {static_cast<Index>(widths.size())}),
                  none);
}

std::shared_ptr<const ModelLayout> layOut(const MatrixView& X, const SparseMatrix& given,
                                          const std::vector<SparseTerm>& terms) {
  SparseMatrix Z = checkedZ(X, given);
  std::vector<TermMap> maps;
  Index effects = 0, entryCount = 0;
  for (const SparseTerm& term : terms) {
    require(term.covariance && term.levels > 0 && term.levels <= Z.cols(),
            "each term of a sparse Z needs a covariance structure, and between 1 and ", Z.cols(), " levels");
    TermMap& map = maps.emplace_back(term.covariance, term.levels, term.relation, term.isResidual);
    map.firstEntry = entryCount;
    map.entryStride = map.width();
    entryCount += map.width() * map.width();
    effects += map.levels * map.width();
  }
  require(effects == Z.cols(), "Z has ", Z.cols(), " columns, but the terms have ", effects, " effects");

  bool hasOwnResiduals = false;
  effects = 0;
  for (TermMap& map : maps) {
    if (map.isResidual) hasOwnResiduals = hasOwnEffects(Z.middleCols(effects, map.levels * map.width()));
    standardize(Z, effects, map);
    effects += map.levels * map.width();
  }
  // With a relation the pattern of H is full, so variances are given within each term's levels.
  const bool isRelated =
      std::any_of(maps.begin(), maps.end(), [](const TermMap& map) { return map.relation != nullptr; });
  std::vector<size_t> factors(isRelated ? maps.size() : 0);
  std::iota(factors.begin(), factors.end(), 0);
  const CovarianceMap covariance(std::move(maps), entryCount);
  auto layout = assemble(X, {X.cols()}, generalBlocks(Z, {0, X.rows()}, covariance, factors, {}), covariance);
  layout->hasOwnResiduals = hasOwnResiduals;
  return layout;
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
  auto design = std::make_shared<GeneralDesign>(
      GeneralDesign{Z, RowMajorSparse(Z.cols(), Z.cols()), {}, {}, std::vector<char>(Z.cols(), 0), {}});
  design->T.setFromTriplets(entries.begin(), entries.end());
  require(design->T.nonZeros() == static_cast<Index>(entries.size()), "Lambda names an entry twice");
  std::vector<BlockLayout> blocks(1);
  blocks[0] = {0,
               Z.rows(),
               {},
               std::vector<int>(Z.cols()),
               std::make_unique<GeneralSystem>(std::make_shared<const GeneralLayout>(std::move(design)))};
  std::iota(blocks[0].effects.begin(), blocks[0].effects.end(), 0);
  auto layout = assemble(X, {X.cols()}, std::move(blocks), CovarianceMap({listed}, m * m));
  layout->pattern = pattern;
  return layout;
}

}  // namespace merkit::detail
