// Links that reach an edge of the family's domain at a finite eta: the identity for counts, and the log for
// proportions.
//
// Normal random effects take eta beyond such an edge, and the mean then stays on it. A response that lies on
// the edge itself, such as a count of zero, is certain there; any other is impossible. For the first kind
// the log-density has a corner, which Laplace's approximation cannot take, so the corner is rounded off.
// Were those rows kept inside instead, their Fisher weights would grow without limit and shrink the
// variances.
#pragma once

#include <vector>

#include "model/row_terms.hpp"

namespace merkit::detail {

struct Edge {
  double y;       ///< the response that lies on it
  double eta;     ///< where the link reaches it
  double inward;  ///< 1 if the domain is above that, and -1 if below
};

class RoundedEdges {
 public:
  RoundedEdges() = default;
  /// `typicalEta` is the link of the mean response, whose distance from an edge sets the width of its corner.
  RoundedEdges(const std::vector<Edge>& edges, double typicalEta);

  bool empty() const { return corners_.empty(); }
  /// glmFamily::evaluate, with the corners rounded.
  double evaluate(const glmFamily& family, const glmLink& link, const Rows& rows, const double* eta,
                  double dispersion, const RowTerms& out) const;
  /// `eta`, with the rows that have passed their edge put back just inside it.
  Vector clamp(const Vector& y, Vector eta) const;

 private:
  struct Corner {
    Edge edge;
    double width;  // on each side
  };

  std::vector<Corner> corners_;
};

}  // namespace merkit::detail
