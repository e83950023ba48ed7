#include "criteria/restarts.hpp"

#include <vector>

#include "criteria/doubts.hpp"
#include "linalg/small_matrices.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

constexpr double kClearGain = 1e-5;
/// Twice the rise from a known peak within which a descent is taken to be heading for it.
constexpr double kSamePeak = 0.1;
/// What a search that has stalled may still promise, if it is on a plateau and not at a pole.
constexpr double kUnsettled = 1e-2;

/// Where PIRLS starts from. Near an edge of the domain, another peak's modes may be no use as a start.
class SavedModes {
 public:
  explicit SavedModes(const PredictorState& predictor) : beta_(predictor.beta) {
    for (const PredictorBlock& block : predictor.blocks) u_.push_back(block.u);
  }

  void restore(PredictorState& predictor) const {
    predictor.beta = beta_;
    for (Index i = 0; i < predictor.blockCount(); ++i) {
      predictor.blocks[i].u = u_[i];
      predictor.blocks[i].lastMode.target.resize(0);
    }
  }

 private:
  Vector beta_;
  std::vector<Vector> u_;
};

}  // namespace

bool isAtPole(const Deviance& deviance, const Search& search) {
  // A search may also jam just beyond a pole, where the modes have jumped.
  return search.isNearPole() ||
         (deviance.mayHavePoles() && search.decrement() > kUnsettled && !search.isExhausted());
}

double standing(const Deviance& deviance, const Search& search) {
  return isAtPole(deviance, search) ? kInfinity : search.value();
}

std::optional<Vector> findBetterPeak(Deviance& deviance, const Search& search, int& evaluations) {
  const bool isPeak = !isAtPole(deviance, search);
  const Index n = deviance.size(), examined = deviance.usesDensity() ? n : deviance.covarianceSize();
  if ((isPeak && search.isExhausted()) || examined == 0) return std::nullopt;
  const Matrix identity = Matrix::Identity(n, n);
  // A search that ended on an edge of the domain has no Hessian, and so nothing is taken to be known.
  const bool hasHessian = search.finalCurvature().size() > 0;
  const Matrix hessian = hasHessian ? withPositiveSpectrum(search.finalCurvature(), 1e-6) : 1e-6 * identity;
  const Matrix inverse = SmallCholesky(hessian).solveColumns(identity.leftCols(examined));
  const Vector errors =
      (2 * inverse.diagonal()).cwiseSqrt().cwiseProduct(search.scale().head(inverse.cols()));
  const Vector peak = deviance.canonical(search.point());
  const Doubts doubts(deviance, peak, errors, isPeak);
  if (doubts.empty()) return std::nullopt;

  const SavedModes atPeak(deviance.predictor());
  std::optional<Vector> best;
  SavedModes atBest = atPeak;
  double lowest = standing(deviance, search) - kClearGain;
  for (const Vector& start : doubts.starts(deviance)) {
    atPeak.restore(deviance.predictor());
    Search other(deviance, start, 1e-2, 100 + 2 * search.evaluations());
    const auto isBackAtPeak = [&] {
      const Vector gap = (deviance.canonical(other.point()) - peak).cwiseQuotient(search.scale());
      return isPeak && other.value() > search.value() &&
             gap.dot(hessian * gap) + gap.squaredNorm() < kSamePeak;
    };
    if (other.isFeasible()) {
      // beta and the dispersion still suit the known peak, and would draw the search straight back to it.
      other.descendHolding(deviance.covarianceSize(), 1e-2);
      other.descend(kClearGain, isBackAtPeak);
    }
    evaluations += other.evaluations();
    if (!(standing(deviance, other) < lowest)) continue;
    lowest = other.value();
    best = other.point();
    atBest = SavedModes(deviance.predictor());
  }
  atBest.restore(deviance.predictor());
  return best;
}

}  // namespace merkit::detail
