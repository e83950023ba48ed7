#include "criteria/block_work.hpp"

#include "linalg/dense.hpp"

namespace merkit::detail {

Sums::Sums(const Point& point, const Wanted& wanted) {
  const Index p = point.beta.size();
  if (wanted.gradient) {
    lambdaBar.setZero(point.lambda.size());
    betaBar.setZero(p);
  }
  if (wanted.schur) {
    schur.setZero(p, p);
    betaScore.setZero(p);
    betaScoreRate.setZero(p);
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
  schur += other.schur;
  betaScore += other.betaScore;
  betaScoreRate += other.betaScoreRate;
  information += other.information;
  return *this;
}

void Workspace::fit(const Block& block, Curvature curvature) {
  // A multiple of the cache line, but not of the page, whose offsets would collide in the cache.
  const Index rows = (block.rows() + 15) / 16 * 16 + 8;
  if (rowStorage.rows() < rows) rowStorage.resize(rows, RowTerms::kArrays + 3);
  terms = RowTerms::in(rowStorage.data(), rowStorage.rows(), curvature);
  base = rowStorage.col(RowTerms::kArrays).data();
  rowA = rowStorage.col(RowTerms::kArrays + 1).data();
  rowB = rowStorage.col(RowTerms::kArrays + 2).data();
  for (Vector* effects : {&b, &score, &gradient, &step, &trial, &effectA, &effectB})
    effects->resize(block.size());
}

void Workspace::setBase(const Block& block, const ResponseState& response, const Vector& beta) const {
  if (response.offset().size() > 0) {
    std::copy_n(response.offset().data() + block.layout->firstRow, block.rows(), base);
  } else {
    std::fill_n(base, block.rows(), 0.0);
  }
  block.X->addTimes(beta.data(), base);
}

Vector addAverageInformation(Block& block, const Point& point, const Vector& score, Matrix& information) {
  RandomSystem& z = *block.Z;
  const Index q = block.size(), m = point.lambdaJacobian.cols();
  const double* lambda = point.lambda.data();
  Matrix directions(q, m), weighted(q, m);
  Vector first(q), second(q);
  for (Index j = 0; j < m; ++j) {
    const double* derivative = point.lambdaJacobian.col(j).data();
    z.lambdaTransposeTimes(derivative, score.data(), first.data());
    z.lambdaTimes(lambda, first.data(), directions.col(j).data());
    z.lambdaTimes(derivative, block.u.data(), first.data());
    directions.col(j) += first;
    // Z' inv(V) Z = A - A Lambda inv(H) Lambda' A
    z.crossTimes(directions.col(j).data(), weighted.col(j).data());
    z.lambdaTransposeTimes(lambda, weighted.col(j).data(), first.data());
    z.solveInPlace(first.data());
    z.lambdaTimes(lambda, first.data(), second.data());
    z.crossTimes(second.data(), first.data());
    weighted.col(j) -= first;
  }
  addSymmetricProduct(1, directions, weighted, information);
  return directions.transpose() * score;
}

}  // namespace merkit::detail
