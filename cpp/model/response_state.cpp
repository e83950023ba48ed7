#include "model/response_state.hpp"

#include <cmath>
#include <numeric>
#include <utility>

#include "model/builtin_family.hpp"
#include "model/differentiate.hpp"
#include "model/links.hpp"
#include "runtime/checks.hpp"
#include "runtime/parallel.hpp"

namespace merkit::detail {
namespace {

constexpr Index kKernelTile = 4096;
/// So many rows of a density's Jets stay in the cache.
constexpr Index kDensityTile = 256;

const glmFamily& checkedFamily(const std::shared_ptr<const glmFamily>& family,
                               const std::shared_ptr<const glmLink>& link) {
  require(family && link, "a response needs a family and a link");
  return *family;
}

Vector optionalColumn(const Vector& values, Index n, const char* what) {
  if (values.size() > 0) requireVector(values, n, what);
  return values;
}

bool isConstant(const Vector& values) { return values.size() == 0 || (values.array() == values[0]).all(); }

}  // namespace

ResponseState::ResponseState(const VectorView& y, std::shared_ptr<const glmFamily> family,
                             std::shared_ptr<const glmLink> link, const ResponseOptions& options)
    : family_(std::move(family)),
      link_(std::move(link)),
      arguments_(checkedFamily(family_, link_), options.components),
      weights_(optionalColumn(options.weights, y.size(), "weights")),
      offset_(optionalColumn(options.offset, y.size() * arguments_.predictors(), "offset")),
      trials_(optionalColumn(options.trials, y.size(), "trials")),
      covariate_(optionalColumn(options.linkCovariate, y.size(), "the link's covariate")) {
  resizeLarge(y_, y.size()) = y;
  require(size() > 0 && size() < std::numeric_limits<int>::max(), "a response cannot have ", size(), " rows");
  requireVector(y_, size(), "the response");
  if (weights_.size() == 0) resizeLarge(weights_, size()).setOnes();
  require(weights_.minCoeff() >= 0, "weights cannot be negative, as ", weights_.minCoeff(), " is");
  require(trials_.size() == 0 || (trials_.array() > 0 || weights_.array() == 0).all(),
          "trials must be positive wherever weights are");
  findUnusedRows();
  require(usedRows() > 0, "every weight is zero, so no rows are left to fit");
  resizeLarge(eta, size() * arguments_.predictors()).setZero();
  if (offset_.size() > 0) eta = offset_;
  if (options.sigma) takeKnownSigma(*options.sigma);
  if (family_->isExponential() && arguments_.predictors() == 1) {
    prepareKernel();
  } else {
    prepareDensity();
  }
}

void ResponseState::takeKnownSigma(double sigma) {
  require(family_->name() == "gaussian" && family_->isExponential() && arguments_.predictors() == 1,
          "only a Gaussian response without a model of its dispersion can have a known sigma");
  require(sigma == 0 || (sigma > 1e-150 && sigma < 1e150), "a known sigma cannot be ", sigma);
  require(
      sigma > 0 || (link_.get() == &identityLink() && (weights_.array() * (1 - weights_.array())).isZero(0)),
      "with no residual apart from the random terms, the link must be the identity, and weights have no "
      "meaning");
  sigma_ = sigma;
  if (sigma > 0) values.dispersion = sigma * sigma;
}

void ResponseState::prepareDensity() {
  const Array y = y_(familyRows(arguments_.isHurdle()));
  family_->checkResponse(y);
  if (y.size() > 0) standIn_ = y[0];
  values.parameters = Vector::NullaryExpr(static_cast<Index>(arguments_.own.size()),
                                          [&](Index j) { return arguments_.own[j].start; });
  density_.emplace(*family_, *link_, arguments_, Predictors{arguments_.predictors()});
}

void ResponseState::prepareKernel() {
  forUsedRuns(0, size(), [&](Index first, Index count) { family_->checkResponse(y_.segment(first, count)); });
  resizeLarge(prepared_, size());
  parallelTiles(size(), kKernelTile, [&](Index first, Index count) {
    prepared_.segment(first, count) = family_->prepare(y_.segment(first, count));
  });
  binary_ = (weights_.array() == 1).all() && (y_.array() * (1 - y_.array())).abs().maxCoeff() == 0;
  canonical_ = family_->isCanonical(*link_);
  const auto* builtin = dynamic_cast<const BuiltinFamily*>(family_.get());
  if (builtin == nullptr) {
    checkScore();
    return;
  }
  preferred_ = builtin->preferredCurvature();
  if (const std::vector<Edge> edges = builtin->edges(*link_); !edges.empty()) {
    const Array mean = Array::Constant(1, y_.dot(weights_) / weights_.sum());
    edges_ = RoundedEdges(edges, link_->linkFun(mean, Array())[0]);
  }
}

Curvature ResponseState::resolve(Curvature curvature) const {
  if (density_ && curvature == Curvature::expected) {
    throw InputError(
        "only an exponential family with one linear predictor has expected weights; ask for the observed "
        "curvature");
  }
  if (canonical_ || density_) return Curvature::observed;
  return curvature == Curvature::automatic ? preferred_ : curvature;
}

std::vector<int> ResponseState::familyRows(bool withoutZeros) const {
  std::vector<int> kept;
  for (int i = 0; i < size(); ++i) {
    if (weights_[i] > 0 && (y_[i] != 0 || !withoutZeros)) kept.push_back(i);
  }
  return kept;
}

void ResponseState::findUnusedRows() {
  unused_.clear();
  if (weights_.minCoeff() > 0) return;
  for (int i = 0; i < size(); ++i) {
    if (weights_[i] == 0) unused_.push_back(i);
  }
}

/// PIRLS takes its score from the variance function and its objective from the log-density. Were they to
/// disagree, it would fail for no visible reason.
void ResponseState::checkScore() const {
  std::vector<int> sample;
  for (int i = 0; i < size() && sample.size() < 200; ++i) {
    if (weights_[i] > 0) sample.push_back(i);
  }
  const Array y = y_(sample), weights = weights_(sample);
  const Array start = family_->startMean(y_, weights_);
  requireLength(start.size(), size(), "the result of a user's starting means");
  const Array mu = start(sample).reverse(), variance = family_->variance(mu, 1);
  requireLength(variance.size(), mu.size(), "the result of a user's variance function");
  const Array slope =
      differentiate([&](const Array& at) { return family_->logDensity(y, at, weights, 1); }, mu).first;
  for (Index i = 0; i < mu.size(); ++i) {
    const double score = weights[i] * (y[i] - mu[i]) / variance[i];
    const double allowed = 1e-4 * (std::abs(score) + std::sqrt(weights[i] / variance[i]));
    require(!(std::abs(slope[i] - score) > allowed), "the family '", family_->name(),
            "' is not an exponential dispersion family as written: at y = ", y[i], " and mu = ", mu[i],
            " its log-density has slope ", slope[i], ", but w (y - mu) / V(mu) is ", score);
  }
}

Vector ResponseState::toCallerOrder(const VectorView& stored) const {
  return order_ ? order_->unsortColumns(stored) : Vector(stored);
}

Vector ResponseState::toStoredOrder(const VectorView& columns) const {
  return order_ ? order_->sortColumns(columns) : Vector(columns);
}

void ResponseState::arrange(const RowOrder& order, const Predictors& predictors) {
  if (order == order_) return;
  require(order->size() == size(), "the predictor has ", order->size(), " rows and the response has ",
          size());
  require(predictors.count == arguments_.predictors(), "the predictor has ", predictors.count,
          " linear predictors and the response has ", arguments_.predictors(), " components");
  if (density_ && density_->predictors().random != predictors.random)
    density_.emplace(*family_, *link_, arguments_, predictors);
  // Arranged on the side, so that an interruption leaves all the columns in one order.
  std::vector<std::pair<Vector*, Vector>> arranged;
  for (Vector* column : {&y_, &weights_, &offset_, &trials_, &covariate_, &prepared_, &eta}) {
    if (isConstant(*column)) continue;
    arranged.emplace_back(column,
                          order_ ? order->sortColumns(toCallerOrder(*column)) : order->sortColumns(*column));
  }
  for (auto& [column, sorted] : arranged) column->swap(sorted);
  order_ = order;
  if (!unused_.empty()) findUnusedRows();
}

Rows ResponseState::rows(Index first, Index count) const {
  const auto from = [first](const Vector& column) {
    return column.size() > 0 ? column.data() + first : nullptr;
  };
  return {count, from(y_), from(weights_), from(prepared_), from(trials_), from(covariate_), binary_};
}

double ResponseState::evaluateDensity(Index first, Index count, ConstColumns at, const FamilyValues& given,
                                      const RowTerms& out) const {
  const Index tile = isThreadSafe() ? kDensityTile : count;  // each call to an interpreter is costly
  double total = 0;
  for (Index start = 0; density_ && start < count; start += tile) {
    total += density_->evaluate(rows(first + start, std::min(tile, count - start)), at.fromRow(start), given,
                                standIn_, etaScale > 0 ? etaScale : 1, out.from(start));
  }
  return total;
}

double ResponseState::evaluate(Index first, Index count, ConstColumns at, const FamilyValues& given,
                               const RowTerms& out) const {
  const auto tile = [&](Index start, Index length) {
    const RowTerms part = out.from(start);
    const double total = density_ ? evaluateDensity(first + start, length, at.fromRow(start), given, part)
                                  : edges_.evaluate(*family_, *link_, rows(first + start, length),
                                                    at[0] + start, given.dispersion, part);
    auto gap = std::lower_bound(unused_.begin(), unused_.end(), first + start);
    if (gap == unused_.end() || *gap >= first + start + length) return total;
    // A row of weight zero may lie outside the domain, where the kernel leaves NaN.
    for (; gap != unused_.end() && *gap < first + start + length; ++gap) {
      for (Index array = 0; array < rowLayout().arrays(); ++array)
        out.logDensity[array * out.stride + *gap - first] = 0;
    }
    return std::accumulate(part.logDensity, part.logDensity + length, 0.0);
  };
  if (count <= 2 * kKernelTile) return tile(0, count);
  std::vector<double> totals((count + kKernelTile - 1) / kKernelTile);
  parallelTiles(count, kKernelTile,
                [&](Index start, Index length) { totals[start / kKernelTile] = tile(start, length); });
  return std::accumulate(totals.begin(), totals.end(), 0.0);
}

Saturated ResponseState::saturated(double dispersion) const {
  if (constantSaturated_) return *constantSaturated_;
  if (!density_ && arguments_.dispersionKind == DispersionKind::overdispersion &&
      family_->traits().weights == FamilyTraits::Weights::frequency) {
    if (!tally_) tally_.emplace(rows(0, size()));
    return family_->saturated(tally_->rows(), dispersion);
  }
  const Saturated total = saturated(0, size(), dispersion);
  if (!arguments_.estimatesDispersion()) constantSaturated_ = total;
  return total;
}

Saturated ResponseState::saturated(Index first, Index count, double dispersion) const {
  Saturated total;
  if (density_) return total;
  forUsedRuns(first, count, [&](Index start, Index length) {
    const Saturated part = family_->saturated(rows(start, length), dispersion);
    total.value += part.value;
    total.rate += part.rate;
  });
  return total;
}

}  // namespace merkit::detail
