#include <cmath>
#include <utility>

#include "criteria/deviance.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

class SummedDeviance final : public Deviance {
 public:
  SummedDeviance(Deviance& pilot, PartsEvaluator evaluate, double share)
      : Deviance(pilot), pilot_(pilot), evaluate_(std::move(evaluate)), share_(share) {}

  Vector start(int caution) override { return pilot_.start(caution); }
  bool isRunaway(const Vector& x) const override { return pilot_.isRunaway(x); }
  bool isAlwaysExact() const override { return true; }
  double rowsEvaluated() const override { return pilot_.rowsEvaluated() / share_; }
  double penalty() const override { return 0; }
  Matrix profiledCovariance() const override {
    throw InputError("a summed criterion does not hold the coefficients that its parts profile out");
  }

  Evaluation evaluate(const Vector& x, Need need, double slack) override {
    Matrix gradient;
    Evaluation at{ask(x, gradient)[0], {}, {}};
    if (!std::isfinite(at.value)) return {kInfinity, {}, {}};
    if (need >= Need::gradient) at.gradient = gradient;
    if (need < Need::curvature) return at;
    const Evaluation own = pilot_.evaluate(x, need, slack);
    const Vector weakest = typicalSize().array().pow(-2);
    at.curvature = (own.value < kInfinity ? own.curvature : Matrix(weakest.asDiagonal())) / share_;
    return at;
  }

  Matrix gradients(const Matrix& xs) override {
    Matrix all;
    ask(xs, all);
    return all;
  }

 private:
  Vector ask(const Matrix& xs, Matrix& gradients) {
    Matrix points(size(), xs.cols());
    for (Index j = 0; j < xs.cols(); ++j) points.col(j) = toPublic(xs.col(j));
    Vector values = evaluate_(points, gradients);
    require(values.size() == xs.cols() && gradients.rows() == size() && gradients.cols() == xs.cols(),
            "the parts must give a value and a gradient for each point");
    for (Index j = 0; j < xs.cols(); ++j) {
      gradients.col(j) = std::isfinite(values[j]) ? workingGradient(xs.col(j), gradients.col(j))
                                                  : Vector::Constant(size(), kNaN);
    }
    return values;
  }

  Deviance& pilot_;
  PartsEvaluator evaluate_;
  double share_;
};

}  // namespace

std::unique_ptr<Deviance> makeSummedDeviance(Deviance& pilot, PartsEvaluator evaluate, double share) {
  require(evaluate && share > 0 && share <= 1, "a summed criterion needs its parts, and a share from 0 to 1");
  return std::make_unique<SummedDeviance>(pilot, std::move(evaluate), share);
}

}  // namespace merkit::detail
