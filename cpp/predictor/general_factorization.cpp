// With the matrices of general_layout.hpp, inv(H) = G inv(K) G' and log det H = log det K - 2 log det G.
#include <algorithm>
#include <cmath>

#include "linalg/vector_ops.hpp"
#include "predictor/general_system.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

/// The rows of G that undo a recursion, term for term.
void invertSteps(const Steps& steps, const double* values, Vector& g) {
  g.resize(static_cast<Index>(steps.entries.size()));
  for (int step = 0; step < steps.count(); ++step) {
    const int first = steps.starts[step];
    g[first] = 1 / values[steps.entries[first]];
    for (int term = first + 1; term < steps.starts[step + 1]; ++term)
      g[term] = -values[steps.entries[term]] * g[first];
  }
}

double mixingValue(const double* lambda, int entry) { return entry == Product::kNoEntry ? 1 : lambda[entry]; }

}  // namespace

void GeneralSystem::readFactors(const double* lambda) {
  factors_.u.setZero(layout_->ofRows.entries());
  for (const Product& part : layout_->products)
    factors_.u[part.target] += part.z * lambda[part.templateEntry] * mixingValue(lambda, part.mixingEntry);
  factors_.mixing = layout_->mixing.coeffs().unaryExpr(
      [=](double entry) { return mixingValue(lambda, static_cast<int>(entry)); });
  const bool isFirst = factors_.recursions.empty();
  factors_.recursions.resize(design_.related.size());
  for (size_t r = 0, block = 0; r < design_.related.size();
       block += design_.related[r++].root->dense.size()) {
    const RelatedRun& run = design_.related[r];
    if (run.isFixed() && !isFirst) continue;
    invertSteps(run.root->recursion, run.values(lambda), factors_.recursions[r]);
    factors_.dense.resize(std::max(factors_.dense.size(), block + run.root->dense.size()));
    for (size_t i = 0; i < run.root->dense.size(); ++i)
      factors_.dense[block + i] = run.root->dense[i].matrix(run.values(lambda)).transpose();
  }
}

bool GeneralSystem::factorize(const double* lambda) {
  readFactors(lambda);
  return factorizeK();
}

bool GeneralSystem::factorizeK() {
  if (!cholesky_) cholesky_ = layout_->cholesky->clone();
  double* k = cholesky_->matrix().setZero().data();
  if (const auto& congruence = layout_->congruence) {
    middle_.setZero(static_cast<Index>(congruence->middle().rows.size()));
    layout_->ofRows.addProduct(factors_.u.data(), weights(), middle_.data());
    congruence->assign(middle_, factors_.dense, k);
  } else {
    layout_->ofRows.addProduct(factors_.u.data(), weights(), k);
  }
  for (size_t r = 0; r < design_.related.size(); ++r)
    layout_->ofRecursions[r].addProduct(factors_.recursions[r].data(), nullptr, k);
  for (const auto& [slot, value] : layout_->constants) k[slot] += value;
  return cholesky_->factorize();
}

double GeneralSystem::logDeterminant() const {
  double total = cholesky_->logDeterminant();
  for (size_t r = 0; r < design_.related.size(); ++r) {
    const Steps& steps = design_.related[r].root->recursion;
    const Vector diagonal = Vector::NullaryExpr(
        steps.count(), [&](Index step) { return factors_.recursions[r][steps.starts[step]]; });
    total -= 2 * sumOfLogs(diagonal.size(), diagonal.data());
  }
  return total;
}

void GeneralSystem::solveInPlace(double* v) {
  const auto forRecursions = [&](const auto& visit) {
    for (size_t r = 0; r < design_.related.size(); ++r) {
      const RelatedRun& run = design_.related[r];
      visit(
          run.root->recursion, [g = factors_.recursions[r].data()](int term) { return g[term]; },
          v + run.firstEffect);
    }
  };
  forRecursions([](const Steps& steps, const auto& g, double* own) {
    for (int step = 0; step < steps.count(); ++step) steps.takeTransposed(step, g, own);
  });
  cholesky_->solveInPlace(v);
  forRecursions([](const Steps& steps, const auto& g, double* own) {
    for (int step = steps.count() - 1; step >= 0; --step) steps.take(step, g, own);
  });
}

void GeneralSystem::invert() {
  cholesky_->invert();
  if (const auto& congruence = layout_->congruence)
    middleInverse_ = congruence->pullBack(cholesky_->inverse().data(), factors_.dense, halves_);
}

const double* GeneralSystem::middleInverse() const {
  return (layout_->congruence ? middleInverse_ : cholesky_->inverse()).data();
}

double GeneralSystem::covariance(Index a, Index b) const {
  const int *starts = layout_->mixing.outerIndexPtr(), *columns = layout_->mixing.innerIndexPtr();
  double total = 0;
  for (int i = starts[a]; i < starts[a + 1]; ++i) {
    for (int j = starts[b]; j < starts[b + 1]; ++j) {
      const Index slot = layout_->middleSlot(columns[i], columns[j]);
      total += slot < 0 ? kNaN : factors_.mixing[i] * factors_.mixing[j] * middleInverse()[slot];
    }
  }
  return total;
}

double GeneralSystem::largestVariance() const {
  Vector prior = Vector::Ones(size());
  for (const RelatedRun& run : design_.related)
    prior.segment(run.firstEffect, run.root->size) = run.variances;
  double largest = 0;
  for (Index i = 0; i < size(); ++i) largest = std::fmax(largest, covariance(i, i) / (prior[i] + 1e-100));
  return largest;
}

void GeneralSystem::leverages(const double*, Columns out) const {
  layout_->ofRows.weightGradient(factors_.u.data(), middleInverse(), design_.predictors, out);
}

void GeneralSystem::addTraceGradient(const double* lambda, double* lambdaBar) const {
  const Vector uBar = layout_->ofRows.valueGradient(factors_.u.data(), weights(), middleInverse());
  for (const Product& part : layout_->products) {
    const double bar = uBar[part.target] * part.z;
    lambdaBar[part.templateEntry] += bar * mixingValue(lambda, part.mixingEntry);
    if (part.mixingEntry != Product::kNoEntry)
      lambdaBar[part.mixingEntry] += bar * lambda[part.templateEntry];
  }
  for (size_t r = 0, block = 0; r < design_.related.size();
       block += design_.related[r++].root->dense.size()) {
    const RelatedRun& run = design_.related[r];
    if (run.isFixed()) continue;
    double* bar = lambdaBar + run.firstEntry;
    const Steps& steps = run.root->recursion;
    const Vector& g = factors_.recursions[r];
    const Vector gBar =
        layout_->ofRecursions[r].valueGradient(g.data(), nullptr, cholesky_->inverse().data());
    for (int step = 0; step < steps.count(); ++step) {
      const int first = steps.starts[step];
      double alongRow = gBar[first] * g[first];
      for (int term = first + 1; term < steps.starts[step + 1]; ++term) {
        alongRow += gBar[term] * g[term];
        bar[steps.entries[term]] -= gBar[term] * g[first];
      }
      bar[steps.entries[first]] += (2 - alongRow) * g[first];
    }
    for (size_t i = 0; layout_->congruence && i < run.root->dense.size(); ++i) {
      layout_->congruence->addBlockGradient(static_cast<Index>(block + i), middle_, halves_[block + i],
                                            bar + run.root->dense[i].firstEntry);
    }
  }
}

/// Ones where conditional variances are given.
SparseMatrix GeneralSystem::variancePattern() const {
  SparseMatrix pattern;
  if (design_.levelOf.empty()) {
    const SparseMatrix t = design_.T;
    pattern = layout_->linked + SparseMatrix(layout_->linked.transpose()) + t * SparseMatrix(t.transpose());
  } else {
    Triplets members;
    for (int i = 0; i < size(); ++i) members.emplace_back(i, design_.levelOf[i], 1);
    SparseMatrix levels(size(), size());
    levels.setFromTriplets(members.begin(), members.end());
    pattern = levels * SparseMatrix(levels.transpose());
  }
  pattern.coeffs().setOnes();
  return pattern;
}

// The inverse is not zero outside the pattern of K. Where the variances reach such entries, as for an effect
// with no rows that loads on others, K is factorized again with zeros stored in their places. Eigen's sparse
// products keep entries that come out as zero, so all of these are patterns.
void GeneralSystem::appendInverse(const std::vector<int>& effects, Triplets& out) {
  const SparseMatrix t = design_.T,
                     wanted = SparseMatrix(t.transpose()) * SparseMatrix(variancePattern() * t);
  const size_t before = out.size();
  const auto appendFrom = [&](GeneralSystem& system) {
    system.invert();
    out.resize(before);
    for (Index j = 0; j < size(); ++j) {
      for (SparseMatrix::InnerIterator entry(wanted, j); entry; ++entry) {
        if (std::isnan(out.emplace_back(effects[entry.row()], effects[j], system.covariance(entry.row(), j))
                           .value()))
          return false;
      }
    }
    return true;
  };
  if (appendFrom(*this)) return;
  GeneralSystem wider(std::make_shared<const GeneralLayout>(layout_->design, wanted));
  wider.weights_ = weights_;
  wider.factors_ = factors_;
  if (!wider.factorizeK() || !appendFrom(wider))
    throw FitError("U'WU + I is not positive definite for these weights");
}

void GeneralSystem::keepDetermined(SparseMatrix& variances) const {
  if (!design_.levelOf.empty()) return;
  const SparseMatrix wanted = variancePattern();
  variances.prune([&](Index row, Index column, double) { return wanted.coeff(row, column) != 0; });
}

}  // namespace merkit::detail
