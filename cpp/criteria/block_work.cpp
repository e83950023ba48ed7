#include "criteria/block_work.hpp"

#include "linalg/dense.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {

Sums::Sums(const Point& point, const Wanted& wanted, Index familySize)
    : fixed(wanted.fixedSystem ? point.beta.size() : 0) {
  if (wanted.gradient) {
    lambdaBar.setZero(point.lambda.size());
    betaBar.setZero(point.beta.size());
    familyBar.setZero(familySize);
  }
  if (wanted.fixedSystem) {
    familyCoupling.setZero(point.beta.size(), familySize);
    familySchur.setZero(familySize, familySize);
  }
  information.setZero(point.lambdaJacobian.cols(), point.lambdaJacobian.cols());
}

Sums& Sums::operator+=(const Sums& other) {
  feasible &= other.feasible;
  penalized += other.penalized;
  value += other.value;
  largestVariance = std::max(largestVariance, other.largestVariance);
  lambdaBar += other.lambdaBar;
  betaBar += other.betaBar;
  familyBar += other.familyBar;
  fixed += other.fixed;
  familyCoupling += other.familyCoupling;
  familySchur += other.familySchur;
  information += other.information;
  return *this;
}

void Workspace::select(const PredictorBlock& block, const ResponseState& rows, Curvature curvature) {
  response.select(rows, block.firstRow(), block.rows(), curvature);
  const Index count = rows.arguments().predictors(), arguments = rows.arguments().size();
  if (rowStorage.rows() < paddedLength(block.rows()))
    rowStorage.resize(paddedLength(block.rows()), 2 * count + arguments + pairCount(count));
  base = {rowStorage.data(), rowStorage.rows()};
  etaBar = base.fromColumn(count);
  etaShift = etaBar.fromColumn(arguments);
  weightBar = etaShift.fromColumn(count);
}

void Workspace::setBase(const PredictorBlock& block, const ResponseState& rows, const Vector& beta) const {
  ConstColumns offset;
  if (rows.offset().size() > 0) offset = {rows.offset().data() + block.firstRow(), rows.size()};
  block.X->times(beta.data(), offset, base);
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
    if (point.fullJacobian.size() == 0) derivative = point.lambdaJacobian.col(j);
    const double* change =
        point.fullJacobian.size() > 0 ? point.fullJacobian.col(j).data() : derivative.data();
    z.changeTransposeTimes(lambda, change, score.data(), spherical.data());
    z.lambdaTimes(lambda, spherical.data(), directions.col(j).data());
    z.changeTimes(lambda, change, block.u.data(), effects.data());
    directions.col(j) += effects;
    z.crossTimes(directions.col(j).data(), weighted.col(j).data());
  }
  Vector alongScore = Vector::Zero(m);
  addTransposeTimes(q, m, directions.data(), q, score.data(), alongScore.data());
  // Z' inv(V) Z = A - A Lambda inv(H) Lambda' A
  addSymmetricProduct(1, directions, weighted, information);
  for (Index j = 0; j < m; ++j) {
    z.lambdaTransposeTimes(lambda, weighted.col(j).data(), directions.col(j).data());
    weighted.col(j) = directions.col(j);
    z.solveInPlace(weighted.col(j).data());
  }
  addSymmetricProduct(-1, directions, weighted, information);
  return alongScore;
}

}  // namespace merkit::detail
