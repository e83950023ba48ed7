#include "relations/root.hpp"

#include "linalg/disjoint_sets.hpp"
#include "linalg/vector_ops.hpp"

namespace merkit::detail {
namespace {

auto weightsIn(const Steps& steps, const double* values) {
  return [entries = steps.entries.data(), values](int term) { return values[entries[term]]; };
}

void runSteps(const Steps& steps, const double* values, double* v) {
  for (int step = 0; step < steps.count(); ++step) steps.take(step, weightsIn(steps, values), v);
}

void runTransposed(const Steps& steps, const double* values, double* v) {
  for (int step = steps.count() - 1; step >= 0; --step)
    steps.takeTransposed(step, weightsIn(steps, values), v);
}

Vector gathered(const DenseStep& step, const double* v) {
  return Vector::NullaryExpr(step.size(), [&](Index i) { return v[step.elements[i]]; });
}

/// The step's matrix, or its transpose, times its elements of v.
Vector denseProduct(const DenseStep& step, const double* values, bool transposed, const double* v) {
  const Index n = step.size();
  Vector product = Vector::Zero(n);
  (transposed ? addTransposeTimes : addMatrixTimes)(n, n, values + step.firstEntry, n,
                                                    gathered(step, v).data(), product.data());
  return product;
}

void scatter(const DenseStep& step, const Vector& from, double* v) {
  for (Index i = 0; i < step.size(); ++i) v[step.elements[i]] = from[i];
}

void runDense(const Root& root, const double* values, bool transposed, double* v) {
  for (const DenseStep& step : root.dense) scatter(step, denseProduct(step, values, transposed, v), v);
}

void runDense(const Root& root, const double* values, const double* change, bool transposed, double* v,
              double* dv) {
  for (const DenseStep& step : root.dense)
    scatter(step, denseProduct(step, values, transposed, dv) + denseProduct(step, change, transposed, v), dv);
  runDense(root, values, transposed, v);
}

}  // namespace

void Root::times(const double* values, double* v) const {
  runSteps(recursion, values, v);
  runSteps(mixing, values, v);
  runDense(*this, values, false, v);
}

void Root::transposeTimes(const double* values, double* v) const {
  runDense(*this, values, true, v);
  runTransposed(mixing, values, v);
  runTransposed(recursion, values, v);
}

void Root::times(const double* values, const double* change, double* v, double* dv) const {
  for (const Steps* steps : {&recursion, &mixing}) {
    for (int step = 0; step < steps->count(); ++step) {
      steps->take(step, weightsIn(*steps, values), dv);
      for (int term = steps->starts[step]; term < steps->starts[step + 1]; ++term)
        dv[steps->target(step)] += change[steps->entries[term]] * v[steps->elements[term]];
      steps->take(step, weightsIn(*steps, values), v);
    }
  }
  runDense(*this, values, change, false, v, dv);
}

void Root::transposeTimes(const double* values, const double* change, double* v, double* dv) const {
  runDense(*this, values, change, true, v, dv);
  for (const Steps* steps : {&mixing, &recursion}) {
    for (int step = steps->count() - 1; step >= 0; --step) {
      steps->takeTransposed(step, weightsIn(*steps, values), dv);
      for (int term = steps->starts[step]; term < steps->starts[step + 1]; ++term)
        dv[steps->elements[term]] += change[steps->entries[term]] * v[steps->target(step)];
      steps->takeTransposed(step, weightsIn(*steps, values), v);
    }
  }
}

void Root::addOuter(const double* values, Vector left, const VectorView& right, double* valuesBar) const {
  for (const DenseStep& step : dense) {
    const Index n = step.size();
    const Vector own = gathered(step, left.data());
    for (Index j = 0; j < n; ++j)
      addScaled(n - j, right[step.elements[j]], own.data() + j, valuesBar + step.firstEntry + j * (n + 1));
  }
  Vector w = right;
  runSteps(recursion, values, w.data());
  for (const Steps* steps : {&mixing, &recursion}) {
    for (int step = steps->count() - 1; step >= 0; --step) {
      const int first = steps->starts[step], target = steps->target(step);
      valuesBar[steps->entries[first]] += left[target] * (steps == &mixing ? w[target] : right[target]);
      for (int term = first + 1; term < steps->starts[step + 1]; ++term)
        valuesBar[steps->entries[term]] += left[target] * w[steps->elements[term]];
      steps->takeTransposed(step, weightsIn(*steps, values), left.data());
    }
  }
}

std::vector<int> Root::components() const {
  DisjointSets sets(size);
  for (const Steps* steps : {&recursion, &mixing}) {
    for (int step = 0; step < steps->count(); ++step) {
      for (int term = steps->starts[step] + 1; term < steps->starts[step + 1]; ++term)
        sets.join(steps->target(step), steps->elements[term]);
    }
  }
  for (const DenseStep& step : dense) {
    for (const int element : step.elements) sets.join(step.elements.front(), element);
  }
  for (const auto& entry : precision) sets.join(entry.row(), entry.col());
  return sets.numbered();
}

std::vector<Root> Root::split(const std::vector<int>& part, const std::vector<int>& place,
                              Index parts) const {
  std::vector<Root> roots(parts);
  for (const int owner : part) ++roots[owner].size;
  for (const auto kind : {&Root::recursion, &Root::mixing}) {
    const Steps& steps = this->*kind;
    for (int step = 0; step < steps.count(); ++step) {
      Steps& own = roots[part[steps.target(step)]].*kind;
      for (int term = steps.starts[step]; term < steps.starts[step + 1]; ++term)
        own.add(place[steps.elements[term]], steps.entries[term]);
      own.endStep();
    }
  }
  for (const DenseStep& step : dense) {
    for (int& element : roots[part[step.elements.front()]].dense.emplace_back(step).elements)
      element = place[element];
  }
  for (const auto& entry : precision)
    roots[part[entry.row()]].precision.emplace_back(place[entry.row()], place[entry.col()], entry.value());
  return roots;
}

}  // namespace merkit::detail
