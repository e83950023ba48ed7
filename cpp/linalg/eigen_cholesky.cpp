// The sparse back end of a build without CHOLMOD.
#include <Eigen/OrderingMethods>
#include <Eigen/SparseCholesky>
#include <limits>

#include "linalg/fill.hpp"
#include "linalg/supernodal_factor.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

/// The fill-reducing order, and the upper triangle of P A P' holding the slot in A of each entry.
struct Ordering {
  IndexVector permutation;
  SparseMatrix slots;
  Fill fill;
};

std::shared_ptr<const Ordering> orderPattern(const Pattern& pattern) {
  const Index n = pattern.size();
  const auto entries = static_cast<Index>(pattern.rows.size());
  // Eigen's ordering works in 32 bits, on both triangles and a fifth more.
  require(3 * (entries + n) < std::numeric_limits<int>::max(),
          "the crossed random effects are too large to order");
  Vector slots(entries);
  for (Index i = 0; i < entries; ++i) slots[i] = static_cast<double>(i);
  const SparseMatrix lower =
      Eigen::Map<const SparseMatrix>(n, n, entries, pattern.starts.data(), pattern.rows.data(), slots.data());
  Eigen::PermutationMatrix<Eigen::Dynamic> order;
  Eigen::AMDOrdering<int>()(lower.selfadjointView<Eigen::Lower>(), order);
  const Eigen::PermutationMatrix<Eigen::Dynamic> place = order.inverse();
  auto result = std::make_shared<Ordering>();
  result->permutation = order.indices();
  result->slots.resize(n, n);
  result->slots.selfadjointView<Eigen::Upper>() = lower.selfadjointView<Eigen::Lower>().twistedBy(place);
  result->fill = countFill(result->slots);
  return result;
}

/// Eigen's factorization, with its factor in view.
struct OpenSolver : Eigen::SimplicialLLT<SparseMatrix, Eigen::Upper, Eigen::NaturalOrdering<int>> {
  const SparseMatrix& factor() const { return m_matrix; }
};

class EigenCholesky final : public SparseCholesky {
 public:
  EigenCholesky(const std::shared_ptr<const Pattern>& pattern, std::shared_ptr<const Ordering> ordering)
      : SparseCholesky(pattern), ordering_(std::move(ordering)), permutedMatrix_(ordering_->slots) {
    require(ordering_->fill.entries < std::numeric_limits<int>::max(),
            "the factor of the crossed random effects is too large to store");
  }

  std::unique_ptr<Cholesky> clone() const override {
    return std::make_unique<EigenCholesky>(pattern_, ordering_);
  }

  double factorEntries() const override { return ordering_->fill.entries; }
  double flops() const override { return ordering_->fill.flops; }

  bool factorize() override {
    for (Index i = 0; i < matrix_.size(); ++i) {
      permutedMatrix_.valuePtr()[i] = matrix_[static_cast<Index>(ordering_->slots.valuePtr()[i])];
    }
    if (!isAnalyzed_) solver_.analyzePattern(permutedMatrix_);  // not sooner, since it allocates the factor
    isAnalyzed_ = true;
    solver_.factorize(permutedMatrix_);
    if (solver_.info() != Eigen::Success) return false;
    const SparseMatrix& l = solver_.factor();
    factor_ = {size_,
               size_,
               nullptr,
               l.outerIndexPtr(),
               l.outerIndexPtr(),
               l.innerIndexPtr(),
               l.valuePtr(),
               ordering_->permutation.data()};
    return l.coeffs().allFinite();
  }

 private:
  std::shared_ptr<const Ordering> ordering_;
  SparseMatrix permutedMatrix_;
  OpenSolver solver_;
  bool isAnalyzed_ = false;
};

}  // namespace

std::unique_ptr<Cholesky> makeEigenCholesky(const std::shared_ptr<const Pattern>& pattern) {
  return std::make_unique<EigenCholesky>(pattern, orderPattern(*pattern));
}

}  // namespace merkit::detail
