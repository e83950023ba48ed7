// What the binding files share. They are the only C++ that knows about Python.
#pragma once

#include <pybind11/eigen.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <string>
#include <tuple>
#include <vector>

#include "interpreter.hpp"
#include "merkit/merkit.hpp"

namespace merkit::bindings {

namespace py = pybind11;

/// Runs `work` on the given objects without the GIL, and answers Ctrl-C meanwhile.
template <typename Work>
auto compute(std::vector<const void*> objects, const Work& work) {
  const Reservation reservation(std::move(objects));
  const Computation computation;
  return work();
}

/// A member function of something that never changes. Bound directly, it would accept None as a null `this`.
template <typename Class, typename Result, typename... Arguments>
auto plain(Result (Class::*method)(Arguments...) const) {
  return [method](const Class& self, Arguments... arguments) { return (self.*method)(arguments...); };
}

/// A member function, called through compute().
template <typename Class, typename Result, typename... Arguments>
auto guarded(Result (Class::*method)(Arguments...) const) {
  return [method](const Class& self, Arguments... arguments) {
    return compute({&self}, [&] { return (self.*method)(arguments...); });
  };
}

template <typename Class, typename Result, typename... Arguments>
auto guarded(Result (Class::*method)(Arguments...)) {
  return [method](Class& self, Arguments... arguments) {
    return compute({&self}, [&] { return (self.*method)(arguments...); });
  };
}

/// Declares a class. For an instance whose __init__ never ran, pybind11 would allocate raw memory and call
/// methods on it; the allocator that it keeps for this alone is replaced by a refusal. That is private to
/// pybind11, which is why its version has an upper bound.
template <typename Class, typename... Bases, typename... Extras>
py::classh<Class, Bases...> declare(py::module_& module, const char* name, const Extras&... extras) {
  py::classh<Class, Bases...> declared(module, name, extras...);
  py::detail::get_type_info(typeid(Class))->operator_new = [](size_t) -> void* {
    throw InputError("this object was never initialized");
  };
  return declared;
}

/// Rows, columns, values and the number of columns. A SciPy matrix would be trusted, corrupt or not.
using SparseEntries = std::tuple<IndexVector, IndexVector, Vector, Index>;
SparseMatrix sparseOf(Index rows, const SparseEntries& entries, const std::string& name);

void bindFamilies(py::module_& module);
void bindResponse(py::module_& module);
void bindRelations(py::module_& module);
void bindPredictor(py::module_& module);
void bindCriterion(py::module_& module);

}  // namespace merkit::bindings
