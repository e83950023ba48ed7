"""The record of a fit. Every function that works on a fit takes one, and `MerMod` wraps it for users."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from merkit import _core
from merkit.errors import DataError, FitError
from merkit.fit.estimates import SINGULAR_TOLERANCE, Estimates, OptInfo
from merkit.model.arguments import Floats
from merkit.model.distribution import Distribution
from merkit.model.family import Family
from merkit.model.family_parameters import reciprocal
from merkit.model.layout import Parameters
from merkit.model.links import apply_link
from merkit.model.problem import ComponentProblem, Problem
from merkit.model.submodel import prefix_of

_Result = TypeVar("_Result")

# The residual variance is on its boundary when it is this small a share of each row's variance.
_TOLERABLE_ROUNDING = 2e-3
_VANISHING_SHARE = 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A model with its optimum. All else is derived from those, and must not be written to.

    Attributes
    ----------
    prototype : merPredictor or None
        A predictor of this problem, which is only ever copied, for its symbolic analysis.
    """

    problem: Problem
    estimates: Estimates
    optinfo: OptInfo
    prototype: _core.merPredictor | None = None
    memo: dict[Any, Any] = field(default_factory=dict, init=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Fit, (self.problem, self.estimates, self.optinfo)

    @property
    def whole(self) -> Fit:
        """The fit of which this is a component: itself, unless it comes from `part`."""
        return self

    @property
    def component(self) -> str:
        """The component that the design, theta and beta belong to."""
        return "cond"

    def part(self, component: str) -> Fit:
        """Return one component as if it were the model, with the link logit for zi and log for disp."""
        whole = self.whole
        component = whole.problem.submodel(component).component
        if component == "cond":
            return whole
        estimates = replace(whole.estimates, **whole.estimates.further[component]._asdict(), further={})
        return ComponentFit(
            cast(ComponentProblem, whole.problem.part(component)), estimates, whole.optinfo, _whole=whole
        )

    @property
    def parts(self) -> list[Fit]:
        """All the components, with cond first."""
        return [self.whole, *map(self.part, self.whole.estimates.further)]

    @property
    def effects(self) -> slice:
        """The place of this component's random effects among the core's."""
        return self.problem.layout.parts[self.component].effects

    @property
    def columns(self) -> slice:
        """The place of this component's fixed effects among the core's."""
        return self.problem.layout.parts[self.component].columns

    @property
    def is_penalized(self) -> bool:
        """Whether some parameter has a prior."""
        return self.problem.is_penalized

    @property
    def converged(self) -> bool:
        """Whether the estimates are at an optimum, and finite."""
        return self.optinfo.converged

    @property
    def is_maximum(self) -> bool:
        """Whether the likelihood can rise no further. That holds under separation too."""
        return self.converged or bool(self.optinfo.separated)

    @property
    def unbounded(self) -> tuple[str, ...]:
        """The component's parameters that have no finite estimate, under its own names."""
        prefix, names = prefix_of(self.component), self.optinfo.separated
        if prefix:
            return tuple(name.removeprefix(prefix) for name in names if name.startswith(prefix))
        others = tuple(map(prefix_of, self.estimates.further))
        return tuple(name for name in names if not name.startswith(others))

    @property
    def is_lmm(self) -> bool:
        """Whether this is a linear mixed model."""
        return self.problem.is_lmm

    @property
    def is_REML(self) -> bool:
        """Whether the model was fitted by REML."""
        return bool(self.problem.REML)

    @property
    def is_singular(self) -> bool:
        """Whether some variance or correlation is on its boundary."""
        estimates = self.estimates
        if True in estimates.singular or self.has_zero_residual:
            return True
        return any(True in part.singular for part in estimates.further.values())

    def is_singular_within(self, tolerance: float) -> bool:
        """Whether some variance or correlation is that close to its boundary."""
        if tolerance == SINGULAR_TOLERANCE:
            return self.is_singular
        singular = self.whole.problem.singular_terms(self.new_criterion(), self.estimates.par, tolerance)
        return self.has_zero_residual or any(singular)

    @cached_property
    def has_zero_residual(self) -> bool:
        """Whether the random effects take up all the variance, so that sigma is on its boundary.

        That needs an effect for each row. Then the squared standardized residuals add up, at the optimum, to
        the residual's share of each row's variance.
        """
        problem, family = self.problem, self.problem.family
        is_continuous = family.has_dispersion or (family._support.is_discrete is False and family._dispersion)
        if not is_continuous or "disp" in self.estimates.further or problem.known_sigma is not None:
            return False
        n = np.count_nonzero(problem.informative_rows) if problem.further else self.nobs
        if problem.random.q + len(problem.x_names) < n:
            return False
        law, rows = self.distribution().conditional, problem.informative_rows
        squares = ((problem.response.y - law.mean)[rows] / law.spread[rows]) ** 2
        return bool(squares.sum() <= min(_VANISHING_SHARE * n, 0.5))

    @cached_property
    def rounding(self) -> float:
        """The relative rounding error of an LMM's information, where it is found by subtraction.

        Its terms cancel as far as the random effects outweigh the residual. That
        ratio is an eigenvalue of U'WU, and is taken along the modes.
        """
        estimates, data = self.estimates, self.problem.response
        effects = estimates.eta - data.full_offset() - self.problem.X @ estimates.beta
        size = float(estimates.u @ estimates.u)
        return np.finfo(float).eps.item() * float(self.precisions @ effects**2) / size if size else 0.0

    def require_digits_for(self, method: str) -> None:
        """Refuse a method that subtracts in that way, when too few digits would be left."""
        if self.is_lmm and self.rounding > _TOLERABLE_ROUNDING and not self.has_zero_residual:
            raise FitError(
                f"{method} would be lost in rounding errors, since the residual SD is so small beside the "
                "random effects'. Satterthwaite's tests still hold."
            )

    @property
    def formula(self) -> str:
        """The model's formula."""
        return str(self.problem.design.formula)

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
    def shown_sigma(self) -> float:
        """The dispersion as glmmTMB's ``sigma()`` has it; NaN where it varies from row to row."""
        whole = self.whole
        if "disp" in whole.estimates.further:
            return math.nan
        if (known := whole.problem.known_sigma) is not None:
            return known
        family, dispersion = whole.problem.family._given(whole.parameters.family)
        return family._sigma(dispersion)

    @property
    def family_params(self) -> pd.Series[float]:
        """The family's parameters other than its dispersion, if they were estimated."""
        whole = self.whole
        values = {
            p.name: reciprocal(whole.parameters.family[p.name])
            if p.is_inverted
            else whole.parameters.family[p.name]
            for p in whole.problem.family._shape_parameters
        }
        return pd.Series(list(values.values()), pd.Index(list(values), dtype=object), dtype=float)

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

    @property
    def objective(self) -> float:
        """Minus twice the log-likelihood, or the REML criterion, without any prior's penalty."""
        return self.estimates.criterion - self.estimates.penalty

    @property
    def logLik(self) -> float:
        """The log-likelihood; for REML, minus half its criterion."""
        return -self.objective / 2

    @property
    def AIC(self) -> float:
        """Akaike's information criterion."""
        return self.objective + 2 * self.npar

    @property
    def AICc(self) -> float:
        """The AIC with Hurvich and Tsai's correction for few rows; infinite if there are too few."""
        room = self.df_residual - 1
        return self.AIC + 2 * self.npar * (self.npar + 1) / room if room > 0 else math.inf

    @property
    def BIC(self) -> float:
        """The Bayesian information criterion."""
        return self.objective + math.log(self.nobs) * self.npar

    @property
    def deviance(self) -> float:
        """The sum of the squared deviance residuals; for an LMM or where there are none, `objective`."""
        return self.objective if self.is_lmm or not self.problem.is_plain else self.at_optimum[1].resDev()

    @property
    def nobs(self) -> int:
        """The number of rows of positive weight."""
        return self.problem.response.nobs

    @property
    def npar(self) -> int:
        """The number of estimated parameters."""
        return self.problem.layout.n_reported

    @property
    def df_residual(self) -> int:
        """The number of rows less the number of parameters."""
        return self.nobs - self.npar

    @property
    def ngrps(self) -> dict[str, int]:
        """The number of levels of each grouping factor that have a row of positive weight."""
        random, data = self.problem.random, self.problem.response
        counts = {term.group: len(term.levels) for term in random.terms if not term.is_smooth}
        for term, rows in random.grouped:
            if not term.is_smooth and (term.relation is not None or self.nobs < len(data.y)):
                codes = rows.codes if term.positions is None else term.positions.groups[rows.codes]
                counts[term.group] = int(np.count_nonzero(np.bincount(codes[data.counted])))
        return counts

    @property
    def fixed_index(self) -> pd.Index:
        """The names of the fixed effects."""
        return _index_of(tuple(self.problem.x_names)).view()

    @property
    def reported(self) -> Floats:
        """The working value of every parameter, in the order of reports."""
        whole = self.whole
        values, scale = whole.parameters, whole.effect_scale
        spreads = [
            own.random.reported(whole.part(own.component).estimates.theta, scale)
            for own in whole.problem.submodels
        ]
        return np.concatenate([*spreads, list(values.family.values()), whole.estimates.joint("beta")])

    @property
    def labelled(self) -> pd.Series[float]:
        """Every parameter as users see it, under the names of ``confint``."""
        layout = self.problem.layout
        return pd.Series(layout.shown(self.reported), pd.Index(layout.names, dtype=object))

    @cached_property
    def covariances(self) -> list[Floats]:
        """Each term's covariance matrix."""
        templates = self.problem.random.templates(self.estimates.theta)
        return [self.effect_scale**2 * template @ template.T for template in templates]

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
        problem, pp, resp = self.problem, self.new_predictor(), self.new_response()
        resp.updateMu(pp.linPred())
        if self.is_lmm and problem.further:
            pp = problem.random.predictor(problem.X, problem.control.threads or 0)
            _install(pp, self.estimates.theta, self.estimates.beta, self.estimates.u)
        pp.updateDecomp(self.precisions if self.is_lmm else problem.pirls_weights(resp))
        return pp, resp

    def new_predictor(self) -> _core.merPredictor:
        """Return a predictor of all components at the estimates, for the caller to use as it likes."""
        pp, estimates = self.whole._analysed.copy(), self.whole.estimates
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


@dataclass(frozen=True, eq=False, repr=False)
class ComponentFit(Fit):
    """The component zi or disp of a fit, seen as a model. `Fit.part` makes it."""

    problem: ComponentProblem
    _whole: Fit = field(kw_only=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return Fit.part, (self._whole, self.component)

    @property
    def whole(self) -> Fit:
        """The fit of which this is a component."""
        return self._whole

    @property
    def component(self) -> str:
        """Which component it is."""
        return self.problem.component

    @property
    def at_optimum(self) -> tuple[_core.merPredictor, _core.glmResp]:
        """The whole fit's."""
        return self._whole.at_optimum


def _install(pp: _core.merPredictor, theta: Floats, beta: Floats, u: Floats) -> None:
    pp.setTheta(theta)
    pp.setBeta(beta)
    pp.setU(u)


def once_per_fit(function: Callable[[Fit], _Result]) -> Callable[[Fit], _Result]:
    """Keep a costly function's result for as long as its fit lives."""

    @functools.wraps(function)
    def remembered(fit: Fit) -> _Result:
        if function not in fit.memo:
            fit.memo[function] = function(fit)
        result: _Result = fit.memo[function]
        return result

    return remembered


def record_in(given: Any) -> Fit | None:
    """Return the record of what a user has passed, if that is a fit."""
    record = getattr(given, "_record", given)
    return record if isinstance(record, Fit) else None


def require_record(given: Any, function: str) -> Fit:
    """Return the record of what a user has passed, or refuse anything but a fit."""
    if (record := record_in(given)) is None:
        raise DataError(f"{function} needs a fit from glmer or lmer, not a {type(given).__name__}.")
    return record


@lru_cache(maxsize=16)
def _index_of(names: tuple[str, ...]) -> pd.Index:
    """An index takes a tenth of a small fit's time to build, and every table of the fit needs one."""
    return pd.Index(names, dtype=object)
