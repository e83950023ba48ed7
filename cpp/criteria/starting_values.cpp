#include "criteria/starting_values.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "linalg/small_matrices.hpp"
#include "linalg/vector_ops.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

constexpr Index kSampleSize = 256;

double meanResponse(const ResponseState& response) {
  return response.y().dot(response.weights()) / response.weights().sum();
}

/// The link of each mean, which for a link without a covariate may be a single one.
Array linkOf(const ResponseState& response, const Array& mu, const Array& covariate) {
  Array eta = response.link().linkFun(mu, covariate);
  requireLength(eta.size(), mu.size(), "the result of a user's link");
  return eta;
}

/// The family's own guess, and constants for the linear predictors.
struct DensityGuess {
  DensityGuess(const ResponseState& response, bool zerosAreStructural) {
    const RowArguments& arguments = response.arguments();
    zerosAreStructural |= arguments.isHurdle();
    const std::vector<int> rows = response.familyRows(zerosAreStructural);
    require(!rows.empty(), "every response is 0, which leaves nothing for the family to describe");
    // The response need not be on the scale of its mean, so the starting means stand in.
    const Array y = response.y()(rows), weights = response.weights()(rows),
                means = response.family().startMean(y, weights);
    requireLength(means.size(), y.size(), "the result of a user's starting means");
    mean = (weights * means).sum() / weights.sum();
    family = response.family().start(y, weights, response.link());
    requireVector(family.parameters, static_cast<Index>(arguments.own.size()),
                  "the family's starting parameters");
    if (!(family.dispersion > 0 && family.dispersion < kInfinity)) family.dispersion = 1;
    if (arguments.zi != RowArguments::kAbsent) {
      const auto n = static_cast<double>(response.usedRows());
      const auto zeros =
          static_cast<double>((response.y().array() == 0 && response.weights().array() > 0).count());
      const double share = (zerosAreStructural ? 1 : 0.5) * (zeros + 0.5) / (n + 1);
      further.push_back(std::log(share / (1 - share)));
    }
    if (arguments.disp != RowArguments::kAbsent)
      further.push_back(std::log(std::exchange(family.dispersion, 1)) / arguments.traits.dispersionPower);
  }

  double mean;
  FamilyValues family;
  std::vector<double> further;
};

struct GlmSums {
  GlmSums& operator+=(const GlmSums& other) {
    deviance += other.deviance;
    pearson += other.pearson;
    score += other.score;
    information += other.information;
    return *this;
  }

  double deviance = 0, pearson = 0;
  Vector score;
  Matrix information;
};

/// Passes over the rows at u = 0.
class GlmPass {
 public:
  GlmPass(PredictorState& predictor, ResponseState& response, int threads)
      : predictor_(predictor), response_(response), scope_(threads), work_(threads) {
    response.arrange(predictor.layout->order, predictor.layout->predictors());
  }

  /// Moves a thread's workspace to the block's rows at this beta, and returns their deviance.
  double updateMu(const PredictorBlock& block, const Vector& beta, const FamilyValues& values, int thread) {
    Workspace& work = work_[thread];
    work.select(block, response_, Curvature::observed);
    work.setBase(block, response_, beta);
    return work.response.updateMu(work.base, values, Depth::step);
  }

  ConstColumns score(int thread) const { return work_[thread].response.score(); }
  /// Fisher's, or for want of them, others that are never negative.
  ConstColumns weights(int thread) {
    ResponseBlock& rows = work_[thread].response;
    return response_.usesDensity() ? rows.cautiousWeights(predictor_.layout->predictors())
                                   : rows.weights(Curvature::expected);
  }

  /// Of a density, only the deviance.
  GlmSums sums(const Vector& beta, const FamilyValues& values) {
    const Index p = predictor_.p();
    const GlmSums zero{0, 0, Vector::Zero(p), Matrix::Zero(p, p)};
    return Lanes(predictor_.blockCount(), p * p).sum(zero, [&](Index index, GlmSums& sum, int thread) {
      const PredictorBlock& block = predictor_.blocks[index];
      sum.deviance += updateMu(block, beta, values, thread);
      if (sum.deviance == kInfinity || response_.usesDensity()) return;
      const Eigen::Map<const Array> r(score(thread)[0], block.rows()), w(weights(thread)[0], block.rows());
      sum.pearson += (r.square() / (w + 1e-300)).sum();
      block.X->addTransposeTimes(r.data(), sum.score.data());
      double* weighted = predictor_.scratch.local().column.take(block.rows());
      for (Index j = 0; j < p; ++j) {
        block.X->weightedColumn(j, w.data(), weighted);
        block.X->addLowerProducts(j, weighted, sum.information);
      }
    });
  }

  /// The least-squares coefficients that bring the first linear predictor nearest to `eta`, one value or a
  /// row's each, and the further ones to their constants.
  Vector project(const Array& eta, const std::vector<double>& further) {
    const Lanes lanes(predictor_.blockCount(), predictor_.p());
    Matrix products = Matrix::Zero(predictor_.p(), lanes.count());
    lanes.run([&](Index index, Index lane, int) {
      const PredictorBlock& block = predictor_.blocks[index];
      const Index first = block.layout->firstRow, n = block.rows();
      Matrix target(n, block.predictors().count);
      for (Index k = 0; k < target.cols(); ++k) {
        target.col(k).setConstant(k == 0 ? eta[0] : further[k - 1]);
        if (k == 0 && eta.size() > 1) target.col(k) = eta.segment(first, n);
        if (response_.offset().size() > 0)
          target.col(k) -= response_.offset().segment(k * response_.size() + first, n);
      }
      block.X->addTransposeTimes({target.data(), n}, products.col(lane).data());
    });
    return SmallCholesky(predictor_.layout->fixed.gram()).solve(products.rowwise().sum());
  }

 private:
  PredictorState& predictor_;
  ResponseState& response_;
  ThreadScope scope_;
  std::vector<Workspace> work_;
};

/// The principal components of the correlations among a term's rough modes, rotated to be lower triangular.
Matrix principalLoadings(const TermMap& term, const Array& scores, const Array& weights,
                         const Vector& variances) {
  Matrix modes(term.levels, term.width());
  for (Index j = 0; j < term.width(); ++j) {
    const auto effects = effectsOfColumn(term, j, scores.size());
    modes.col(j) = scores(effects) / (weights(effects) + 1 / variances[j]);
    modes.col(j).normalize();
  }
  const Spectrum eigen = spectrumOf(product(modes.transpose(), modes));
  // A component of zero would be a stationary point.
  const Vector sizes = eigen.values.tail(term.rank()).cwiseMax(0.1).cwiseSqrt();
  const Matrix components = sizes.asDiagonal() * eigen.vectors.rightCols(term.rank()).transpose();
  return thinQR(components).r.transpose();
}

}  // namespace

// Two measures, each of which is far too large for some data: the spread of y carried through the link's
// slope at the mean, and the spread of the linked starting means.
double findEtaScale(const ResponseState& response) {
  const auto y = response.y().array(), w = response.weights().array();
  const double mean = meanResponse(response), spread = std::sqrt((w * (y - mean).square()).sum() / w.sum());
  const auto sample = Eigen::seq(0, y.size() - 1, y.size() / kSampleSize + 1);
  const Array covariate = response.covariate().size() > 0 ? Array(response.covariate()(sample)) : Array();
  const Array weights = response.weights()(sample),
              means = response.family().startMean(Array(response.y()(sample)), weights);
  requireLength(means.size(), weights.size(), "the result of a user's starting means");

  const Array atMean =
      linkOf(response, Array::Constant(1, mean), covariate.head(std::min<Index>(1, covariate.size())));
  const double throughSlope =
      spread /
      std::abs(response.link().mean(atMean, covariate.head(std::min<Index>(1, covariate.size()))).first[0]);
  const Array eta = linkOf(response, means, covariate);
  const Array usable = (eta.isFinite() && weights > 0).cast<double>(), finite = (usable > 0).select(eta, 0);
  const double centre = finite.sum() / usable.sum();
  double direct = std::sqrt((usable * (finite - centre).square()).sum() / usable.sum());
  if (direct < 1e-14 * std::abs(centre)) direct = 0;  // only the rounding of equal values

  const auto isUsable = [](double scale) { return std::isfinite(scale) && scale > 1e-150; };
  if (response.usesDensity() || !isUsable(throughSlope)) return isUsable(direct) ? direct : 1;
  return isUsable(direct) ? std::clamp(direct, throughSlope / 30, throughSlope) : throughSlope;
}

double rawDispersion(const ResponseState& response) {
  const double mean = meanResponse(response);
  const Array variance = response.family().variance(Array::Constant(1, mean), 1);
  requireLength(variance.size(), 1, "the result of a user's variance function");
  const double squares = (response.weights().array() * (response.y().array() - mean).square()).sum();
  const double dispersion = squares / (static_cast<double>(response.usedRows()) * variance[0]);
  return std::isfinite(dispersion) ? std::max(dispersion, 0.0) : 0;
}

FixedOnlyFit::FixedOnlyFit(PredictorState& predictor, ResponseState& response, int threads,
                           bool zerosAreStructural) {
  const DispersionKind kind = response.family().dispersionKind();
  double mean = meanResponse(response);
  GlmPass pass(predictor, response, threads);
  std::vector<double> further;
  if (kind == DispersionKind::overdispersion) family.dispersion = 0;
  if (response.usesDensity()) {
    DensityGuess guess(response, zerosAreStructural);
    mean = guess.mean;
    family = std::move(guess.family);
    further = std::move(guess.further);
  }
  const Array covariate = response.covariate();
  const auto constant = [&](double mu) {
    return linkOf(response, Array::Constant(std::max<Index>(1, covariate.size()), mu), covariate);
  };
  // An offset or the lack of an intercept can put the mean outside the domain; then try further in.
  GlmSums sums;
  for (int attempt = 0;; ++attempt) {
    if (attempt == 40) {
      throw FitError(
          "no starting values were found at which every mean is valid for this family and link; "
          "give start=, or use a link that allows any linear predictor");
    }
    const Array eta =
        attempt == 1
            ? linkOf(response, response.family().startMean(response.y(), response.weights()), covariate)
            : constant(std::ldexp(mean, attempt % 2 == 0 ? -attempt / 2 : attempt / 2));
    beta = pass.project(eta, further);
    sums = pass.sums(beta, family);
    if (std::isfinite(sums.deviance) && sums.information.allFinite()) break;
  }
  safeBeta = beta;
  if (response.usesDensity()) return;

  const auto n = static_cast<double>(response.usedRows());
  for (int iteration = 0; iteration < 25; ++iteration) {
    const Vector step = solveSymmetric(sums.information, sums.score);
    if (!(step.dot(sums.score) > 0.003 * std::min(sums.pearson, std::abs(sums.deviance) + n))) break;
    bool moved = false;
    for (int halving = 0; halving < 30 && !moved; ++halving) {
      const Vector trial = beta + std::ldexp(1.0, -halving) * step;
      GlmSums next = pass.sums(trial, family);
      moved = next.deviance < sums.deviance;
      if (!moved) continue;
      beta = trial;
      sums = std::move(next);
    }
    if (!moved) break;
  }
  if (kind == DispersionKind::scale)
    family.dispersion = std::max({sums.pearson / n, std::pow(response.knownSigma().value_or(0), 2), 1e-300});
  if (kind == DispersionKind::overdispersion) {
    family.dispersion = std::clamp(0.5 * (sums.pearson / n - 1) / mean, 0.2 / (1 + mean), 2.0);
  }
}

std::vector<TermStart> momentStarts(PredictorState& predictor, ResponseState& response,
                                    const FixedOnlyFit& fit, int threads) {
  predictor.claim(nullptr);
  Array scores = Array::Zero(predictor.layout->q);
  GlmPass pass(predictor, response, threads);
  Lanes(predictor.blockCount(), 0).run([&](Index index, Index, int thread) {
    const PredictorBlock& block = predictor.blocks[index];
    pass.updateMu(block, fit.beta, fit.family, thread);
    Array own(block.size());
    block.Z->transposeTimes(pass.score(thread), own.data());
    scores(block.effects()) = own;
    block.Z->setWeights(pass.weights(thread));
  });
  return momentStarts(predictor.layout->covariance, scores, predictor.effectWeights(), fit.family.dispersion);
}

std::vector<TermStart> momentStarts(const CovarianceMap& covariance, const Array& scores,
                                    const Array& weights, double dispersion) {
  const Array seen = (weights > 0).cast<double>(), squares = scores.square() / (weights + 1e-300);
  std::vector<TermStart> starts;
  double explained = 0;
  for (const TermMap& term : covariance.terms()) {
    const Vector variances = Vector::NullaryExpr(term.width(), [&](Index j) {
      const auto effects = effectsOfColumn(term, j, scores.size());
      const double total = squares(effects).sum(), count = seen(effects).sum();
      const double own =
          term.isResidual ? std::max(total, 1e-20 * count) : std::max(total - count, 0.25 * count);
      return own / (weights(effects).sum() + 1e-300);
    });
    starts.push_back({variances.cwiseSqrt(),
                      term.isReduced() ? principalLoadings(term, scores, weights, variances) : Matrix()});
    if (!term.isResidual) explained += variances.sum();
  }
  if (const TermMap* residual = covariance.residual())
    starts[residual - covariance.terms().data()].deviations *=
        std::sqrt(std::max(1 - explained / dispersion, 0.2));
  return starts;
}

}  // namespace merkit::detail
