"""The many forms of ``start=``, turned into a deviance function's parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from merkit.errors import DataError
from merkit.fit.mermod import MerMod
from merkit.model.arguments import Floats, float_vector
from merkit.model.parameters import Parameters, read_parameters
from merkit.stages.deviance import DevianceFunction, updateGlmerDevfun
from merkit.stages.result import OptResult, parameters_in


def has_fixed_effects(start: Any) -> bool:
    """Whether a start gives the fixed effects, which is all that the ``nAGQ = 0`` stage is for."""
    return isinstance(start, MerMod) or (isinstance(start, Mapping) and ("fixef" in start or "beta" in start))


def starting_point(devfun: DevianceFunction, start: Any) -> Floats | None:
    """Return where to start, or None to leave it to the optimizer."""
    if start is None:
        return None if devfun._theta is None else devfun.start()
    if isinstance(start, OptResult) and not np.isfinite(start.fval):
        return starting_point(devfun, None)
    given = _given_parameters(devfun, start)
    problem = devfun._problem
    wants_dispersion = problem.searches_dispersion
    complete = given.theta is not None and (given.beta is not None or devfun.nAGQ == 0)
    complete = complete and (given.dispersion is not None or not wants_dispersion)
    par = np.zeros(problem.beta_slice.stop + wants_dispersion) if complete else devfun.start()
    if given.theta is not None:
        par[: len(given.theta)] = given.theta
    if given.beta is not None and devfun.nAGQ > 0:
        par[problem.beta_slice] = given.beta
    elif given.beta is not None:
        devfun.pp.setBeta(given.beta)
    if given.dispersion is not None and wants_dispersion:
        par[-1] = given.dispersion
    return par


def _given_parameters(devfun: DevianceFunction, start: Any) -> Parameters:
    problem = devfun._problem
    if isinstance(start, MerMod):
        return _from_fit(devfun, start)
    if isinstance(start, Mapping) and not {"x", "fun"} <= start.keys():  # SciPy's result is a dict too
        return read_parameters(start, problem.random, problem.x_names, problem.dispersion_name, "start")
    values = float_vector(parameters_in(start), None, "start")
    m, p = problem.random.n_theta, len(problem.x_names)
    extra = int(problem.searches_dispersion)
    if len(values) == m + p + extra:
        return Parameters(values[:m], values[m : m + p], values[-1] if extra else None)
    if len(values) not in (m, m + extra):
        raise DataError(
            f"start has {len(values)} values, but this model has {m} covariance parameters "
            f"and {p} fixed effects."
        )
    beta = start._beta if isinstance(start, OptResult) else None
    if beta is None and devfun.nAGQ > 0 and len(values) == m + extra:
        profiled = updateGlmerDevfun(devfun, 0)
        profiled.start()
        beta = devfun.pp.beta() if np.isfinite(profiled(values)) else None
    return Parameters(values[:m], beta, values[-1] if len(values) > m else None)


def _from_fit(devfun: DevianceFunction, fit: MerMod) -> Parameters:
    problem, theirs, estimates = devfun._problem, fit._problem, fit._estimates
    if len(estimates.theta) != problem.random.n_theta:
        raise DataError(
            f"The fit given as start has {len(estimates.theta)} covariance parameters, and this model has "
            f"{problem.random.n_theta}. Give start={{'fixef': ...}} instead."
        )
    known = dict(zip(theirs.x_names, estimates.beta.tolist(), strict=True))
    beta = np.array([known.get(name, 0.0) for name in problem.x_names])
    comparable = theirs.dispersion_name == problem.dispersion_name is not None and not theirs.is_lmm
    return Parameters(estimates.theta, beta, estimates.par[-1] if comparable else None)
