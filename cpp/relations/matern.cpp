// Matern's correlation is a mixture of Gaussian ones: the mean of exp(-r^2 exp(-t) / 2), where t has a
// density proportional to exp(nu (t - exp(t))). The trapezoid rule gives that to full precision, and its
// derivative in nu too, which libraries of Bessel functions lack. It is too slow for every pair of places,
// hence the table.
#include "relations/matern.hpp"

#include <algorithm>
#include <cmath>
#include <utility>
#include <vector>

#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

constexpr double kTrapezoidStep = 0.125, kNegligibleExponent = -40;
constexpr double kStretch = 0.125;
constexpr Index kChebyshevNodes = 10;

class GaussianMixture {
 public:
  explicit GaussianMixture(double nu) {
    double total = 0, meanScore = 0;
    const double top = std::log(2 - 2 * kNegligibleExponent / nu);
    for (int step = 0;; ++step) {
      const double t = top - kTrapezoidStep * step, score = 1 + t - std::exp(t);
      if (nu * score < kNegligibleExponent && t < 0) break;
      nodes_.push_back({std::exp(-t), std::exp(nu * score), score});
      total += nodes_.back().weight;
      meanScore += nodes_.back().weight * score;
    }
    for (Node& node : nodes_) {
      node.weight /= total;
      node.score -= meanScore / total;
    }
  }

  double at(double r, const MaternTable::Mixture& mixture) const {
    double sum = 0;
    for (const Node& node : nodes_) {
      const double exponent = -r * r * node.precision / 2;
      if (exponent < kNegligibleExponent) break;
      sum += node.weight * std::exp(exponent) *
             (mixture.value + 2 * exponent * mixture.byLogR + node.score * mixture.byNu);
    }
    return sum;
  }

 private:
  struct Node {
    double precision, weight;
    double score;  ///< d log weight / d nu
  };

  std::vector<Node> nodes_;  // by increasing precision
};

}  // namespace

MaternTable::MaternTable(double nu, double least, double most, const Mixture& mixture)
    : origin_(std::log(least)),
      coefficients_(kChebyshevNodes, static_cast<Index>((std::log(most) - origin_) / kStretch) + 1) {
  const GaussianMixture exact(nu);
  const Array angles =
      (Array::LinSpaced(kChebyshevNodes, 0, kChebyshevNodes - 1) + 0.5) * kPi / kChebyshevNodes;
  Matrix transform(kChebyshevNodes, kChebyshevNodes);
  for (Index degree = 0; degree < kChebyshevNodes; ++degree)
    transform.row(degree) =
        (degree == 0 ? 1.0 : 2.0) / kChebyshevNodes * (static_cast<double>(degree) * angles).cos();
  for (Index stretch = 0; stretch < coefficients_.cols(); ++stretch) {
    const Array logs = origin_ + kStretch * (static_cast<double>(stretch) + (1 + angles.cos()) / 2);
    const Vector values = logs.unaryExpr([&](double logR) { return exact.at(std::exp(logR), mixture); });
    coefficients_.col(stretch) = transform * values;
  }
}

double MaternTable::operator()(double r) const {
  const double place = (std::log(r) - origin_) / kStretch;
  const Index stretch = std::clamp<Index>(static_cast<Index>(place), 0, coefficients_.cols() - 1);
  const double x = 2 * (place - static_cast<double>(stretch)) - 1;
  double last = 0, beforeLast = 0;  // Clenshaw's recurrence
  for (Index degree = kChebyshevNodes - 1; degree > 0; --degree)
    beforeLast = std::exchange(last, coefficients_(degree, stretch) - beforeLast + 2 * x * last);
  return coefficients_(0, stretch) - beforeLast + x * last;
}

}  // namespace merkit::detail
