// For a new row, eta = x'beta + v'u with v = Lambda'z. Given beta, u has covariance inv(H), and its mode
// moves by -slope with beta. So eta's variance is v' inv(H) v + g' vcov g, with g = x - slope'v.
#include <cmath>
#include <map>
#include <tuple>
#include <utility>

#include "fitted/model_state.hpp"
#include "predictor/predictor_state.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

/// New rows of one linear predictor, and where it stands in the model.
struct PredictorRows {
  PredictorRows(const ModelState& model, Component component, const Matrix& givenX,
                const std::vector<NewTerm>& givenTerms, const Vector& givenOffset)
      : X(givenX), terms(givenTerms), offset(givenOffset) {
    const Index predictor = model.placeOf(component);
    require(predictor >= 0, "new rows were given for a linear predictor that the model does not have");
    firstColumn = model.firstColumn(predictor);
    requireLength(X.cols(), model.firstColumn(predictor + 1) - firstColumn, "a new row of X");
    const std::vector<TermMap>& maps = model.pp.state().layout->covariance.terms();
    for (size_t t = 0; t < maps.size(); ++t) {
      if (maps[t].predictor == predictor) fittedTerms.push_back(t);
    }
  }

  const Matrix& X;
  const std::vector<NewTerm>& terms;
  const Vector& offset;
  Index firstColumn;
  std::vector<size_t> fittedTerms;
};

void checkNewRows(const ModelState& model, const PredictorRows& rows) {
  const Index n = rows.X.rows();
  require(rows.X.allFinite(), "X holds a value that is not finite");
  if (rows.offset.size() > 0) requireVector(rows.offset, n, "the offset");
  if (rows.terms.empty()) return;
  requireLength(static_cast<Index>(rows.terms.size()), static_cast<Index>(rows.fittedTerms.size()),
                "the list of new terms");
  for (size_t t = 0; t < rows.terms.size(); ++t) {
    const NewTerm& term = rows.terms[t];
    if (model.pp.state().layout->covariance.terms()[rows.fittedTerms[t]].isResidual) continue;
    const Matrix& modes = model.joint.terms[rows.fittedTerms[t]].modes;
    requireLength(term.groups.size(), n, "a term's vector of group codes");
    require(
        (term.groups.array() >= NewTerm::kNewLevel && term.groups.array() < static_cast<int>(modes.rows()))
            .all(),
        "the group codes of term ", t, " must lie in [0, ", modes.rows(), "), or be -1 for a new level");
    const bool isIntercept = term.values.size() == 0 &&
                             model.pp.state().layout->covariance.terms()[rows.fittedTerms[t]].isIntercept;
    require(isIntercept || n == 0 ||
                (term.values.rows() == n && term.values.cols() == modes.cols() && term.values.allFinite()),
            "term ", t, " needs ", modes.cols(), " finite values for each new row");
  }
}

/// Collects one row's v, and finds what depends on it by solves in the blocks that it touches.
class RandomPart {
 public:
  explicit RandomPart(PredictorState& predictor) : predictor_(predictor), places_(predictor.layout->q) {
    for (Index block = 0; block < predictor.blockCount(); ++block) {
      const std::vector<int>& effects = predictor.blocks[block].layout->effects;
      for (size_t i = 0; i < effects.size(); ++i) places_[effects[i]] = {block, static_cast<Index>(i)};
    }
  }

  void clear() {
    byBlock_.clear();
    unobserved_ = 0;
  }

  /// Adds the values z of a term at one level.
  void add(const TermMap& term, const Matrix& publicTemplate, Index level, const Vector& z) {
    const Vector stored = term.basis.transpose().triangularView<Eigen::Upper>().solve(z);
    for (Index j = 0; j < z.size(); ++j) {
      const Place& place = places_[term.firstEffect + level * z.size() + j];
      if (place.block < 0) {  // a level with no rows keeps its prior
        unobserved_ += std::pow(publicTemplate.col(j).dot(z), 2);
        continue;
      }
      Vector& part = byBlock_[place.block];
      if (part.size() == 0) part.setZero(predictor_.blocks[place.block].size());
      part[place.index] = stored[j];
    }
  }

  /// Turns the row of Z into v, once all its terms have been added.
  void complete() {
    for (auto& [block, part] : byBlock_) {
      const Vector z = part;
      predictor_.blocks[block].Z->lambdaTransposeTimes(predictor_.lambda.data(), z.data(), part.data());
    }
  }

  /// v' inv(H) v
  double conditionalVariance() {
    double variance = unobserved_;
    for (const auto& [block, part] : byBlock_) {
      Vector solved = part;
      predictor_.blocks[block].Z->solveInPlace(solved.data());
      variance += part.dot(solved);
    }
    return variance;
  }

  /// -slope'v, for the user's beta.
  Vector rateInBeta() const {
    Vector rate = Vector::Zero(predictor_.p());
    for (const auto& [block, part] : byBlock_) predictor_.blocks[block].addFixedScore(nullptr, part, rate);
    return predictor_.layout->fixed.toWorking().transpose() * rate;
  }

 private:
  struct Place {
    Index block = -1, index = 0;
  };

  PredictorState& predictor_;
  std::vector<Place> places_;
  std::map<Index, Vector> byBlock_;
  double unobserved_ = 0;
};

/// The linear predictor, and its standard error.
std::pair<Vector, Vector> predictLinear(ModelState& model, const PredictorRows& rows) {
  checkNewRows(model, rows);
  const ThreadScope scope(model.pp.threads());
  const std::vector<TermMap>& maps = model.pp.state().layout->covariance.terms();
  const std::vector<Matrix> templates = model.pp.templates();
  RandomPart random(model.pp.state());
  Vector eta = rows.X * model.joint.beta.segment(rows.firstColumn, rows.X.cols()), variance(eta.size());
  if (rows.offset.size() > 0) eta += rows.offset;
  for (Index i = 0; i < eta.size(); ++i) {
    checkInterrupt();
    random.clear();
    for (size_t given = 0; given < rows.terms.size(); ++given) {
      const NewTerm& term = rows.terms[given];
      const size_t t = rows.fittedTerms[given];
      const int level = maps[t].isResidual ? NewTerm::kNewLevel : term.groups[i];
      if (level == NewTerm::kNewLevel) continue;
      const Vector z = term.values.size() > 0 ? Vector(term.values.row(i)) : Vector(Vector::Ones(1));
      eta[i] += model.joint.terms[t].modes.row(level).dot(z);
      random.add(maps[t], templates[t], level, z);
    }
    random.complete();
    Vector rate = random.rateInBeta();
    rate.segment(rows.firstColumn, rows.X.cols()) += rows.X.row(i).transpose();
    variance[i] = model.effectVariance() * random.conditionalVariance() + rate.dot(model.joint.vcov * rate);
  }
  return {eta, variance.cwiseSqrt()};
}

}  // namespace

Prediction predict(ModelState& model, const NewRows& rows) {
  const bool hasCovariate = model.recipe.options.response.linkCovariate.size() > 0;
  requireVector(rows.linkCovariate, hasCovariate ? rows.X.rows() : 0, "the link's covariate");
  const auto [eta, errors] = predictLinear(model, {model, Component::cond, rows.X, rows.terms, rows.offset});
  const Derivatives mean = model.recipe.link->mean(eta.array(), rows.linkCovariate.array());
  requireLength(mean.first.size(), eta.size(), "the result of a user's link");
  Prediction result{eta, errors, mean.value, mean.first.abs() * errors.array()};
  const auto further = [&](Component component, const NewSubmodelRows& given) {
    return given.X.rows() > 0 ? predictLinear(model, {model, component, given.X, given.terms, given.offset})
                              : std::pair<Vector, Vector>();
  };
  std::tie(result.ziEta, result.ziEtaSE) = further(Component::zi, rows.zi);
  std::tie(result.dispEta, result.dispEtaSE) = further(Component::disp, rows.disp);
  return result;
}

}  // namespace merkit::detail
