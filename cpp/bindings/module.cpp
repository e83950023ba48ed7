#include <algorithm>
#include <chrono>
#include <map>
#include <thread>

#include "bindings.hpp"

namespace merkit::bindings {
namespace {

std::map<const void*, std::thread::id>& reserved() {
  static auto* objects = new std::map<const void*, std::thread::id>;  // daemon threads outlive statics
  return *objects;
}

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

Reservation::Reservation(std::vector<const void*> objects) : objects_(std::move(objects)) {
  const auto isTaken = [](const void* object) {
    const auto found = reserved().find(object);
    if (found == reserved().end()) return false;
    if (found->second != std::this_thread::get_id()) return true;
    throw FitError("a callback cannot use the predictor, response or criterion that is calling it");
  };
  while (std::any_of(objects_.begin(), objects_.end(), isTaken)) {
    const py::gil_scoped_release release;
    std::this_thread::sleep_for(std::chrono::microseconds(200));
    checkSignals();
  }
  for (const void* object : objects_) reserved()[object] = std::this_thread::get_id();
}

Reservation::~Reservation() {
  for (const void* object : objects_) reserved().erase(object);
}

void checkSignals() {
  const py::gil_scoped_acquire gil;
  if (PyErr_CheckSignals() != 0) throw py::error_already_set();
}

}  // namespace merkit::bindings

PYBIND11_MODULE(_core, module) {
  using namespace merkit;
  using namespace merkit::bindings;
  module.doc() = "merkit's C++ core.";
  py::register_local_exception_translator(translateErrors);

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
  bindPredictor(module);
  bindCriterion(module);
}
