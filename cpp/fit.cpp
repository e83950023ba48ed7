#include "merkit/fit.hpp"

#include <cmath>
#include <utility>

namespace merkit {
namespace {

/// `variance` is what Lambda is relative to: sigma^2 in a linear mixed model, and otherwise 1.
Fit collect(merPredictor& pp, const std::vector<RandomTerm>& terms, const glmResp& resp,
            const Criterion& criterion, Optimum optimum, double variance) {
  Fit fit;
  fit.beta = pp.beta();
  fit.theta = pp.theta();
  fit.dispersion = resp.dispersion();
  fit.logLik = -optimum.value / 2;
  fit.fitted = resp.mu();

  const Vector modes = pp.b(), deviations = (variance * Vector(pp.condVar().diagonal())).cwiseSqrt();
  const std::vector<Matrix> templates = pp.templates();
  const std::vector<bool> singular = criterion.singularTerms(optimum.par);
  for (Index t = 0, first = 0; t < static_cast<Index>(terms.size()); ++t) {
    const Index width = templates[t].rows(),
                levels = terms[t].levels != 0 ? terms[t].levels : terms[t].groups.maxCoeff() + 1;
    const auto byLevel = [&](const Vector& all) -> Matrix {
      return all.segment(first, levels * width).reshaped(width, levels).transpose();
    };
    fit.terms.push_back({variance * templates[t] * templates[t].transpose(), byLevel(modes),
                         byLevel(deviations), singular[t]});
    first += levels * width;
  }
  fit.optimum = std::move(optimum);
  return fit;
}

void setVcov(Fit& fit, Matrix vcov) {
  fit.vcov = std::move(vcov);
  fit.standardErrors = fit.vcov.diagonal().cwiseSqrt();
}

}  // namespace

Fit glmer(const VectorView& y, const MatrixView& X, const std::vector<RandomTerm>& terms,
          std::shared_ptr<const glmFamily> family, std::shared_ptr<const glmLink> link,
          const FitOptions& options) {
  merPredictor pp(X, terms, options.threads);
  glmResp resp(y, std::move(family), std::move(link), options.response);
  Criterion criterion = glmerCriterion(pp, resp, options.criterion);
  std::optional<Vector> start;
  if (options.nAGQ0initStep && options.criterion.nAGQ > 0) {
    CriterionOptions fast = options.criterion;
    fast.nAGQ = 0;
    OptimizerOptions rough = options.optimizer;
    rough.rough = true;
    Criterion first = glmerCriterion(pp, resp, fast);
    if (std::isfinite(first.optimize(rough).value)) start = criterion.current();
  }
  Optimum optimum = criterion.optimize(options.optimizer, start);
  optimum.value = criterion(optimum.par);
  pp.updateDecomp(resp.workingWeights(options.criterion.curvature));
  Fit fit = collect(pp, terms, resp, criterion, std::move(optimum), 1);
  const Index m = fit.theta.size();
  const bool observed = options.criterion.nAGQ > 0 && fit.optimum.covariance.size() > 0;
  setVcov(fit, observed ? Matrix(fit.optimum.covariance.block(m, m, pp.p(), pp.p())) : pp.unsc());
  return fit;
}

Fit lmer(const VectorView& y, const MatrixView& X, const std::vector<RandomTerm>& terms, bool REML,
         const FitOptions& options) {
  merPredictor pp(X, terms, options.threads);
  lmerResp resp(y, REML, options.response);
  Criterion criterion = lmerCriterion(pp, resp);
  Optimum optimum = criterion.optimize(options.optimizer);
  optimum.value = criterion(optimum.par);
  pp.updateDecomp(resp.weights());
  Fit fit = collect(pp, terms, resp, criterion, std::move(optimum), resp.dispersion());
  setVcov(fit, resp.dispersion() * pp.unsc());
  return fit;
}

}  // namespace merkit
