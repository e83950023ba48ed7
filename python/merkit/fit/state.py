"""A model at its estimates: its means, its response's law, and the core's objects."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from merkit import _core
from merkit.fit.estimates import Estimates, OptInfo
from merkit.lazy import cached_property
from merkit.model.arguments import Floats
from merkit.model.distribution import Distribution
from merkit.model.family import Family
from merkit.model.layout import Parameters
from merkit.model.links import apply_link
from merkit.model.problem import Problem


@dataclass(frozen=True, eq=False, repr=False)
class State:
    """The numerical side of a `Fit`. All is derived from the fields, and must not be written to.

    Attributes
    ----------
    prototype : merPredictor or None
        A predictor of this problem, which is only ever copied, for its symbolic analysis.
    """

    problem: Problem
    estimates: Estimates
    optinfo: OptInfo
    prototype: _core.merPredictor | None = None

    @property
    def whole(self) -> State:
        """The fit of which this is a component: itself, unless it comes from `Fit.part`."""
        return self

    @property
    def component(self) -> str:
        """The component that the design, theta and beta belong to."""
        return "cond"

    @property
    def effects(self) -> slice:
        """The place of this component's random effects among the core's."""
        return self.problem.layout.parts[self.component].effects

    @property
    def columns(self) -> slice:
        """The place of this component's fixed effects among the core's."""
        return self.problem.layout.parts[self.component].columns

    @property
    def is_lmm(self) -> bool:
        """Whether this is a linear mixed model."""
        return self.problem.is_lmm

    @cached_property
    def parameters(self) -> Parameters:
        """The estimates, by block."""
        estimates, layout = self.estimates, self.problem.layout
        searched = dict(
            zip(layout.family_names, estimates.par[layout.family.searched].tolist(), strict=False)
        )
        own = {
            p.name: estimates.dispersion ** (1 / p.power) if p.is_dispersion else searched[p.name]
            for p in layout.family_parameters
        }
        further = {name: Parameters(part.theta, part.beta) for name, part in estimates.further.items()}
        return Parameters(estimates.theta, estimates.beta, own, further)

    @cached_property
    def family(self) -> Family:
        """The family at the estimates of its parameters."""
        return self.problem.family._given(self.parameters.family)[0]

    @property
    def phi(self) -> float:
        """The scale of the response's variance: 1 without a dispersion, or where a term is the residual."""
        has_scale = self.problem.family.has_dispersion and self.problem.random.residual is None
        return self.estimates.dispersion if has_scale else 1.0

    @property
    def sigma(self) -> float:
        """The root of `phi`."""
        return math.sqrt(self.phi)

    @property
    def effect_scale(self) -> float:
        """What Lambda is relative to: sigma in a profiled LMM, and otherwise 1."""
        return math.sqrt(self.estimates.dispersion) if self.problem.is_profiled else 1.0

    @property
    def precisions(self) -> Floats:
        """The weights of an LMM's least squares: a residual has variance ``effect_scale**2 / precisions``."""
        weights, further = self.problem.response.full_weights(), self.estimates.further
        if self.is_lmm and further:
            return weights * np.exp(-2 * further["disp"].eta)
        if self.problem.random.residual is not None:
            return weights / self.working_variance
        return weights / self.phi if self.is_lmm and not self.problem.is_profiled else weights

    @cached_property
    def working_variance(self) -> float:
        """Where a term is the residual, the variance that the core takes from it for an equivalent LMM."""
        return self.new_predictor().workingVariance()

    @property
    def residual_variances(self) -> Floats:
        """The variance of each row's residual in an LMM, which is infinite where its weight is zero."""
        random = self.problem.random
        with np.errstate(divide="ignore"):
            if random.residual is None:
                return self.effect_scale**2 / self.precisions
            variances = random.row_variances(self.estimates.theta, random.residual)
            return np.where(self.problem.response.counted, variances, np.inf)

    @cached_property
    def b(self) -> Floats:
        """The conditional modes, numbered by term, level and column."""
        return self.new_predictor().b()[self.effects]

    @cached_property
    def mu(self) -> Floats:
        """The inverse link of the predictor: the fitted means, unless `distribution` says otherwise."""
        return self.mean_at(self.estimates.eta)

    def mean_at(self, eta: Floats) -> Floats:
        """Return the means for a linear predictor with an entry for each row used."""
        family = self.problem.family
        return apply_link(family.link.linkinv, family._inside(eta), self.problem.response.covariate)

    @property
    def etas(self) -> dict[str, Floats]:
        """The linear predictor of each component."""
        estimates = self.whole.estimates
        return {"cond": estimates.eta} | {name: part.eta for name, part in estimates.further.items()}

    def distribution(
        self,
        etas: Mapping[str, Floats] | None = None,
        *,
        weights: Any = None,
        covariate: Floats | None = None,
        trials: Floats | None = None,
    ) -> Distribution:
        """Return the response's law at the estimates: by default in the rows used, given the modes."""
        problem = self.whole.problem
        if etas is None:
            data, etas = problem.response, self.etas
            etas = {**etas, "cond": problem.family._inside(etas["cond"])}
            weights, trials = (data.weights, data.trials) if weights is None else (weights, trials)
            covariate = data.covariate
            if problem.random.residual is not None:
                return Distribution(problem.family, etas, {}, 1 / self.whole.residual_variances)
        values = self.whole.parameters.family
        return problem.distribution(etas, values, weights=weights, covariate=covariate, trials=trials)

    @cached_property
    def at_optimum(self) -> tuple[_core.merPredictor, _core.glmResp]:
        """A factorized predictor and a response at the estimates, which must be left as they are.

        In an LMM the predictor is that of its least-squares problem, and has the component cond alone.
        """
        problem, pp, resp = self.problem, self.new_predictor(for_variances=True), self.new_response()
        resp.updateMu(pp.linPred())
        if self.is_lmm and problem.further:
            pp = problem.random.predictor(problem.X, problem.control.for_variances)
            _install(pp, self.estimates.theta, self.estimates.beta, self.estimates.u)
        pp.updateDecomp(self.precisions if self.is_lmm else problem.pirls_weights(resp))
        return pp, resp

    def new_predictor(self, for_variances: bool = False) -> _core.merPredictor:
        """Return a predictor of all components at the estimates, for the caller to use as it likes."""
        pp, estimates = self.whole._analysed.copy(), self.whole.estimates
        control = self.problem.control.for_variances if for_variances else self.problem.control
        if control.probes:  # a later search over the prototype may have added some
            pp.probes = control.probes
        _install(pp, estimates.joint("theta"), estimates.joint("beta"), estimates.joint("u"))
        return pp

    def new_response(self) -> _core.glmResp:
        """Return a response at the family's estimated parameters, for the caller to use as it likes."""
        whole = self.whole
        resp = whole.problem.core_response()
        has_residual = whole.problem.random.residual is None
        resp.dispersion = whole.estimates.dispersion if has_residual else whole.working_variance
        if shape := whole.problem.family._shape_parameters:
            resp.parameters = np.array([whole.parameters.family[parameter.name] for parameter in shape])
        return resp

    def new_criterion(self) -> _core.Criterion:
        """Return the fit's criterion, over objects of its own."""
        problem = self.whole.problem
        return problem.criterion(self.new_predictor(), problem.core_response())

    @cached_property
    def _analysed(self) -> _core.merPredictor:
        return self.problem.predictor() if self.prototype is None else self.prototype


def _install(pp: _core.merPredictor, theta: Floats, beta: Floats, u: Floats) -> None:
    pp.setTheta(theta)
    pp.setBeta(beta)
    pp.setU(u)
