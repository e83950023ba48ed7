#include "criteria/adaptive_quadrature.hpp"

#include <array>
#include <cmath>

#include "kernels/kernels.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

/// Stands for log 0, with which differences stay finite.
constexpr double kLogOfNothing = -1e300;

/// Multiplies each row by its level's scale.
void scaleRows(const IndexMap& levelOfRow, const Array& scale, Matrix& rows) {
  for (auto column : rows.colwise()) levelOfRow.gather(scale.data(), column.data(), nullptr, column.data());
}

/// Adds each row of `term`, times its level's weight.
void addWeightedRows(const IndexMap& levelOfRow, const Array& weight, ConstColumns term, Matrix& rows) {
  for (Index j = 0; j < rows.cols(); ++j)
    levelOfRow.gather(weight.data(), term[j], rows.col(j).data(), rows.col(j).data());
}

}  // namespace

void AdaptiveQuadrature::RunningWeights::reset(Index count) {
  largest.setConstant(count, kLogOfNothing / 10);
  total.setZero(count);
}

void AdaptiveQuadrature::RunningWeights::add(const Array& logWeight) {
  weight.resize(total.size());
  rescale.resize(total.size());
  kernels().addLogWeights(total.size(), logWeight.data(), largest.data(), total.data(), weight.data(),
                          rescale.data());
}

AdaptiveQuadrature::AdaptiveQuadrature(const GaussHermiteRule& rule)
    : nodes_(rule.z), logWeights_(rule.w.array().log() + 0.5 * rule.z.array().square()) {}

double AdaptiveQuadrature::integrate(PredictorBlock& block, const ResponseState& response, const Point& point,
                                     double* lambdaBar) {
  block_ = &block;
  system_ = &dynamic_cast<StructuredSystem&>(*block.Z);
  response_ = &response;
  point_ = &point;
  wantGradient_ = lambdaBar != nullptr;
  atNode_.select(response, block.firstRow(), block.rows(), Curvature::observed);
  if (nodeEta_.rows() < block.rows()) nodeEta_.resize(block.rows(), block.predictors().count);
  return system_->layout().factors.size() == 1 ? integrateOneFactor(lambdaBar) : integrateNested(lambdaBar);
}

/// `eta` is the linear predictor with the lead's effects at `centre`.
void AdaptiveQuadrature::integrateLevels(ConstColumns eta, const MatrixStack& centre) {
  const Factor& lead = system_->layout().lead();
  const Index n = block_->rows(), count = lead.levels, k = lead.width;
  inner_.reset(count);
  if (wantGradient_) {
    levels_.score.setZero(n, response_->arguments().size());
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
    for (Index a = 0; a < k; ++a) logWeight_ -= 0.5 * (centre.entry(a, 0) + offset_.entry(a, 0)).square();
    evaluateNode(eta);
    lead.levelOfRow.scatterAdd(atNode_.terms().logDensity, nullptr, logWeight_.data());
    inner_.add(logWeight_);
    if (wantGradient_) accumulateNode(node);
  }
  levels_.logIntegral = inner_.logTotal().max(kLogOfNothing);
  if (wantGradient_) differentiateLevels(centre);
}

/// Runs the family's kernel at `eta` plus the lead's effects in `shift_`.
void AdaptiveQuadrature::evaluateNode(ConstColumns eta) {
  const Factor& lead = system_->layout().lead();
  const Columns nodeEta(nodeEta_.data(), nodeEta_.rows());
  ColumnSum total(eta, nodeEta);
  for (Index a = 0; a < lead.width; ++a)
    lead.levelOfRow.gather(shift_(a, 0), lead.column(a), total.soFar(lead.predictors[a]),
                           nodeEta[lead.predictors[a]]);
  total.finish(block_->rows(), nodeEta_.cols());
  if (atNode_.updateMu(nodeEta, point_->family, Depth::scores) <= 1e100) return;
  const RowTerms& terms = atNode_.terms();
  for (Index i = 0; i < block_->rows(); ++i) {  // outside the family's domain the integrand is zero
    if (terms.logDensity[i] > -1e100) continue;
    terms.logDensity[i] = kLogOfNothing;
    for (Index j = 0; j < response_->arguments().size(); ++j) terms.scores()[j][i] = 0;
  }
}

void AdaptiveQuadrature::accumulateNode(const Vector& node) {
  const Factor& lead = system_->layout().lead();
  const Array& weight = inner_.weight;
  const Array& rescale = inner_.rescale;
  scaleRows(lead.levelOfRow, rescale, levels_.score);
  addWeightedRows(lead.levelOfRow, weight, atNode_.score(), levels_.score);
  nodeScore_.setZero(lead.levels, lead.width, 1);
  for (Index a = 0; a < lead.width; ++a) {
    lead.levelOfRow.scatterAdd(atNode_.score()[lead.predictors[a]], lead.column(a), nodeScore_(a, 0));
    nodeScore_.entry(a, 0) *= weight;
    levels_.s.entry(a, 0) = rescale * levels_.s.entry(a, 0) + nodeScore_.entry(a, 0);
    levels_.z.entry(a, 0) = rescale * levels_.z.entry(a, 0) + node[a] * weight;
    for (Index b = 0; b < lead.width; ++b) {
      levels_.sz.entry(a, b) = rescale * levels_.sz.entry(a, b) + node[b] * nodeScore_.entry(a, 0);
      levels_.zz.entry(a, b) = rescale * levels_.zz.entry(a, b) + node[a] * node[b] * weight;
    }
  }
}

// At a node u = c + R z, with R = inv(L)', the log-integrand has gradient T's - u.
void AdaptiveQuadrature::differentiateLevels(const MatrixStack& centre) {
  const Factor& lead = system_->layout().lead();
  const Array scale = (inner_.total > 0).select(inner_.total.inverse(), 0);
  for (MatrixStack* mean : {&levels_.s, &levels_.z, &levels_.sz, &levels_.zz}) {
    mean->all().reshaped(lead.levels, Eigen::AutoSize).colwise() *= scale;
  }
  scaleRows(lead.levelOfRow, scale, levels_.score);

  const SharedMatrix transposedTemplate{point_->lambda.data(), lead.width, Op::transposed};
  MatrixStack meanOffset, centreByNode, offsetByNode;  // the means of R z, c z' and R z z'
  multiplyEach(system_->leadRoot(), Op::transposed, levels_.z, Op::plain, meanOffset);
  multiplyEach(centre, Op::plain, levels_.z, Op::transposed, centreByNode);
  multiplyEach(system_->leadRoot(), Op::transposed, levels_.zz, Op::plain, offsetByNode);
  multiplyLeft(transposedTemplate, levels_.s, levels_.centreBar);
  levels_.centreBar.all() -= centre.all() + meanOffset.all();
  multiplyLeft(transposedTemplate, levels_.sz, levels_.rootBar);
  levels_.rootBar.all() -= centreByNode.all() + offsetByNode.all();
}

double AdaptiveQuadrature::integrateOneFactor(double* lambdaBar) {
  const Factor& lead = system_->layout().lead();
  const Index k = lead.width;
  MatrixStack centre(lead.levels, k, 1);
  centre.all() = block_->u;
  integrateLevels(etaAtMode(), centre);
  const double value = -2 * levels_.logIntegral.sum();
  if (!wantGradient_) return value;

  const MatrixStack& root = system_->leadRoot();
  gradient_.meanScore.swap(levels_.score);
  gradient_.modeBar = -2 * levels_.centreBar.all();
  MatrixStack scoreByCentre, scoreByOffset;  // the means of s c' and s (R z)'
  multiplyEach(levels_.s, Op::plain, centre, Op::transposed, scoreByCentre);
  multiplyEach(levels_.sz, Op::plain, root, Op::plain, scoreByOffset);
  for (Index j = 0; j < k; ++j) {
    for (Index i = j; i < k; ++i)
      lambdaBar[i + k * j] -= 2 * (scoreByCentre.entry(i, j) + scoreByOffset.entry(i, j)).sum();
  }
  // dR = -R upper(R' dH R), where upper() keeps the upper triangle and half the diagonal.
  MatrixStack whitenedBar, halfProduct, hessianBar;
  multiplyEach(root, Op::plain, levels_.rootBar, Op::plain, whitenedBar);
  for (Index j = 0; j < k; ++j) {
    for (Index i = j + 1; i < k; ++i) whitenedBar.entry(i, j) = whitenedBar.entry(j, i);
  }
  multiplyEach(whitenedBar, Op::plain, root, Op::plain, halfProduct);
  multiplyEach(root, Op::transposed, halfProduct, Op::plain, hessianBar);
  system_->inverseBlocks(0).all() += hessianBar.all();
  return value;
}

/// Where the nodes of two nested terms lie. An outer effect is its mode plus sd z, where 1 / sd^2 is its
/// Schur complement in H. The inner effects' centres then move by -tilt sd z.
struct AdaptiveQuadrature::NestedGrid {
  NestedGrid(const StructuredSystem& system, const Vector& lambda)
      : inner(system.layout().factors[0]),
        outer(system.layout().factors[1]),
        parent(system.layout().pairs[1].secondLevel),
        innerScale(lambda[inner.firstEntry]),
        outerScale(lambda[outer.firstEntry]),
        root(system.leadRoot().all()) {
    MatrixStack between, amongOuter;
    system.hessianBlocks(lambda.data(), 1, between);
    system.hessianBlocks(lambda.data(), 2, amongOuter);
    tilt = between.all() * root.square();
    sd = (amongOuter.all() - toParents(tilt * between.all())).rsqrt();
  }

  Array fromParents(const Array& values) const { return values(parent.codes()); }
  Array toParents(const Array& values) const {
    Array sums = Array::Zero(outer.levels);
    parent.scatterAdd(values.data(), nullptr, sums.data());
    return sums;
  }

  const Factor& inner;
  const Factor& outer;
  const IndexMap& parent;
  double innerScale, outerScale;
  Array root;  ///< 1 / sqrt(H[inner, inner])
  Array tilt;  ///< H[inner, outer] / H[inner, inner]
  Array sd;
};

/// The log-integrand's derivatives, averaged over the outer nodes under their posterior weights.
struct AdaptiveQuadrature::NestedMeans {
  explicit NestedMeans(const NestedGrid& grid) {
    for (Array* mean : ofInner()) mean->setZero(grid.inner.levels);
    for (Array* mean : ofOuter()) mean->setZero(grid.outer.levels);
  }

  std::array<Array*, 3> ofInner() { return {&centre, &tilt, &root}; }
  std::array<Array*, 4> ofOuter() { return {&mode, &sd, &innerScale, &outerScale}; }

  void scale(const NestedGrid& grid, const Array& byOuterLevel) {
    const Array byInnerLevel = grid.fromParents(byOuterLevel);
    for (Array* mean : ofInner()) *mean *= byInnerLevel;
    for (Array* mean : ofOuter()) *mean *= byOuterLevel;
  }

  Array centre, tilt, root;
  Array mode, sd, innerScale, outerScale;
};

double AdaptiveQuadrature::integrateNested(double* lambdaBar) {
  const NestedGrid grid(*system_, point_->lambda);
  const auto innerMode = block_->u.head(grid.inner.levels).array();
  const auto outerMode = block_->u.tail(grid.outer.levels).array();
  NestedMeans means(grid);
  MatrixStack centre(grid.inner.levels, 1, 1);
  Vector shift(block_->size());
  Matrix room(block_->rows(), block_->predictors().count);
  const Columns eta(room.data(), room.rows());
  gradient_.meanScore.setZero(block_->rows(), response_->arguments().size());
  outer_.reset(grid.outer.levels);
  for (Index node = 0; node < nodes_.size(); ++node) {
    const Array outerMove = nodes_[node] * grid.sd, innerMove = -grid.tilt * grid.fromParents(outerMove);
    centre.all() = innerMode + innerMove;
    shift << grid.innerScale * innerMove, grid.outerScale * outerMove;
    system_->times(shift.data(), etaAtMode(), eta);
    integrateLevels(eta, centre);
    outer_.add(grid.toParents(levels_.logIntegral) - 0.5 * (outerMode + outerMove).square() +
               logWeights_[node]);
    if (wantGradient_) accumulateOuterNode(grid, nodes_[node], centre, means);
  }
  if (wantGradient_) differentiateNested(grid, means, lambdaBar);
  return -2 * outer_.logTotal().sum();
}

void AdaptiveQuadrature::accumulateOuterNode(const NestedGrid& grid, double node, const MatrixStack& centre,
                                             NestedMeans& means) {
  const IndexMap& outerOfRow = grid.outer.levelOfRow;
  const Array& weight = outer_.weight;
  const Array innerWeight = grid.fromParents(weight), centreBar = levels_.centreBar.all();
  const Array move = node * grid.sd, effect = block_->u.tail(grid.outer.levels).array() + move;
  Array outerScore = Array::Zero(grid.outer.levels);
  outerOfRow.scatterAdd(levels_.score.col(grid.outer.predictors[0]).data(), grid.outer.column(0),
                        outerScore.data());
  const Array effectBar = grid.outerScale * outerScore - effect;

  means.scale(grid, outer_.rescale);
  means.centre += innerWeight * centreBar;
  means.tilt -= innerWeight * centreBar * grid.fromParents(move);
  means.root += innerWeight * levels_.rootBar.all();
  means.mode += weight * effectBar;
  means.sd += weight * node * (effectBar - grid.toParents(grid.tilt * centreBar));
  means.innerScale += weight * grid.toParents(levels_.s.all() * centre.all() + levels_.sz.all() * grid.root);
  means.outerScale += weight * outerScore * effect;

  scaleRows(outerOfRow, outer_.rescale, gradient_.meanScore);
  addWeightedRows(outerOfRow, weight, {levels_.score.data(), levels_.score.rows()}, gradient_.meanScore);
}

void AdaptiveQuadrature::differentiateNested(const NestedGrid& grid, NestedMeans& means, double* lambdaBar) {
  const Array normalizer = outer_.total.inverse();
  scaleRows(grid.outer.levelOfRow, normalizer, gradient_.meanScore);
  means.scale(grid, -2 * normalizer);
  gradient_.modeBar.resize(block_->size());
  gradient_.modeBar << means.centre, means.mode;
  lambdaBar[grid.inner.firstEntry] += means.innerScale.sum();
  lambdaBar[grid.outer.firstEntry] += means.outerScale.sum();

  // From sd, tilt and root back to the three parts of H. The middle one gets half, as it stands twice in H.
  const Array schurBar = -0.5 * means.sd * grid.sd.cube(), parentSchurBar = grid.fromParents(schurBar);
  const Array tiltBar = means.tilt * grid.root.square();
  system_->inverseBlocks(0).all() +=
      grid.tilt * (grid.tilt * parentSchurBar - tiltBar) - 0.5 * means.root * grid.root.cube();
  system_->inverseBlocks(1).all() += 0.5 * tiltBar - grid.tilt * parentSchurBar;
  system_->inverseBlocks(2).all() += schurBar;
}

}  // namespace merkit::detail
