#include "linalg/lanczos.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "linalg/small_matrices.hpp"
#include "runtime/checks.hpp"
#include "runtime/parallel.hpp"

namespace merkit::detail {
namespace {

/// The residual that conjugate gradients would have. The value's error is about its square.
constexpr double kLanczosResidual = 1e-7;
constexpr double kNegligibleTerm = 1e-8;
constexpr size_t kMostLanczosSteps = 600;

Array logLessLinear(const Array& x) { return x.log() - (x - 1); }

/// (g(a) - g(b)) / (a - b)
double dividedDifference(double a, double b) {
  const double gap = (a - b) / b;
  return (std::abs(gap) < 1e-8 ? 1 - gap / 2 : std::log1p(gap) / gap) / b - 1;
}

Bundle scaledEach(const ByVector& scales, const Bundle& x) { return x * scales.matrix().asDiagonal(); }

}  // namespace

LanczosQuadrature::LanczosQuadrature(const Product& timesM, const Bundle& z)
    : values_(ByVector::Constant(kNaN)) {
  const ByVector lengths = dotEach(z, z).sqrt();
  basis_.push_back(scaledEach(lengths.inverse(), z));
  if (!iterate(timesM)) return;
  for (int j = 0; j < kBundleWidth; ++j) {
    Tridiagonal& part = parts_[j];
    const auto steps = static_cast<Index>(part.diagonal.size());
    const Spectrum eigen = spectrumOfTridiagonal(Eigen::Map<const Vector>(part.diagonal.data(), steps),
                                                 Eigen::Map<const Vector>(part.beside.data(), steps - 1));
    part.nodes = eigen.values;
    part.axes = eigen.vectors;
    part.start = lengths[j] * part.axes.row(0);
    values_[j] = (part.start.array().square() * logLessLinear(part.nodes)).sum();
  }
}

/// A vector that has converged is 0 from its next step on.
bool LanczosQuadrature::iterate(const Product& timesM) {
  ByVector residual = ByVector::Ones(), pivot = ByVector::Ones(), beside = ByVector::Zero();
  Bundle current = basis_.front();
  while ((residual > kLanczosResidual).any()) {
    checkInterrupt();
    if (basis_.size() > kMostLanczosSteps)
      throw FitError("the iterative solver does not converge for this design; use the exact one");
    requireMemory(static_cast<double>(basis_.size() * current.size()), "the iterative solver");
    Bundle next = timesM(current);
    if (basis_.size() > 1) addScaledEach(-beside, basis_[basis_.size() - 2], next);
    const ByVector diagonal = dotEach(current, next);
    addScaledEach(-diagonal, current, next);
    pivot = diagonal - beside.square() / pivot;
    beside = dotEach(next, next).sqrt();
    for (int j = 0; j < kBundleWidth; ++j) {
      if (residual[j] <= kLanczosResidual) {
        pivot[j] = 1;
        continue;
      }
      if (!(pivot[j] > 0)) return false;
      parts_[j].diagonal.push_back(diagonal[j]);
      parts_[j].beside.push_back(beside[j]);
      residual[j] *= beside[j] / pivot[j];
    }
    basis_.push_back(scaledEach((beside > 0).select(beside.inverse(), 0), next));
    beside = (residual > kLanczosResidual).select(beside, 0);
    current = scaledEach((residual > kLanczosResidual).cast<double>(), basis_.back());
  }
  return true;
}

Bundle LanczosQuadrature::combine(const std::function<Vector(int)>& coefficientsOf) const {
  Bundle table = Bundle::Zero(static_cast<Index>(basis_.size()), kBundleWidth);
  for (int j = 0; j < kBundleWidth; ++j) {
    const Vector own = coefficientsOf(j);
    table.col(j).head(own.size()) = own;
  }
  Bundle sum(basis_.front().rows(), kBundleWidth);
  parallelTiles(sum.rows(), 512, [&](Index first, Index count) {
    for (Index i = first; i < first + count; ++i) {
      ByVector row = ByVector::Zero();
      for (Index step = 0; step < table.rows(); ++step)
        row += table.row(step).array() * basis_[step].row(i).array();
      sum.row(i) = row;
    }
  });
  return sum;
}

Bundle LanczosQuadrature::function() const {
  return combine([&](int j) -> Vector {
    const Tridiagonal& part = parts_[j];
    return part.axes * Vector(part.start.array() * logLessLinear(part.nodes));
  });
}

// Along the eigenvectors, the derivative is z z' times the divided differences of g (Daleckii and Krein).
// Those have a low rank.
void LanczosQuadrature::forDerivativeTerms(const TermVisitor& visit) const {
  std::array<std::vector<std::pair<double, Vector>>, kBundleWidth> terms;
  size_t most = 0;
  for (int j = 0; j < kBundleWidth; ++j) {
    const Tridiagonal& part = parts_[j];
    const Spectrum eigen =
        spectrumOf(Matrix::NullaryExpr(part.nodes.size(), part.nodes.size(), [&](Index a, Index b) {
          return part.start[a] * part.start[b] * dividedDifference(part.nodes[a], part.nodes[b]);
        }));
    const Vector& sizes = eigen.values;
    for (Index r = 0; r < sizes.size(); ++r) {
      if (std::abs(sizes[r]) > kNegligibleTerm * sizes.lpNorm<Eigen::Infinity>())
        terms[j].emplace_back(sizes[r], eigen.vectors.col(r));
    }
    most = std::max(most, terms[j].size());
  }
  for (size_t r = 0; r < most; ++r) {
    const auto has = [&](int j) { return r < terms[j].size(); };
    const Bundle u =
        combine([&](int j) { return has(j) ? Vector(parts_[j].axes * terms[j][r].second) : Vector(); });
    const Bundle mu = combine([&](int j) {
      if (!has(j)) return Vector();
      const Tridiagonal& part = parts_[j];
      Vector coefficients(part.nodes.size() + 1);
      coefficients << Vector(part.axes * Vector(part.nodes * terms[j][r].second.array())),
          part.beside.back() * part.axes.row(part.nodes.size() - 1).dot(terms[j][r].second);
      return coefficients;
    });
    visit(ByVector::NullaryExpr([&](Index j) { return has(static_cast<int>(j)) ? terms[j][r].first : 0; }), u,
          mu);
  }
}

}  // namespace merkit::detail
