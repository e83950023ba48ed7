#include <map>

#include "bindings.hpp"

namespace merkit::bindings {
namespace {

void raiseAs(const char* name, const std::exception& error) {
  py::set_error(py::module_::import("merkit.errors").attr(name), error.what());
}

void translateErrors(
    std::exception_ptr thrown) {  // NOLINT(performance-unnecessary-value-param): pybind11's type
  try {
    if (thrown) std::rethrow_exception(thrown);
  } catch (const InputError& error) {
    raiseAs("DataError", error);
  } catch (const FitError& error) {
    raiseAs("FitError", error);
  }
}

}  // namespace

}  // namespace merkit::bindings

PYBIND11_MODULE(_core, module) {
  using namespace merkit;
  using namespace merkit::bindings;
  module.doc() = "merkit's C++ core.";
  py::register_local_exception_translator(translateErrors);
  watchInterpreter();

  module.def("build_info", [] {
    const BuildInfo info = buildInfo();
    return std::map<std::string, std::string>{{"version", info.version},
                                              {"sparse_solver", info.sparseSolver},
                                              {"blas", info.blas},
                                              {"vector_instructions", info.vectorInstructions},
                                              {"eigen", info.eigen}};
  });
  module.def("default_threads", &defaultThreads);
  module.def(
      "gauss_hermite",
      [](int k) {
        const GaussHermiteRule rule = GHrule(k);
        return py::make_tuple(rule.z, rule.w, rule.ldnorm);
      },
      py::arg("k"));

  bindFamilies(module);
  bindResponse(module);
  bindRelations(module);
  bindPredictor(module);
  bindCriterion(module);
}
