// For a new row, eta = x'beta + v'u with v = Lambda'z. Given beta, u has covariance inv(H), and its mode
// moves by -slope with beta. So eta's variance is v' inv(H) v + g' vcov g, with g = x - slope'v.
#include <map>

#include "fitted/model_state.hpp"
#include "predictor/predictor_state.hpp"
#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

void checkNewRows(const ModelState& model, const NewRows& rows) {
  const Index n = rows.X.rows();
  requireLength(rows.X.cols(), model.pp.p(), "a new row of X");
  require(rows.X.allFinite(), "X holds a value that is not finite");
  if (rows.offset.size() > 0) requireVector(rows.offset, n, "the offset");
  const bool hasCovariate = model.recipe.options.response.linkCovariate.size() > 0;
  requireVector(rows.linkCovariate, hasCovariate ? n : 0, "the link's covariate");
  if (rows.terms.empty()) return;
  requireLength(static_cast<Index>(rows.terms.size()), static_cast<Index>(model.fit.terms.size()),
                "the list of new terms");
  for (size_t t = 0; t < rows.terms.size(); ++t) {
    const NewTerm& term = rows.terms[t];
    const Matrix& modes = model.fit.terms[t].modes;
    requireLength(term.groups.size(), n, "a term's vector of group codes");
    require(
        (term.groups.array() >= NewTerm::kNewLevel && term.groups.array() < static_cast<int>(modes.rows()))
            .all(),
        "the group codes of term ", t, " must lie in [0, ", modes.rows(), "), or be -1 for a new level");
    const bool isIntercept =
        term.values.size() == 0 && model.pp.state().layout->covariance.terms()[t].isIntercept;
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

  void set(Index effect, double value) {
    const Place& place = places_[effect];
    if (place.block < 0) {  // a level with no rows keeps its prior
      unobserved_ += value * value;
      return;
    }
    Vector& part = byBlock_[place.block];
    if (part.size() == 0) part.setZero(predictor_.blocks[place.block].size());
    part[place.index] = value;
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

}  // namespace

Prediction predict(ModelState& model, const NewRows& rows) {
  checkNewRows(model, rows);
  const ThreadScope scope(model.pp.threads());
  const std::vector<TermMap>& maps = model.pp.state().layout->covariance.terms();
  const std::vector<Matrix> templates = model.pp.templates();
  RandomPart random(model.pp.state());
  Vector eta = rows.X * model.fit.beta, variance(eta.size());
  if (rows.offset.size() > 0) eta += rows.offset;
  for (Index i = 0; i < eta.size(); ++i) {
    checkInterrupt();
    random.clear();
    for (size_t t = 0; t < rows.terms.size(); ++t) {
      const NewTerm& term = rows.terms[t];
      const int level = term.groups[i];
      if (level == NewTerm::kNewLevel) continue;
      const Vector z = term.values.size() > 0 ? Vector(term.values.row(i)) : Vector(Vector::Ones(1));
      eta[i] += model.fit.terms[t].modes.row(level).dot(z);
      for (Index j = 0; j < z.size(); ++j)
        random.set(maps[t].firstEffect + level * z.size() + j, templates[t].col(j).dot(z));
    }
    const Vector rate = rows.X.row(i).transpose() + random.rateInBeta();
    variance[i] = model.effectVariance() * random.conditionalVariance() + rate.dot(model.fit.vcov * rate);
  }
  const Derivatives mean = model.recipe.link->mean(eta.array(), rows.linkCovariate.array());
  requireLength(mean.first.size(), eta.size(), "the result of a user's link");
  const Vector errors = variance.cwiseSqrt();
  return {eta, errors, mean.value, mean.first.abs() * errors.array()};
}

}  // namespace merkit::detail
