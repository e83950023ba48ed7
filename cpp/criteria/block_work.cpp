#include "criteria/block_work.hpp"

#include "linalg/dense.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {

Sums::Sums(const Point& point, const Wanted& wanted)
    : fixed(wanted.fixedSystem ? point.beta.size() : 0), fixedScoreRate(fixed.score) {
  const Index p = point.beta.size();
  if (wanted.gradient) {
    lambdaBar.setZero(point.lambda.size());
    betaBar.setZero(p);
  }
  information.setZero(point.lambdaJacobian.cols(), point.lambdaJacobian.cols());
}

Sums& Sums::operator+=(const Sums& other) {
  feasible &= other.feasible;
  penalized += other.penalized;
  value += other.value;
  lambdaBar += other.lambdaBar;
  betaBar += other.betaBar;
  dispersionBar += other.dispersionBar;
  fixed += other.fixed;
  fixedScoreRate += other.fixedScoreRate;
  information += other.information;
  return *this;
}

void Workspace::select(const PredictorBlock& block, const ResponseState& rows, Curvature curvature) {
  response.select(rows, block.firstRow(), block.rows(), curvature);
  if (rowStorage.rows() < paddedLength(block.rows())) rowStorage.resize(paddedLength(block.rows()), 3);
  base = rowStorage.col(0).data();
  etaBar = rowStorage.col(1).data();
  etaShift = rowStorage.col(2).data();
}

void Workspace::setBase(const PredictorBlock& block, const ResponseState& rows, const Vector& beta) const {
  if (rows.offset().size() > 0) {
    std::copy_n(rows.offset().data() + block.firstRow(), block.rows(), base);
  } else {
    std::fill_n(base, block.rows(), 0.0);
  }
  block.X->addTimes(beta.data(), base);
}

Vector addAverageInformation(PredictorBlock& block, const Point& point, const Vector& score,
                             Matrix& information) {
  RandomSystem& z = *block.Z;
  const Index q = block.size(), m = point.lambdaJacobian.cols();
  const double* lambda = point.lambda.data();
  requireMemory(2 * static_cast<double>(q * m), "the information about the covariance parameters");
  Matrix directions(q, m), weighted(q, m);
  Vector derivative, spherical(q), effects(q);
  for (Index j = 0; j < m; ++j) {
    // dSigma score = Lambda dLambda' score + dLambda u
    derivative = point.lambdaJacobian.col(j);
    z.lambdaTransposeTimes(derivative.data(), score.data(), spherical.data());
    z.lambdaTimes(lambda, spherical.data(), directions.col(j).data());
    z.lambdaTimes(derivative.data(), block.u.data(), effects.data());
    directions.col(j) += effects;
    // Z' inv(V) Z = A - A Lambda inv(H) Lambda' A
    z.crossTimes(directions.col(j).data(), weighted.col(j).data());
    z.lambdaTransposeTimes(lambda, weighted.col(j).data(), spherical.data());
    z.solveInPlace(spherical.data());
    block.crossTimesU(point.lambda, spherical.data(), effects);
    weighted.col(j) -= effects;
  }
  addSymmetricProduct(1, directions, weighted, information);
  return directions.transpose() * score;
}

}  // namespace merkit::detail
