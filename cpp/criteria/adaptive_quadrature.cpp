#include "criteria/adaptive_quadrature.hpp"

#include <cmath>

#include "linalg/vector_ops.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

/// Stands for log 0, with which differences stay finite.
constexpr double kLogOfNothing = -1e300;
/// A node that is this much less likely than the best adds nothing, and its score may have overflowed.
constexpr double kNegligibleWeight = 1e-200;

}  // namespace

void AdaptiveQuadrature::RunningWeights::reset(Index count) {
  largest.setConstant(count, kLogOfNothing / 10);
  total.setZero(count);
}

void AdaptiveQuadrature::RunningWeights::add(const Array& logWeight) {
  rescale = largest;
  largest = largest.max(logWeight);
  rescale -= largest;
  weight = logWeight - largest;
  exponentiate(rescale.size(), rescale.data(), rescale.data());
  exponentiate(weight.size(), weight.data(), weight.data());
  weight = (weight < kNegligibleWeight).select(0, weight);
  rescale = (rescale < kNegligibleWeight).select(0, rescale);
  total = total * rescale + weight;
}

AdaptiveQuadrature::AdaptiveQuadrature(const GaussHermiteRule& rule)
    : nodes_(rule.z), logWeights_(rule.w.array().log() + 0.5 * rule.z.array().square()) {}

double AdaptiveQuadrature::integrate(Block& block, const ResponseState& response, const Point& point,
                                     double* lambdaBar) {
  block_ = &block;
  system_ = &dynamic_cast<StructuredSystem&>(*block.Z);
  response_ = &response;
  point_ = &point;
  wantGradient_ = lambdaBar != nullptr;
  if (rows_.rows() < block.rows()) rows_.setZero(block.rows(), RowTerms::kArrays + 1);
  terms_ = RowTerms::in(rows_.data(), rows_.rows(), Curvature::expected);
  terms_.densityOnly = true;
  return system_->layout().factors.size() == 1 ? integrateOneFactor(lambdaBar) : integrateNested(lambdaBar);
}

/// `eta` is the linear predictor with the lead's effects at `centre`.
void AdaptiveQuadrature::integrateLevels(const double* eta, const MatrixStack& centre) {
  const Factor& lead = system_->layout().lead();
  const Index n = block_->rows(), count = lead.levels, k = lead.width;
  double* nodeEta = rows_.col(RowTerms::kArrays).data();
  inner_.reset(count);
  if (wantGradient_) {
    levels_.score.setZero(n);
    levels_.rate.setZero(count);
    for (MatrixStack* mean : {&levels_.s, &levels_.z}) mean->setZero(count, k, 1);
    for (MatrixStack* mean : {&levels_.sz, &levels_.zz}) mean->setZero(count, k, k);
  }
  offset_.resize(count, k, 1);
  shift_.resize(count, k, 1);
  Vector node(k);
  const auto gridSize = std::lround(std::pow(nodes_.size(), k));
  for (Index index = 0; index < gridSize; ++index) {
    checkInterrupt();
    double logWeight = 0;
    for (Index a = 0, rest = index; a < k; ++a, rest /= nodes_.size()) {
      offset_.entry(a, 0) = node[a] = nodes_[rest % nodes_.size()];
      logWeight += logWeights_[rest % nodes_.size()];
    }
    multiplyTriangular(system_->leadRoot(), Op::transposed, offset_(0, 0));
    multiplyColumns(count, offset_(0, 0), {point_->lambda.data(), k, Op::transposed}, shift_(0, 0));
    logWeight_.setConstant(count, logWeight);
    for (Index a = 0; a < k; ++a) {
      lead.levelOfRow.gather(shift_(a, 0), lead.column(a), a == 0 ? eta : nodeEta, nodeEta);
      logWeight_ -= 0.5 * (centre.entry(a, 0) + offset_.entry(a, 0)).square();
    }
    if (!(response_->evaluate(block_->layout->firstRow, n, nodeEta, point_->dispersion, terms_) > -1e100)) {
      for (Index i = 0; i < n; ++i) {  // outside the family's domain the integrand is zero
        if (terms_.logDensity[i] > -1e100) continue;
        terms_.logDensity[i] = kLogOfNothing;
        terms_.score[i] = terms_.logDensityRate[i] = 0;
      }
    }
    lead.levelOfRow.scatterAdd(terms_.logDensity, nullptr, logWeight_.data());
    inner_.add(logWeight_);
    if (wantGradient_) accumulateNode(node);
  }
  levels_.logIntegral = inner_.logTotal().max(kLogOfNothing);
  if (wantGradient_) differentiateLevels(centre);
}

void AdaptiveQuadrature::accumulateNode(const Vector& node) {
  const Factor& lead = system_->layout().lead();
  const Array& weight = inner_.weight;
  const Array& rescale = inner_.rescale;
  double* score = levels_.score.data();
  lead.levelOfRow.gather(rescale.data(), score, nullptr, score);
  lead.levelOfRow.gather(weight.data(), terms_.score, score, score);
  nodeScore_.setZero(lead.levels, lead.width, 1);
  for (Index a = 0; a < lead.width; ++a) {
    lead.levelOfRow.scatterAdd(terms_.score, lead.column(a), nodeScore_(a, 0));
    nodeScore_.entry(a, 0) *= weight;
    levels_.s.entry(a, 0) = rescale * levels_.s.entry(a, 0) + nodeScore_.entry(a, 0);
    levels_.z.entry(a, 0) = rescale * levels_.z.entry(a, 0) + node[a] * weight;
    for (Index b = 0; b < lead.width; ++b) {
      levels_.sz.entry(a, b) = rescale * levels_.sz.entry(a, b) + node[b] * nodeScore_.entry(a, 0);
      levels_.zz.entry(a, b) = rescale * levels_.zz.entry(a, b) + node[a] * node[b] * weight;
    }
  }
  if (response_->family().dispersionKind() == DispersionKind::none) return;
  nodeRate_.setZero(lead.levels);
  lead.levelOfRow.scatterAdd(terms_.logDensityRate, nullptr, nodeRate_.data());
  levels_.rate = rescale * levels_.rate + weight * nodeRate_;
}

// At a node u = c + R z, with R = inv(L)', the log-integrand has gradient T's - u.
void AdaptiveQuadrature::differentiateLevels(const MatrixStack& centre) {
  const Factor& lead = system_->layout().lead();
  const Array scale = (inner_.total > 0).select(inner_.total.inverse(), 0);
  for (MatrixStack* mean : {&levels_.s, &levels_.z, &levels_.sz, &levels_.zz}) {
    mean->all().reshaped(lead.levels, Eigen::AutoSize).colwise() *= scale;
  }
  levels_.rate *= scale;
  lead.levelOfRow.gather(scale.data(), levels_.score.data(), nullptr, levels_.score.data());

  const SharedMatrix transposedTemplate{point_->lambda.data(), lead.width, Op::transposed};
  multiplyLeft(transposedTemplate, levels_.s, levels_.centreBar);
  multiplyEach(system_->leadRoot(), Op::transposed, levels_.z, Op::plain, first_);
  levels_.centreBar.all() -= centre.all() + first_.all();
  multiplyLeft(transposedTemplate, levels_.sz, levels_.rootBar);
  multiplyEach(centre, Op::plain, levels_.z, Op::transposed, first_);
  multiplyEach(system_->leadRoot(), Op::transposed, levels_.zz, Op::plain, second_);
  levels_.rootBar.all() -= first_.all() + second_.all();
}

double AdaptiveQuadrature::integrateOneFactor(double* lambdaBar) {
  const Factor& lead = system_->layout().lead();
  const Index k = lead.width;
  MatrixStack centre(lead.levels, k, 1);
  centre.all() = block_->u;
  integrateLevels(response_->eta.data() + block_->layout->firstRow, centre);
  const double value = -2 * levels_.logIntegral.sum();
  if (!wantGradient_) return value;

  const MatrixStack& root = system_->leadRoot();
  gradient_.meanScore.swap(levels_.score);
  gradient_.modeBar = -2 * levels_.centreBar.all();
  gradient_.dispersionBar = -2 * levels_.rate.sum();
  multiplyEach(levels_.s, Op::plain, centre, Op::transposed, first_);
  multiplyEach(levels_.sz, Op::plain, root, Op::plain, second_);
  for (Index j = 0; j < k; ++j) {
    for (Index i = j; i < k; ++i)
      lambdaBar[i + k * j] -= 2 * (first_.entry(i, j) + second_.entry(i, j)).sum();
  }
  // dR = -R upper(R' dH R), where upper() keeps the upper triangle and half the diagonal.
  multiplyEach(root, Op::plain, levels_.rootBar, Op::plain, first_);
  for (Index j = 0; j < k; ++j) {
    for (Index i = j + 1; i < k; ++i) first_.entry(i, j) = first_.entry(j, i);
  }
  multiplyEach(first_, Op::plain, root, Op::plain, second_);
  multiplyEach(root, Op::transposed, second_, Op::plain, first_);
  system_->inverseBlocks(0).all() += first_.all();
  return value;
}

// An outer effect is its mode plus sd z, where 1 / sd^2 is its Schur complement in H. The inner effects'
// centres then move by -tilt sd z, with tilt = H[inner, outer] / H[inner, inner].
double AdaptiveQuadrature::integrateNested(double* lambdaBar) {
  const StructuredLayout& layout = system_->layout();
  const Factor& inner = layout.factors[0];
  const Factor& outer = layout.factors[1];
  const IndexMap& parent = layout.pairs[1].secondLevel;
  const auto fromParents = [&](const Array& values) -> Array { return values(parent.codes()); };
  const auto toParents = [&](const Array& values) {
    Array sums = Array::Zero(outer.levels);
    parent.scatterAdd(values.data(), nullptr, sums.data());
    return sums;
  };
  const double innerScale = point_->lambda[inner.firstEntry], outerScale = point_->lambda[outer.firstEntry];
  const Array root = system_->leadRoot().all();
  system_->hessianBlocks(point_->lambda.data(), 1, first_);
  system_->hessianBlocks(point_->lambda.data(), 2, second_);
  const Array tilt = first_.all() * root.square();
  const Array sd = (second_.all() - toParents(tilt * first_.all())).rsqrt();

  // Posterior means over the outer nodes, a column each.
  enum : Index { kCentre, kTilt, kRoot, kInnerColumns };
  enum : Index { kMode, kSd, kInnerScale, kOuterScale, kRate, kOuterColumns };
  Eigen::ArrayXXd innerMeans = Eigen::ArrayXXd::Zero(inner.levels, kInnerColumns), innerTerms = innerMeans;
  Eigen::ArrayXXd outerMeans = Eigen::ArrayXXd::Zero(outer.levels, kOuterColumns), outerTerms = outerMeans;
  Vector& meanScore = gradient_.meanScore;
  meanScore.setZero(block_->rows());

  MatrixStack centre(inner.levels, 1, 1);
  Vector shift(block_->size()), eta(block_->rows());
  outer_.reset(outer.levels);
  for (Index node = 0; node < nodes_.size(); ++node) {
    const Array move = nodes_[node] * sd, effect = block_->u.tail(outer.levels).array() + move;
    const Array parentMove = fromParents(move);
    centre.all() = block_->u.head(inner.levels).array() - tilt * parentMove;
    shift << -innerScale * tilt * parentMove, outerScale * move;
    system_->times(shift.data(), response_->eta.data() + block_->layout->firstRow, eta.data());
    integrateLevels(eta.data(), centre);
    outer_.add(toParents(levels_.logIntegral) - 0.5 * effect.square() + logWeights_[node]);
    if (!wantGradient_) continue;

    Array outerScore = Array::Zero(outer.levels);
    outer.levelOfRow.scatterAdd(levels_.score.data(), outer.column(0), outerScore.data());
    innerTerms << levels_.centreBar.all(), -levels_.centreBar.all() * parentMove, levels_.rootBar.all();
    const Array effectBar = outerScale * outerScore - effect;
    outerTerms << effectBar, nodes_[node] * (effectBar - toParents(tilt * levels_.centreBar.all())),
        toParents(levels_.s.all() * centre.all() + levels_.sz.all() * root), outerScore * effect,
        toParents(levels_.rate);
    innerMeans = innerMeans.colwise() * fromParents(outer_.rescale) +
                 innerTerms.colwise() * fromParents(outer_.weight);
    outerMeans = outerMeans.colwise() * outer_.rescale + outerTerms.colwise() * outer_.weight;
    outer.levelOfRow.gather(outer_.rescale.data(), meanScore.data(), nullptr, meanScore.data());
    outer.levelOfRow.gather(outer_.weight.data(), levels_.score.data(), meanScore.data(), meanScore.data());
  }
  const double value = -2 * outer_.logTotal().sum();
  if (!wantGradient_) return value;

  const Array scale = outer_.total.inverse();
  outer.levelOfRow.gather(scale.data(), meanScore.data(), nullptr, meanScore.data());
  innerMeans.colwise() *= -2 * fromParents(scale);
  outerMeans.colwise() *= -2 * scale;
  gradient_.modeBar.resize(block_->size());
  gradient_.modeBar << innerMeans.col(kCentre), outerMeans.col(kMode);
  gradient_.dispersionBar = outerMeans.col(kRate).sum();
  lambdaBar[inner.firstEntry] += outerMeans.col(kInnerScale).sum();
  lambdaBar[outer.firstEntry] += outerMeans.col(kOuterScale).sum();

  const Array schurBar = -0.5 * outerMeans.col(kSd) * sd.cube(), parentSchurBar = fromParents(schurBar);
  const Array tiltBar = innerMeans.col(kTilt) * root.square();
  system_->inverseBlocks(0).all() +=
      tilt * (tilt * parentSchurBar - tiltBar) - 0.5 * innerMeans.col(kRoot) * root.cube();
  system_->inverseBlocks(1).all() += 0.5 * tiltBar - tilt * parentSchurBar;  // half, as it stands twice in H
  system_->inverseBlocks(2).all() += schurBar;
  return value;
}

}  // namespace merkit::detail
