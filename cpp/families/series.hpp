// Infinite sums of positive terms with one peak, as in the Tweedie and Conway-Maxwell-Poisson densities.
//
// The log of term j changes with two arguments, at the rates j and g(j). So the sum's derivatives in those
// are moments of j and g(j), and one walk outwards from the peak finds them all.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>

#include "kernels/vector_math.hpp"
#include "merkit/jet.hpp"

namespace merkit::detail {

struct SeriesTerm {
  double index;  ///< j, which need not be the term's own number
  double logValue;
  double rate;  ///< g(j)
  double bend;  ///< the derivative of g(j) in the second argument
};

/// The peak, and averages under the terms as weights, with j and g(j) measured from their values at the peak.
class SeriesMoments {
 public:
  static constexpr int kMaxDegree = 4;
  static constexpr int kCount = (kMaxDegree + 1) * (kMaxDegree + 2) / 2;
  /// The place of the mean of j^a g^b.
  static constexpr int place(int a, int b) { return (a + b) * (a + b + 1) / 2 + b; }

  /// Far from the lowest index the terms follow a smooth bell, and every so many of them give the same sum.
  static bool isBell(double peak, double sd) { return peak > 8 * sd; }

  /// `term` is defined for whole numbers from `lowest` up, and peaks near `guess` with a spread of `sd`.
  /// Where there is no sum, logSum is NaN.
  template <typename Term>
  SeriesMoments(const Term& term, double lowest, double guess, double sd, int degree) : degree_(degree) {
    if (!(guess < kLargestIndex && sd >= 0)) return;
    const double stride = isBell(guess, sd) ? std::max(1.0, std::floor(sd / 4)) : 1;
    double peak = std::max(lowest, std::round(guess));
    atPeak = term(peak);
    for (const double step : {stride, -stride}) {
      for (int count = 0; count < kMaxTerms && peak + step >= lowest; ++count) {
        const SeriesTerm next = term(peak + step);
        if (!(next.logValue > atPeak.logValue)) break;
        peak += step;
        atPeak = next;
      }
    }
    add(atPeak);
    if (!walk(term, lowest, peak, stride) || !walk(term, lowest, peak, -stride)) return;
    const double total = means[0];
    for (double& mean : means) mean /= total;
    meanBend /= total;
    logSum = atPeak.logValue + std::log(stride * total);
  }

  double logSum = std::numeric_limits<double>::quiet_NaN(), meanBend = 0;
  SeriesTerm atPeak{};
  std::array<double, kCount> means{};

 private:
  static constexpr double kLargestIndex = 1e13, kNegligible = 38;
  static constexpr int kMaxTerms = 2000;

  /// Ends where terms are negligible beside the first, which may itself be tiny and yet make the whole mean.
  template <typename Term>
  bool walk(const Term& term, double lowest, double peak, double step) {
    double least = 0;
    for (int count = 1; count <= kMaxTerms; ++count) {
      if (peak + count * step < lowest) return true;
      const SeriesTerm here = term(peak + count * step);
      if (count == 1) least = here.logValue - kNegligible;
      if (!(here.logValue > least)) return true;
      add(here);
    }
    return false;
  }

  void add(const SeriesTerm& term) {
    const double distance = term.index - atPeak.index;
    const double weight = fastExp(term.logValue - atPeak.logValue), rate = term.rate - atPeak.rate;
    meanBend += weight * term.bend;
    double alongJ = weight;
    for (int a = 0; a <= degree_; ++a, alongJ *= distance) {
      double product = alongJ;
      for (int b = 0; a + b <= degree_; ++b, product *= rate) means[place(a, b)] += product;
    }
  }

  int degree_;
};

/// The moments of a series in each of some rows.
class SeriesRows {
 public:
  explicit SeriesRows(Index rows) : columns_(Eigen::ArrayXXd::Zero(rows, kPeak + 4)) { columns_.col(0) = 1; }

  void set(Index row, const SeriesMoments& series);

  Jet peak() const { return Jet(columns_.col(kPeak)); }
  Jet mean(int a, int b) const { return Jet(columns_.col(SeriesMoments::place(a, b))); }
  /// The log of the sum, when the two arguments change by x and y. Needs moments of degree 3.
  Jet logSum(const Jet& x, const Jet& y) const;
  /// The mean of j after those changes, for a g(j) that does not bend. Needs moments of degree 4.
  Jet meanIndex(const Jet& x, const Jet& y) const;

 private:
  static constexpr int kPeak = SeriesMoments::kCount, kRate = kPeak + 1, kBend = kPeak + 2,
                       kLogSum = kPeak + 3;

  /// The mean of j^power exp(j x + g y), to the third order in x and y.
  Jet tilted(int power, const Jet& x, const Jet& y) const;

  Eigen::ArrayXXd columns_;
};

}  // namespace merkit::detail
