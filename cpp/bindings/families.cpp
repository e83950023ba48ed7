// Links and families: the built-in ones for Python to call, and Python's for the core to call.
#include <optional>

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
    const py::object returned = callPython(function_, py::make_tuple(owned(first), owned(rest)...));
    Array result = orSleepUntilExit([&] { return returned.cast<Array>(); });  // NumPy copies without the GIL
    if (result.size() != first.size())
      throw InputError("a link or family function must return one value for each row");
    return result;
  }

 private:
  static Array owned(const ArrayView& values) { return values; }
  static double owned(double value) { return value; }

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

class PythonFamily final : public glmFamily {
 public:
  PythonFamily(std::string name, bool hasScale, py::object variance, py::object logDensity,
               py::object startMean)
      : name_(std::move(name)),
        hasScale_(hasScale),
        variance_(std::move(variance)),
        logDensity_(std::move(logDensity)),
        startMean_(std::move(startMean)) {}

  std::string name() const override { return name_; }
  bool isThreadSafe() const override { return false; }
  DispersionKind dispersionKind() const override {
    return hasScale_ ? DispersionKind::scale : DispersionKind::none;
  }
  Array variance(const ArrayView& mu, double) const override { return variance_(mu); }
  Array logDensity(const ArrayView& y, const ArrayView& mu, const ArrayView& weights,
                   double dispersion) const override {
    return logDensity_(y, mu, weights, dispersion);
  }
  Array startMean(const ArrayView& y, const ArrayView& weights) const override {
    return startMean_.isGiven() ? startMean_(y, weights) : glmFamily::startMean(y, weights);
  }

 private:
  std::string name_;
  bool hasScale_;
  ArrayFunction variance_, logDensity_, startMean_;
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
      .def("unit_deviance", ofRows(&glmFamily::unitDeviance), arg("y"), arg("mu"), arg("weights"),
           arg("dispersion"));
  module.def("builtin_family", &makeFamily, arg("name"));
  module.def("negative_binomial", &makeNegativeBinomial, arg("theta"));
  module.def(
      "python_family",
      [](std::string name, bool hasScale, py::object variance, py::object logDensity,
         py::object startMean) -> std::shared_ptr<glmFamily> {
        return std::make_shared<PythonFamily>(std::move(name), hasScale, std::move(variance),
                                              std::move(logDensity), std::move(startMean));
      },
      arg("name"), arg("has_scale"), arg("variance"), arg("log_density"), arg("start_mean"));
}

}  // namespace merkit::bindings
