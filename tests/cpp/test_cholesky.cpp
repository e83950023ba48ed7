// One suite for every Cholesky back end, against Eigen's dense factorization.
#include <doctest/doctest.h>

#include <Eigen/Cholesky>
#include <algorithm>
#include <csignal>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <map>
#include <random>

#include "linalg/cholesky.hpp"
#include "linalg/dense.hpp"
#include "linalg/dissection.hpp"
#include "linalg/fill.hpp"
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

/// The points of a cube, each joined to the 26 around it.
std::shared_ptr<const Pattern> cubePattern(int side) {
  auto pattern = std::make_shared<Pattern>();
  const auto areClose = [=](int i, int j) {
    return std::abs(i % side - j % side) <= 1 && std::abs(i / side % side - j / side % side) <= 1 &&
           std::abs(i / side / side - j / side / side) <= 1;
  };
  const int size = side * side * side;
  for (int j = 0; j < size; ++j) {
    for (int i = j; i < std::min(size, j + side * side + side + 2); ++i) {
      if (areClose(i, j)) pattern->rows.push_back(i);
    }
    pattern->starts.push_back(static_cast<int>(pattern->rows.size()));
  }
  return pattern;
}

TEST_CASE("a pattern that fills in is dissected, and the process keeps its handlers and random numbers") {
  const auto pattern = cubePattern(20);
#if !defined(_WIN32)
  struct sigaction handler{}, before{}, after{};
  handler.sa_handler = [](int) {};
  sigaction(SIGTERM, &handler, &before);
#endif
  std::srand(1);
  const int firstDraw = std::rand();
  std::srand(1);
  const auto cholesky = detail::makeSparseCholesky(pattern);
  CHECK(std::rand() == firstDraw);
#if !defined(_WIN32)
  sigaction(SIGTERM, &before, &after);
  CHECK((after.sa_flags & SA_RESETHAND) == 0);
#endif
  if (detail::sparseSolverName() != "Eigen")
    CHECK(cholesky->flops() < 0.7 * detail::makeEigenCholesky(pattern)->flops());

  // A plane of 400 points halves the cube, and is eliminated last.
  const std::vector<int> stages = detail::dissectionStages(*pattern);
  const auto last = std::count(stages.begin(), stages.end(), *std::max_element(stages.begin(), stages.end()));
  CHECK(last >= 400);
  CHECK(last <= 600);
}

TEST_CASE("the count of a factor's entries is that of a dense factorization") {
  for (const auto& [size, links] : {std::pair(1, 1), {7, 0}, {40, 1}, {90, 1}, {60, 3}}) {
    const Matrix a = scatteredMatrix(size, links), upper = a.triangularView<Eigen::Upper>();
    const Matrix factor = a.llt().matrixL();
    const Array counts = (factor.array() != 0).cast<double>().colwise().sum();
    const detail::Fill fill = detail::countFill(upper.sparseView());
    CHECK(fill.entries == counts.sum());
    CHECK(fill.flops == counts.square().sum());
  }
}

TEST_CASE("the count of a factor's entries passes 32 bits") {
  constexpr int kColumns = 140000;  // all joined to the first, so that the factor is full
  SparseMatrix arrow(kColumns, kColumns);
  for (int j = 0; j < kColumns; ++j) {
    arrow.startVec(j);
    if (j > 0) arrow.insertBack(0, j) = 1;
    arrow.insertBack(j, j) = 1;
  }
  arrow.finalize();
  CHECK(detail::countFill(arrow).entries == 0.5 * kColumns * (kColumns + 1.0));
}

TEST_CASE("a size reads the same to a BLAS of 32 bits and of 64, or is refused") {
  const detail::BlasInteger size = detail::toBlasInteger(2000000000);
  std::int32_t narrow = 0;
  std::memcpy(&narrow, &size, sizeof narrow);
  CHECK(narrow == 2000000000);
  CHECK(size == 2000000000);
  CHECK_THROWS_AS(detail::toBlasInteger(Index{1} << 31), InputError);
}

}  // namespace
}  // namespace merkit::testing
