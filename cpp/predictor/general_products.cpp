#include <algorithm>

#include "predictor/general_system.hpp"

namespace merkit::detail {
namespace {

/// Calls visit(row, column, value) for each entry.
template <typename Visit>
void forEntries(const RowMajorSparse& matrix, const Visit& visit) {
  const int *starts = matrix.outerIndexPtr(), *columns = matrix.innerIndexPtr();
  const double* values = matrix.valuePtr();
  for (Index row = 0; row < matrix.rows(); ++row) {
    for (int entry = starts[row]; entry < starts[row + 1]; ++entry) visit(row, columns[entry], values[entry]);
  }
}

}  // namespace

void GeneralSystem::times(const double* b, ConstColumns base, Columns out) const {
  ColumnSum(base, out).finish(design_.rows(), design_.predictors.count);
  const char* predictorOf = design_.predictorOf.data();
  forEntries(design_.Z, [=](Index i, int j, double z) { out[predictorOf[j]][i] += z * b[j]; });
}

void GeneralSystem::transposeTimes(ConstColumns r, double* out) const {
  std::fill_n(out, size(), 0.0);
  const char* predictorOf = design_.predictorOf.data();
  forEntries(design_.Z, [=](Index i, int j, double z) { out[j] += z * r[predictorOf[j]][i]; });
}

void GeneralSystem::addTemplateTimes(const double* lambda, const double* v, double* out) const {
  forEntries(design_.T,
             [=](Index i, int j, double entry) { out[i] += lambda[static_cast<int>(entry)] * v[j]; });
}

void GeneralSystem::addTemplateTransposeTimes(const double* lambda, const double* s, double* out) const {
  forEntries(design_.T,
             [=](Index i, int j, double entry) { out[j] += lambda[static_cast<int>(entry)] * s[i]; });
}

void GeneralSystem::lambdaTimes(const double* lambda, const double* u, double* out) const {
  effects_ = Eigen::Map<const Vector>(u, size());
  for (const RelatedRun& run : design_.related)
    run.root->times(run.values(lambda), effects_.data() + run.firstEffect);
  std::fill_n(out, size(), 0.0);
  addTemplateTimes(lambda, effects_.data(), out);
}

void GeneralSystem::lambdaTransposeTimes(const double* lambda, const double* s, double* out) const {
  std::fill_n(out, size(), 0.0);
  addTemplateTransposeTimes(lambda, s, out);
  for (const RelatedRun& run : design_.related)
    run.root->transposeTimes(run.values(lambda), out + run.firstEffect);
}

void GeneralSystem::addOuter(const double* lambda, double scale, const double* left, const double* right,
                             double* lambdaBar) const {
  Vector pulled = Vector::Zero(size());
  addTemplateTransposeTimes(lambda, left, pulled.data());
  effects_ = scale * Eigen::Map<const Vector>(right, size());
  for (const RelatedRun& run : design_.related) {
    auto own = effects_.segment(run.firstEffect, run.root->size);
    if (!run.isFixed()) {
      run.root->addOuter(run.values(lambda), pulled.segment(run.firstEffect, own.size()), own,
                         lambdaBar + run.firstEntry);
    }
    run.root->times(run.values(lambda), own.data());
  }
  forEntries(design_.T, [&](Index i, int j, double entry) {
    lambdaBar[static_cast<int>(entry)] += left[i] * effects_[j];
  });
}

void GeneralSystem::changeTimes(const double* lambda, const double* change, const double* u,
                                double* out) const {
  Vector moved = Vector::Zero(size());
  effects_ = Eigen::Map<const Vector>(u, size());
  for (const RelatedRun& run : design_.related) {
    double* own = effects_.data() + run.firstEffect;
    if (run.isFixed()) {
      run.root->times(run.values(lambda), own);
    } else {
      run.root->times(run.values(lambda), change + run.firstEntry, own, moved.data() + run.firstEffect);
    }
  }
  std::fill_n(out, size(), 0.0);
  addTemplateTimes(change, effects_.data(), out);
  addTemplateTimes(lambda, moved.data(), out);
}

void GeneralSystem::changeTransposeTimes(const double* lambda, const double* change, const double* s,
                                         double* out) const {
  effects_.setZero(size());
  addTemplateTransposeTimes(lambda, s, effects_.data());
  std::fill_n(out, size(), 0.0);
  addTemplateTransposeTimes(change, s, out);
  for (const RelatedRun& run : design_.related) {
    double* own = out + run.firstEffect;
    if (run.isFixed()) {
      run.root->transposeTimes(run.values(lambda), own);
    } else {
      run.root->transposeTimes(run.values(lambda), change + run.firstEntry, effects_.data() + run.firstEffect,
                               own);
    }
  }
}

void GeneralSystem::setWeights(ConstColumns given) {
  weights_.resize(design_.rows(), pairCount(design_.predictors.count));
  design_.predictors.forRandomPairs([&](Index a, Index b) {
    weights_.col(pairIndex(a, b)) = Eigen::Map<const Vector>(given[pairIndex(a, b)], design_.rows());
  });
}

void GeneralSystem::crossTimes(const double* v, double* out) const {
  const Index n = design_.rows(), count = design_.predictors.count;
  Matrix eta(n, count), weighted = Matrix::Zero(n, count);
  times(v, nullptr, {eta.data(), n});
  design_.predictors.forRandomPairs([&](Index a, Index b) {
    weighted.col(a) += weights_.col(pairIndex(a, b)).cwiseProduct(eta.col(b));
    if (a != b) weighted.col(b) += weights_.col(pairIndex(a, b)).cwiseProduct(eta.col(a));
  });
  transposeTimes({weighted.data(), n}, out);
}

void GeneralSystem::crossDiagonal(double* out) const {
  std::fill_n(out, size(), 0.0);
  forEntries(design_.Z, [&](Index i, int j, double z) {
    out[j] += z * z * weights_(i, pairIndex(design_.predictorOf[j], design_.predictorOf[j]));
  });
}

}  // namespace merkit::detail
