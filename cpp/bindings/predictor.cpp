#include <optional>
#include <tuple>

#include "bindings.hpp"

namespace merkit::bindings {
namespace {

using Structure = std::shared_ptr<const CovarianceStructure>;
using CodedTerm = std::tuple<IndexVector, Index, std::optional<Matrix>, Structure>;
using Relations = std::vector<std::shared_ptr<const Relation>>;

template <typename Term>
void relate(std::vector<Term>& terms, const Relations& relations, std::optional<size_t> residual) {
  if (!relations.empty() && relations.size() != terms.size())
    throw InputError("`relations` needs an entry for each term");
  if (residual && *residual >= terms.size()) throw InputError("`residual` names no term");
  for (size_t t = 0; t < relations.size(); ++t) terms[t].relation = relations[t];
  if (residual) terms[*residual].isResidual = true;
}

template <typename... Arguments>
std::unique_ptr<merPredictor> build(const Arguments&... arguments) {
  return compute({}, [&] { return std::make_unique<merPredictor>(arguments...); });
}

std::unique_ptr<merPredictor> fromCodes(const MatrixView& X, std::vector<CodedTerm> coded, int threads,
                                        std::vector<Index> widths, const std::vector<Index>& predictors,
                                        const Relations& relations, std::optional<size_t> residual,
                                        bool iterative) {
  if (!predictors.empty() && predictors.size() != coded.size())
    throw InputError("`predictors` needs an entry for each term");
  if (widths.empty()) widths = {X.cols()};
  std::vector<RandomTerm> terms;
  terms.reserve(coded.size());
  for (auto& [groups, levels, values, structure] : coded) {
    terms.push_back({std::move(groups), std::move(values).value_or(Matrix()), structure, levels,
                     predictors.empty() ? 0 : predictors[terms.size()]});
  }
  relate(terms, relations, residual);
  return build(X, widths, terms, threads, iterative ? Solver::iterative : Solver::exact);
}

std::unique_ptr<merPredictor> fromSparse(const MatrixView& X, const SparseEntries& Z,
                                         const std::vector<std::pair<Index, Structure>>& given, int threads,
                                         const Relations& relations, std::optional<size_t> residual) {
  std::vector<SparseTerm> terms;
  terms.reserve(given.size());
  for (const auto& [levels, structure] : given) terms.push_back({levels, structure});
  relate(terms, relations, residual);
  return build(X, sparseOf(X.rows(), Z, "Z"), terms, threads);
}

std::unique_ptr<merPredictor> fromPattern(const MatrixView& X, const SparseEntries& Z,
                                          const IndexVector& rows, const IndexVector& columns,
                                          const IndexVector& parameters, const Vector& lower, int threads) {
  return build(X, sparseOf(X.rows(), Z, "Z"), LambdaPattern{rows, columns, parameters, lower}, threads);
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

Structure structureNamed(const std::string& name, Index dimension, std::optional<bool> hom, Index rank) {
  return name == "rr" ? makeReducedRank(dimension, rank) : makeCovariance(name, dimension, hom);
}

}  // namespace

SparseMatrix sparseOf(Index rows, const SparseEntries& entries, const std::string& name) {
  const auto& [i, j, values, columns] = entries;
  if (columns < 1 || columns > 200000000 || i.size() != values.size() || j.size() != values.size())
    throw InputError(name + " needs a reasonable number of columns, and a row and a column for each value");
  std::vector<Eigen::Triplet<double>> triplets;
  for (Index k = 0; k < values.size(); ++k) {
    if (i[k] < 0 || i[k] >= rows || j[k] < 0 || j[k] >= columns)
      throw InputError("an entry of " + name + " lies outside it");
    triplets.emplace_back(i[k], j[k], values[k]);
  }
  SparseMatrix matrix(rows, columns);
  matrix.setFromTriplets(triplets.begin(), triplets.end());
  return matrix;
}

void bindPredictor(py::module_& module) {
  using py::arg;
  declare<CovarianceStructure>(module, "CovarianceStructure", py::is_final())
      .def_property_readonly("name", plain(&CovarianceStructure::name))
      .def("parameters", &describe)
      .def("template", &templateAt, arg("theta"));
  module.def("covariance_structure", &structureNamed, arg("name"), arg("dimension"), arg("hom"),
             arg("rank") = 0);

  declare<merPredictor>(module, "merPredictor", "X, Z, Lambda, beta and u, and the factorizations of PIRLS.",
                        py::is_final())
      .def(py::init(&fromCodes), arg("X"), arg("terms"), arg("threads") = 0,
           arg("widths") = std::vector<Index>(), arg("predictors") = std::vector<Index>(),
           arg("relations") = py::tuple(), arg("residual") = py::none(), arg("iterative") = false)
      .def_static("from_sparse", &fromSparse, arg("X"), arg("Z"), arg("terms"), arg("threads") = 0,
                  arg("relations") = py::tuple(), arg("residual") = py::none())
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
      .def_property("probes", guarded(&merPredictor::probes), guarded(&merPredictor::setProbes))
      .def_property_readonly("flops", guarded(&merPredictor::flops))
      .def_property_readonly("theta", guarded(&merPredictor::theta))
      .def("setTheta", guarded(&merPredictor::setTheta), arg("theta"))
      .def("setBeta", guarded(&merPredictor::setBeta), arg("beta"))
      .def("setU", guarded(&merPredictor::setU), arg("u"))
      .def("templates", guarded(&merPredictor::templates))
      .def("Lambda", guarded(&merPredictor::Lambda))
      .def("timesLambda", guarded(&merPredictor::timesLambda), arg("matrix"), arg("transposed") = false)
      .def("workingVariance", guarded(&merPredictor::workingVariance))
      .def("beta", guarded(&merPredictor::beta), arg("step") = 0.0)
      .def("u", guarded(&merPredictor::u), arg("step") = 0.0)
      .def("b", guarded(&merPredictor::b), arg("step") = 0.0)
      .def("linPred", guarded(&merPredictor::linPred), arg("step") = 0.0)
      .def("sqrL", guarded(&merPredictor::sqrL), arg("step") = 0.0)
      .def("installPars", guarded(&merPredictor::installPars), arg("step") = 1.0)
      .def("updateDecomp", guarded(&merPredictor::updateDecomp), arg("weights"))
      .def("solve", guarded(&merPredictor::solve), arg("score"), arg("uOnly") = false)
      .def("ldL2", guarded(&merPredictor::ldL2))
      .def("ldL2Error", guarded(&merPredictor::ldL2Error))
      .def("ldRX2", guarded(&merPredictor::ldRX2))
      .def("RX", guarded(&merPredictor::RX))
      .def("unsc", guarded(&merPredictor::unsc))
      .def("solveH", guarded(&merPredictor::solveH), arg("rhs"))
      .def("leverages", guarded(&merPredictor::leverages))
      .def("condVar", guarded(&merPredictor::condVar));
}

}  // namespace merkit::bindings
