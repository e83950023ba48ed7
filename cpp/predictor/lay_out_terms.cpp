// The layout of a model whose terms are given by level codes.
#include <algorithm>
#include <cmath>

#include "linalg/vector_ops.hpp"
#include "predictor/general_blocks.hpp"
#include "predictor/partition.hpp"
#include "predictor/structured_system.hpp"
#include "runtime/checks.hpp"
#include "runtime/parallel.hpp"

namespace merkit::detail {
namespace {

constexpr Index kMaxEffects = 500000000;

/// The terms that share one grouping factor.
struct MergedTerms {
  Grouping grouping;
  std::vector<size_t> terms;
  Index width = 0, firstEntry = 0;
};

TermMap checkedTerm(const RandomTerm& term, Index n) {
  requireLength(term.groups.size(), n, "a term's vector of group codes");
  const Index usual = term.relation ? term.relation->levels() : Index{term.groups.maxCoeff()} + 1,
              levels = term.levels != 0 ? term.levels : usual;
  require(term.groups.minCoeff() >= 0 && term.groups.maxCoeff() < levels, "group codes must lie in [0, ",
          levels, "), but run from ", term.groups.minCoeff(), " to ", term.groups.maxCoeff());
  const bool intercept = term.values.size() == 0;
  const Index width = intercept ? 1 : term.values.cols();
  if (!intercept) requireLength(term.values.rows(), n, "a column of a term's values");
  require(term.values.allFinite(), "a random term holds a value that is not finite");
  require(levels <= kMaxEffects / width, "a term with ", levels, " levels is too large");
  const auto structure = term.covariance ? term.covariance : makeCovariance("us", width);
  require(structure->dimension() == width, "a term has ", width,
          " columns, but its covariance structure has ", structure->dimension());
  TermMap map(structure, levels, term.relation, term.isResidual);
  requireMemory(16.0 * static_cast<double>(levels * width * map.rank()), "the random effects");
  return map;
}

bool hasOwnEffects(const RandomTerm& term, const TermMap& map) {
  OwnEffects own(term.groups.size(), map.levels * map.width());
  for (Index j = 0; j < map.width(); ++j) {
    for (Index i = 0; i < term.groups.size(); ++i)
      own.add(i, term.groups[i] * map.width() + j, map.isIntercept ? 1 : term.values(i, j));
  }
  return own.hold();
}

/// Makes the columns orthonormal up to the number of rows, from the last back, and returns the lower
/// triangular R that restores them. A column that the later ones explain is only rescaled.
Matrix whiten(Matrix& values) {
  const Index n = values.rows(), k = values.cols();
  const auto meanProduct = [&](Index i, Index j) {
    return dot(n, values.col(i).data(), values.col(j).data()) / static_cast<double>(n);
  };
  Matrix r = Matrix::Zero(k, k);
  std::vector<Index> independent;
  for (Index j = k - 1; j >= 0; --j) {
    checkInterrupt();
    const double size = std::sqrt(meanProduct(j, j));
    require(std::isfinite(size), "a random term holds a value too large to square");
    const Vector original = values.col(j);
    for (const Index i : independent) {
      r(i, j) = meanProduct(i, j);
      if (r(i, j) != 0) addScaled(n, -r(i, j), values.col(i).data(), values.col(j).data());
    }
    r(j, j) = std::sqrt(meanProduct(j, j));
    if (r(j, j) > 1e-9 * size) {
      independent.push_back(j);
    } else {
      values.col(j) = original;
      r.col(j) = (size > 0 ? size : 1) * Vector::Unit(k, j);
    }
    values.col(j) /= r(j, j);
  }
  return r;
}

/// Only scales the columns, for a term so wide that its zeros must stay, and returns their sizes as whiten
/// does.
Matrix rescale(Matrix& values) {
  const Array sizes = (values.colwise().squaredNorm() / static_cast<double>(values.rows())).array().sqrt();
  require(sizes.allFinite(), "a random term holds a value too large to square");
  const Vector divisors = (sizes > 0).select(sizes, 1);
  values.array().rowwise() /= divisors.array().transpose();
  return divisors.asDiagonal();
}

/// Largest first.
std::vector<MergedTerms> mergeTerms(const std::vector<RandomTerm>& terms, const std::vector<TermMap>& maps) {
  std::vector<MergedTerms> merged;
  for (size_t t = 0; t < terms.size(); ++t) {
    auto same = std::find_if(merged.begin(), merged.end(), [&](const MergedTerms& other) {
      return other.grouping.levels == maps[t].levels && terms[other.terms.front()].groups == terms[t].groups;
    });
    if (same == merged.end())
      same = merged.insert(same, MergedTerms{{terms[t].groups.data(), maps[t].levels}, {}, 0, 0});
    same->terms.push_back(t);
    same->width += maps[t].width();
  }
  std::stable_sort(merged.begin(), merged.end(), [](const MergedTerms& a, const MergedTerms& b) {
    return a.grouping.levels * a.width > b.grouping.levels * b.width;
  });
  return merged;
}

/// Gives each factor a block-diagonal template within `lambda`, and returns the length of that.
Index placeTemplates(std::vector<MergedTerms>& merged, std::vector<TermMap>& maps) {
  Index entries = 0;
  for (MergedTerms& factor : merged) {
    factor.firstEntry = entries;
    Index column = 0;
    for (const size_t t : factor.terms) {
      maps[t].firstEntry = entries + column * (factor.width + 1);
      maps[t].entryStride = factor.width;
      column += maps[t].width();
    }
    entries += factor.width * factor.width;
  }
  return entries;
}

class BlockBuilder {
 public:
  BlockBuilder(const std::vector<MergedTerms>& merged, std::vector<Matrix> values,
               const CovarianceMap& covariance, const Partition& partition, Predictors predictors,
               Solver solver)
      : merged_(merged),
        values_(std::move(values)),
        covariance_(covariance),
        partition_(partition),
        predictors_(predictors),
        solver_(solver) {
    IndexVector codeScratch;
    for (const MergedTerms& factor : merged) {
      localLevels_.emplace_back(factor.grouping.levels, -1);
      codes_.push_back(partition.order->sort(factor.grouping.codes, codeScratch));
    }
    Vector scratch;
    for (Matrix& columns : values_) {
      if (columns.size() == 0) continue;
      for (auto column : columns.colwise()) column = partition.order->sort(column.data(), scratch);
    }
  }

  /// Blocks share no level, so several may be built at once.
  std::shared_ptr<const StructuredLayout> build(Index index, BlockLayout& block) {
    block.firstRow = partition_.starts[index];
    block.rows = partition_.starts[index + 1] - block.firstRow;
    block.predictors = predictors_;
    std::vector<Factor> factors;
    for (size_t f = 0; f < merged_.size(); ++f) factors.push_back(buildFactor(f, block));
    auto layout = std::make_shared<StructuredLayout>(std::move(factors), predictors_, solver_);
    if (IterativePlan* plan = layout->iterative.get()) {
      ThreadScratch scratch;
      plan->seed = static_cast<unsigned>(index);
      plan->weakDirections = StructuredSystem(layout, &scratch).findWeakDirections();
    }
    block.system = std::make_unique<StructuredSystem>(layout, nullptr);
    return layout;
  }

 private:
  Factor buildFactor(size_t f, BlockLayout& block) {
    const MergedTerms& source = merged_[f];
    std::vector<int> codes(block.rows), levels;
    for (Index i = 0; i < block.rows; ++i) {
      const int level = codes_[f][block.firstRow + i];
      int& local = localLevels_[f][level];
      if (local < 0) {
        local = static_cast<int>(levels.size());
        levels.push_back(level);
      }
      codes[i] = local;
    }
    Factor factor{static_cast<Index>(levels.size()), source.width, 0, source.firstEntry,
                  IndexMap(std::move(codes)),        {},           {}};
    if (source.width > 1 || values_[source.terms.front()].size() > 0)
      factor.values.setOnes(block.rows, source.width);
    Index column = 0;
    for (const size_t t : source.terms) {
      const TermMap& term = covariance_.terms()[t];
      for (Index j = 0; j < term.width(); ++j, ++column) {
        factor.predictors.push_back(term.predictor);
        for (const int level : levels) {
          block.effects.push_back(static_cast<int>(term.firstEffect + level * term.width() + j));
        }
        if (values_[t].size() > 0)
          factor.values.col(column) = values_[t].col(j).segment(block.firstRow, block.rows);
      }
    }
    return factor;
  }

  const std::vector<MergedTerms>& merged_;
  std::vector<Matrix> values_;  // sorted, like the codes
  std::vector<IndexVector> codes_;
  const CovarianceMap& covariance_;
  const Partition& partition_;
  Predictors predictors_;
  Solver solver_;
  std::vector<std::vector<int>> localLevels_;
};

/// The blocks of a model, with the order of its rows.
struct Division {
  Partition partition;
  std::vector<BlockLayout> blocks;
  Nesting nesting;
};

Division divideStructured(const std::vector<MergedTerms>& merged, std::vector<Matrix> values,
                          const CovarianceMap& covariance, Predictors predictors, Index n, Solver solver) {
  std::vector<Grouping> groupings;
  groupings.reserve(merged.size());
  for (const MergedTerms& factor : merged) groupings.push_back(factor.grouping);
  const Partition partition(groupings, n);
  std::vector<BlockLayout> blocks(partition.blocks());
  std::vector<char> nested(blocks.size());
  BlockBuilder builder(merged, std::move(values), covariance, partition, predictors, solver);
  parallelFor(partition.blocks(), [&](Index i, int) {
    const auto layout = builder.build(i, blocks[i]);
    nested[i] = static_cast<char>(merged.size() == 2 && merged[0].width == 1 && merged[1].width == 1 &&
                                  layout->pairs[1].count == layout->lead().levels);
  });
  Nesting nesting = merged.size() == 1 ? Nesting::oneFactor : Nesting::none;
  if (std::count(nested.begin(), nested.end(), 0) == 0) nesting = Nesting::twoNestedScalars;
  return {partition, std::move(blocks), nesting};
}

RowMajorSparse sortedZ(const std::vector<RandomTerm>& terms, const std::vector<Matrix>& values,
                       const CovarianceMap& covariance, const std::vector<int>& order) {
  const TermMap& last = covariance.terms().back();
  RowMajorSparse Z(static_cast<Index>(order.size()), last.firstEffect + last.levels * last.width());
  for (Index row = 0; row < Z.rows(); ++row) {
    Z.startVec(row);
    for (size_t t = 0; t < terms.size(); ++t) {
      const TermMap& term = covariance.terms()[t];
      for (Index j = 0; j < term.width(); ++j) {
        const double z = term.isIntercept ? 1 : values[t](order[row], j);
        if (z != 0) Z.insertBack(row, term.firstEffect + terms[t].groups[order[row]] * term.width() + j) = z;
      }
    }
  }
  Z.finalize();
  return Z;
}

/// Levels that a relation connects count as one when the rows are divided.
Division divideGeneral(const std::vector<RandomTerm>& terms, const std::vector<MergedTerms>& merged,
                       const std::vector<Matrix>& values, const CovarianceMap& covariance,
                       Predictors predictors) {
  std::vector<Grouping> groupings;
  std::vector<IndexVector> connected(terms.size());
  std::vector<size_t> factors(terms.size());
  for (const MergedTerms& factor : merged) {
    for (const size_t t : factor.terms) {
      factors[t] = factor.terms.front();
      Grouping& grouping = groupings.emplace_back(factor.grouping);
      if (!terms[t].relation) continue;
      const std::vector<int> component = covariance.terms()[t].relation->root().components();
      connected[t] = terms[t].groups.unaryExpr([&](int level) { return component[level]; });
      grouping.codes = connected[t].data();
    }
  }
  const Partition partition(groupings, terms.front().groups.size());
  const RowMajorSparse Z = sortedZ(terms, values, covariance, partition.order->order());
  return {partition, generalBlocks(Z, partition.starts, covariance, factors, predictors), Nesting::none};
}

}  // namespace

std::shared_ptr<const ModelLayout> layOut(const MatrixView& X, const std::vector<Index>& widths,
                                          const std::vector<RandomTerm>& terms, Solver solver) {
  const Index n = X.rows();
  require(n > 0 && n < std::numeric_limits<int>::max(), "a model cannot have ", n, " rows");
  if (terms.empty()) return layOutFixedOnly(X, widths);
  Predictors predictors{std::min(static_cast<Index>(widths.size()), kMaxPredictors), 0};
  std::vector<TermMap> maps;
  std::vector<Matrix> values;
  Index q = 0;
  bool isGeneral = false, hasOwnResiduals = false;
  for (const RandomTerm& term : terms) {
    TermMap& map = maps.emplace_back(checkedTerm(term, n));
    require(term.predictor >= 0 && term.predictor < predictors.count,
            "a random term belongs to linear predictor ", term.predictor, ", but the model has ",
            predictors.count);
    map.predictor = term.predictor;
    predictors.random |= 1U << term.predictor;
    map.isIntercept = values.emplace_back(term.values).size() == 0;
    if (!map.isIntercept) map.basis = map.isReduced() ? rescale(values.back()) : whiten(values.back());
    if (map.isResidual) hasOwnResiduals = hasOwnEffects(term, map);
    isGeneral |= map.relation || map.isReduced();
    q += map.levels * map.width();
  }
  require(q <= kMaxEffects, "a model with ", q, " random effects is too large");
  require(!isGeneral || solver == Solver::exact,
          "the iterative solver is for crossed factors, and takes no related levels or reduced rank");

  std::vector<MergedTerms> merged = mergeTerms(terms, maps);
  const Index entries = placeTemplates(merged, maps);
  CovarianceMap covariance(std::move(maps), entries);
  auto [partition, blocks, nesting] =
      isGeneral ? divideGeneral(terms, merged, values, covariance, predictors)
                : divideStructured(merged, std::move(values), covariance, predictors, n, solver);
  FixedDesign fixed(X, widths, *partition.order, partition.starts);
  return std::make_shared<const ModelLayout>(
      ModelLayout{n, q, partition.order, std::move(blocks), std::move(fixed), std::move(covariance), nesting,
                  merged.front().width, std::nullopt, hasOwnResiduals, solver});
}

}  // namespace merkit::detail
