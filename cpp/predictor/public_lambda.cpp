#include "predictor/public_lambda.hpp"

#include <algorithm>

#include "linalg/small_matrices.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

SparseMatrix squareOf(Index size, const Triplets& entries) {
  SparseMatrix matrix(size, size);
  matrix.setFromTriplets(entries.begin(), entries.end());
  return matrix;
}

/// Adds R (x) I. One product gives a column of R for every set of related levels at once.
void addRoot(const TermMap& term, const double* values, Triplets& entries) {
  const Root& root = term.relation->root();
  const std::vector<int> component = root.components();
  const Buckets sets(component.data(), term.levels,
                     *std::max_element(component.begin(), component.end()) + 1);
  double count = 0;
  int longest = 0;
  for (size_t set = 0; set + 1 < sets.starts.size(); ++set) {
    const int size = sets.starts[set + 1] - sets.starts[set];
    count += static_cast<double>(size) * size * static_cast<double>(term.width() * term.width());
    longest = std::max(longest, size);
  }
  require(count < 1e9, "Lambda is dense among related levels, and too large to form for so many");
  requireMemory(4 * count, "Lambda, which is dense among related levels,");
  for (int place = 0; place < longest; ++place) {
    checkInterrupt();
    const auto chosen = [&](Index level) {
      const int item = sets.starts[component[level]] + place;
      return item < sets.starts[component[level] + 1] ? sets.items[item] : -1;
    };
    Vector column =
        Vector::NullaryExpr(term.levels, [&](Index level) { return chosen(level) == level ? 1.0 : 0.0; });
    root.times(values, column.data());
    for (Index level = 0; level < term.levels; ++level) {
      for (Index j = 0; column[level] != 0 && chosen(level) >= 0 && j < term.width(); ++j) {
        entries.emplace_back(term.firstEffect + level * term.width() + j,
                             term.firstEffect + chosen(level) * term.width() + j, column[level]);
      }
    }
  }
}

}  // namespace

SparseMatrix repeatedTemplates(const PredictorState& state) {
  const ModelLayout& layout = *state.layout;
  Triplets entries;
  if (const auto& pattern = layout.pattern) {
    const Vector theta = layout.covariance.toTheta(state.covariance);
    for (Index i = 0; i < pattern->rows.size(); ++i)
      entries.emplace_back(pattern->rows[i], pattern->columns[i], theta[pattern->parameters[i]]);
  }
  for (const TermMap& term : layout.covariance.terms()) {
    const Matrix t = term.workingTemplate(state.covariance);
    for (Index level = 0, first = term.firstEffect; level < term.levels; ++level, first += term.width()) {
      for (Index j = 0; j < term.rank(); ++j) {
        for (Index i = j; i < term.width(); ++i) entries.emplace_back(first + i, first + j, t(i, j));
      }
    }
  }
  return squareOf(layout.q, entries);
}

SparseMatrix wholeLambda(const PredictorState& state) {
  const std::vector<TermMap>& terms = state.layout->covariance.terms();
  if (std::none_of(terms.begin(), terms.end(), [](const TermMap& term) { return term.relation != nullptr; }))
    return repeatedTemplates(state);
  Triplets roots;
  for (const TermMap& term : terms) {
    if (term.relation) {
      addRoot(term, term.relatedValues(state.lambda.data()), roots);
      continue;
    }
    for (Index i = 0; i < term.levels * term.width(); ++i)
      roots.emplace_back(term.firstEffect + i, term.firstEffect + i, 1);
  }
  return repeatedTemplates(state) * squareOf(state.layout->q, roots);
}

// R (x) T is a product of two factors that commute: T on the columns of each level, and R on the levels.
Matrix timesLambda(const PredictorState& state, Matrix matrix, bool transposed) {
  if (state.layout->pattern) {
    const SparseMatrix lambda = repeatedTemplates(state);
    return (transposed ? SparseMatrix(lambda.transpose()) : lambda) * matrix;
  }
  const ThreadScope scope(state.threads);
  for (const TermMap& term : state.layout->covariance.terms()) {
    Matrix t = term.workingTemplate(state.covariance);
    if (transposed) t.transposeInPlace();
    parallelFor(matrix.cols(), [&](Index column, int) {
      checkInterrupt();
      Eigen::Map<Matrix> byLevel(&matrix(term.firstEffect, column), term.width(), term.levels);
      byLevel = product(t, byLevel);
      for (Index j = 0; term.relation && j < term.width(); ++j) {
        const Root& root = term.relation->root();
        const double* values = term.relatedValues(state.lambda.data());
        Vector own = byLevel.row(j);
        transposed ? root.transposeTimes(values, own.data()) : root.times(values, own.data());
        byLevel.row(j) = own;
      }
    });
  }
  return matrix;
}

}  // namespace merkit::detail
