#include <optional>

#include "bindings.hpp"

namespace merkit::bindings {
namespace {

using Column = std::optional<Vector>;

using Names = std::optional<std::vector<std::string>>;

Component componentNamed(const std::string& name) {
  if (name == "cond") return Component::cond;
  if (name == "zi") return Component::zi;
  if (name == "disp") return Component::disp;
  throw InputError("unknown component '" + name + "'; choose cond, zi or disp");
}

ResponseOptions optionsOf(const Names& components, Column& weights, Column& offset,
                          std::optional<double> sigma, Column trials = {}, Column covariate = {}) {
  ResponseOptions options{std::move(weights).value_or(Vector()), std::move(offset).value_or(Vector()),
                          std::move(trials).value_or(Vector()), std::move(covariate).value_or(Vector())};
  options.sigma = sigma;
  if (!components) return options;
  options.components.clear();
  for (const std::string& name : *components) options.components.push_back(componentNamed(name));
  return options;
}

}  // namespace

void bindResponse(py::module_& module) {
  using py::arg;
  declare<glmResp>(module, "glmResp", "The response, its weights and offset, and the current means.")
      .def(py::init([](const VectorView& y, std::shared_ptr<const glmFamily> family,
                       std::shared_ptr<const glmLink> link, Column weights, Column offset, Column trials,
                       Column covariate, const Names& components, std::optional<double> sigma) {
             return std::make_unique<glmResp>(
                 y, std::move(family), std::move(link),
                 optionsOf(components, weights, offset, sigma, std::move(trials), std::move(covariate)));
           }),
           arg("y"), arg("family"), arg("link"), arg("weights") = py::none(), arg("offset") = py::none(),
           arg("trials") = py::none(), arg("covariate") = py::none(), arg("components") = py::none(),
           arg("sigma") = py::none())
      .def_property_readonly("n", guarded(&glmResp::n))
      .def_property_readonly("nobs", guarded(&glmResp::nobs))
      .def_property_readonly("y", guarded(&glmResp::y))
      .def_property_readonly("weights", guarded(&glmResp::weights))
      .def_property_readonly("offset", guarded(&glmResp::offset))
      .def_property_readonly("eta", guarded(&glmResp::eta))
      .def_property_readonly("mu", guarded(&glmResp::mu))
      .def_property("dispersion", guarded(&glmResp::dispersion), guarded(&glmResp::setDispersion))
      .def_property("parameters", guarded(&glmResp::parameters), guarded(&glmResp::setParameters))
      .def("logDensities", guarded(&glmResp::logDensities))
      .def("updateMu", guarded(&glmResp::updateMu), arg("linear_predictor"))
      .def("muEta", guarded(&glmResp::muEta))
      .def("score", guarded(&glmResp::score))
      .def(
          "workingWeights",
          [](const glmResp& self, bool observed) {
            return compute({&self}, [&] {
              return self.workingWeights(observed ? Curvature::observed : Curvature::expected);
            });
          },
          arg("observed") = false)
      .def("wrkResids", guarded(&glmResp::wrkResids))
      .def("devResid", guarded(&glmResp::devResid))
      .def("resDev", guarded(&glmResp::resDev))
      .def("Laplace", guarded(&glmResp::Laplace), arg("ldL2"), arg("sqrL"));

  declare<lmerResp, glmResp>(module, "lmerResp", "The response of a linear mixed model.", py::is_final())
      .def(py::init([](const VectorView& y, bool reml, Column weights, Column offset, const Names& components,
                       std::optional<double> sigma) {
             return std::make_unique<lmerResp>(y, reml, optionsOf(components, weights, offset, sigma));
           }),
           arg("y"), arg("REML") = true, arg("weights") = py::none(), arg("offset") = py::none(),
           arg("components") = py::none(), arg("sigma") = py::none())
      .def_property_readonly("REML", plain(&lmerResp::REML))
      .def("wrss", guarded(&lmerResp::wrss));
}

}  // namespace merkit::bindings
