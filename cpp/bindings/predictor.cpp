#include <optional>
#include <tuple>

#include "bindings.hpp"

namespace merkit::bindings {
namespace {

using Structure = std::shared_ptr<const CovarianceStructure>;
using CodedTerm = std::tuple<IndexVector, Index, std::optional<Matrix>, Structure>;
/// Rows, columns, values and the number of columns. A SciPy matrix would be trusted, corrupt or not.
using SparseEntries = std::tuple<IndexVector, IndexVector, Vector, Index>;

SparseMatrix sparseOf(Index n, const SparseEntries& entries) {
  const auto& [rows, columns, values, q] = entries;
  if (q < 1 || q > 200000000 || rows.size() != values.size() || columns.size() != values.size()) {
    throw InputError("Z needs a reasonable number of columns, and a row and a column for each value");
  }
  std::vector<Eigen::Triplet<double>> triplets;
  for (Index i = 0; i < values.size(); ++i) {
    if (rows[i] < 0 || rows[i] >= n || columns[i] < 0 || columns[i] >= q)
      throw InputError("an entry of Z lies outside it");
    triplets.emplace_back(rows[i], columns[i], values[i]);
  }
  SparseMatrix z(n, q);
  z.setFromTriplets(triplets.begin(), triplets.end());
  return z;
}

template <typename... Arguments>
std::unique_ptr<merPredictor> build(const Arguments&... arguments) {
  return compute({}, [&] { return std::make_unique<merPredictor>(arguments...); });
}

std::unique_ptr<merPredictor> fromCodes(const MatrixView& X, std::vector<CodedTerm> coded, int threads,
                                        std::vector<Index> widths, const std::vector<Index>& predictors) {
  if (!predictors.empty() && predictors.size() != coded.size())
    throw InputError("`predictors` needs an entry for each term");
  if (widths.empty()) widths = {X.cols()};
  std::vector<RandomTerm> terms;
  terms.reserve(coded.size());
  for (auto& [groups, levels, values, structure] : coded) {
    terms.push_back({std::move(groups), std::move(values).value_or(Matrix()), structure, levels,
                     predictors.empty() ? 0 : predictors[terms.size()]});
  }
  return build(X, widths, terms, threads);
}

std::unique_ptr<merPredictor> fromSparse(const MatrixView& X, const SparseEntries& Z,
                                         const std::vector<std::pair<Index, Structure>>& given, int threads) {
  std::vector<SparseTerm> terms;
  terms.reserve(given.size());
  for (const auto& [levels, structure] : given) terms.push_back({levels, structure});
  return build(X, sparseOf(X.rows(), Z), terms, threads);
}

std::unique_ptr<merPredictor> fromPattern(const MatrixView& X, const SparseEntries& Z,
                                          const IndexVector& rows, const IndexVector& columns,
                                          const IndexVector& parameters, const Vector& lower, int threads) {
  return build(X, sparseOf(X.rows(), Z), LambdaPattern{rows, columns, parameters, lower}, threads);
}

/// For each parameter: whether it is a scale, the effects that it concerns, and its bounds.
auto describe(const CovarianceStructure& structure) {
  std::vector<std::tuple<bool, Index, Index, double, double>> all;
  for (const CovarianceParameter& p : structure.parameters())
    all.emplace_back(p.isScale(), p.row, p.column, p.lower(), p.upper());
  return all;
}

Matrix templateAt(const CovarianceStructure& structure, const Vector& theta) {
  const std::vector<CovarianceParameter> parameters = structure.parameters();
  if (theta.size() != static_cast<Index>(parameters.size())) {
    throw InputError("this term's theta has " + std::to_string(parameters.size()) + " entries");
  }
  return structure.factor(
      Vector::NullaryExpr(theta.size(), [&](Index j) { return parameters[j].toFree(theta[j]); }));
}

}  // namespace

void bindPredictor(py::module_& module) {
  using py::arg;
  declare<CovarianceStructure>(module, "CovarianceStructure", py::is_final())
      .def_property_readonly("name", plain(&CovarianceStructure::name))
      .def("parameters", &describe)
      .def("template", &templateAt, arg("theta"));
  module.def("covariance_structure", &makeCovariance, arg("name"), arg("dimension"), arg("hom"));

  declare<merPredictor>(module, "merPredictor", "X, Z, Lambda, beta and u, and the factorizations of PIRLS.",
                        py::is_final())
      .def(py::init(&fromCodes), arg("X"), arg("terms"), arg("threads") = 0,
           arg("widths") = std::vector<Index>(), arg("predictors") = std::vector<Index>())
      .def_static("from_sparse", &fromSparse, arg("X"), arg("Z"), arg("terms"), arg("threads") = 0)
      .def_static("from_pattern", &fromPattern, arg("X"), arg("Z"), arg("rows"), arg("columns"),
                  arg("parameters"), arg("lower"), arg("threads") = 0)
      .def("copy",
           [](const merPredictor& self) {
             return compute({&self}, [&] { return std::make_unique<merPredictor>(self); });
           })
      .def_property_readonly("n", plain(&merPredictor::n))
      .def_property_readonly("p", plain(&merPredictor::p))
      .def_property_readonly("q", plain(&merPredictor::q))
      .def_property_readonly("lower", plain(&merPredictor::lower))
      .def_property_readonly("upper", plain(&merPredictor::upper))
      .def_property("threads", guarded(&merPredictor::threads), guarded(&merPredictor::setThreads))
      .def_property_readonly("theta", guarded(&merPredictor::theta))
      .def("setTheta", guarded(&merPredictor::setTheta), arg("theta"))
      .def("setBeta", guarded(&merPredictor::setBeta), arg("beta"))
      .def("setU", guarded(&merPredictor::setU), arg("u"))
      .def("templates", guarded(&merPredictor::templates))
      .def("Lambda", guarded(&merPredictor::Lambda))
      .def("beta", guarded(&merPredictor::beta), arg("step") = 0.0)
      .def("u", guarded(&merPredictor::u), arg("step") = 0.0)
      .def("b", guarded(&merPredictor::b), arg("step") = 0.0)
      .def("linPred", guarded(&merPredictor::linPred), arg("step") = 0.0)
      .def("sqrL", guarded(&merPredictor::sqrL), arg("step") = 0.0)
      .def("installPars", guarded(&merPredictor::installPars), arg("step") = 1.0)
      .def("updateDecomp", guarded(&merPredictor::updateDecomp), arg("weights"))
      .def("solve", guarded(&merPredictor::solve), arg("score"), arg("uOnly") = false)
      .def("ldL2", guarded(&merPredictor::ldL2))
      .def("ldRX2", guarded(&merPredictor::ldRX2))
      .def("RX", guarded(&merPredictor::RX))
      .def("unsc", guarded(&merPredictor::unsc))
      .def("solveH", guarded(&merPredictor::solveH), arg("rhs"))
      .def("leverages", guarded(&merPredictor::leverages))
      .def("condVar", guarded(&merPredictor::condVar));
}

}  // namespace merkit::bindings
