// The CHOLMOD back end: its minimum-degree orderings, and its numeric factorization, simplicial or supernodal
// as it chooses.
#include <cholmod.h>

#include <algorithm>
#include <cmath>
#include <new>
#include <optional>

#include "linalg/dissection.hpp"
#include "linalg/index_map.hpp"
#include "linalg/supernodal_factor.hpp"
#include "runtime/checks.hpp"
#include "system/library_threads.hpp"

namespace merkit::detail {
namespace {

/// A factor and the CHOLMOD workspace that owns it.
struct OwnedFactor {
  OwnedFactor() {
    cholmod_start(&common);
    common.print = 0;
    common.final_ll = 1;
    common.grow2 = 0;  // no spare room, so that simplicial columns are contiguous
    common.quick_return_if_not_posdef = 1;
  }
  ~OwnedFactor() {
    cholmod_free_factor(&factor, &common);
    cholmod_finish(&common);
  }
  OwnedFactor(const OwnedFactor&) = delete;
  OwnedFactor& operator=(const OwnedFactor&) = delete;

  void check() const {
    if (common.status == CHOLMOD_OUT_OF_MEMORY) throw std::bad_alloc();
    require(common.status != CHOLMOD_TOO_LARGE,
            "the factor of the crossed random effects is too large to store");
    if (common.status < CHOLMOD_OK) throw FitError(concat("CHOLMOD failed with status ", common.status));
  }

  cholmod_common common{};
  cholmod_factor* factor = nullptr;
};

cholmod_sparse viewLower(const Pattern& pattern, double* values) {
  cholmod_sparse view{};
  view.nrow = view.ncol = pattern.size();
  view.nzmax = pattern.rows.size();
  view.p = const_cast<int*>(pattern.starts.data());
  view.i = const_cast<int*>(pattern.rows.data());
  view.x = values;
  view.stype = -1;
  view.itype = CHOLMOD_INT;
  view.xtype = values != nullptr ? CHOLMOD_REAL : CHOLMOD_PATTERN;
  view.dtype = CHOLMOD_DOUBLE;
  view.sorted = view.packed = 1;
  return view;
}

/// A triangle of P A P': the lower for the supernodal factorization, and the upper for the simplicial one.
/// cholmod_factorize would form it anew each time, by transpositions.
class PermutedTriangle {
 public:
  PermutedTriangle(const Pattern& pattern, const int* order, bool isLower)
      : source_(pattern.rows.size()), values_(source_.size()), isLower_(isLower) {
    std::vector<int> place(pattern.size()), columns(source_.size()), rows(source_.size());
    for (int i = 0; i < pattern.size(); ++i) place[order[i]] = i;
    for (int j = 0; j < pattern.size(); ++j) {
      for (int entry = pattern.starts[j]; entry < pattern.starts[j + 1]; ++entry) {
        columns[entry] = std::min(place[j], place[pattern.rows[entry]]);
        rows[entry] = std::max(place[j], place[pattern.rows[entry]]);
      }
    }
    if (!isLower) columns.swap(rows);
    Buckets byColumn(columns.data(), static_cast<Index>(columns.size()), pattern.size());
    source_ = std::move(byColumn.items);
    pattern_.starts = std::move(byColumn.starts);
    pattern_.rows.resize(source_.size());
    for (size_t entry = 0; entry < source_.size(); ++entry) pattern_.rows[entry] = rows[source_[entry]];
  }

  cholmod_sparse of(const Vector& values) {
    for (size_t entry = 0; entry < source_.size(); ++entry) values_[entry] = values[source_[entry]];
    cholmod_sparse view = viewLower(pattern_, values_.data());
    view.stype = isLower_ ? -1 : 1;
    view.sorted = 0;
    return view;
  }

 private:
  Pattern pattern_;
  std::vector<int> source_;
  std::vector<double> values_;
  bool isLower_;
};

class CholmodCholesky final : public SparseCholesky {
 public:
  CholmodCholesky(const std::shared_ptr<const Pattern>& pattern, std::shared_ptr<const OwnedFactor> symbolic)
      : SparseCholesky(pattern), symbolic_(std::move(symbolic)) {}

  std::unique_ptr<Cholesky> clone() const override {
    return std::make_unique<CholmodCholesky>(pattern_, symbolic_);
  }
  double flops() const override { return symbolic_->common.fl; }
  double factorEntries() const override { return symbolic_->common.lnz; }

  bool factorize() override {
    if (!matrix_.allFinite()) return false;
    if (numeric_.factor == nullptr) {
      numeric_.factor = cholmod_copy_factor(symbolic_->factor, &numeric_.common);
      numeric_.check();
    }
    const WithoutOpenMp serial;
    const bool isSupernodal = numeric_.factor->is_super != 0;
    if (!permuted_)
      permuted_.emplace(*pattern_, static_cast<const int*>(numeric_.factor->Perm), isSupernodal);
    cholmod_sparse view = permuted_->of(matrix_);
    double shift[2] = {0, 0};
    if (isSupernodal) {
      cholmod_super_numeric(&view, nullptr, shift, numeric_.factor, &numeric_.common);
    } else {
      numeric_.factor->is_ll = 1;
      cholmod_rowfac(&view, nullptr, shift, 0, size_, numeric_.factor, &numeric_.common);
    }
    numeric_.check();
    const cholmod_factor& l = *numeric_.factor;
    if (l.minor < l.n) return false;
    const auto ints = [](const void* data) { return static_cast<const int*>(data); };
    const auto* values = static_cast<const double*>(l.x);
    if (l.is_super != 0) {
      factor_ = {
          size_,       static_cast<Index>(l.nsuper), ints(l.super), ints(l.pi), ints(l.px), ints(l.s), values,
          ints(l.Perm)};
    } else {
      factor_ = {size_, size_, nullptr, ints(l.p), ints(l.p), ints(l.i), values, ints(l.Perm)};
    }
    return true;
  }

 private:
  std::shared_ptr<const OwnedFactor> symbolic_;
  OwnedFactor numeric_;
  std::optional<PermutedTriangle> permuted_;
};

/// Orders by minimum degree, within the stages if any are given. The method is always named: left to choose,
/// CHOLMOD would try METIS, which replaces the process's signal handlers and draws from rand().
std::shared_ptr<const OwnedFactor> analyze(const Pattern& pattern, std::vector<int> stages) {
  auto symbolic = std::make_shared<OwnedFactor>();
  cholmod_sparse view = viewLower(pattern, nullptr);
  std::vector<int> order(stages.size());
  if (!stages.empty()) {
    cholmod_camd(&view, nullptr, 0, stages.data(), order.data(), &symbolic->common);
    symbolic->check();
  }
  symbolic->common.nmethods = 1;
  symbolic->common.method[0].ordering = stages.empty() ? CHOLMOD_AMD : CHOLMOD_GIVEN;
  symbolic->factor =
      cholmod_analyze_p(&view, stages.empty() ? nullptr : order.data(), nullptr, 0, &symbolic->common);
  if (symbolic->common.status != CHOLMOD_TOO_LARGE) symbolic->check();
  return symbolic;
}

/// CHOLMOD's own rule for looking beyond minimum degree, short of a factor so full that nothing would help.
bool deservesDissection(const Pattern& pattern, const cholmod_common& analysis) {
  const double denseFlops = std::pow(static_cast<double>(pattern.size()), 3) / 3;
  return analysis.fl >= 500 * analysis.lnz && analysis.lnz >= 5 * static_cast<double>(pattern.rows.size()) &&
         analysis.fl < denseFlops / 4;
}

}  // namespace

std::unique_ptr<Cholesky> makeSparseCholesky(const std::shared_ptr<const Pattern>& pattern) {
  auto symbolic = analyze(*pattern, {});
  if (symbolic->factor == nullptr || deservesDissection(*pattern, symbolic->common)) {
    auto dissected = analyze(*pattern, dissectionStages(*pattern));
    if (symbolic->factor == nullptr ||
        (dissected->factor != nullptr && dissected->common.fl < symbolic->common.fl))
      symbolic = std::move(dissected);
  }
  symbolic->check();
  return std::make_unique<CholmodCholesky>(pattern, std::move(symbolic));
}

std::string sparseSolverName() {
  return concat("CHOLMOD ", CHOLMOD_MAIN_VERSION, '.', CHOLMOD_SUB_VERSION, '.', CHOLMOD_SUBSUB_VERSION);
}

}  // namespace merkit::detail
