#include "predictor/general_blocks.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

#include "predictor/general_system.hpp"
#include "runtime/parallel.hpp"

namespace merkit::detail {
namespace {

constexpr int kInNoBlock = -1;

/// How one term's levels are shared among the blocks.
struct LevelShares {
  /// A related level always has a block, since its prior variance is not that of u.
  LevelShares(const TermMap& term, std::vector<int> blockOf, Index blocks)
      : levels(blocks), place(term.levels) {
    if (blocks == 1) std::fill(blockOf.begin(), blockOf.end(), 0);
    if (term.relation && blocks > 1) {
      const std::vector<int> component = term.relation->root().components();
      std::vector<int> ofComponent(term.levels, 0);
      for (Index level = 0; level < term.levels; ++level)
        ofComponent[component[level]] = std::max(ofComponent[component[level]], blockOf[level]);
      for (Index level = 0; level < term.levels; ++level) blockOf[level] = ofComponent[component[level]];
    }
    for (int level = 0; level < term.levels; ++level) {
      if (blockOf[level] == kInNoBlock) continue;
      place[level] = static_cast<int>(levels[blockOf[level]].size());
      levels[blockOf[level]].push_back(level);
    }
    if (!term.relation) return;
    if (blocks == 1) {
      roots.emplace_back(term.relation, &term.relation->root());
      return;
    }
    for (Root& root : term.relation->root().split(blockOf, place, blocks))
      roots.push_back(std::make_shared<const Root>(std::move(root)));
  }

  std::vector<std::vector<int>> levels;  ///< of each block
  std::vector<int> place;                ///< of each level within its block
  std::vector<std::shared_ptr<const Root>> roots;
};

class GeneralBuilder {
 public:
  GeneralBuilder(const RowMajorSparse& Z, const std::vector<Index>& starts, const CovarianceMap& covariance,
                 const std::vector<size_t>& factors)
      : Z_(Z), covariance_(covariance), factors_(factors), localOf_(Z.cols()) {
    const auto blocks = static_cast<Index>(starts.size()) - 1;
    std::vector<int> blockOfEffect(Z.cols(), kInNoBlock);
    for (int block = 0; block < blocks; ++block) {
      for (int entry = Z.outerIndexPtr()[starts[block]]; entry < Z.outerIndexPtr()[starts[block + 1]];
           ++entry)
        blockOfEffect[Z.innerIndexPtr()[entry]] = block;
    }
    for (const TermMap& term : covariance.terms()) {
      std::vector<int> blockOf(term.levels);
      for (Index level = 0; level < term.levels; ++level) {
        const auto first = blockOfEffect.begin() + term.firstEffect + level * term.width();
        blockOf[level] = *std::max_element(first, first + term.width());
      }
      shares_.emplace_back(term, std::move(blockOf), blocks);
    }
  }

  /// Blocks share no effect, so several may be built at once.
  void build(Index index, BlockLayout& block) {
    auto design = std::make_shared<GeneralDesign>();
    design->predictors = block.predictors;
    Triplets entries;
    for (size_t t = 0; t < shares_.size(); ++t) addTerm(t, index, block.effects, *design, entries);
    const auto size = static_cast<Index>(block.effects.size());
    design->T.resize(size, size);
    design->T.setFromTriplets(entries.begin(), entries.end());
    entries.clear();
    for (int i = 0; i < block.rows; ++i) {
      for (RowMajorSparse::InnerIterator z(Z_, block.firstRow + i); z; ++z)
        entries.emplace_back(i, localOf_[z.col()], z.value());
    }
    design->Z.resize(block.rows, size);
    design->Z.setFromTriplets(entries.begin(), entries.end());
    if (!factors_.empty()) design->levelOf = numberLevels(index);
    block.system = std::make_unique<GeneralSystem>(std::make_shared<const GeneralLayout>(std::move(design)));
  }

 private:
  /// A relation works on one column of a term at a time, so its effects go by column and then by level. Other
  /// terms keep the public order.
  void addTerm(size_t t, Index index, std::vector<int>& effects, GeneralDesign& design, Triplets& entries) {
    const TermMap& term = covariance_.terms()[t];
    const std::vector<int>& levels = shares_[t].levels[index];
    const auto first = static_cast<Index>(effects.size()), count = static_cast<Index>(levels.size());
    effects.resize(first + count * term.width());
    design.predictorOf.resize(effects.size(), static_cast<char>(term.predictor));
    const auto local = [&](Index place, Index j) {
      return first + (term.relation ? place + count * j : place * term.width() + j);
    };
    for (Index place = 0; place < count; ++place) {
      for (Index i = 0; i < term.width(); ++i) {
        const Index effect = term.firstEffect + levels[place] * term.width() + i;
        effects[local(place, i)] = static_cast<int>(effect);
        localOf_[effect] = static_cast<int>(local(place, i));
        for (Index j = 0; j < std::min(i + 1, term.rank()); ++j)
          entries.emplace_back(local(place, i), local(place, j), term.firstEntry + i + term.entryStride * j);
      }
    }
    for (Index j = 0; term.relation && j < term.rank(); ++j) {
      design.related.push_back({term.relation, shares_[t].roots[index], term.relation->variances()(levels),
                                local(0, j), term.firstRelatedEntry});
    }
  }

  /// Numbers each level by an effect of the first term that has it.
  std::vector<int> numberLevels(Index index) const {
    std::vector<int> levelOf;
    const std::vector<TermMap>& terms = covariance_.terms();
    for (size_t t = 0; t < terms.size(); ++t) {
      const std::vector<int>& levels = shares_[t].levels[index];
      levelOf.resize(levelOf.size() + levels.size() * terms[t].width());
      for (const int level : levels) {
        size_t owner = 0;
        while (factors_[owner] != factors_[t] || !has(owner, index, level)) ++owner;
        for (Index j = 0; j < terms[t].width(); ++j)
          levelOf[localOf(terms[t], level, j)] = localOf(terms[owner], level, 0);
      }
    }
    return levelOf;
  }

  bool has(size_t t, Index index, int level) const {
    const std::vector<int>& levels = shares_[t].levels[index];
    const auto place = static_cast<size_t>(shares_[t].place[level]);
    return place < levels.size() && levels[place] == level;
  }

  int localOf(const TermMap& term, int level, Index j) const {
    return localOf_[term.firstEffect + level * term.width() + j];
  }

  const RowMajorSparse& Z_;
  const CovarianceMap& covariance_;
  const std::vector<size_t>& factors_;
  std::vector<LevelShares> shares_;
  std::vector<int> localOf_;
};

}  // namespace

std::vector<BlockLayout> generalBlocks(const RowMajorSparse& Z, const std::vector<Index>& starts,
                                       const CovarianceMap& covariance, const std::vector<size_t>& factors,
                                       Predictors predictors) {
  GeneralBuilder builder(Z, starts, covariance, factors);
  std::vector<BlockLayout> blocks(starts.size() - 1);
  parallelFor(static_cast<Index>(blocks.size()), [&](Index i, int) {
    blocks[i] = {starts[i], starts[i + 1] - starts[i], predictors, {}, nullptr};
    builder.build(i, blocks[i]);
  });
  return blocks;
}

}  // namespace merkit::detail
