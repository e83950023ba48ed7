#include <algorithm>
#include <tuple>
#include <utility>

#include "linalg/vector_ops.hpp"
#include "predictor/structured_system.hpp"

namespace merkit::detail {

void StructuredSystem::times(const double* b, ConstColumns base, Columns out) const {
  ColumnSum total(base, out);
  for (const Factor& factor : layout_->factors) {
    for (Index j = 0; j < factor.width; ++j) {
      const Index k = factor.predictors[j];
      factor.levelOfRow.gather(b + factor.effect(j), factor.column(j), total.soFar(k), out[k]);
    }
  }
  total.finish(layout_->rows, layout_->predictors.count);
}

void StructuredSystem::transposeTimes(ConstColumns r, double* out) const {
  std::fill_n(out, layout_->size, 0.0);
  for (const Factor& factor : layout_->factors) {
    for (Index j = 0; j < factor.width; ++j)
      factor.levelOfRow.scatterAdd(r[factor.predictors[j]], factor.column(j), out + factor.effect(j));
  }
}

void StructuredSystem::lambdaTimes(const double* lambda, const double* u, double* out) const {
  for (const Factor& f : layout_->factors) {
    multiplyColumns(f.levels, u + f.firstEffect, {lambda + f.firstEntry, f.width, Op::transposed},
                    out + f.firstEffect);
  }
}

void StructuredSystem::lambdaTransposeTimes(const double* lambda, const double* s, double* out) const {
  for (const Factor& f : layout_->factors) {
    multiplyColumns(f.levels, s + f.firstEffect, {lambda + f.firstEntry, f.width}, out + f.firstEffect);
  }
}

void StructuredSystem::addOuter(const double*, double scale, const double* left, const double* right,
                                double* lambdaBar) const {
  for (const Factor& f : layout_->factors) {
    for (Index j = 0; j < f.width; ++j) {
      for (Index i = j; i < f.width; ++i) {
        lambdaBar[f.firstEntry + i + f.width * j] +=
            scale * dot(f.levels, left + f.effect(i), right + f.effect(j));
      }
    }
  }
}

void StructuredSystem::setWeights(ConstColumns weights) {
  double* scratch = scratch_->local().values.take(layout_->rows);
  for (size_t index = 0; index < cross_.size(); ++index) {
    const FactorPair& pair = layout_->pairs[index];
    const Factor& first = layout_->factors[pair.first];
    const Factor& second = layout_->factors[pair.second];
    MatrixStack& cross = cross_[index];
    cross.setZero(pair.count, first.width, second.width);
    std::pair<int, const double*> inScratch{-1, nullptr};  // the column and the weights that it holds
    for (const auto& [a, b] : pair.products) {
      const double* weighted = weights[pairIndex(first.predictors[a], second.predictors[b])];
      if (first.column(a) != nullptr) {
        const std::pair wanted{a, weighted};
        if (std::exchange(inScratch, wanted) != wanted)
          multiply(layout_->rows, weighted, first.column(a), scratch);
        weighted = scratch;
      }
      layout_->blockOfRow(pair).scatterAdd(weighted, second.column(b), cross(a, b));
      if (pair.isDiagonal() && a != b) cross.entry(b, a) = cross.entry(a, b);
    }
  }
}

void StructuredSystem::crossTimes(const double* v, double* out) const {
  std::fill_n(out, layout_->size, 0.0);
  for (size_t index = 0; index < cross_.size(); ++index) {
    const FactorPair& pair = layout_->pairs[index];
    const Factor& first = layout_->factors[pair.first];
    const Factor& second = layout_->factors[pair.second];
    const MatrixStack& cross = cross_[index];
    if (pair.isDiagonal()) {
      for (const auto& [a, b] : pair.products) {
        addProduct(pair.count, 1, cross(a, b), v + first.effect(b), out + first.effect(a));
        if (a != b) addProduct(pair.count, 1, cross(a, b), v + first.effect(a), out + first.effect(b));
      }
      continue;
    }
    double* scratch = scratch_->local().values.take(pair.count);
    for (Index a = 0; a < first.width; ++a) {
      for (Index b = 0; b < second.width; ++b)
        pair.secondLevel.gather(v + second.effect(b), cross(a, b), b > 0 ? scratch : nullptr, scratch);
      pair.firstLevel.scatterAdd(scratch, nullptr, out + first.effect(a));
    }
    for (Index b = 0; b < second.width; ++b) {
      for (Index a = 0; a < first.width; ++a)
        pair.firstLevel.gather(v + first.effect(a), cross(a, b), a > 0 ? scratch : nullptr, scratch);
      pair.secondLevel.scatterAdd(scratch, nullptr, out + second.effect(b));
    }
  }
}

void StructuredSystem::crossDiagonal(double* out) const {
  for (size_t index = 0; index < cross_.size(); ++index) {
    if (!layout_->pairs[index].isDiagonal()) continue;
    const Factor& f = layout_->factors[layout_->pairs[index].first];
    for (Index j = 0; j < f.width; ++j) std::copy_n(cross_[index](j, j), f.levels, out + f.effect(j));
  }
}

void StructuredSystem::hessianBlocks(const double* lambda, Index index, MatrixStack& out) const {
  const FactorPair& pair = layout_->pairs[index];
  MatrixStack& half = scratch_->local().halfProduct;
  multiplyRight(cross_[index], templateOf(lambda, pair.second), half);
  multiplyLeft(templateOf(lambda, pair.first).transposed(), half, out);
  if (!pair.isDiagonal()) return;
  for (Index j = 0; j < out.rows(); ++j) out.entry(j, j) += 1;
}

double StructuredSystem::largestVariance() const {
  double largest = 0;
  for (size_t index = 0; index < inverse_.size(); ++index) {
    if (!layout_->pairs[index].isDiagonal()) continue;
    for (Index j = 0; j < inverse_[index].rows(); ++j)
      largest = std::max(largest, inverse_[index].entry(j, j).maxCoeff());
  }
  return largest;
}

void StructuredSystem::leverages(const double* lambda, Columns out) const {
  Scratch& scratch = scratch_->local();
  const Index n = layout_->rows;
  double* partial = scratch.values.take(n);
  ColumnSum total(nullptr, out);
  for (size_t index = 0; index < inverse_.size(); ++index) {
    const FactorPair& pair = layout_->pairs[index];
    const Factor& first = layout_->factors[pair.first];
    const Factor& second = layout_->factors[pair.second];
    MatrixStack& covariance = scratch.product;
    multiplyRight(inverse_[index], templateOf(lambda, pair.second).transposed(), scratch.halfProduct);
    multiplyLeft(templateOf(lambda, pair.first), scratch.halfProduct, covariance);
    // Products in a run share their first column and their weight, and are summed before that is applied.
    const auto continuesRun = [&](size_t i) {
      if (i == 0 || i == pair.products.size()) return false;
      const auto& [before, here] = std::tie(pair.products[i - 1], pair.products[i]);
      return before.first == here.first && second.predictors[before.second] == second.predictors[here.second];
    };
    for (size_t i = 0; i < pair.products.size(); ++i) {
      const auto [a, b] = pair.products[i];
      const Index column = pairIndex(first.predictors[a], second.predictors[b]);
      if (!pair.isDiagonal() || a != b) covariance.entry(a, b) *= 2;  // for its mirror image
      if (first.column(a) == nullptr) {
        layout_->blockOfRow(pair).gather(covariance(a, b), second.column(b), total.soFar(column),
                                         out[column]);
        continue;
      }
      layout_->blockOfRow(pair).gather(covariance(a, b), second.column(b),
                                       continuesRun(i) ? partial : nullptr, partial);
      if (continuesRun(i + 1)) continue;
      total.soFar(column) == nullptr ? multiply(n, partial, first.column(a), out[column])
                                     : addProduct(n, 1, partial, first.column(a), out[column]);
    }
  }
  layout_->predictors.forRandomPairs([&](Index a, Index b) {
    if (total.soFar(pairIndex(a, b)) == nullptr) std::fill_n(out[pairIndex(a, b)], n, 0.0);
  });
}

void StructuredSystem::addTraceGradient(const double* lambda, double* lambdaBar) const {
  MatrixStack& half = scratch_->local().halfProduct;
  for (size_t index = 0; index < inverse_.size(); ++index) {
    const FactorPair& pair = layout_->pairs[index];
    const Factor& first = layout_->factors[pair.first];
    const Factor& second = layout_->factors[pair.second];
    const MatrixStack& inverse = inverse_[index];
    multiplyRight(cross_[index], templateOf(lambda, pair.second), half);
    for (Index j = 0; j < first.width; ++j) {
      for (Index i = j; i < first.width; ++i) {
        for (Index c = 0; c < second.width; ++c) {
          lambdaBar[first.firstEntry + i + first.width * j] += 2 * dot(pair.count, half(i, c), inverse(j, c));
        }
      }
    }
    if (pair.isDiagonal()) continue;
    multiplyLeft(templateOf(lambda, pair.first).transposed(), cross_[index], half);
    for (Index j = 0; j < second.width; ++j) {
      for (Index i = j; i < second.width; ++i) {
        lambdaBar[second.firstEntry + i + second.width * j] +=
            2 * dot(pair.count * first.width, half(0, i), inverse(0, j));
      }
    }
  }
}

void StructuredSystem::appendInverse(const std::vector<int>& effects, Triplets& out) {
  invert();
  for (size_t index = 0; index < inverse_.size(); ++index) {
    if (!layout_->pairs[index].isDiagonal()) continue;
    const Factor& f = layout_->factors[layout_->pairs[index].first];
    for (Index a = 0; a < f.width; ++a) {
      for (Index b = 0; b < f.width; ++b) {
        for (Index level = 0; level < f.levels; ++level) {
          out.emplace_back(effects[f.effect(a) + level], effects[f.effect(b) + level],
                           inverse_[index](a, b)[level]);
        }
      }
    }
  }
}

}  // namespace merkit::detail
