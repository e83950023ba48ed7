#include "merkit/predictor.hpp"

#include <Eigen/QR>
#include <algorithm>

#include "merkit/runtime.hpp"
#include "predictor/predictor_state.hpp"
#include "runtime/checks.hpp"

namespace merkit {
namespace {

using detail::Block;
using detail::PredictorState;

int resolveThreads(int threads) {
  detail::require(threads >= 0, "the number of threads cannot be ", threads);
  return threads == 0 ? defaultThreads() : std::min(threads, detail::kMaxThreads);
}

template <typename... Design>
std::unique_ptr<PredictorState> makeState(int threads, const Design&... design) {
  const int count = resolveThreads(threads);
  const detail::ThreadScope scope(count);
  return std::make_unique<PredictorState>(detail::layOut(design...), count);
}

template <typename Visit>
void forEachBlock(PredictorState& state, const Visit& visit) {
  const detail::ThreadScope scope(state.threads);
  detail::parallelFor(state.blockCount(), [&](Index i, int) { visit(state.blocks[i]); });
}

auto rowsOf(const PredictorState& state, const Block& block) {
  return Eigen::Map<const IndexVector>(state.layout->order->order().data() + block.layout->firstRow,
                                       block.rows());
}

auto effectsOf(const Block& block) {
  return Eigen::Map<const IndexVector>(block.layout->effects.data(), block.size());
}

Vector workingBeta(const PredictorState& state, double step) {
  return state.deltaBeta.size() > 0 ? Vector(state.beta + step * state.deltaBeta) : state.beta;
}

void requireDecomposition(const PredictorState& state) {
  detail::require(state.owner == &state,
                  "call updateDecomp first: the predictor has changed since it last ran");
}

}  // namespace

merPredictor::merPredictor(const MatrixView& X, const std::vector<RandomTerm>& terms, int threads)
    : state_(makeState(threads, X, terms)) {}

merPredictor::merPredictor(const MatrixView& X, const SparseMatrix& Z, const std::vector<SparseTerm>& terms,
                           int threads)
    : state_(makeState(threads, X, Z, terms)) {}

merPredictor::merPredictor(const MatrixView& X, const SparseMatrix& Z, const LambdaPattern& Lambda,
                           int threads)
    : state_(makeState(threads, X, Z, Lambda)) {}

merPredictor::merPredictor(const merPredictor& other)
    : state_(std::make_unique<PredictorState>(other.state_->layout, other.threads())) {
  state_->setCovariance(other.state_->covariance);
  state_->beta = other.state_->beta;
  for (Index i = 0; i < state_->blockCount(); ++i) state_->blocks[i].u = other.state_->blocks[i].u;
}

merPredictor::~merPredictor() = default;

Index merPredictor::n() const { return state_->layout->n; }
Index merPredictor::p() const { return state_->p(); }
Index merPredictor::q() const { return state_->layout->q; }
int merPredictor::threads() const { return state_->threads; }
void merPredictor::setThreads(int threads) { state_->threads = resolveThreads(threads); }
Vector merPredictor::theta() const { return state_->layout->covariance.toTheta(state_->covariance); }
Vector merPredictor::lower() const { return state_->layout->covariance.lower(); }
Vector merPredictor::upper() const { return state_->layout->covariance.upper(); }
double merPredictor::sqrL(double step) const { return u(step).squaredNorm(); }

void merPredictor::setTheta(const VectorView& theta) {
  const detail::CovarianceMap& map = state_->layout->covariance;
  detail::requireVector(theta, map.size(), "theta");
  detail::require(map.admits(theta), "theta is outside its bounds");
  state_->claim(nullptr);
  state_->setCovariance(map.toWorking(theta));
}

std::vector<Matrix> merPredictor::templates() const {
  const detail::CovarianceMap& map = state_->layout->covariance;
  std::vector<Matrix> all;
  if (state_->layout->pattern) return all;
  for (const detail::TermMap& term : map.terms()) all.push_back(map.publicTemplate(term, state_->covariance));
  return all;
}

SparseMatrix merPredictor::Lambda() const {
  detail::Triplets entries;
  if (const auto& pattern = state_->layout->pattern) {
    const Vector values = theta();
    for (Index i = 0; i < pattern->rows.size(); ++i) {
      entries.emplace_back(pattern->rows[i], pattern->columns[i], values[pattern->parameters[i]]);
    }
  }
  const std::vector<Matrix> t = templates();
  for (size_t term = 0; term < t.size(); ++term) {
    forTemplateEntries(
        state_->layout->covariance.terms()[term],
        [&](Index row, Index column, Index i, Index j) { entries.emplace_back(row, column, t[term](i, j)); });
  }
  SparseMatrix lambda(q(), q());
  lambda.setFromTriplets(entries.begin(), entries.end());
  return lambda;
}

Vector merPredictor::beta(double step) const {
  return state_->layout->fixed.toPublic() * workingBeta(*state_, step);
}

Vector merPredictor::u(double step) const {
  Vector all = Vector::Zero(q());
  for (const Block& block : state_->blocks) all(effectsOf(block)) = block.u;
  if (state_->deltaU.size() > 0) all += step * state_->deltaU;
  return all;
}

Vector merPredictor::b(double step) const {
  if (state_->layout->pattern) return Lambda() * u(step);
  Vector effects = u(step);
  for (const detail::TermMap& term : state_->layout->covariance.terms()) {
    Eigen::Map<Matrix> byLevel(effects.data() + term.firstEffect, term.width(), term.levels);
    byLevel = state_->layout->covariance.publicTemplate(term, state_->covariance) * byLevel;
  }
  return effects;
}

Vector merPredictor::linPred(double step) const {
  const Vector fixed = workingBeta(*state_, step), spherical = u(step);
  Vector result(n());
  forEachBlock(*state_, [&](Block& block) {
    const Vector local = spherical(effectsOf(block));
    Vector effects(block.size()), eta(block.rows());
    block.Z->lambdaTimes(state_->lambda.data(), local.data(), effects.data());
    block.Z->times(effects.data(), nullptr, eta.data());
    block.X->addTimes(fixed.data(), eta.data());
    result(rowsOf(*state_, block)) = eta;
  });
  return result;
}

void merPredictor::setBeta(const VectorView& beta) {
  detail::requireVector(beta, p(), "beta");
  state_->beta = state_->layout->fixed.toWorking() * beta;
  state_->deltaBeta.resize(0);
}

void merPredictor::setU(const VectorView& u) {
  detail::requireVector(u, q(), "u");
  for (Block& block : state_->blocks) {
    block.u = u(effectsOf(block));
    block.anchor.resize(0);
  }
  state_->deltaU.resize(0);
}

void merPredictor::installPars(double step) {
  setU(u(step));
  state_->beta = workingBeta(*state_, step);
  state_->deltaBeta.resize(0);
}

void merPredictor::updateDecomp(const VectorView& weights) {
  detail::requireVector(weights, n(), "weights");
  PredictorState& state = *state_;
  state.claim(nullptr);
  const detail::ThreadScope scope(state.threads);
  const detail::Lanes lanes(state.blockCount(), p() * p());
  std::vector<Matrix> sums(lanes.count(), Matrix::Zero(p(), p()));
  lanes.run([&](Index i, Index lane, int) {
    Block& block = state.blocks[i];
    const Vector local = weights(rowsOf(state, block));
    Vector scratch(block.rows());
    block.hasFactor = false;
    block.Z->setWeights(local.data());
    block.hasFactor = block.Z->factorize(state.lambda.data());
    if (!block.hasFactor) throw FitError("U'WU + I is not positive definite for these weights");
    block.weighFixed(local.data(), scratch.data(), sums[lane]);
    block.eliminate(state.lambda.data(), sums[lane]);
  });
  for (Index lane = 1; lane < lanes.count(); ++lane) sums[0] += sums[lane];
  if (state.schur.compute(sums[0]).info() != Eigen::Success) {
    throw FitError("the fixed effects are not identified under these weights");
  }
  state.claim(&state);
}

double merPredictor::solve(const VectorView& score, bool uOnly) {
  detail::requireVector(score, n(), "the score");
  PredictorState& state = *state_;
  requireDecomposition(state);
  Vector fixedScore = Vector::Zero(p());
  state.deltaU.setZero(q());
  double decrease = 0;
  for (Block& block : state.blocks) {
    const Vector local = score(rowsOf(state, block));
    Vector sums(block.size()), gradient(block.size());
    block.Z->transposeTimes(local.data(), sums.data());
    block.Z->lambdaTransposeTimes(state.lambda.data(), sums.data(), gradient.data());
    gradient -= block.u;
    Vector step = gradient;
    block.Z->solveInPlace(step.data());
    state.deltaU(effectsOf(block)) = step;
    decrease += gradient.dot(step);
    block.X->addTransposeTimes(local.data(), fixedScore.data());
    fixedScore -= block.slope.transpose() * gradient;
  }
  state.deltaBeta.resize(0);
  if (uOnly) return decrease;
  state.deltaBeta = state.schur.solve(fixedScore);
  for (const Block& block : state.blocks) state.deltaU(effectsOf(block)) -= block.slope * state.deltaBeta;
  return decrease + fixedScore.dot(state.deltaBeta);
}

double merPredictor::ldL2() const {
  requireDecomposition(*state_);
  double total = 0;
  for (const Block& block : state_->blocks) total += block.Z->logDeterminant();
  return total;
}

double merPredictor::ldRX2() const {
  requireDecomposition(*state_);
  return 2 * state_->schur.matrixLLT().diagonal().array().log().sum() +
         state_->layout->fixed.logSquaredScale();
}

Matrix merPredictor::RX() const {
  requireDecomposition(*state_);
  if (p() == 0) return {};
  const Matrix root = state_->schur.matrixU() * state_->layout->fixed.toWorking();
  const Matrix upper = root.householderQr().matrixQR().triangularView<Eigen::Upper>();
  return upper.diagonal().cwiseSign().asDiagonal() * upper;
}

Matrix merPredictor::unsc() const {
  requireDecomposition(*state_);
  if (p() == 0) return {};
  const Matrix root = state_->schur.matrixL().solve(state_->layout->fixed.toPublic().transpose());
  return root.transpose() * root;
}

Matrix merPredictor::solveH(const MatrixView& rhs) {
  detail::requireLength(rhs.rows(), q(), "a column of the right-hand side");
  requireDecomposition(*state_);
  Matrix result = rhs;
  forEachBlock(*state_, [&](Block& block) {
    for (Index j = 0; j < rhs.cols(); ++j) {
      detail::checkInterrupt();
      Vector local = rhs.col(j)(effectsOf(block));
      block.Z->solveInPlace(local.data());
      result.col(j)(effectsOf(block)) = local;
    }
  });
  return result;
}

Vector merPredictor::leverages() {
  requireDecomposition(*state_);
  Vector result(n());
  forEachBlock(*state_, [&](Block& block) {
    Vector local(block.rows());
    block.Z->invert();
    block.Z->leverages(state_->lambda.data(), local.data());
    result(rowsOf(*state_, block)) = local;
  });
  return result;
}

SparseMatrix merPredictor::condVar() {
  requireDecomposition(*state_);
  forEachBlock(*state_, [](Block& block) { block.Z->invert(); });
  detail::Triplets entries;
  Vector unobserved = Vector::Ones(q());
  for (const Block& block : state_->blocks) {
    block.Z->appendInverse(block.layout->effects, entries);
    unobserved(effectsOf(block)).setZero();
  }
  for (Index i = 0; i < q(); ++i) {
    if (unobserved[i] != 0) entries.emplace_back(i, i, 1);
  }
  SparseMatrix inverse(q(), q());
  inverse.setFromTriplets(entries.begin(), entries.end());
  const SparseMatrix lambda = Lambda();
  return SparseMatrix(lambda * inverse) * SparseMatrix(lambda.transpose());
}

}  // namespace merkit
