// Loops over raw arrays, in the vector instructions of the processor at hand. Eigen's own are fixed at
// compile time, which in a portable build means SSE2. Outputs may coincide with inputs, but not overlap them.
// Long arrays are shared among threads.
#pragma once

#include "linalg/columns.hpp"

namespace merkit::detail {

/// out += a x
void addScaled(Index n, double a, const double* x, double* out);
/// out = a x
void assignScaled(Index n, double a, const double* x, double* out);
/// out = x y, by element
void multiply(Index n, const double* x, const double* y, double* out);
/// out += a x y, by element
void addProduct(Index n, double a, const double* x, const double* y, double* out);
/// out = base + A x for the n by m matrix at `a`, whose columns are `stride` apart. A null base is all zeros.
void matrixTimes(Index n, Index m, const double* a, Index stride, const double* x, const double* base,
                 double* out);
/// out += A x, likewise
void addMatrixTimes(Index n, Index m, const double* a, Index stride, const double* x, double* out);
/// out += A' x, likewise
void addTransposeTimes(Index n, Index m, const double* a, Index stride, const double* x, double* out);

/// out -= W x in each row, for the first `count` columns of `out` and an x that only random effects make.
void subtractWeighted(Index n, ConstColumns weights, const Predictors& predictors, ConstColumns x,
                      Index count, Columns out);

double dot(Index n, const double* x, const double* y);
double sum(Index n, const double* x);
double sumOfLogs(Index n, const double* x);
void exponentiate(Index n, const double* x, double* out);
/// out = 1 / sqrt(x); false unless every x is positive and finite.
bool inverseRoots(Index n, const double* x, double* out);

}  // namespace merkit::detail
