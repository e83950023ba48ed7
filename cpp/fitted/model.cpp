#include <cmath>
#include <utility>

#include "fitted/model_state.hpp"
#include "predictor/predictor_state.hpp"
#include "runtime/checks.hpp"

namespace merkit {
namespace {

using detail::ModelState;

/// Takes the estimates from a predictor and response that stand at the optimum.
void collect(ModelState& model, const glmResp& resp, const Criterion& criterion) {
  Fit& fit = model.fit;
  merPredictor& pp = model.pp;
  fit.beta = pp.beta();
  fit.theta = pp.theta();
  fit.dispersion = resp.dispersion();
  fit.logLik = -fit.optimum.value / 2;
  fit.fitted = resp.mu();

  const double variance = model.effectVariance();
  const Index m = fit.theta.size();
  const bool hessianHasBeta = !model.recipe.REML && model.recipe.options.criterion.nAGQ > 0;
  fit.vcov = hessianHasBeta && fit.optimum.covariance.size() > 0
                 ? Matrix(fit.optimum.covariance.block(m, m, pp.p(), pp.p()))
                 : variance * pp.unsc();
  fit.standardErrors = fit.vcov.diagonal().cwiseSqrt();

  const Vector modes = pp.b(), deviations = (variance * Vector(pp.condVar().diagonal())).cwiseSqrt();
  const std::vector<Matrix> templates = pp.templates();
  const std::vector<bool> singular = criterion.singularTerms(fit.optimum.par);
  for (size_t t = 0; t < templates.size(); ++t) {
    const detail::TermMap& term = pp.state().layout->covariance.terms()[t];
    const auto byLevel = [&](const Vector& all) -> Matrix {
      return Eigen::Map<const Matrix>(all.data() + term.firstEffect, term.width(), term.levels).transpose();
    };
    fit.terms.push_back({variance * templates[t] * templates[t].transpose(), byLevel(modes),
                         byLevel(deviations), singular[t]});
  }
}

void fitGlmer(ModelState& model) {
  const FitOptions& options = model.recipe.options;
  glmResp resp(model.y, model.recipe.family, model.recipe.link, options.response);
  Criterion criterion = glmerCriterion(model.pp, resp, options.criterion);
  std::optional<Vector> start;
  if (options.nAGQ0initStep && options.criterion.nAGQ > 0) {
    CriterionOptions fast = options.criterion;
    fast.nAGQ = 0;
    OptimizerOptions rough = options.optimizer;
    rough.rough = true;
    if (std::isfinite(glmerCriterion(model.pp, resp, fast).optimize(rough).value))
      start = criterion.current();
  }
  Optimum& optimum = model.fit.optimum = criterion.optimize(options.optimizer, start);
  optimum.value = criterion(optimum.par);
  model.pp.updateDecomp(resp.workingWeights(options.criterion.curvature));
  collect(model, resp, criterion);
}

void fitLmer(ModelState& model, bool reml) {
  lmerResp resp(model.y, reml, model.recipe.options.response);
  Criterion criterion = lmerCriterion(model.pp, resp);
  Optimum& optimum = model.fit.optimum = criterion.optimize(model.recipe.options.optimizer);
  optimum.value = criterion(optimum.par);
  model.pp.updateDecomp(resp.weights());
  collect(model, resp, criterion);
}

/// The estimates as the parameters of a criterion that has beta, and any dispersion, among its own.
Vector fullParameters(const ModelState& model, Index size) {
  const Fit& fit = model.fit;
  const Index m = fit.theta.size();
  const Array theta = fit.theta;
  Vector par(size);
  par.head(m) = model.pp.upper().array().isFinite().select(theta, std::sqrt(model.effectVariance()) * theta);
  par.segment(m, fit.beta.size()) = fit.beta;
  const DispersionKind kind = model.recipe.family->dispersionKind();
  if (kind != DispersionKind::none)
    par[size - 1] = kind == DispersionKind::scale ? std::sqrt(fit.dispersion) : fit.dispersion;
  return par;
}

}  // namespace

ModelState::ModelState(const merPredictor& predictor, const VectorView& response, ModelRecipe given)
    : pp(predictor), y(response), recipe(std::move(given)) {
  if (recipe.REML) {
    fitLmer(*this, *recipe.REML);
  } else {
    fitGlmer(*this);
  }
  recipe.options.optimizer.trace = nullptr;  // it may refer to the caller's locals
}

Model::Model(std::unique_ptr<ModelState> state) : state_(std::move(state)) {}
Model::Model(Model&& other) noexcept = default;
Model& Model::operator=(Model&& other) noexcept = default;
Model::~Model() = default;

Model Model::glmer(const VectorView& y, const MatrixView& X, const std::vector<RandomTerm>& terms,
                   std::shared_ptr<const glmFamily> family, std::shared_ptr<const glmLink> link,
                   const FitOptions& options) {
  detail::ModelRecipe recipe{std::move(family), std::move(link), std::nullopt, options};
  return Model(std::make_unique<ModelState>(merPredictor(X, terms, options.threads), y, std::move(recipe)));
}

Model Model::lmer(const VectorView& y, const MatrixView& X, const std::vector<RandomTerm>& terms, bool REML,
                  const FitOptions& options) {
  detail::ModelRecipe recipe{makeFamily("gaussian"), makeLink("identity"), REML, options};
  recipe.options.criterion = {};
  return Model(std::make_unique<ModelState>(merPredictor(X, terms, options.threads), y, std::move(recipe)));
}

ModelState& Model::state() const {
  detail::require(state_ != nullptr, "this model has been moved from");
  return *state_;
}

Fit Model::estimates() const { return state().fit; }
Prediction Model::predict(const NewRows& rows) const { return detail::predict(state(), rows); }

Model Model::refit(const VectorView& y) const {
  return Model(std::make_unique<ModelState>(state().pp, y, state().recipe));
}

std::vector<Matrix> Model::condVar(Index term) const {
  const std::vector<detail::TermMap>& terms = state().pp.state().layout->covariance.terms();
  detail::require(term >= 0 && term < static_cast<Index>(terms.size()), "there is no random term ", term);
  const SparseMatrix all = state().pp.condVar();
  const Index width = terms[term].width();
  std::vector<Matrix> byLevel;
  for (Index level = 0; level < terms[term].levels; ++level) {
    const Index first = terms[term].firstEffect + level * width;
    byLevel.emplace_back(Matrix::NullaryExpr(width, width, [&](Index i, Index j) {
      return state().effectVariance() * all.coeff(first + i, first + j);
    }));
  }
  return byLevel;
}

// Laplace's approximation is exact for a linear mixed model, and has beta and sigma as parameters.
Profile Model::profile(Index parameter, double zetaMax, double zetaStep) const {
  const ModelState& model = state();
  const FitOptions& options = model.recipe.options;
  merPredictor pp(model.pp);
  glmResp resp(model.y, model.recipe.family, model.recipe.link, options.response);
  CriterionOptions likelihood = options.criterion;
  likelihood.nAGQ = std::max(likelihood.nAGQ, 1);
  Criterion criterion = glmerCriterion(pp, resp, likelihood);
  Vector par = fullParameters(model, criterion.size());
  if (model.recipe.REML.value_or(options.criterion.nAGQ == 0))
    par = criterion.optimize(options.optimizer, par).par;
  return criterion.profile(par, parameter, zetaMax, zetaStep);
}

Fit glmer(const VectorView& y, const MatrixView& X, const std::vector<RandomTerm>& terms,
          std::shared_ptr<const glmFamily> family, std::shared_ptr<const glmLink> link,
          const FitOptions& options) {
  return Model::glmer(y, X, terms, std::move(family), std::move(link), options).estimates();
}

Fit lmer(const VectorView& y, const MatrixView& X, const std::vector<RandomTerm>& terms, bool REML,
         const FitOptions& options) {
  return Model::lmer(y, X, terms, REML, options).estimates();
}

}  // namespace merkit
