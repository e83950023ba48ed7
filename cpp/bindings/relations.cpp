#include "bindings.hpp"

namespace merkit::bindings {
namespace {

/// For each parameter: its name and its bounds.
auto namedParameters(const Relation& relation) {
  using Kind = CovarianceParameter::Kind;
  std::vector<std::tuple<std::string, double, double>> all;
  for (const CovarianceParameter& p : relation.parameters()) {
    const char* name = p.kind == Kind::rate ? "rate" : "smoothness";
    all.emplace_back(p.kind == Kind::correlation ? "cor" : name, p.lower(), p.upper());
  }
  return all;
}

/// A function that makes a relation, called through compute().
template <typename... Arguments>
auto making(std::shared_ptr<const Relation> (*make)(Arguments...)) {
  return [make](Arguments... arguments) { return compute({}, [&] { return make(arguments...); }); };
}

std::shared_ptr<const Relation> fromPrecision(const IndexVector& rows, const IndexVector& columns,
                                              const Vector& values, Index size) {
  return precisionRelation(sparseOf(size, {rows, columns, values, size}, "a precision matrix"));
}

}  // namespace

void bindRelations(py::module_& module) {
  using py::arg;
  declare<Relation>(module, "Relation", py::is_final())
      .def_property_readonly("name", plain(&Relation::name))
      .def_property_readonly("levels", plain(&Relation::levels))
      .def("parameters", &namedParameters)
      .def("variances", [](const Relation& self) { return Vector(self.variances()); })
      .def(
          "times",
          [](const Relation& self, const VectorView& parameters, const MatrixView& matrix, bool transposed) {
            return compute({}, [&] { return self.times(parameters, matrix, transposed); });
          },
          arg("parameters"), arg("matrix"), arg("transposed") = false);
  module.def("series_relation", making(&seriesRelation), arg("name"), arg("series"), arg("times"));
  module.def("field_relation", making(&fieldRelation), arg("name"), arg("fields"), arg("coordinates"));
  module.def("pedigree_relation", making(&pedigreeRelation), arg("sires"), arg("dams"));
  module.def("covariance_relation", making(&covarianceRelation), arg("matrix"));
  module.def("precision_relation", making(&fromPrecision), arg("rows"), arg("columns"), arg("values"),
             arg("size"));
}

}  // namespace merkit::bindings
