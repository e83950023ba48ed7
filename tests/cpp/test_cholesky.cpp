// One suite for every Cholesky back end, against Eigen's dense factorization.
#include <doctest/doctest.h>

#include <Eigen/Cholesky>
#include <functional>
#include <map>
#include <random>

#include "linalg/cholesky.hpp"
#include "simulated.hpp"

namespace merkit::testing {
namespace {

using detail::Cholesky;
using detail::Pattern;

/// A diagonally dominant matrix with about `links` entries a column, scattered at random.
Matrix scatteredMatrix(int size, int links) {
  std::mt19937 engine(size);
  Matrix a = Matrix::Identity(size, size);
  for (int count = 0; count < size * links; ++count) {
    const Index i = static_cast<Index>(engine() % size), j = static_cast<Index>(engine() % size);
    const double value = 0.1 + static_cast<double>(engine() % 100) / 100;
    for (const Index row : {i, j}) {
      for (const Index column : {i, j}) a(row, column) += value;
    }
  }
  return a;
}

std::shared_ptr<const Pattern> patternOf(const Matrix& a) {
  auto pattern = std::make_shared<Pattern>();
  for (int j = 0; j < a.cols(); ++j) {
    for (int i = j; i < a.rows(); ++i) {
      if (a(i, j) != 0) pattern->rows.push_back(i);
    }
    pattern->starts.push_back(static_cast<int>(pattern->rows.size()));
  }
  return pattern;
}

bool factorize(Cholesky& cholesky, const Matrix& a) {
  cholesky.matrix().setZero();
  for (Index j = 0; j < a.cols(); ++j) {
    for (Index i = j; i < a.rows(); ++i) {
      if (a(i, j) != 0) cholesky.matrix()[cholesky.slot(i, j)] = a(i, j);
    }
  }
  return cholesky.factorize();
}

void checkAgainstDense(Cholesky& cholesky, const Matrix& a, const Matrix& inverse, double logDeterminant) {
  REQUIRE(factorize(cholesky, a));
  CHECK(cholesky.logDeterminant() == doctest::Approx(logDeterminant).epsilon(1e-12));
  cholesky.invert();
  double worst = 0;
  for (Index j = 0; j < a.cols(); ++j) {
    for (Index i = j; i < a.rows(); ++i) {
      if (a(i, j) != 0)
        worst = std::max(worst, std::abs(cholesky.inverse()[cholesky.slot(i, j)] - inverse(i, j)));
    }
  }
  CHECK(worst < 1e-12);
  Vector x = a.col(0);
  cholesky.solveInPlace(x.data());
  CHECK(largestGap(x, Vector::Unit(a.rows(), 0)) < 1e-12);
}

TEST_CASE("every back end factorizes, solves and inverts") {
  // The last fills in enough for CHOLMOD to use supernodes wider than a panel.
  for (const auto& [size, links] : {std::pair(1, 1), {7, 0}, {64, 1}, {65, 20}, {130, 1}, {210, 6}}) {
    const Matrix a = scatteredMatrix(size, links);
    const Eigen::LLT<Matrix> reference(a);
    const Matrix inverse = reference.solve(Matrix::Identity(size, size));
    const double logDeterminant = 2 * reference.matrixLLT().diagonal().array().log().sum();
    const std::unique_ptr<Cholesky> backEnds[] = {detail::makeDenseCholesky(size),
                                                  detail::makeEigenCholesky(patternOf(a)),
                                                  detail::makeSparseCholesky(patternOf(a))};
    for (const auto& cholesky : backEnds) {
      checkAgainstDense(*cholesky, a, inverse, logDeterminant);
      CHECK_FALSE(factorize(*cholesky, -a));
      CHECK_FALSE(factorize(*cholesky, a.unaryExpr([](double x) { return x != 0 ? NAN : x; })));
      checkAgainstDense(*cholesky, 2 * a, inverse / 2, logDeterminant + size * std::log(2));
      checkAgainstDense(*cholesky->clone(), a, inverse, logDeterminant);
    }
  }
}

TEST_CASE("a sparse pattern stays sparse, and one that fills in becomes dense") {
  CHECK(detail::chooseCholesky(*patternOf(scatteredMatrix(300, 1)))->pattern() != nullptr);
  CHECK(detail::chooseCholesky(*patternOf(scatteredMatrix(300, 25)))->pattern() == nullptr);
}

}  // namespace
}  // namespace merkit::testing
