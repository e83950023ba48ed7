#include "merkit/predictor.hpp"

#include <algorithm>
#include <cmath>

#include "linalg/small_matrices.hpp"
#include "merkit/runtime.hpp"
#include "predictor/public_lambda.hpp"
#include "runtime/checks.hpp"

namespace merkit {
namespace {

using detail::FixedSystem;
using detail::PredictorBlock;
using detail::PredictorState;

int resolveThreads(int threads) {
  detail::require(threads >= 0, "the number of threads cannot be ", threads);
  return threads == 0 ? defaultThreads() : std::min(threads, detail::kMaxThreads);
}

template <typename... Design>
std::unique_ptr<PredictorState> makeState(int threads, const Design&... design) {
  const int count = resolveThreads(threads);
  const detail::ThreadScope scope(count);
  auto state = std::make_unique<PredictorState>(detail::layOut(design...), count);
  state->setCovariance(state->layout->covariance.initial());
  return state;
}

template <typename Visit>
void forEachBlock(PredictorState& state, const Visit& visit) {
  const detail::ThreadScope scope(state.threads);
  detail::parallelFor(state.blockCount(), [&](Index i, int) { visit(state.blocks[i]); });
}

Vector workingBeta(const PredictorState& state, double step) {
  return state.delbeta.size() > 0 ? Vector(state.beta + step * state.delbeta) : state.beta;
}

/// The blocks' increments count only between solve() and installPars().
double stepOfU(const PredictorState& state, double step) { return state.hasDelu ? step : 0; }

void requireDecomposition(const PredictorState& state) {
  detail::require(state.owner == &state,
                  "call updateDecomp first: the predictor has changed since it last ran");
}

void requireRX(const PredictorState& state) {
  if (!state.RX.exists()) throw FitError("the fixed effects are not identified under these weights");
}

}  // namespace

merPredictor::merPredictor(const MatrixView& X, const std::vector<RandomTerm>& terms, int threads)
    : merPredictor(X, {X.cols()}, terms, threads) {}

merPredictor::merPredictor(const MatrixView& X, const std::vector<Index>& widths,
                           const std::vector<RandomTerm>& terms, int threads, Solver solver)
    : state_(makeState(threads, X, widths, terms, solver)) {}

merPredictor::merPredictor(const MatrixView& X, const SparseMatrix& Z, const std::vector<SparseTerm>& terms,
                           int threads)
    : state_(makeState(threads, X, Z, terms)) {}

merPredictor::merPredictor(const MatrixView& X, const SparseMatrix& Z, const LambdaPattern& Lambda,
                           int threads)
    : state_(makeState(threads, X, Z, Lambda)) {}

merPredictor::merPredictor(const merPredictor& other)
    : state_(std::make_unique<PredictorState>(other.state_->layout, other.threads())) {
  state_->covariance = other.state_->covariance;
  state_->lambda = other.state_->lambda;
  state_->beta = other.state_->beta;
  state_->setProbes(other.probes());
  for (Index i = 0; i < state_->blockCount(); ++i) state_->blocks[i].u = other.state_->blocks[i].u;
}

merPredictor::~merPredictor() = default;

Index merPredictor::n() const { return state_->layout->n; }
Index merPredictor::p() const { return state_->p(); }
Index merPredictor::q() const { return state_->layout->q; }
Index merPredictor::predictors() const { return state_->layout->predictors().count; }
int merPredictor::threads() const { return state_->threads; }
void merPredictor::setThreads(int threads) { state_->threads = resolveThreads(threads); }
Vector merPredictor::theta() const { return state_->layout->covariance.toTheta(state_->covariance); }
Vector merPredictor::lower() const { return state_->layout->covariance.lower(); }
Vector merPredictor::upper() const { return state_->layout->covariance.upper(); }

Index merPredictor::probes() const { return state_->probes; }

void merPredictor::setProbes(Index probes) {
  detail::require(probes >= 8 && probes % 8 == 0 && probes <= 1 << 20,
                  "the number of probes must be a positive multiple of 8, not ", probes);
  state_->setProbes(probes);
}

double merPredictor::flops() const {
  double total = 0;
  for (const PredictorBlock& block : state_->blocks) total += block.Z->flops();
  return total;
}

void merPredictor::setTheta(const VectorView& theta) {
  const detail::CovarianceMap& map = state_->layout->covariance;
  detail::requireVector(theta, map.size(), "theta");
  detail::require(map.admits(theta), "theta is outside its bounds");
  state_->claim(nullptr);
  const Vector working = map.toWorking(theta);
  if (working != state_->covariance) state_->setCovariance(working);
}

std::vector<Matrix> merPredictor::templates() const {
  const detail::CovarianceMap& map = state_->layout->covariance;
  std::vector<Matrix> all;
  if (state_->layout->pattern) return all;
  for (const detail::TermMap& term : map.terms()) all.push_back(term.publicTemplate(state_->covariance));
  return all;
}

SparseMatrix merPredictor::Lambda() const { return detail::wholeLambda(*state_); }

Matrix merPredictor::timesLambda(const MatrixView& matrix, bool transposed) const {
  detail::requireLength(matrix.rows(), q(), "a column to multiply by Lambda");
  return detail::timesLambda(*state_, matrix, transposed);
}

double merPredictor::workingVariance() const {
  const detail::TermMap* residual = state_->layout->covariance.residual();
  const detail::ThreadScope scope(threads());
  return residual != nullptr ? residual->workingVariance(state_->covariance) : 0;
}

Vector merPredictor::beta(double step) const {
  return state_->layout->fixed.toPublic() * workingBeta(*state_, step);
}

Vector merPredictor::u(double step) const {
  Vector all = Vector::Zero(q());
  for (const PredictorBlock& block : state_->blocks) {
    all(block.effects()) = block.u;
    if (stepOfU(*state_, step) != 0) all(block.effects()) += step * block.delu;
  }
  return all;
}

Vector merPredictor::b(double step) const { return timesLambda(u(step)); }

Vector merPredictor::linPred(double step) const {
  const Vector fixed = workingBeta(*state_, step);
  Vector eta(n() * predictors());
  forEachBlock(*state_, [&](const PredictorBlock& block) {
    const detail::Columns rows = state_->rowsOf(block, eta.data());
    block.X->times(fixed.data(), nullptr, rows);
    block.linPred(state_->lambda, stepOfU(*state_, step), rows, rows);
  });
  return state_->layout->order->unsortColumns(eta);
}

double merPredictor::sqrL(double step) const {
  double total = 0;
  for (const PredictorBlock& block : state_->blocks) total += block.sqrL(stepOfU(*state_, step));
  return total;
}

void merPredictor::setBeta(const VectorView& beta) {
  detail::requireVector(beta, p(), "beta");
  state_->beta = state_->layout->fixed.toWorking() * beta;
  state_->delbeta.resize(0);
}

void merPredictor::setU(const VectorView& u) {
  detail::requireVector(u, q(), "u");
  for (PredictorBlock& block : state_->blocks) {
    block.u = u(block.effects());
    block.lastMode.target.resize(0);
  }
  state_->hasDelu = false;
}

void merPredictor::installPars(double step) {
  detail::require(std::isfinite(step), "the step must be finite, not ", step);
  for (PredictorBlock& block : state_->blocks) block.installPars(stepOfU(*state_, step));
  state_->beta = workingBeta(*state_, step);
  state_->delbeta.resize(0);
  state_->hasDelu = false;
}

void merPredictor::updateDecomp(const VectorView& weights) {
  detail::requireVector(weights, n() * detail::pairCount(predictors()), "weights");
  PredictorState& state = *state_;
  state.claim(nullptr);
  const detail::ThreadScope scope(state.threads);
  const Vector stored = state.layout->order->sortColumns(weights);
  const FixedSystem fixed = state.sumFixed([&](Index index, FixedSystem& sum, int) {
    PredictorBlock& block = state.blocks[index];
    if (!block.updateDecomp(state.lambda, state.rowsOf(block, stored.data())))
      throw FitError("U'WU + I is not positive definite for these weights");
    block.weighFixed(state.rowsOf(block, stored.data()), sum);
    block.eliminate(state.lambda, sum);
  });
  state.updateRX(state.lambda, fixed, stored);
  // With several predictors RX'RX may be indefinite even at a fit, and H is of use without it.
  if (predictors() == 1) requireRX(state);
  state.claim(&state);
}

double merPredictor::solve(const VectorView& score, bool uOnly) {
  detail::requireVector(score, n() * predictors(), "the score");
  PredictorState& state = *state_;
  requireDecomposition(state);
  if (!uOnly) requireRX(state);
  state.claim(&state);
  const detail::ThreadScope scope(state.threads);
  const Vector stored = state.layout->order->sortColumns(score);
  Vector fixedScore = Vector::Zero(p());
  double decrease = 0;
  for (PredictorBlock& block : state.blocks) {
    decrease += block.solve(state.lambda, state.rowsOf(block, stored.data()));
    if (!uOnly) block.addFixedScore(state.rowsOf(block, stored.data()), block.gradient, fixedScore);
  }
  state.hasDelu = true;
  if (uOnly) return decrease;
  state.delbeta = state.RX.solve(fixedScore);
  for (PredictorBlock& block : state.blocks) block.followBeta(state.delbeta);
  return decrease + fixedScore.dot(state.delbeta);
}

double merPredictor::ldL2() const {
  requireDecomposition(*state_);
  const detail::ThreadScope scope(threads());
  double total = 0;
  for (const PredictorBlock& block : state_->blocks) total += block.ldL2();
  return total;
}

double merPredictor::ldL2Error() const {
  requireDecomposition(*state_);
  return state_->ldL2Error();
}

double merPredictor::ldRX2() const {
  requireDecomposition(*state_);
  requireRX(*state_);
  return state_->ldRX2();
}

Matrix merPredictor::RX() const {
  requireDecomposition(*state_);
  requireRX(*state_);
  if (p() == 0) return {};
  const Matrix root = detail::product(state_->RX.upper(), state_->layout->fixed.toWorking());
  const Matrix upper = detail::thinQR(root).r;
  return upper.diagonal().cwiseSign().asDiagonal() * upper;
}

Matrix merPredictor::unsc() const {
  requireDecomposition(*state_);
  requireRX(*state_);
  if (p() == 0) return {};
  const Matrix root = detail::solveLower(state_->RX.lower(), state_->layout->fixed.toPublic().transpose());
  return detail::product(root.transpose(), root);
}

Matrix merPredictor::solveH(const MatrixView& rhs) {
  detail::requireLength(rhs.rows(), q(), "a column of the right-hand side");
  requireDecomposition(*state_);
  Matrix result = rhs;
  forEachBlock(*state_, [&](PredictorBlock& block) {
    for (Index j = 0; j < rhs.cols(); ++j) {
      detail::checkInterrupt();
      Vector local = rhs.col(j)(block.effects());
      block.Z->solveInPlace(local.data());
      result.col(j)(block.effects()) = local;
    }
  });
  return result;
}

Vector merPredictor::leverages() {
  requireDecomposition(*state_);
  Vector result = Vector::Zero(n() * detail::pairCount(predictors()));
  forEachBlock(*state_, [&](PredictorBlock& block) {
    block.Z->invert();
    block.Z->leverages(state_->lambda.data(), state_->rowsOf(block, result.data()));
  });
  state_->layout->predictors().forRandomPairs([&](Index a, Index b) {
    if (a != b) result.segment(n() * detail::pairIndex(a, b), n()) /= 2;
  });
  return state_->layout->order->unsortColumns(result);
}

SparseMatrix merPredictor::condVar() {
  requireDecomposition(*state_);
  const detail::ThreadScope scope(threads());
  detail::Triplets entries;
  Vector unobserved = Vector::Ones(q());
  for (const PredictorBlock& block : state_->blocks) {
    block.Z->appendInverse(block.layout->effects, entries);
    unobserved(block.effects()).setZero();
  }
  for (Index i = 0; i < q(); ++i) {
    if (unobserved[i] != 0) entries.emplace_back(i, i, 1);
  }
  SparseMatrix inverse(q(), q());
  inverse.setFromTriplets(entries.begin(), entries.end());
  const SparseMatrix lambda = detail::repeatedTemplates(*state_);
  SparseMatrix variances = SparseMatrix(lambda * inverse) * SparseMatrix(lambda.transpose());
  for (const PredictorBlock& block : state_->blocks) block.Z->keepDetermined(variances);
  return variances;
}

}  // namespace merkit
