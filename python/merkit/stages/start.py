"""The many forms of ``start=``, turned into a deviance function's parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from merkit.errors import DataError
from merkit.fit.record import Fit, record_in
from merkit.model.arguments import Floats, float_vector
from merkit.model.layout import ParameterLayout, Parameters
from merkit.model.parameters import read_parameters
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
    given = _given_parameters(devfun, start)
    par = devfun._problem.layout.pack(given)
    if (unknown := np.isnan(par)).any():
        par[unknown] = devfun.start()[unknown]
    if given.beta is not None and devfun.nAGQ == 0:
        devfun.pp.setBeta(given.beta)
    return par


def _given_parameters(devfun: DevianceFunction, start: Any) -> Parameters:
    layout = devfun._problem.layout
    if (fit := record_in(start)) is not None:
        return _from_fit(layout, fit)
    if isinstance(start, Mapping) and not {"x", "fun"} <= start.keys():  # SciPy's result is a dict too
        return read_parameters(start, layout, "start")
    values = float_vector(parameters_in(start), None, "start")
    # The vector may be that of either stage, or theta alone.
    has_family = bool(layout.family.n_searched)
    for searched in ((True, has_family), (False, has_family), (False, False)):
        source = ParameterLayout(layout.random, layout.x_names, layout.family_parameters, *searched)
        if len(values) == source.n_searched:
            break
    else:
        raise DataError(
            f"start has {len(values)} values, but this model has {layout.random.n_theta} covariance "
            f"parameters and {len(layout.x_names)} fixed effects."
        )
    given = source.unpack(values)
    beta = start._beta if isinstance(start, OptResult) and given.beta is None else given.beta
    if beta is None and devfun.nAGQ > 0 and searched == (False, has_family):
        profiled = updateGlmerDevfun(devfun, 0)
        profiled.start()
        beta = devfun.pp.beta() if np.isfinite(profiled(values)) else None
    return replace(given, beta=beta)


def _from_fit(layout: ParameterLayout, fit: Fit) -> Parameters:
    theta = fit.estimates.theta
    if len(theta) != layout.random.n_theta:
        raise DataError(
            f"The fit given as start has {len(theta)} covariance parameters, and this model has "
            f"{layout.random.n_theta}. Give start={{'fixef': ...}} instead."
        )
    known = dict(zip(fit.problem.x_names, fit.estimates.beta.tolist(), strict=True))
    beta = np.array([known.get(name, 0.0) for name in layout.x_names])
    return Parameters(theta, beta, {} if fit.is_lmm else fit.parameters.family)
