#include "model/edges.hpp"

#include <algorithm>
#include <cmath>

namespace merkit::detail {
namespace {

/// As a share of the typical eta's distance from the edge, or of 1 if that is less.
constexpr double kCornerWidth = 0.25;
/// The nearest that a mean comes to the edge, as a share of the corner's width.
constexpr double kNearest = 1e-12;

/// The eta that a row within a corner stands for, and three derivatives. Its distance from the edge is
/// max(distance, 0) smoothed by a biweight kernel, which changes nothing outside the corner.
struct RoundedEta {
  RoundedEta(Index index, double eta, const Edge& edge, double width) : row(index) {
    const double t = std::max(edge.inward * (eta - edge.eta) / width, -1.0), cube = std::pow(1 + t, 3);
    value = edge.eta + edge.inward * width * (kNearest + cube * (1 + t) * (5 - 4 * t + t * t) / 32);
    first = cube * (8 - 9 * t + 3 * t * t) / 16;
    second = edge.inward * 15 / 16 * std::pow(1 - t * t, 2) / width;
    third = -15.0 / 4 * t * (1 - t * t) / (width * width);
  }

  /// Turns the row's derivatives in `value` into derivatives in eta.
  void applyChainRule(const RowTerms& terms, bool hasRates) const {
    const bool observed = terms.curvature == Curvature::observed;
    const double score = terms.score[row], square = first * first;
    terms.slope[row] *= square * first;
    terms.slope[row] += observed ? 3 * terms.observed[row] * first * second - score * third
                                 : 2 * terms.expected[row] * first * second;
    terms.observed[row] = terms.observed[row] * square - score * second;
    terms.expected[row] *= square;
    terms.score[row] *= first;
    if (!hasRates) return;
    double &weightRate = terms.weightRate()[row], &crossWeight = terms.crossWeight()[row];
    weightRate = weightRate * square + (observed ? crossWeight * second : 0);
    crossWeight *= first;
  }

  Index row;
  double value, first, second, third;
};

}  // namespace

RoundedEdges::RoundedEdges(const std::vector<Edge>& edges, double typicalEta) {
  for (const Edge& edge : edges) {
    const double distance = edge.inward * (typicalEta - edge.eta);
    if (distance > 0) corners_.push_back({edge, kCornerWidth * std::min(distance, 1.0)});
  }
}

double RoundedEdges::evaluate(const glmFamily& family, const glmLink& link, const Rows& rows,
                              const double* eta, double dispersion, const RowTerms& out) const {
  if (empty()) return family.evaluate(link, rows, eta, dispersion, out);
  Array moved = rows.view(eta);
  std::vector<RoundedEta> rounded;
  for (const auto& [edge, width] : corners_) {
    for (Index i = 0; i < rows.size; ++i) {
      if (rows.y[i] == edge.y && edge.inward * (eta[i] - edge.eta) < width)
        moved[i] = rounded.emplace_back(i, eta[i], edge, width).value;
    }
  }
  const double total = family.evaluate(link, rows, moved.data(), dispersion, out);
  for (const RoundedEta& row : rounded)
    row.applyChainRule(out, family.dispersionKind() != DispersionKind::none);
  return total;
}

Vector RoundedEdges::clamp(const Vector& y, Vector eta) const {
  for (const auto& [edge, width] : corners_) {
    const double margin = 1e-8 * width;  // enough to survive the subtraction of an offset
    for (Index i = 0; i < y.size(); ++i) {
      if (y[i] == edge.y && edge.inward * (eta[i] - edge.eta) < margin)
        eta[i] = edge.eta + edge.inward * margin;
    }
  }
  return eta;
}

}  // namespace merkit::detail
