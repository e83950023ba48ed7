// Seeded models for the tests.
#pragma once

#include <doctest/doctest.h>

#include <cmath>
#include <random>
#include <vector>

#include "merkit/merkit.hpp"

namespace merkit::testing {

struct TermShape {
  int levels;
  int width;
  const char* structure = "us";
};

/// Poisson counts with an intercept, one covariate and the given terms, nested or crossed at random.
struct Simulated {
  Simulated(Index n, const std::vector<TermShape>& shapes, bool nested = false) : X(n, 2), y(n) {
    std::mt19937 engine(1);
    std::normal_distribution<double> normal;
    const auto draw = [&] { return normal(engine); };
    Vector eta(n);
    for (Index i = 0; i < n; ++i) {
      X(i, 0) = 1;
      X(i, 1) = draw();
      eta[i] = 1 + 0.3 * X(i, 1);
    }
    for (const TermShape& shape : shapes) {
      RandomTerm term{IndexVector(n), Matrix::Ones(n, shape.width),
                      makeCovariance(shape.structure, shape.width), shape.levels};
      const Matrix effects = Matrix::NullaryExpr(shape.levels, shape.width, draw);
      for (Index i = 0; i < n; ++i) {
        term.groups[i] = static_cast<int>(nested ? i * shape.levels / n : engine() % shape.levels);
        for (Index j = 0; j < shape.width; ++j) {
          if (j > 0) term.values(i, j) = draw();
          eta[i] += 0.3 * term.values(i, j) * effects(term.groups[i], j);
        }
      }
      terms.push_back(term);
    }
    for (Index i = 0; i < n; ++i) y[i] = std::poisson_distribution<int>(std::exp(eta[i]))(engine);
  }

  SparseMatrix Z() const {
    std::vector<Eigen::Triplet<double>> entries;
    Index first = 0;
    for (const RandomTerm& term : terms) {
      for (Index i = 0; i < y.size(); ++i) {
        for (Index j = 0; j < term.values.cols(); ++j) {
          entries.emplace_back(i, first + term.groups[i] * term.values.cols() + j, term.values(i, j));
        }
      }
      first += term.levels * term.values.cols();
    }
    SparseMatrix z(y.size(), first);
    z.setFromTriplets(entries.begin(), entries.end());
    return z;
  }

  Matrix X;
  Vector y;
  std::vector<RandomTerm> terms;
};

inline double largestGap(const Matrix& a, const Matrix& b) { return (a - b).cwiseAbs().maxCoeff(); }

inline void checkGradient(Criterion criterion, Vector par = {}) {
  if (par.size() == 0) par = criterion.start().array() + 0.05;
  Vector gradient;
  REQUIRE(std::isfinite(criterion(par, gradient)));
  for (Index j = 0; j < par.size(); ++j) {
    const Vector step = 1e-5 * Vector::Unit(par.size(), j);
    CHECK(gradient[j] ==
          doctest::Approx((criterion(par + step) - criterion(par - step)) / 2e-5).epsilon(1e-5));
  }
}

}  // namespace merkit::testing
