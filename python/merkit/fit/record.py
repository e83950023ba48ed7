"""The record of a fit. Every function that works on a fit takes one, and `MerMod` wraps it for users."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from merkit import _core
from merkit.errors import DataError, FitError
from merkit.fit import small_residual
from merkit.fit.estimates import SINGULAR_TOLERANCE
from merkit.fit.state import State
from merkit.fit.totals import Totals
from merkit.lazy import cached_property
from merkit.model.arguments import Floats
from merkit.model.family_parameters import reciprocal
from merkit.model.problem import ComponentProblem
from merkit.model.submodel import prefix_of

_Result = TypeVar("_Result")

_TOLERABLE_ROUNDING = 2e-3


@dataclass(frozen=True, eq=False, repr=False)
class Fit(State):
    """A model with its optimum: its components, the verdicts on it, its labelled estimates and criteria.

    Attributes
    ----------
    totals : Totals or None
        If the rows are on a cluster, what is known of them all. To read the rows themselves raises an error.
    sample : Fit or None
        In that case, the same estimates on some of the rows. See `examples`.
    """

    totals: Totals | None = None
    sample: Fit | None = None
    memo: dict[Any, Any] = field(default_factory=dict, init=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Fit, (self.problem, self.estimates, self.optinfo, None, self.totals, self.sample)

    @property
    def examples(self) -> Fit:
        """The fit on rows that have every level of its predictors and span X: itself, if it has its rows.

        They show how the model is coded, and not how the data are distributed.
        """
        sample = self.whole.sample
        return self if sample is None else sample.part(self.component)

    @property
    def whole(self) -> Fit:
        """The same as a `State`'s, known to be a fit."""
        return self

    def part(self, component: str) -> Fit:
        """Return one component as if it were the model, with the link logit for zi and log for disp."""
        whole = self.whole
        if isinstance(component, str) and component == "disp" and "disp" not in whole.problem.components:
            whole.problem.call.refuse_constant_dispersion(whole.problem.family)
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
        criterion = self.examples.new_criterion()
        singular = self.whole.problem.singular_terms(criterion, self.estimates.par, tolerance)
        return self.has_zero_residual or any(singular)

    @cached_property
    def has_zero_residual(self) -> bool:
        """Whether the random effects take up all the variance, so that sigma is on its boundary."""
        return small_residual.has_zero_residual(self.examples)

    @cached_property
    def rounding(self) -> float:
        """The relative rounding error of an LMM's information, where it is found by subtraction."""
        return small_residual.rounding(self.examples)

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
        if self.is_lmm or not self.problem.is_plain:
            return self.objective
        return self.at_optimum[1].resDev() if self.totals is None else self.totals.deviance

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
        if (totals := self.whole.totals) is not None:
            return {term.group: totals.groups[term.group] for term in random.terms}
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
