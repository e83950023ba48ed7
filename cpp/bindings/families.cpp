// Links and families: the built-in ones for Python to call, and Python's for the core to call.
#include <optional>
#include <tuple>

#include "bindings.hpp"

namespace merkit::bindings {
namespace {

/// A Python function of arrays, which may be called and dropped on a thread without the GIL.
class ArrayFunction {
 public:
  explicit ArrayFunction(py::object function)
      : function_(std::move(function)), given_(!function_.is_none()) {}
  ~ArrayFunction() {
    const WithGil gil;
    orSleepUntilExit([this] { Py_XDECREF(function_.release().ptr()); });
  }
  ArrayFunction(const ArrayFunction&) = delete;
  ArrayFunction& operator=(const ArrayFunction&) = delete;

  bool isGiven() const { return given_; }

  /// Python gets copies, which it may keep.
  template <typename... Rest>
  Array operator()(const ArrayView& first, const Rest&... rest) const {
    const WithGil gil;
    py::list arguments;
    append(arguments, first);
    (append(arguments, rest), ...);
    const py::object returned = callPython(function_, py::tuple(arguments));
    Array result = orSleepUntilExit([&] { return returned.cast<Array>(); });  // NumPy copies without the GIL
    if (result.size() != first.size())
      throw InputError("a link or family function must return one value for each row");
    return result;
  }

 private:
  static void append(py::list& arguments, const ArrayView& values) { arguments.append(Array(values)); }
  static void append(py::list& arguments, double value) { arguments.append(value); }
  static void append(py::list& arguments, const std::vector<Array>& several) {
    for (const Array& values : several) append(arguments, values);
  }

  py::object function_;
  bool given_;
};

class PythonLink final : public glmLink {
 public:
  PythonLink(std::string name, py::object linkFun, py::object linkInv, py::object muEta)
      : name_(std::move(name)),
        linkFun_(std::move(linkFun)),
        linkInv_(std::move(linkInv)),
        muEta_(std::move(muEta)) {}

  std::string name() const override { return name_; }
  bool isThreadSafe() const override { return false; }
  Array linkFun(const ArrayView& mu, const ArrayView& covariate) const override {
    return linkFun_(mu, covariate);
  }
  Array linkInv(const ArrayView& eta, const ArrayView& covariate) const override {
    return linkInv_(eta, covariate);
  }
  std::optional<Array> muEta(const ArrayView& eta, const ArrayView& covariate) const override {
    if (!muEta_.isGiven()) return std::nullopt;
    return eta.size() > 0 ? muEta_(eta, covariate) : Array();
  }

 private:
  std::string name_;
  ArrayFunction linkFun_, linkInv_, muEta_;
};

/// What the two kinds of Python family share. `Base` is glmFamily or DensityFamily.
template <typename Base>
class DefinedInPython : public Base {
 public:
  DefinedInPython(std::string name, bool hasScale, bool hasZeros, const std::string& weights,
                  py::object logDensity, py::object startMean)
      : logDensity_(std::move(logDensity)),
        name_(std::move(name)),
        hasScale_(hasScale),
        traits_{weightsNamed(weights), hasZeros ? Zeros::possible : Zeros::impossible, hasScale ? 2.0 : 0.0},
        startMean_(std::move(startMean)) {}

  std::string name() const override { return name_; }
  bool isThreadSafe() const override { return false; }
  FamilyTraits traits() const override { return traits_; }
  DispersionKind dispersionKind() const override {
    return hasScale_ ? DispersionKind::scale : DispersionKind::none;
  }
  Array startMean(const ArrayView& y, const ArrayView& weights) const override {
    return startMean_.isGiven() ? startMean_(y, weights) : glmFamily::startMean(y, weights);
  }
  Jet density(const DensityRows& at) const override {
    return at.byDifferences(
        [&](const Array& mu, const Array& dispersion, const std::vector<Array>& parameters) {
          return logDensity_(at.y.value(), mu, at.weights.value(), dispersion, parameters);
        });
  }

 protected:
  ArrayFunction logDensity_;

 private:
  using Weights = FamilyTraits::Weights;
  using Zeros = FamilyTraits::Zeros;

  static Weights weightsNamed(const std::string& name) {
    if (name == "frequency") return Weights::frequency;
    if (name == "trials") return Weights::trials;
    if (name == "own") return Weights::own;
    throw InputError("unknown kind of weights '" + name + "'; choose frequency, trials or own");
  }

  std::string name_;
  bool hasScale_;
  FamilyTraits traits_;
  ArrayFunction startMean_;
};

class PythonFamily final : public DefinedInPython<glmFamily> {
 public:
  template <typename... Shared>
  explicit PythonFamily(py::object variance, Shared&&... shared)
      : DefinedInPython(std::forward<Shared>(shared)...), variance_(std::move(variance)) {}

  Array variance(const ArrayView& mu, double) const override { return variance_(mu); }
  Array logDensity(const ArrayView& y, const ArrayView& mu, const ArrayView& weights,
                   double dispersion) const override {
    return logDensity_(y, mu, weights, dispersion);
  }

 private:
  ArrayFunction variance_;
};

/// A name, a start, and two bounds.
using DeclaredParameter = std::tuple<std::string, double, double, double>;

class PythonDensity final : public DefinedInPython<DensityFamily> {
 public:
  template <typename... Shared>
  explicit PythonDensity(const std::vector<DeclaredParameter>& declared, Shared&&... shared)
      : DefinedInPython(std::forward<Shared>(shared)...) {
    for (const auto& [name, start, lower, upper] : declared)
      parameters_.push_back({name, start, lower, upper});
  }

  std::vector<FamilyParameter> parameters() const override { return parameters_; }

 private:
  std::vector<FamilyParameter> parameters_;
};

template <typename Method>
auto ofRows(Method method) {
  return [method](const glmFamily& family, const Array& y, const Array& mu, const Array& weights,
                  double dispersion) {
    if (mu.size() != y.size() || weights.size() != y.size())
      throw InputError("y, mu and weights must have one length");
    return (family.*method)(y, mu, weights, dispersion);
  };
}

}  // namespace

void bindFamilies(py::module_& module) {
  using py::arg;
  declare<glmLink>(module, "glmLink", py::is_final())
      .def("linkfun", plain(&glmLink::linkFun), arg("mu"), arg("covariate"))
      .def("linkinv", plain(&glmLink::linkInv), arg("eta"), arg("covariate"))
      .def(
          "mu_eta",
          [](const glmLink& link, const Array& eta, const Array& covariate) {
            if (covariate.size() != 0 && covariate.size() != eta.size())
              throw InputError("eta and the covariate must have one length");
            return link.mean(eta, covariate).first;
          },
          arg("eta"), arg("covariate"));
  module.def("builtin_link", &makeLink, arg("name"));
  module.def(
      "python_link",
      [](std::string name, py::object linkFun, py::object linkInv,
         py::object muEta) -> std::shared_ptr<glmLink> {
        return std::make_shared<PythonLink>(std::move(name), std::move(linkFun), std::move(linkInv),
                                            std::move(muEta));
      },
      arg("name"), arg("linkfun"), arg("linkinv"), arg("mu_eta"));

  declare<glmFamily>(module, "glmFamily", py::is_final())
      .def("variance", plain(&glmFamily::variance), arg("mu"), arg("dispersion"))
      .def("log_density", ofRows(&glmFamily::logDensity), arg("y"), arg("mu"), arg("weights"),
           arg("dispersion"))
      .def("log_densities", plain(&glmFamily::logDensities), arg("y"), arg("mu"), arg("weights"),
           arg("dispersion"), arg("parameters"))
      .def("unit_deviance", ofRows(&glmFamily::unitDeviance), arg("y"), arg("mu"), arg("weights"),
           arg("dispersion"));
  module.def("builtin_family", &makeFamily, arg("name"));
  module.def("negative_binomial", &makeNegativeBinomial, arg("theta"));
  module.def("student", &makeStudent, arg("df") = py::none());
  module.def("tweedie", &makeTweedie, arg("power") = py::none());
  module.def("cumulative", &makeCumulative, arg("categories"));
  module.def(
      "python_family",
      [](std::string name, bool hasScale, py::object variance, py::object logDensity, py::object startMean,
         bool hasZeros, const std::string& weights) -> std::shared_ptr<glmFamily> {
        return std::make_shared<PythonFamily>(std::move(variance), std::move(name), hasScale, hasZeros,
                                              weights, std::move(logDensity), std::move(startMean));
      },
      arg("name"), arg("has_scale"), arg("variance"), arg("log_density"), arg("start_mean"),
      arg("has_zeros") = true, arg("weights") = "own");
  module.def(
      "python_density",
      [](std::string name, const std::string& dispersion, bool hasZeros,
         const std::vector<DeclaredParameter>& parameters, py::object logDensity, py::object startMean,
         const std::string& weights) -> std::shared_ptr<glmFamily> {
        if (dispersion != "none" && dispersion != "scale")
          throw InputError("a user's dispersion is none or scale, not " + dispersion);
        return std::make_shared<PythonDensity>(parameters, std::move(name), dispersion == "scale", hasZeros,
                                               weights, std::move(logDensity), std::move(startMean));
      },
      arg("name"), arg("dispersion"), arg("has_zeros"), arg("parameters"), arg("log_density"),
      arg("start_mean"), arg("weights") = "own");
}

}  // namespace merkit::bindings
