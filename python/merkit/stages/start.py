"""The many forms of ``start=``, turned into a deviance function's parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from merkit.errors import DataError
from merkit.fit.record import Fit, record_in
from merkit.model.arguments import Floats, float_vector
from merkit.model.layout import Parameters
from merkit.model.parameters import read_parameters
from merkit.model.problem import Problem
from merkit.stages.deviance import DevianceFunction, updateGlmerDevfun
from merkit.stages.result import OptResult, parameters_in


def has_fixed_effects(start: Any) -> bool:
    """Whether a start gives the fixed effects, which is all that the ``nAGQ = 0`` stage is for."""
    return record_in(start) is not None or (
        isinstance(start, Mapping) and ("fixef" in start or "beta" in start)
    )


def starting_point(devfun: DevianceFunction, start: Any) -> Floats | None:
    """Return where to start, or None to leave it to the optimizer."""
    if start is None:
        return None if devfun._theta is None else devfun.start()
    if isinstance(start, OptResult) and not np.isfinite(start.fval):
        return starting_point(devfun, None)
    layout = devfun._problem.layout
    given = _given_parameters(devfun, start)
    par = layout.pack(given)
    if (unknown := np.isnan(par)).any():
        par[unknown] = devfun.start()[unknown]
    if given.beta is not None and devfun.nAGQ == 0:
        devfun.pp.setBeta(np.concatenate([given.beta, par[layout.all_beta.searched]]))
    return par


def _given_parameters(devfun: DevianceFunction, start: Any) -> Parameters:
    layout = devfun._problem.layout
    if (fit := record_in(start)) is not None:
        return _from_fit(devfun._problem, fit.whole)
    if isinstance(start, Mapping) and not {"x", "fun"} <= start.keys():  # SciPy's result is a dict too
        return read_parameters(start, layout, "start")
    is_result = isinstance(start, OptResult)
    values = float_vector(parameters_in(start), None, "start")
    given = layout.unpack_any_stage(values)
    if given is None:
        if len(values) != layout.all_theta.n_searched:
            raise DataError(
                f"start has {len(values)} values, but this model has {layout.all_theta.n_searched} "
                f"covariance parameters and {layout.n_reported - layout.variance_parameters.stop} fixed "
                "effects."
            )
        thetas = {name: Parameters(values[part.theta.searched]) for name, part in layout.parts.items()}
        return Parameters(thetas.pop("cond").theta, further=thetas)
    if given.beta is not None:
        return given
    beta = start._beta if is_result else None
    if beta is None and devfun.nAGQ > 0:
        profiled = updateGlmerDevfun(devfun, 0)
        profiled.start()
        beta = devfun.pp.beta() if np.isfinite(profiled(values)) else None
    return Parameters(
        given.theta, None if beta is None else beta[: len(layout.x_names)], given.family, given.further
    )


def _from_fit(problem: Problem, fit: Fit) -> Parameters:
    """Take from a fit what the two models share. Its fixed effects are matched by name."""
    layout, theta = problem.layout, fit.estimates.theta
    if len(theta) != layout.random.n_theta:
        raise DataError(
            f"The fit given as start has {len(theta)} covariance parameters, and this model has "
            f"{layout.random.n_theta}. Give start={{'fixef': ...}} instead."
        )
    if fit.is_lmm and fit.problem.is_profiled != problem.is_profiled and problem.family._is_linear:
        sigma = fit.sigma if fit.problem.is_profiled else 1 / _typical_sigma(fit)
        theta = theta * np.where(layout.random.is_relative(), sigma, 1.0)
    further = {}
    for own in problem.further:
        if own.component in fit.estimates.further:
            part = fit.part(own.component)
            is_alike = len(part.estimates.theta) == own.random.n_theta
            further[own.component] = Parameters(
                part.estimates.theta if is_alike else None, _matched(part, own.x_names)
            )
    return Parameters(theta, _matched(fit, layout.x_names), _family_values(problem, fit), further)


def _typical_sigma(fit: Fit) -> float:
    return float(np.exp(np.log(fit.distribution().dispersion).mean()))


def _matched(fit: Fit, names: Sequence[str]) -> Floats:
    known = dict(zip(fit.problem.x_names, fit.estimates.beta.tolist(), strict=True))
    return np.array([known.get(name, 0.0) for name in names])


def _family_values(problem: Problem, fit: Fit) -> dict[str, float]:
    """Return the values of the family's parameters that mean the same in both models."""
    if fit.is_lmm and not problem.family._is_linear:
        return {}
    theirs, ours = fit.problem.layout.family_parameters, problem.layout.family_parameters
    # Some thresholds without the others might be out of order.
    has_thresholds = all(own in theirs for own in ours if own.is_threshold)
    return {
        own.name: fit.parameters.family[own.name]
        for own in ours
        if own in theirs and (has_thresholds or not own.is_threshold)
    }
