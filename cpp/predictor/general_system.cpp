#include "predictor/general_system.hpp"

#include <cmath>

#include "linalg/cholesky.hpp"
#include "linalg/dense.hpp"
#include "runtime/checks.hpp"
#include "runtime/parallel.hpp"

namespace merkit::detail {
namespace {

using RowMajorSparse = Eigen::SparseMatrix<double, Eigen::RowMajor>;
using Entry = SparseMatrix::InnerIterator;

std::unique_ptr<Cholesky> analyzeSymmetric(const SparseMatrix& matrix) {
  const SparseMatrix lower = matrix.triangularView<Eigen::Lower>();
  Pattern pattern;
  pattern.starts.assign(lower.outerIndexPtr(), lower.outerIndexPtr() + lower.cols() + 1);
  pattern.rows.assign(lower.innerIndexPtr(), lower.innerIndexPtr() + lower.nonZeros());
  return chooseCholesky(std::move(pattern));
}

bool factorizeSymmetric(Cholesky& cholesky, const SparseMatrix& matrix) {
  cholesky.matrix().setZero();
  for (Index j = 0; j < matrix.cols(); ++j) {
    for (Entry entry(matrix, j); entry; ++entry) {
      if (entry.row() >= j) cholesky.matrix()[cholesky.slot(entry.row(), j)] = entry.value();
    }
  }
  return cholesky.factorize();
}

/// The inverse of a factorized matrix, on its own pattern.
SparseMatrix selectedInverse(Cholesky& cholesky, SparseMatrix matrix) {
  cholesky.invert();
  matrix.makeCompressed();
  double* value = matrix.valuePtr();
  for (Index j = 0; j < matrix.cols(); ++j) {
    for (Entry entry(matrix, j); entry; ++entry) {
      *value++ = cholesky.inverse()[cholesky.slot(std::max(entry.row(), j), std::min(entry.row(), j))];
    }
  }
  return matrix;
}

// Eigen's sparse products keep entries that come out as zero, so every pattern here is fixed.
struct GeneralLayout {
  GeneralLayout(const SparseMatrix& z, const SparseMatrix& entries, Index predictorCount)
      : Z(z), lambdaEntries(entries), predictors(predictorCount) {
    const auto n = static_cast<double>(Z.rows()), q = static_cast<double>(Z.cols());
    Eigen::ArrayXd rowCounts = Eigen::ArrayXd::Zero(Z.rows());
    for (Index i = 0; i < Z.nonZeros(); ++i) ++rowCounts[Z.innerIndexPtr()[i]];
    const double products = rowCounts.square().sum();
    requireMemory(8 * std::min(products, q * q), "the random effects");
    require(std::min(products, q * q) < 1e9, "the random effects are too large to factorize");
    costly = products > 30 * n;
    // A Z that is mostly filled in, as after multiplying by a kinship factor, is faster held in full.
    if (products > n * q * q / 50) {
      fullZ = Z;
      cross = Matrix::Ones(Z.cols(), Z.cols()).sparseView();
    } else {
      cross = Z.transpose() * Z;
    }
    cholesky = analyzeSymmetric(hessianOf(cross, lambdaEntries));
  }

  static SparseMatrix hessianOf(const SparseMatrix& cross, const SparseMatrix& lambda) {
    SparseMatrix identity(cross.rows(), cross.cols());
    identity.setIdentity();
    return SparseMatrix(lambda.transpose()) * SparseMatrix(cross * lambda) + identity;
  }

  SparseMatrix Z, lambdaEntries, cross;
  Index predictors;
  Matrix fullZ;
  std::unique_ptr<Cholesky> cholesky;
  bool costly = false;
};

class GeneralSystem final : public RandomSystem {
 public:
  explicit GeneralSystem(std::shared_ptr<const GeneralLayout> layout)
      : layout_(std::move(layout)), cholesky_(layout_->cholesky->clone()) {}

  std::unique_ptr<RandomSystem> clone(ThreadScratch&) const override {
    return std::make_unique<GeneralSystem>(layout_);
  }
  bool isCostly() const override { return layout_->costly; }
  double logDeterminant() const override { return cholesky_->logDeterminant(); }
  void solveInPlace(double* v) override { cholesky_->solveInPlace(v); }

  void times(const double* b, ConstColumns base, Columns out) const override {
    ColumnSum(base, out).finish(layout_->Z.rows(), layout_->predictors);
    rowVector(out[0]).noalias() += layout_->Z * effects(b);
  }

  void transposeTimes(ConstColumns r, double* out) const override {
    effects(out).noalias() = layout_->Z.transpose() * Eigen::Map<const Vector>(r[0], layout_->Z.rows());
  }

  void lambdaTimes(const double* lambda, const double* u, double* out) const override {
    effects(out).setZero();
    forLambda([&](Index i, Index j, Index entry) { out[i] += lambda[entry] * u[j]; });
  }

  void lambdaTransposeTimes(const double* lambda, const double* s, double* out) const override {
    effects(out).setZero();
    forLambda([&](Index i, Index j, Index entry) { out[j] += lambda[entry] * s[i]; });
  }

  void addOuter(double scale, const double* left, const double* right, double* lambdaBar) const override {
    forLambda([&](Index i, Index j, Index entry) { lambdaBar[entry] += scale * left[i] * right[j]; });
  }

  void setWeights(ConstColumns weights) override {
    const auto w = Eigen::Map<const Vector>(weights[0], layout_->Z.rows()).asDiagonal();
    if (layout_->fullZ.size() == 0) {
      cross_ = SparseMatrix(layout_->Z.transpose()) * SparseMatrix(w * layout_->Z);
      return;
    }
    cross_ = layout_->cross;
    Eigen::Map<Matrix> full(cross_.valuePtr(), size(), size());
    full.setZero();
    addSymmetricProduct(1, layout_->fullZ, w * layout_->fullZ, full);
    mirrorLower(full);
  }

  void crossTimes(const double* v, double* out) const override {
    effects(out).noalias() = cross_ * effects(v);
  }
  void crossDiagonal(double* out) const override { effects(out) = cross_.diagonal(); }

  bool factorize(const double* lambda) override {
    hessian_ = GeneralLayout::hessianOf(cross_, lambdaMatrix(lambda));
    return factorizeSymmetric(*cholesky_, hessian_);
  }

  void invert() override { inverse_ = selectedInverse(*cholesky_, hessian_); }
  double largestVariance() const override { return size() > 0 ? Vector(inverse_.diagonal()).maxCoeff() : 0; }

  void leverages(const double* lambda, Columns all) const override {
    double* out = all[0];
    if (layout_->fullZ.size() > 0) {
      const Matrix u = layout_->fullZ * lambdaMatrix(lambda), inverse = inverse_;
      parallelTiles(u.rows(), 256, [&](Index first, Index count) {
        Matrix product(count, size());
        gemm(1, u.middleRows(first, count), Op::plain, inverse, Op::plain, 0, product);
        rowVector(out).segment(first, count) =
            product.cwiseProduct(u.middleRows(first, count)).rowwise().sum();
      });
      return;
    }
    const SparseMatrix u = layout_->Z * lambdaMatrix(lambda);
    rowVector(out).setZero();
    forProductWithInverse(
        u, u, [&](const Entry& entry, double product) { out[entry.row()] += entry.value() * product; });
  }

  void addTraceGradient(const double* lambda, double* lambdaBar) const override {
    forProductWithInverse(SparseMatrix(cross_ * lambdaMatrix(lambda)), layout_->lambdaEntries,
                          [&](const Entry& entry, double product) {
                            lambdaBar[static_cast<Index>(entry.value())] += 2 * product;
                          });
  }

  // The inverse is not zero outside the pattern of H. Where Lambda reaches such entries, as for an effect
  // with no rows that loads on others, H is factorized again with zeros stored in their places.
  void appendInverse(const std::vector<int>& numbers, Triplets& out) override {
    SparseMatrix needed = GeneralLayout::hessianOf(variancePattern(), layout_->lambdaEntries);
    needed.coeffs().setZero();
    const SparseMatrix padded = hessian_ + needed;
    std::unique_ptr<Cholesky> wider;
    if (padded.nonZeros() > hessian_.nonZeros() && cholesky_->pattern() != nullptr) {
      wider = analyzeSymmetric(padded);
      if (!factorizeSymmetric(*wider, padded))
        throw FitError("U'WU + I is not positive definite for these weights");
    }
    const SparseMatrix inverse = selectedInverse(wider ? *wider : *cholesky_, padded);
    for (Index j = 0; j < size(); ++j) {
      for (Entry entry(inverse, j); entry; ++entry)
        out.emplace_back(numbers[entry.row()], numbers[j], entry.value());
    }
  }

  void keepDetermined(SparseMatrix& variances) const override {
    const SparseMatrix wanted = variancePattern();
    variances.prune([&](Index row, Index column, double) { return wanted.coeff(row, column) != 0; });
  }

 private:
  Index size() const { return layout_->Z.cols(); }
  Eigen::Map<Vector> rowVector(double* data) const { return {data, layout_->Z.rows()}; }
  Eigen::Map<Vector> effects(double* data) const { return {data, size()}; }
  Eigen::Map<const Vector> effects(const double* data) const { return {data, size()}; }

  /// Ones where conditional variances are given.
  SparseMatrix variancePattern() const {
    SparseMatrix pattern =
        hessian_ + layout_->lambdaEntries * SparseMatrix(layout_->lambdaEntries.transpose());
    pattern.coeffs().setOnes();
    return pattern;
  }

  template <typename Visit>
  void forLambda(const Visit& visit) const {
    for (Index j = 0; j < size(); ++j) {
      for (Entry entry(layout_->lambdaEntries, j); entry; ++entry) {
        visit(entry.row(), j, static_cast<Index>(entry.value()));
      }
    }
  }

  SparseMatrix lambdaMatrix(const double* lambda) const {
    SparseMatrix result = layout_->lambdaEntries;
    result.coeffs() =
        result.coeffs().unaryExpr([=](double entry) { return lambda[static_cast<Index>(entry)]; });
    return result;
  }

  /// Calls visit(entry, (left S)[entry]) for each entry of `wanted`, for which S's pattern must suffice.
  template <typename Visit>
  void forProductWithInverse(const RowMajorSparse& left, const SparseMatrix& wanted,
                             const Visit& visit) const {
    Vector column = Vector::Zero(size());
    for (Index j = 0; j < size(); ++j) {
      for (Entry entry(inverse_, j); entry; ++entry) column[entry.row()] = entry.value();
      for (Entry entry(wanted, j); entry; ++entry) visit(entry, left.row(entry.row()).dot(column));
    }
  }

  std::shared_ptr<const GeneralLayout> layout_;
  std::unique_ptr<Cholesky> cholesky_;
  SparseMatrix cross_, hessian_, inverse_;
};

}  // namespace

std::unique_ptr<RandomSystem> makeGeneralSystem(const SparseMatrix& Z, const SparseMatrix& lambdaEntries,
                                                Index predictors) {
  return std::make_unique<GeneralSystem>(std::make_shared<const GeneralLayout>(Z, lambdaEntries, predictors));
}

}  // namespace merkit::detail
