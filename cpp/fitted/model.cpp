#include <algorithm>
#include <cmath>
#include <utility>

#include "fitted/model_state.hpp"
#include "fitted/stages.hpp"
#include "linalg/small_matrices.hpp"
#include "model/response_state.hpp"
#include "predictor/predictor_state.hpp"
#include "runtime/checks.hpp"

namespace merkit {
namespace {

using detail::ModelState;

std::vector<TermEstimate> termEstimates(ModelState& model, const Criterion& criterion) {
  merPredictor& pp = model.pp;
  const double variance = model.effectVariance();
  const Vector modes = pp.b(), deviations = (variance * Vector(pp.condVar().diagonal())).cwiseSqrt();
  const std::vector<Matrix> templates = pp.templates();
  const std::vector<bool> singular = criterion.singularTerms(model.fit.optimum.par);
  std::vector<TermEstimate> terms;
  for (size_t t = 0; t < templates.size(); ++t) {
    const detail::TermMap& term = pp.state().layout->covariance.terms()[t];
    const auto byLevel = [&](const Vector& all) -> Matrix {
      if (term.isResidual) return {};
      return Eigen::Map<const Matrix>(all.data() + term.firstEffect, term.width(), term.levels).transpose();
    };
    terms.push_back({variance * detail::product(templates[t], templates[t].transpose()), byLevel(modes),
                     byLevel(deviations), singular[t]});
  }
  return terms;
}

SubmodelEstimate estimateOf(const ModelState& model, Component component) {
  const Index predictor = model.placeOf(component);
  if (predictor < 0) return {};
  const Index first = model.firstColumn(predictor), p = model.firstColumn(predictor + 1) - first;
  const SubmodelEstimate& joint = model.joint;
  SubmodelEstimate own{joint.beta.segment(first, p),
                       joint.standardErrors.segment(first, p),
                       joint.vcov.block(first, first, p, p),
                       {}};
  for (size_t t = 0; t < joint.terms.size(); ++t) {
    if (model.pp.state().layout->covariance.terms()[t].predictor == predictor)
      own.terms.push_back(joint.terms[t]);
  }
  return own;
}

/// Without a term that is the residual.
Vector fittedMeans(const merPredictor& pp, const glmResp& resp) {
  const detail::TermMap* residual = pp.state().layout->covariance.residual();
  if (residual == nullptr) return resp.mu();
  merPredictor others(pp);
  Vector u = pp.u();
  u.segment(residual->firstEffect, residual->levels * residual->width()).setZero();
  others.setU(u);
  return resp.offset() + others.linPred();
}

/// Makes the fit, and takes the estimates from the predictor and the response.
void collect(ModelState& model, glmResp&& resp) {
  Fit& fit = model.fit;
  merPredictor& pp = model.pp;
  const CriterionOptions& options = model.recipe.options.criterion;
  const auto [criterion, optimum, vcov] = detail::Minimized(pp, resp, model.recipe.options);
  fit.optimum = optimum;
  fit.logLik = -(fit.optimum.value - criterion.penalty()) / 2;
  fit.theta = pp.theta();
  fit.dispersion = resp.state().knownSigma() == 0.0 ? 0 : resp.dispersion();
  fit.familyParameters = resp.parameters();
  fit.fitted = fittedMeans(pp, resp);

  pp.updateDecomp(model.effectVariance() * resp.workingWeights(options.curvature));
  fit.logLikError = pp.ldL2Error() / 2;
  model.joint = {pp.beta(), vcov.diagonal().cwiseSqrt(), vcov, termEstimates(model, criterion)};

  SubmodelEstimate own = estimateOf(model, Component::cond);
  fit.beta = std::move(own.beta);
  fit.standardErrors = std::move(own.standardErrors);
  fit.vcov = std::move(own.vcov);
  fit.terms = std::move(own.terms);
  fit.zi = estimateOf(model, Component::zi);
  fit.disp = estimateOf(model, Component::disp);
}

/// Joins the linear predictors into one merPredictor, and tells the response's options of them.
merPredictor joinPredictors(const MatrixView& X, const std::vector<RandomTerm>& terms, FitOptions& options) {
  ResponseOptions& response = options.response;
  response.components = {Component::cond};
  if (!options.zi && !options.disp) return {X, {X.cols()}, terms, options.threads, options.solver};
  const Index n = X.rows();
  std::vector<Submodel> parts{{X, terms, response.offset}};
  for (const auto& [component, part] :
       {std::pair(Component::zi, &options.zi), std::pair(Component::disp, &options.disp)}) {
    if (std::optional<Submodel> given = std::exchange(*part, std::nullopt)) {
      parts.push_back(std::move(*given));
      response.components.push_back(component);
    }
  }
  Matrix allX(n, 0);
  std::vector<Index> widths;
  std::vector<RandomTerm> allTerms;
  response.offset.setZero(n * static_cast<Index>(parts.size()));
  for (Submodel& part : parts) {
    const auto predictor = static_cast<Index>(widths.size());
    detail::requireLength(part.X.rows(), n, "a column of a further predictor's X");
    widths.push_back(part.X.cols());
    allX.conservativeResize(n, allX.cols() + part.X.cols());
    allX.rightCols(part.X.cols()) = part.X;
    for (RandomTerm& term : part.terms) allTerms.emplace_back(std::move(term)).predictor = predictor;
    if (part.offset.size() == 0) continue;
    detail::requireLength(part.offset.size(), n, "an offset");
    response.offset.segment(n * predictor, n) = part.offset;
  }
  return {allX, widths, allTerms, options.threads, options.solver};
}

std::unique_ptr<ModelState> fitModel(const VectorView& y, const MatrixView& X,
                                     const std::vector<RandomTerm>& terms, detail::ModelRecipe recipe) {
  const merPredictor pp = joinPredictors(X, terms, recipe.options);
  return std::make_unique<ModelState>(pp, y, std::move(recipe));
}

}  // namespace

Index ModelState::placeOf(Component component) const {
  const std::vector<Component>& all = recipe.options.response.components;
  const auto found = std::find(all.begin(), all.end(), component);
  return found == all.end() ? -1 : found - all.begin();
}

Index ModelState::firstColumn(Index predictor) const {
  Index first = 0;
  for (Index k = 0; k < predictor; ++k) first += pp.state().layout->fixed.part(k).cols();
  return first;
}

ModelState::ModelState(const merPredictor& predictor, const VectorView& response, ModelRecipe given)
    : pp(predictor), y(response), recipe(std::move(given)) {
  if (recipe.REML) {
    collect(*this, lmerResp(y, *recipe.REML, recipe.options.response));
  } else {
    collect(*this, glmResp(y, recipe.family, recipe.link, recipe.options.response));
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
  return Model(fitModel(y, X, terms, {std::move(family), std::move(link), std::nullopt, options}));
}

Model Model::lmer(const VectorView& y, const MatrixView& X, const std::vector<RandomTerm>& terms, bool REML,
                  const FitOptions& options) {
  detail::ModelRecipe recipe{makeFamily("gaussian"), makeLink("identity"), REML, options};
  recipe.options.criterion = {1, Curvature::automatic};
  recipe.options.criterion.priors = options.criterion.priors;
  return Model(fitModel(y, X, terms, std::move(recipe)));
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
  detail::require(!terms[term].isResidual, "term ", term,
                  " is the residual, which has no conditional variances");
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
  Vector theta = model.fit.theta;
  for (Index j = 0; j < theta.size(); ++j) {
    const CovarianceParameter& p = pp.state().layout->covariance.parameter(j);
    if (p.isScale() || p.kind == CovarianceParameter::Kind::loading)
      theta[j] *= std::sqrt(model.effectVariance());
  }
  pp.setTheta(theta);
  resp.state().values = {model.fit.dispersion, model.fit.familyParameters};
  Vector par = criterion.current();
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
