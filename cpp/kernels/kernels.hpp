// The innermost loops. They are compiled for each instruction set, and called through the table that suits
// the processor. Eigen's own instructions are fixed at compile time, which in a portable build means SSE2.
#pragma once

#include <vector>

#include "merkit/types.hpp"

namespace merkit::detail {

struct Rows;
struct RowTerms;
struct SparseRows;

/// Each runs on the calling thread.
struct Kernels {
  const char* instructions;

  // As in vector_ops.hpp.
  void (*addScaled)(Index n, double a, const double* x, double* out);
  void (*assignScaled)(Index n, double a, const double* x, double* out);
  void (*multiply)(Index n, const double* x, const double* y, double* out);
  void (*addProduct)(Index n, double a, const double* x, const double* y, double* out);
  void (*matrixTimes)(Index n, Index m, const double* a, Index stride, const double* x, const double* base,
                      double* out);  ///< for m > 0
  void (*addTransposeTimes)(Index n, Index m, const double* a, Index stride, const double* x, double* out);
  double (*dot)(Index n, const double* x, const double* y);
  double (*sum)(Index n, const double* x);
  double (*sumOfLogs)(Index n, const double* x);
  void (*exponentiate)(Index n, const double* x, double* out);
  bool (*inverseRoots)(Index n, const double* x, double* out);

  /// out = x where the mask is `wanted`
  void (*copyWhere)(Index n, const bool* mask, bool wanted, const double* x, double* out);
  /// Adds a term to each sum of exponentials, which is held as `total` times exp(`largest`). `weight` and
  /// `rescale` receive the factors of the new term and of the old total.
  void (*addLogWeights)(Index n, const double* logWeight, double* largest, double* total, double* weight,
                        double* rescale);

  // IndexMap's scatterAdd and gather, by runs of equal codes or row by row.
  void (*scatterRuns)(Index runs, const int* starts, const int* codes, const double* x, const double* z,
                      double* out);
  void (*gatherRuns)(Index runs, const int* starts, const int* codes, const double* values, const double* z,
                     const double* base, double* out);
  void (*gatherRows)(Index first, Index end, const int* codes, const double* values, const double* z,
                     const double* base, double* out);

  // The products of bundles.hpp, on a range of rows.
  void (*addRowsTimesBundle)(double scale, SparseRows a, Index first, Index end, const double* values,
                             const double* x, double* out);
  void (*addSampledRows)(SparseRows a, Index first, Index end, const double* left, const double* right,
                         double* values);

  // glmFamily::evaluate, for a family and a link.
  using Family = double (*)(const Rows& rows, const double* eta, const RowTerms& out);
  using DispersedFamily = double (*)(const Rows& rows, const double* eta, double dispersion,
                                     const RowTerms& out);
  Family binomialLogit, binomialProbit, binomialCloglog, poissonLog;
  DispersedFamily gammaLog;
  DispersedFamily negativeBinomialLog;  ///< only where alpha y is below kManyTimesTheta throughout

  /// Writes a function's first four Taylor coefficients at each x, as four arrays of n in a row.
  using Taylor = void (*)(Index n, const double* x, double* taylor);
  Taylor reciprocal, exp, log, logGamma, softplus, log1mExp, log1pRatio, stirlingError;
};

/// The tables of this build that this processor can run, from the narrowest instructions to the widest.
std::vector<const Kernels*> usableKernels();

inline const Kernels& kernels() {
  static const Kernels& widest = *usableKernels().back();
  return widest;
}

}  // namespace merkit::detail
