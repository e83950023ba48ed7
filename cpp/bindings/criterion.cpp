#include <optional>

#include "bindings.hpp"

namespace merkit::bindings {
namespace {

/// A criterion with the two objects that it works on, which it keeps alive.
struct BoundCriterion {
  template <typename Work>
  auto run(const Work& work) {
    return compute({pp.get(), resp.get()}, [&] { return work(*criterion); });
  }

  std::shared_ptr<merPredictor> pp;
  std::shared_ptr<glmResp> resp;
  std::optional<Criterion> criterion;
};

template <typename Make>
BoundCriterion bindTo(std::shared_ptr<merPredictor> pp, std::shared_ptr<glmResp> resp, const Make& make) {
  if (!pp || !resp) throw InputError("a criterion needs an initialized predictor and response");
  BoundCriterion bound{std::move(pp), std::move(resp), std::nullopt};
  bound.criterion = compute({bound.pp.get(), bound.resp.get()}, make);
  return bound;
}

template <typename Result, typename... Arguments>
auto through(Result (Criterion::*method)(Arguments...)) {
  return [method](BoundCriterion& self, Arguments... arguments) {
    return self.run([&](Criterion& criterion) { return (criterion.*method)(arguments...); });
  };
}

template <typename Result, typename... Arguments>
auto through(Result (Criterion::*method)(Arguments...) const) {
  return [method](BoundCriterion& self, Arguments... arguments) {
    return self.run([&](const Criterion& criterion) { return (criterion.*method)(arguments...); });
  };
}

Optimum optimize(BoundCriterion& self, const std::optional<Vector>& start, double tolerance,
                 int maxEvaluations, bool rough, const py::object& trace, bool covariance) {
  OptimizerOptions options{tolerance, maxEvaluations, rough, {}, covariance};
  if (!trace.is_none()) {
    options.trace = [&trace](double value, const Vector& par) {
      const WithGil gil;
      callPython(trace, py::make_tuple(value, Vector(par)));
    };
  }
  return self.run([&](Criterion& criterion) { return criterion.optimize(options, start); });
}

BoundCriterion summed(BoundCriterion& pilot, const py::function& evaluate, double share) {
  const auto parts = [function = py::handle(evaluate)](const Matrix& points, Matrix& gradients) {
    const WithGil gil;
    Vector values;
    std::tie(values, gradients) =
        callPython(py::reinterpret_borrow<py::object>(function), py::make_tuple(Matrix(points)))
            .cast<std::pair<Vector, Matrix>>();
    return values;
  };
  return bindTo(pilot.pp, pilot.resp, [&] { return summedCriterion(*pilot.criterion, parts, share); });
}

CriterionOptions criterionOptions(int nAGQ, bool observed, double tolPwrss,
                                  const std::optional<Vector>& precisions, bool wishart) {
  return {nAGQ,
          observed ? Curvature::observed : Curvature::expected,
          tolPwrss,
          {precisions.value_or(Vector()), wishart}};
}

std::vector<ResponseFit> fitEach(const merPredictor& pp,
                                 const std::vector<std::shared_ptr<glmResp>>& responses, int nAGQ,
                                 bool observed, double tolPwrss, const std::optional<Vector>& precisions,
                                 bool wishart, bool staged, double tolerance, int maxEvaluations) {
  FitOptions options;
  options.criterion = criterionOptions(nAGQ, observed, tolPwrss, precisions, wishart);
  options.optimizer = {tolerance, maxEvaluations, false, {}};
  options.nAGQ0initStep = staged;
  std::vector<glmResp*> each;
  each.reserve(responses.size());
  for (const auto& resp : responses) each.push_back(resp.get());
  std::vector<const void*> objects(each.begin(), each.end());
  objects.push_back(&pp);
  return compute(std::move(objects), [&] { return fitMany(pp, each, options); });
}

}  // namespace

void bindCriterion(py::module_& module) {
  using py::arg;
  declare<Optimum>(module, "Optimum", py::is_final())
      .def_property_readonly("par", [](const Optimum& self) { return Vector(self.par); })
      .def_property_readonly("covariance", [](const Optimum& self) { return Matrix(self.covariance); })
      .def_readonly("value", &Optimum::value)
      .def_readonly("converged", &Optimum::converged)
      .def_readonly("identified", &Optimum::identified)
      .def_readonly("decrement", &Optimum::decrement)
      .def_readonly("evaluations", &Optimum::evaluations)
      .def_readonly("message", &Optimum::message);

  declare<BoundCriterion>(module, "Criterion", py::is_final())
      .def("lower", through(&Criterion::lower))
      .def("upper", through(&Criterion::upper))
      .def("start", through(&Criterion::start))
      .def("current", through(&Criterion::current))
      .def("value", through<double, const VectorView&>(&Criterion::operator()), arg("par"))
      .def(
          "value_and_gradient",
          [](BoundCriterion& self, const VectorView& par) {
            Vector gradient;
            const double value = self.run([&](Criterion& criterion) { return criterion(par, gradient); });
            return std::pair(value, std::move(gradient));
          },
          arg("par"))
      .def("penalty", through(&Criterion::penalty))
      .def("profiled_covariance", through(&Criterion::profiledCovariance))
      .def("optimize", &optimize, arg("start"), arg("tolerance"), arg("max_evaluations"), arg("rough"),
           arg("trace"), arg("covariance") = true)
      .def("assess", through(&Criterion::assess), arg("par"), arg("tolerance"))
      .def("scaling", through(&Criterion::scaling), arg("par"))
      .def("reported", through(&Criterion::reported), arg("par"))
      .def("singular_terms", through(&Criterion::singularTerms), arg("par"), arg("tolerance"))
      .def(
          "profile",
          [](BoundCriterion& self, const VectorView& par, Index index, double zetaMax, double zetaStep) {
            Profile points = self.run(
                [&](Criterion& criterion) { return criterion.profile(par, index, zetaMax, zetaStep); });
            return std::pair(std::move(points.value), std::move(points.reported));
          },
          arg("par"), arg("index"), arg("zeta_max"), arg("zeta_step"));

  module.def(
      "glmer_criterion",
      [](const std::shared_ptr<merPredictor>& pp, const std::shared_ptr<glmResp>& resp, int nAGQ,
         bool observed, double tolPwrss, const std::optional<Vector>& precisions, bool wishart) {
        const CriterionOptions options = criterionOptions(nAGQ, observed, tolPwrss, precisions, wishart);
        return bindTo(pp, resp, [&] { return glmerCriterion(*pp, *resp, options); });
      },
      arg("pp"), arg("resp"), arg("nAGQ"), arg("observed"), arg("tolPwrss"), arg("precisions") = py::none(),
      arg("wishart") = false);
  module.def(
      "lmer_criterion",
      [](const std::shared_ptr<merPredictor>& pp, const std::shared_ptr<lmerResp>& resp,
         const std::optional<Vector>& precisions, bool wishart) {
        return bindTo(pp, resp,
                      [&] { return lmerCriterion(*pp, *resp, {precisions.value_or(Vector()), wishart}); });
      },
      arg("pp"), arg("resp"), arg("precisions") = py::none(), arg("wishart") = false);
  module.def("summed_criterion", &summed, arg("pilot"), arg("evaluate"), arg("share"), py::keep_alive<0, 1>(),
             py::keep_alive<0, 2>());

  declare<ResponseFit>(module, "ResponseFit", py::is_final())
      .def_readonly("error", &ResponseFit::error)
      .def_readonly("optimum", &ResponseFit::optimum)
      .def_property_readonly("beta", [](const ResponseFit& self) { return Vector(self.beta); })
      .def_property_readonly("vcov", [](const ResponseFit& self) { return Matrix(self.vcov); })
      .def_readonly("dispersion", &ResponseFit::dispersion)
      .def_readonly("penalty", &ResponseFit::penalty)
      .def_readonly("singular", &ResponseFit::singular)
      .def_property_readonly("u", [](const ResponseFit& self) { return Vector(self.u); });
  module.def("fit_many", &fitEach, arg("pp"), arg("responses"), arg("nAGQ") = 1, arg("observed") = false,
             arg("tolPwrss") = 1e-10, arg("precisions") = py::none(), arg("wishart") = false,
             arg("staged") = true, arg("tolerance") = 1e-5, arg("max_evaluations") = 10000);
  module.def(
      "pirls",
      [](merPredictor& pp, glmResp& resp, bool uOnly, double tolerance) {
        return compute({&pp, &resp}, [&] { return pirls(pp, resp, {uOnly, tolerance}).penalizedDeviance; });
      },
      arg("pp"), arg("resp"), arg("uOnly") = true, arg("tolerance") = 1e-10);
}

}  // namespace merkit::bindings
