// Fits the cbpp model and uses the fit, and then fits it again with a link of our own.
#include <iomanip>
#include <iostream>
#include <merkit/merkit.hpp>

#include "cbpp.hpp"

using merkit::Array;
using merkit::ArrayView;

/// The complementary log-log link. Its derivatives are found numerically.
class Gompertz : public merkit::glmLink {
 public:
  std::string name() const override { return "gompertz"; }
  Array linkFun(const ArrayView& mu, const ArrayView&) const override { return (-(1 - mu).log()).log(); }
  Array linkInv(const ArrayView& eta, const ArrayView&) const override { return 1 - (-eta.exp()).exp(); }
};

merkit::Model fitWith(const std::shared_ptr<const merkit::glmLink>& link) {
  const Cbpp data;
  merkit::RandomTerm herd;
  herd.groups = data.herd;
  merkit::FitOptions options;
  options.response.weights = data.trials;
  merkit::Model model =
      merkit::Model::glmer(data.proportion, data.X, {herd}, merkit::makeFamily("binomial"), link, options);

  const merkit::Fit fit = model.estimates();
  std::cout << link->name() << ": log-likelihood " << fit.logLik << ", " << fit.optimum.message << '\n'
            << "  estimates       " << fit.beta.transpose() << '\n'
            << "  standard errors " << fit.standardErrors.transpose() << '\n'
            << "  herd variance   " << fit.terms[0].covariance << '\n';
  return model;  // it owns its data
}

int main() {
  std::cout << std::fixed << std::setprecision(4);
  const merkit::Model model = fitWith(merkit::makeLink("logit"));

  // The second period, in the first herd and in a new one.
  merkit::NewRows rows;
  rows.X = Eigen::RowVector4d(1, 1, 0, 0).replicate(2, 1);
  rows.terms.resize(1);
  rows.terms[0].groups = Eigen::Vector2i(0, merkit::NewTerm::kNewLevel);
  const merkit::Prediction risk = model.predict(rows);
  std::cout << "  risks " << risk.mu.transpose() << ", with standard errors " << risk.muSE.transpose() << '\n'
            << "  conditional variance of the first herd " << model.condVar(0)[0] << '\n';

  const merkit::Profile profile = model.profile(0, 2);
  std::cout << "  profile of the herds' standard deviation, from " << profile.reported.col(0).minCoeff()
            << " to " << profile.reported.col(0).maxCoeff() << '\n';

  const merkit::Vector healthy = 1 - Cbpp().proportion.array();
  std::cout << "  estimates for the healthy " << model.refit(healthy).estimates().beta.transpose() << '\n';

  fitWith(std::make_shared<Gompertz>());
}
