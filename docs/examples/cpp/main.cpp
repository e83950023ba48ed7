// Fits the cbpp model with a built-in link, and again with a link of our own.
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

int main() {
  const Cbpp data;
  merkit::RandomTerm herd;
  herd.groups = data.herd;
  merkit::FitOptions options;
  options.response.weights = data.trials;

  std::cout << std::fixed << std::setprecision(4);
  const std::shared_ptr<const merkit::glmLink> links[] = {merkit::makeLink("logit"),
                                                          std::make_shared<Gompertz>()};
  for (const auto& link : links) {
    const merkit::Fit fit =
        merkit::glmer(data.proportion, data.X, {herd}, merkit::makeFamily("binomial"), link, options);
    std::cout << link->name() << ": log-likelihood " << fit.logLik << ", " << fit.optimum.message << '\n'
              << "  estimates       " << fit.beta.transpose() << '\n'
              << "  standard errors " << fit.standardErrors.transpose() << '\n'
              << "  herd variance   " << fit.terms[0].covariance << '\n';
  }
}
