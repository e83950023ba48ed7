#include "predictor/iterative_remainder.hpp"

#include <algorithm>
#include <cmath>
#include <random>

#include "linalg/dense.hpp"
#include "linalg/small_matrices.hpp"
#include "linalg/vector_ops.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

constexpr double kSolveResidual = 1e-10;
constexpr int kMostSolveSteps = 3000;
/// A direction is weak where g is larger than this.
constexpr double kWeak = 0.2;
constexpr Index kMostWeakBundles = 6;

/// Calls visit(level, first, second) for each block that links the lead to a factor, with the coupling
/// entries of two of that factor's columns.
template <typename Visit>
void forLinkedEntries(const FactorPair& pair, Index first, Index second, const Visit& visit) {
  for (Index block = 0; block < pair.count; ++block)
    visit(pair.secondLevel.code(block), pair.slots[block + pair.count * first],
          pair.slots[block + pair.count * second]);
}

/// The slots of a factor's blocks within a level, laid out as a stack.
const std::vector<Index>& diagonalSlots(const StructuredLayout& layout, Index factor) {
  return std::find_if(layout.pairs.begin(), layout.pairs.end(),
                      [&](const FactorPair& pair) { return pair.first == factor && pair.isDiagonal(); })
      ->slots;
}

void projectOut(const Matrix& directions, Bundle& z) {
  const Matrix given = z;
  Matrix along(directions.cols(), kBundleWidth);
  gemm(1, directions, Op::transposed, given, Op::plain, 0, along);
  z -= product(directions, along);
}

}  // namespace

IterativeRemainder::IterativeRemainder(const StructuredLayout& layout)
    : layout_(layout), entries_(layout.iterative->pattern.rows.size()), roots_(layout.factors.size()) {
  std::vector<PickedRows::Entry> picks;
  picks.reserve(layout.coupling.size());
  for (int entry = 0; entry < layout.coupling.size(); ++entry)
    picks.push_back({layout.coupling.column.code(entry), layout.coupling.level.code(entry), entry});
  transposed_ = {size(), picks};
  picks.clear();
  const Pattern& pattern = layout.iterative->pattern;
  for (int j = 0; j < size(); ++j) {
    for (int slot = pattern.starts[j]; slot < pattern.starts[j + 1]; ++slot) {
      picks.push_back({pattern.rows[slot], j, slot});
      if (pattern.rows[slot] != j) picks.push_back({j, pattern.rows[slot], slot});
    }
  }
  symmetric_ = {size(), picks};
}

void IterativeRemainder::setProbes(Index count) {
  probes_ = count;
  estimate_.reset();
}

SparseRows IterativeRemainder::couplingRows() const {
  return {layout_.lead().levels, layout_.coupling.starts.data(), layout_.coupling.column.codes().data()};
}

bool IterativeRemainder::factorize(const Matrix& b) {
  b_ = &b;
  estimate_.reset();
  symmetricValues_ = symmetric_.pick(entries_.data());
  transposedValues_.resize(b.cols());
  for (Index a = 0; a < b.cols(); ++a) transposedValues_[a] = transposed_.pick(b.col(a).data());
  return findRoots();
}

bool IterativeRemainder::findRoots() {
  MatrixStack blocks, work;
  for (Index f = 1; f < static_cast<Index>(roots_.size()); ++f) {
    const Factor& factor = layout_.factors[f];
    const std::vector<Index>& slots = diagonalSlots(layout_, f);
    blocks.resize(factor.levels, factor.width, factor.width);
    for (Index i = 0; i < blocks.size(); ++i) blocks(0, 0)[i] = entries_[slots[i]];
    for (Index j = 0; j < factor.width; ++j) {
      for (Index i = j; i < factor.width; ++i) {
        for (const auto column : b_->colwise()) {
          forLinkedEntries(layout_.pairs[f], i, j,
                           [out = blocks(i, j), b = column.data()](int level, Index first, Index second) {
                             out[level] -= b[first] * b[second];
                           });
        }
      }
    }
    if (!inverseCholesky(blocks, work, roots_[f])) return false;
  }
  return true;
}

template <typename Vectors>
Vectors IterativeRemainder::timesRoot(Op op, const Vectors& x) const {
  Vectors out = Vectors::Zero(x.rows(), x.cols());
  for (size_t f = 1; f < roots_.size(); ++f) {
    const Factor& factor = layout_.factors[f];
    for (Index j = 0; j < factor.width; ++j) {
      for (Index i = j; i < factor.width; ++i) {
        const Index to = factor.effect(op == Op::plain ? i : j) - layout_.leadSize(),
                    from = factor.effect(op == Op::plain ? j : i) - layout_.leadSize();
        out.middleRows(to, factor.levels) +=
            roots_[f].entry(i, j).matrix().asDiagonal() * x.middleRows(from, factor.levels);
      }
    }
  }
  return out;
}

template <typename Vectors>
Vectors IterativeRemainder::timesCoupling(Index column, const Vectors& x) const {
  Vectors out = Vectors::Zero(layout_.lead().levels, x.cols());
  addSparseProduct(1, couplingRows(), b_->col(column).data(), Vectors::ColsAtCompileTime, x.data(),
                   out.data());
  return out;
}

template <typename Vectors>
Vectors IterativeRemainder::timesM(const Vectors& x) const {
  constexpr int kWidth = Vectors::ColsAtCompileTime;
  const Vectors scaled = timesRoot(Op::transposed, x);
  Vectors out = Vectors::Zero(x.rows(), x.cols());
  addSparseProduct(1, symmetric_.view(), symmetricValues_.data(), kWidth, scaled.data(), out.data());
  for (Index a = 0; a < b_->cols(); ++a)
    addSparseProduct(-1, transposed_.view(), transposedValues_[a].data(), kWidth,
                     timesCoupling(a, scaled).data(), out.data());
  return timesRoot(Op::plain, out);
}

/// NaN where M is not positive definite.
Vector IterativeRemainder::conjugateGradients(const Vector& rhs) const {
  Vector x = Vector::Zero(size()), residual = rhs, direction = rhs;
  double squares = rhs.squaredNorm();
  const double enough = kSolveResidual * kSolveResidual * squares;
  for (int step = 0; !(squares <= enough); ++step) {
    checkInterrupt();
    if (step == kMostSolveSteps)
      throw FitError("the iterative solver does not converge for this design; use the exact one");
    const Vector product = timesM(direction);
    const double length = squares / direction.dot(product), before = squares;
    if (!(length > 0)) return Vector::Constant(size(), kNaN);
    x += length * direction;
    residual -= length * product;
    squares = residual.squaredNorm();
    direction = residual + squares / before * direction;
  }
  return x;
}

void IterativeRemainder::solveInPlace(double* lead, double* rest) {
  const Index levels = layout_.lead().levels;
  for (Index a = 0; a < b_->cols(); ++a)
    addSparseProduct(-1, transposed_.view(), transposedValues_[a].data(), 1, lead + levels * a, rest);
  Eigen::Map<Vector> x(rest, size());
  x = timesRoot(Op::transposed, conjugateGradients(timesRoot(Op::plain, Vector(x))));
  for (Index a = 0; a < b_->cols(); ++a)
    addSparseProduct(-1, couplingRows(), b_->col(a).data(), 1, rest, lead + levels * a);
}

/// Random signs. The standard fixes the engine's output, so they are the same everywhere.
Bundle IterativeRemainder::probes(Index bundle) const {
  std::seed_seq seed{layout_.iterative->seed, static_cast<unsigned>(bundle)};
  std::mt19937 engine(seed);
  Bundle z(size(), kBundleWidth);
  for (Index i = 0; i < size(); ++i) {
    const auto bits = engine();
    for (int j = 0; j < kBundleWidth; ++j) z(i, j) = static_cast<double>((bits >> j) & 1U) * 2 - 1;
  }
  return z;
}

LanczosQuadrature IterativeRemainder::quadrature(const Bundle& z) const {
  return {[this](const Bundle& x) { return timesM(x); }, z};
}

// Two rounds of subspace iteration for each bundle. Bundles are added until one holds a direction that is not
// weak.
Matrix IterativeRemainder::weakDirections() const {
  Matrix directions(size(), 0);
  for (Index bundle = 0; bundle < kMostWeakBundles; ++bundle) {
    const Index known = directions.cols();
    Bundle z = probes(-1 - bundle);
    projectOut(directions, z);
    directions.conservativeResize(size(), known + kBundleWidth);
    double weakest = 0;
    for (int round = 0; round < 2; ++round) {
      const LanczosQuadrature found = quadrature(z);
      if (!found.values().allFinite())
        throw FitError("the iterative solver has broken down; use the exact one");
      directions.rightCols(kBundleWidth) = found.function();
      const ThinQR qr = thinQR(directions);
      directions = qr.q;
      z = directions.rightCols(kBundleWidth);
      weakest = qr.r.diagonal().tail(kBundleWidth).cwiseAbs().minCoeff();
    }
    if (weakest < kWeak) break;
  }
  return directions;
}

// The trace's derivative G in M is R'GR in S at a fixed R. Through R and log det P, the blocks within a level
// get R'(I - C)R more, where C is the symmetric matrix that has the upper triangle of M G there.
const IterativeRemainder::Estimate& IterativeRemainder::estimate() {
  if (estimate_) return *estimate_;
  Estimate sum{0, 0, Vector::Zero(entries_.size()), Matrix::Zero(b_->rows(), b_->cols())};
  std::vector<MatrixStack> within(roots_.size());
  for (size_t f = 1; f < roots_.size(); ++f) {
    within[f].setZero(roots_[f].count(), roots_[f].rows(), roots_[f].cols());
    for (Index j = 0; j < roots_[f].rows(); ++j) {
      within[f].entry(j, j) = 1;
      sum.logDeterminant -= 2 * sumOfLogs(roots_[f].count(), roots_[f](j, j));
    }
  }
  const auto add = [&](const Bundle& z, double weight) {
    const LanczosQuadrature found = quadrature(z);
    sum.logDeterminant += weight * found.values().sum();
    if (found.values().allFinite()) addDerivative(found, weight, within, sum);
    return found.values();
  };
  const Matrix& weak = layout_.iterative->weakDirections;
  for (Index first = 0; first < weak.cols(); first += kBundleWidth)
    add(weak.middleCols(first, kBundleWidth), 1);
  const auto count = static_cast<double>(probes_);
  Array values(probes_);
  for (Index bundle = 0; bundle < probes_ / kBundleWidth; ++bundle) {
    Bundle z = probes(bundle);
    projectOut(weak, z);
    values.segment<kBundleWidth>(bundle * kBundleWidth) = add(z, 1 / count);
  }
  sum.error = std::sqrt((values - values.mean()).square().sum() / (count - 1) / count);
  for (Index f = 1; f < static_cast<Index>(roots_.size()); ++f) addWithinLevels(f, within[f], sum);
  return estimate_.emplace(std::move(sum));
}

void IterativeRemainder::addDerivative(const LanczosQuadrature& found, double weight,
                                       std::vector<MatrixStack>& within, Estimate& sum) const {
  const Pattern& pattern = layout_.iterative->pattern;
  found.forDerivativeTerms([&](const ByVector& sizes, const Bundle& u, const Bundle& mu) {
    const auto scales = (weight * sizes).matrix().eval();
    const Bundle w = timesRoot(Op::transposed, u), scaled = w * scales.asDiagonal();
    addSampledProduct({size(), pattern.starts.data(), pattern.rows.data()}, scaled, w, sum.inverse.data());
    for (Index a = 0; a < b_->cols(); ++a)
      addSampledProduct(couplingRows(), timesCoupling(a, scaled), w, sum.product.col(a).data());
    for (size_t f = 1; f < roots_.size(); ++f) {
      const Factor& factor = layout_.factors[f];
      const auto rowsOf = [&](const Bundle& x, Index j) {
        return x.middleRows(factor.effect(j) - layout_.leadSize(), factor.levels);
      };
      for (Index j = 0; j < factor.width; ++j) {
        for (Index i = j; i < factor.width; ++i) {
          within[f].entry(i, j) -=
              rowsOf(mu, j).cwiseProduct(rowsOf(u, i)).lazyProduct(scales.transpose()).array();
          within[f].entry(j, i) = within[f].entry(i, j);
        }
      }
    }
  });
}

void IterativeRemainder::addWithinLevels(Index factor, const MatrixStack& within, Estimate& sum) const {
  MatrixStack half, blocks;
  multiplyEach(within, Op::plain, roots_[factor], Op::plain, half);
  multiplyEach(roots_[factor], Op::transposed, half, Op::plain, blocks);
  const std::vector<Index>& slots = diagonalSlots(layout_, factor);
  for (Index j = 0; j < blocks.cols(); ++j) {
    for (Index i = 0; i < blocks.rows(); ++i) {
      const double* values = blocks(i, j);
      for (Index level = 0; i >= j && level < blocks.count(); ++level)
        sum.inverse[slots[values - blocks(0, 0) + level]] += values[level];
      for (Index a = 0; a < b_->cols(); ++a) {
        forLinkedEntries(
            layout_.pairs[factor], i, j,
            [=, out = sum.product.col(a).data(), b = b_->col(a).data()](
                int level, Index first, Index second) { out[first] += b[second] * values[level]; });
      }
    }
  }
}

const Vector& IterativeRemainder::invert(Matrix& product) {
  product = estimate().product;
  return estimate().inverse;
}

}  // namespace merkit::detail
