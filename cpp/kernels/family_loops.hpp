// glmFamily::evaluate for the pairs of family and link that most fits use, for compiled.cpp alone.
#pragma once

#include <cmath>

#include "families/exponential_rows.hpp"
#include "kernels/array_loops.hpp"

namespace merkit::detail::MERKIT_INSTRUCTIONS {
namespace {

struct Logistic {
  MERKIT_INLINE explicit Logistic(double eta) : e(expOfNegative(-std::abs(eta))), denominator(1 + e) {
    larger = 1 / denominator;
    const double smaller = e * larger;
    mu = eta < 0 ? smaller : larger;
    complement = eta < 0 ? larger : smaller;
    variance = larger * smaller;
    positivePart = eta < 0 ? 0 : eta;
  }

  /// log(1 + e), with what 1 + e lost to rounding put back.
  MERKIT_INLINE double logDenominator() const {
    return logOfPositive(denominator) + (e - (denominator - 1)) * larger;
  }

  double e, denominator, larger, mu, complement, variance, positivePart;
};

// Each factor 1 + e is at most 2, so a thousand of them can share one logarithm.
double bernoulliTerms(Index n, const double* y, const double* eta, double* score, double* weight,
                      double* slope) {
  constexpr Index kFactors = 992;
  double total = 0;
  for (Index first = 0; first < n; first += kFactors) {
    const Index end = first + kFactors < n ? first + kFactors : n;
    double linear = 0, product = 1;
    MERKIT_SIMD(reduction(+ : linear) reduction(* : product))
    for (Index i = first; i < end; ++i) {
      const Logistic p(eta[i]);
      linear += y[i] * eta[i] - p.positivePart;
      product *= p.denominator;
      score[i] = y[i] != 0 ? p.complement : -p.mu;
      weight[i] = p.variance;
      slope[i] = p.variance * (p.complement - p.mu);
    }
    total += linear - std::log(product);
  }
  return total;
}

double binomialTerms(Index n, const double* y, const double* w, const double* entropy, const double* eta,
                     double* logDensity, double* score, double* weight, double* slope) {
  double total = 0;
  MERKIT_SIMD(reduction(+ : total))
  for (Index i = 0; i < n; ++i) {
    const Logistic p(eta[i]);
    const double term = w[i] * (y[i] * eta[i] - p.positivePart - p.logDenominator() - entropy[i]);
    total += term;
    logDensity[i] = term;
    score[i] = w[i] * (y[i] * p.complement - (1 - y[i]) * p.mu);
    weight[i] = w[i] * p.variance;
    slope[i] = w[i] * p.variance * (p.complement - p.mu);
  }
  return total;
}

/// At a node of quadrature.
double bernoulliScores(Index n, const double* y, const double* eta, double* logDensity, double* score) {
  double total = 0;
  MERKIT_SIMD(reduction(+ : total))
  for (Index i = 0; i < n; ++i) {
    const Logistic p(eta[i]);
    const double term = y[i] * eta[i] - p.positivePart - p.logDenominator();
    total += term;
    logDensity[i] = term;
    score[i] = y[i] != 0 ? p.complement : -p.mu;
  }
  return total;
}

double poissonTerms(Index n, const double* y, const double* w, const double* logY, const double* eta,
                    double* logDensity, double* score, double* weight, double* slope) {
  double total = 0;
  MERKIT_SIMD(reduction(+ : total))
  for (Index i = 0; i < n; ++i) {
    const double mu = fastExp(eta[i]);
    const double term = w[i] * (y[i] * (eta[i] - logY[i]) + (y[i] - mu));
    total += term;
    logDensity[i] = term;
    score[i] = w[i] * (y[i] - mu);
    weight[i] = slope[i] = w[i] * mu;
  }
  return total;
}

/// Calls store(rows, i, eta, out) in a vector loop. The copies tell the compiler that no store changes them.
template <typename Store>
MERKIT_INLINE double forRowsAtOnce(const Rows rows, const double* eta, const RowTerms& given,
                                   const Store& store) {
  const auto loop = [&](Curvature curvature) MERKIT_INLINE_LAMBDA {
    RowTerms out = given;
    out.curvature = curvature;
    MERKIT_SIMD()
    for (Index i = 0; i < rows.size; ++i) store(rows, i, eta[i], out);
  };
  given.curvature == Curvature::expected ? loop(Curvature::expected) : loop(Curvature::observed);
  return sum(rows.size, given.logDensity);
}

double binomialProbit(const Rows& all, const double* etas, const RowTerms& terms) {
  return forRowsAtOnce(all, etas, terms,
                       [](const Rows& rows, Index i, double eta, const RowTerms& out)
                           MERKIT_INLINE_LAMBDA { storeBinomialRow(rows, i, probitLogs(eta), out); });
}

double binomialCloglog(const Rows& all, const double* etas, const RowTerms& terms) {
  return forRowsAtOnce(all, etas, terms,
                       [](const Rows& rows, Index i, double eta, const RowTerms& out)
                           MERKIT_INLINE_LAMBDA { storeBinomialRow(rows, i, cloglogLogs(eta), out); });
}

double negativeBinomialLog(const Rows& all, const double* etas, double alpha, const RowTerms& terms) {
  return forRowsAtOnce(all, etas, terms,
                       [=](const Rows& rows, Index i, double eta, const RowTerms& out) MERKIT_INLINE_LAMBDA {
                         storeNegativeBinomialRow<false>(rows, i, {eta, 1, 0, 0}, alpha, out);
                       });
}

double gammaLog(const Rows& all, const double* etas, double phi, const RowTerms& terms) {
  const double total = forRowsAtOnce(
      all, etas, terms,
      [precision = 1 / phi](const Rows& rows, Index i, double eta, const RowTerms& out) MERKIT_INLINE_LAMBDA {
        storeRow(gammaTerms(rows.prepared[i] - eta), {eta, 1, 0, 0}, i, rows.weights[i] * precision, out);
      });
  storeScaleRates(all.size, phi, terms);
  return total;
}

double binomialLogit(const Rows& rows, const double* eta, const RowTerms& out) {
  if (rows.binary) {
    if (out.depth == Depth::scores) return bernoulliScores(rows.size, rows.y, eta, out.logDensity, out.score);
    return bernoulliTerms(rows.size, rows.y, eta, out.score, out.observed, out.slope);
  }
  return binomialTerms(rows.size, rows.y, rows.weights, rows.prepared, eta, out.logDensity, out.score,
                       out.observed, out.slope);
}

double poissonLog(const Rows& rows, const double* eta, const RowTerms& out) {
  return poissonTerms(rows.size, rows.y, rows.weights, rows.prepared, eta, out.logDensity, out.score,
                      out.observed, out.slope);
}

}  // namespace
}  // namespace merkit::detail::MERKIT_INSTRUCTIONS
