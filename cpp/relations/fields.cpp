// Fields over coordinates, whose root is the dense Cholesky factor of each field's correlation matrix.
#include <algorithm>
#include <cmath>
#include <functional>

#include "linalg/dense_factors.hpp"
#include "relations/matern.hpp"
#include "relations/rooted_relation.hpp"
#include "runtime/checks.hpp"
#include "runtime/parallel.hpp"

namespace merkit {
namespace detail {
namespace {

constexpr double kIndependentShare = 1e-9;
constexpr double kLeastSmoothness = 0.1, kMostSmoothness = 20, kStartingSmoothness = 1;
/// Below this rate times the extent, a field is constant.
constexpr double kLeastDecay = 1e-100;

class SpatialField final : public RootedRelation {
 public:
  SpatialField(bool isMatern, const IndexVector& fields, const MatrixView& coordinates)
      : isMatern_(isMatern), places_(coordinates.transpose()) {
    requireLength(coordinates.rows(), fields.size(), "a column of the coordinates");
    require(coordinates.cols() > 0 && (coordinates.array().abs() < 1e150).all(),
            "a field needs finite coordinates");
    const Buckets byField = levelsByCode(fields);
    Root root;
    Index entries = 0;
    for (size_t code = 0; code + 1 < byField.starts.size(); ++code) {
      const auto first = byField.items.begin() + byField.starts[code],
                 end = byField.items.begin() + byField.starts[code + 1];
      if (first == end) continue;
      root.dense.push_back({{first, end}, entries});
      entries += (end - first) * (end - first);
    }
    requireMemory(16 * static_cast<double>(entries), "the correlations among the places of a field");
    setRoot(std::move(root), entries, Vector::Ones(fields.size()));
    measureDistances();
  }

  std::string name() const override { return isMatern_ ? "mat" : "exp"; }
  double extent() const override { return extent_; }

  std::vector<CovarianceParameter> parameters() const override {
    using Kind = CovarianceParameter::Kind;
    if (!isMatern_) return {{Kind::rate}};
    return {{Kind::rate}, {Kind::smoothness, 0, 0, kLeastSmoothness, kMostSmoothness}};
  }

  Vector start() const override {
    const std::vector<CovarianceParameter> own = parameters();
    return Vector::NullaryExpr(static_cast<Index>(own.size()),
                               [&](Index j) { return own[j].toFree(j == 0 ? rate_ : kStartingSmoothness); });
  }

  Vector values(const RootPoint& at) const override {
    Vector all = matrices(kernel(at.free, nullptr), 1 - at.removed);
    forFields([&](const DenseStep& field) {
      auto matrix = squareIn(all, field);
      if (!factorizeLower(matrix)) matrix.setConstant(kNaN);
      matrix.triangularView<Eigen::StrictlyUpper>().setZero();
    });
    return all;
  }

  Vector derivative(const RootPoint& at, const RootPoint& direction) const override {
    if (direction.free.isZero(0) && direction.removed == 0) return Vector::Zero(entryCount());
    const Vector factors = values(at);
    Vector all = matrices(kernel(at.free, &direction.free), -direction.removed);
    forFields([&](const DenseStep& field) {
      differentiateFactor(field.matrix(factors.data()), squareIn(all, field));
    });
    return all;
  }

  std::shared_ptr<const RootedRelation> asResidual() const override {
    return std::make_shared<SpatialField>(*this);
  }

  double leastEigenvalue(const VectorView& free) const override {
    const Vector factors = values({free});
    double least = 1;
    for (const DenseStep& field : root().dense)
      least = std::min(least, leastEigenvalueBound(field.matrix(factors.data())));
    return least;
  }

 private:
  using Kernel = std::function<double(double distance)>;

  static Eigen::Map<Matrix> squareIn(Vector& all, const DenseStep& field) {
    return {all.data() + field.firstEntry, field.size(), field.size()};
  }

  template <typename Visit>
  void forFields(const Visit& visit) const {
    parallelFor(static_cast<Index>(root().dense.size()), [&](Index i, int) { visit(root().dense[i]); });
  }

  double distance(const DenseStep& field, Index i, Index j) const {
    return (places_.col(field.elements[i]) - places_.col(field.elements[j])).norm();
  }

  void measureDistances() {
    std::vector<double> gaps;
    for (const DenseStep& field : root().dense) {
      for (Index i = 0; i < field.size(); ++i) {
        checkInterrupt();
        double nearest = kInfinity;
        for (Index j = 0; j < field.size(); ++j) {
          const double apart = distance(field, i, j);
          if (apart > 0) nearest = std::min(nearest, apart);
          extent_ = std::max(extent_, apart);
        }
        if (nearest < kInfinity) gaps.push_back(nearest);
        shortest_ = std::min(shortest_, nearest);
      }
    }
    rate_ = startingRate(std::move(gaps), extent_);
  }

  /// The correlation, or else its derivative along `direction`.
  Kernel kernel(const Vector& free, const Vector* direction) const {
    const double rate = free[0] * free[0], atZero = direction == nullptr ? 1 : 0;
    if (!(rate * extent_ > kLeastDecay && rate < kInfinity)) return [=](double) { return atZero; };
    const double byLogRate = direction == nullptr ? 0 : 2 * (*direction)[0] / free[0];
    if (!isMatern_) return [=](double d) { return (atZero - byLogRate * rate * d) * std::exp(-rate * d); };
    const CovarianceParameter nu = parameters()[1];
    const double byNu = direction == nullptr ? 0 : nu.slope(free[1]) * (*direction)[1];
    const MaternTable table(nu.toTheta(free[1]), rate * shortest_, rate * extent_, {atZero, byLogRate, byNu});
    return [=](double d) { return d > 0 ? table(rate * d) : atZero; };
  }

  /// The lower triangles.
  Vector matrices(const Kernel& correlation, double diagonal) const {
    Vector all = Vector::Zero(entryCount());
    forFields([&](const DenseStep& field) {
      auto matrix = squareIn(all, field);
      matrix.diagonal().setConstant(diagonal);
      parallelTiles(field.size(), 128, [&](Index first, Index count) {
        checkInterrupt();
        for (Index j = first; j < first + count; ++j) {
          for (Index i = j + 1; i < field.size(); ++i)
            matrix(i, j) = (1 - kIndependentShare) * correlation(distance(field, i, j)) + kLeastCorrelation;
        }
      });
    });
    return all;
  }

  bool isMatern_;
  Matrix places_;  // a column each
  double shortest_ = kInfinity, extent_ = 0, rate_ = 1;
};

}  // namespace
}  // namespace detail

std::shared_ptr<const Relation> fieldRelation(const std::string& name, const IndexVector& fields,
                                              const MatrixView& coordinates) {
  detail::require(name == "exp" || name == "mat", "unknown kind of field '", name, "'; choose exp or mat");
  return std::make_shared<detail::SpatialField>(name == "mat", fields, coordinates);
}

}  // namespace merkit
