// Related levels, a known sigma and a term that is the residual, against dense covariance matrices.
#include <doctest/doctest.h>

#include <Eigen/LU>

#include "simulated.hpp"

namespace merkit::testing {
namespace {

constexpr int kRelated = 70;  // more than one panel of a dense factor

struct KnownRelation {
  std::shared_ptr<const Relation> relation;
  Vector theta;
  Matrix C;
};

template <typename Entry>
Matrix amongLevels(const Entry& entry) {
  return Matrix::NullaryExpr(kRelated, kRelated, [&](Index i, Index j) { return entry(i, j); });
}

/// Two interleaved series or fields, with scrambled times and gaps.
struct Places {
  Places() {
    for (int i = 0; i < kRelated; ++i) {
      owner[i] = i % 2;
      times[i] = i * 37 % 101;
      coordinates.row(i) << std::sin(i), std::cos(1.7 * i);
    }
  }

  KnownRelation ar1(double rho) const {
    return {seriesRelation("ar1", owner, times), Vector::Constant(1, rho), amongLevels([&](Index i, Index j) {
              return owner[i] == owner[j] ? std::pow(rho, std::abs(times[i] - times[j])) : 0;
            })};
  }
  KnownRelation ou(double rate) const {
    return {seriesRelation("ou", owner, times / 7), Vector::Constant(1, rate), ar1(std::exp(-rate / 7)).C};
  }
  KnownRelation exponential() const {
    return {
        fieldRelation("exp", owner, coordinates), Vector::Constant(1, 2),
        amongLevels([&](Index i, Index j) { return owner[i] == owner[j] ? std::exp(-2 * apart(i, j)) : 0; })};
  }
  /// Matern's correlation has a closed form at nu = 3 / 2.
  KnownRelation matern() const {
    return {fieldRelation("mat", IndexVector::Zero(kRelated), coordinates), Eigen::Vector2d(9, 1.5),
            amongLevels([&](Index i, Index j) {
              const double x = std::sqrt(3.0) * 9 * apart(i, j);
              return (1 + x) * std::exp(-x);
            })};
  }
  double apart(Index i, Index j) const { return (coordinates.row(i) - coordinates.row(j)).norm(); }

  IndexVector owner{kRelated};
  Vector times{kRelated};
  Matrix coordinates{kRelated, 2};
};

/// By the tabular method. Parents have the higher numbers, and some animals are selfed.
KnownRelation inbredPedigree() {
  IndexVector sires(kRelated), dams(kRelated);
  Matrix A = Matrix::Zero(kRelated, kRelated);
  for (int i = kRelated - 1; i >= 0; --i) {
    const auto parent = [](int level) { return level < kRelated ? level : -1; };
    sires[i] = parent(i + 3 + i % 4);
    dams[i] = i % 9 == 0 ? -1 : parent(i + 3 + i % 5);
    const auto with = [&](int a, int b) { return std::min(a, b) < 0 ? 0 : A(a, b); };
    for (int j = i + 1; j < kRelated; ++j) A(i, j) = A(j, i) = (with(sires[i], j) + with(dams[i], j)) / 2;
    A(i, i) = 1 + with(sires[i], dams[i]) / 2;
  }
  return {pedigreeRelation(sires, dams), {}, A};
}

std::vector<KnownRelation> allRelations() {
  const Places places;
  const KnownRelation pedigree = inbredPedigree();
  const Matrix singular = pedigree.C.leftCols(66) * pedigree.C.topRows(66) / 10;
  const SparseMatrix precision = Matrix(pedigree.C.inverse()).sparseView(1, 1e-9);
  return {places.ar1(-0.8),
          places.ou(0.7),
          places.exponential(),
          places.matern(),
          pedigree,
          {covarianceRelation(singular), {}, singular},
          {precisionRelation(precision), {}, pedigree.C},
          places.ar1(1),
          places.ar1(-1),
          places.ou(0)};
}

Matrix kronecker(const Matrix& a, const Matrix& b) {
  return Matrix::NullaryExpr(a.rows() * b.rows(), a.cols() * b.cols(), [&](Index i, Index j) {
    return a(i / b.rows(), j / b.cols()) * b(i % b.rows(), j % b.cols());
  });
}

/// Minus twice the log-likelihood of y with covariance V, at the best beta.
double denseDeviance(const Matrix& X, const Vector& y, const Matrix& V) {
  const Matrix inverse = V.inverse();
  const Vector r = y - X * (X.transpose() * inverse * X).inverse() * X.transpose() * inverse * y;
  return std::log((2 * EIGEN_PI * V).determinant()) + r.dot(inverse * r);
}

ResponseOptions withSigma(double sigma) {
  ResponseOptions options;
  options.sigma = sigma;
  return options;
}

TEST_CASE("related slopes beside a crossed term give the likelihood and variances of a dense calculation") {
  Simulated data(60, {{kRelated, 2}, {4, 1}});
  const Matrix Z = data.Z(), t{{0.8, 0}, {0.2, 0.5}};
  for (const auto& [relation, own, C] : allRelations()) {
    const std::string name = relation->name();
    CAPTURE(name);
    CHECK(largestGap(relation->variances(), C.diagonal()) < 1e-10);
    data.terms[0].relation = relation;
    merPredictor pp(data.X, data.terms);
    Vector theta(4 + own.size());
    theta << 0.8, 0.2, 0.5, own, 0.4;
    Matrix G = 0.16 * Matrix::Identity(pp.q(), pp.q());
    G.topLeftCorner(2 * kRelated, 2 * kRelated) = kronecker(C, t * t.transpose());
    const Matrix V = Z * G * Z.transpose() + 2.25 * Matrix::Identity(60, 60);
    lmerResp linear(data.y, false, withSigma(1.5));
    CHECK(lmerCriterion(pp, linear)(theta) ==
          doctest::Approx(denseDeviance(data.X, data.y, V)).epsilon(1e-9));

    const Matrix gain = G * Z.transpose() * V.inverse(), lambda = pp.Lambda();
    CHECK(largestGap(pp.b(), gain * (data.y - data.X * pp.beta())) < 1e-8);
    CHECK(largestGap(lambda * lambda.transpose(), G) < 1e-8);
    CHECK(largestGap(pp.timesLambda(Z.transpose(), true), (Z * lambda).transpose()) < 1e-12);
    pp.updateDecomp(linear.workingWeights());
    const Matrix expected = G - gain * Z * G, found = pp.condVar();
    CHECK(largestGap(found.diagonal(), expected.diagonal()) < 1e-8);
    CHECK(found(1, 0) == doctest::Approx(expected(1, 0)).epsilon(1e-8));
    CHECK(largestGap(pp.leverages(), (Z * expected * Z.transpose()).diagonal()) < 1e-8);
  }
}

TEST_CASE("gradients match differences for every relation") {
  Simulated data(60, {{kRelated, 1}, {4, 1}});
  std::vector<KnownRelation> relations = allRelations();
  relations.resize(7);  // the rest are the first two again
  for (const KnownRelation& known : relations) {
    data.terms[0].relation = known.relation;
    merPredictor pp(data.X, data.terms);
    glmResp counts(data.y, makeFamily("poisson"), makeLink("log"));
    lmerResp linear(data.y);
    checkGradient(glmerCriterion(pp, counts));
    checkGradient(lmerCriterion(pp, linear));
  }
}

TEST_CASE("a series or field can be the whole residual") {
  Simulated data(60, {{kRelated, 1}, {4, 1}});
  data.terms[0].groups.setLinSpaced(0, 59);
  data.terms[0].isResidual = true;
  const Matrix other = Matrix(data.Z()).rightCols(4);
  const Places places;
  for (const auto& [relation, own, C] : {places.ar1(-0.8), places.ou(0.7), places.exponential()}) {
    data.terms[0].relation = relation;
    merPredictor pp(data.X, data.terms);
    lmerResp linear(data.y, false, withSigma(0));
    const Eigen::Vector3d theta(2, own[0], 0.5);
    const Matrix V = 4 * C.topLeftCorner(60, 60) + 0.25 * other * other.transpose();
    CHECK(lmerCriterion(pp, linear)(theta) ==
          doctest::Approx(denseDeviance(data.X, data.y, V)).epsilon(1e-7));
    checkGradient(lmerCriterion(pp, linear), theta);
  }
}

TEST_CASE("complete repeated measures give the sample covariance matrix") {
  const Simulated data(90, {{30, 1}}, true);
  const Matrix visits = Matrix::Identity(3, 3).replicate(30, 1);
  RandomTerm term{data.terms[0].groups, visits, nullptr};
  term.isResidual = true;
  FitOptions options;
  options.response = withSigma(0);
  const Fit fit = lmer(data.y, visits, {term}, true, options);
  const Matrix wide = data.y.reshaped(3, 30), centred = wide.colwise() - wide.rowwise().mean();
  CHECK(largestGap(fit.terms[0].covariance, centred * centred.transpose() / 29) < 1e-5);
  CHECK(largestGap(fit.vcov, centred * centred.transpose() / 29 / 30) < 1e-6);
  CHECK(largestGap(fit.fitted, visits * wide.rowwise().mean()) < 1e-10);

  CHECK_THROWS_WITH(lmer(data.y, visits, {term}), doctest::Contains("needs a sigma of 0"));
  term.groups[3] = 0;
  CHECK_THROWS_WITH(lmer(data.y, visits, {term}, true, options), doctest::Contains("to itself"));
}

TEST_CASE("a model forecasts the levels of a series that have no rows") {
  const Simulated data(120, {{30, 1}}, true);
  RandomTerm term{data.terms[0].groups, {}, nullptr};
  term.relation = seriesRelation("ar1", IndexVector::Zero(32), Vector::LinSpaced(32, 0, 31));
  const Model model = Model::lmer(data.y, data.X.leftCols(1), {term});
  const Fit fit = model.estimates();
  const double rho = fit.theta[1], variance = fit.terms[0].covariance(0, 0);
  const Prediction at = model.predict({Matrix::Zero(2, 1), {{Eigen::Vector2i(29, 31), {}}}, {}, {}});
  CHECK(at.eta[1] == doctest::Approx(rho * rho * at.eta[0]));
  CHECK(std::pow(at.etaSE[1], 2) ==
        doctest::Approx(variance + std::pow(rho, 4) * (std::pow(at.etaSE[0], 2) - variance)));
}

TEST_CASE("series in many blocks match the same model as a template, on any number of threads") {
  const Simulated data(4400, {{1100, 1}}, true);
  const IndexVector level = IndexVector::LinSpaced(4400, 0, 4399);
  RandomTerm series{level, {}, nullptr};
  series.relation = seriesRelation("ar1", data.terms[0].groups, level.cast<double>());
  merPredictor one(data.X, {series}, 1), three(data.X, {series}, 3);
  merPredictor dense(
      data.X, {{data.terms[0].groups, Matrix::Identity(4, 4).replicate(1100, 1), makeCovariance("ar1", 4)}});
  std::vector<Vector> gradients(3);
  for (merPredictor* pp : {&one, &three, &dense}) {
    lmerResp linear(data.y);
    lmerCriterion(*pp, linear)(Eigen::Vector2d(0.7, 0.4), gradients[pp == &one ? 0 : (pp == &three ? 1 : 2)]);
  }
  CHECK(gradients[0] == gradients[1]);
  CHECK(largestGap(gradients[0], gradients[2]) < 1e-7);
  CHECK(largestGap(one.u(), dense.u()) < 1e-10);
}

TEST_CASE("Toeplitz and reduced-rank structures have their patterns and gradients") {
  const auto toeplitz = makeCovariance("toep", 4, true);
  const double angle = toeplitz->parameters()[1].toFree(0.5), none = toeplitz->parameters()[1].toFree(0);
  // With one partial autocorrelation it is ar1.
  const Matrix t = toeplitz->factor(Eigen::Vector4d(1, angle, none, none));
  CHECK(largestGap(t * t.transpose().col(0), Eigen::Vector4d(1, 0.5, 0.25, 0.125)) < 1e-14);
  const Matrix any = toeplitz->factor(Eigen::Vector4d(1, 0.3, 1.1, 2.0)), C = any * any.transpose();
  CHECK(largestGap(C.topLeftCorner(3, 3), C.bottomRightCorner(3, 3)) < 1e-14);

  Simulated data(80, {{10, 4}});
  for (const auto& structure : {toeplitz, makeReducedRank(4, 2)}) {
    data.terms[0].covariance = structure;
    merPredictor pp(data.X, data.terms);
    glmResp counts(data.y, makeFamily("poisson"), makeLink("log"));
    checkGradient(glmerCriterion(pp, counts));
  }
}

TEST_CASE("matrices and pedigrees that describe no relation are refused") {
  CHECK_THROWS_WITH(pedigreeRelation(Eigen::Vector3i(1, 2, 0), Eigen::Vector3i(-1, -1, -1)),
                    doctest::Contains("loop"));
  CHECK_THROWS_WITH(covarianceRelation(Matrix{{1, 0.5}, {0.4, 1}}), doctest::Contains("symmetric"));
  CHECK_THROWS_WITH(covarianceRelation(Matrix{{1, 2}, {2, 1}}), doctest::Contains("negative eigenvalue"));
  CHECK_THROWS_WITH(precisionRelation(Matrix{{1, -1}, {-1, 1}}.sparseView()),
                    doctest::Contains("positive definite"));
  CHECK_THROWS_WITH(seriesRelation("ou", Eigen::Vector2i(0, 0), Eigen::Vector2d(1, 1)),
                    doctest::Contains("two levels"));
  CHECK_THROWS_WITH(seriesRelation("ar1", Eigen::Vector2i(0, 0), Eigen::Vector2d(1, 1.5)),
                    doctest::Contains("whole"));
}

}  // namespace
}  // namespace merkit::testing
