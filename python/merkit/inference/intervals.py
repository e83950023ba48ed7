"""Confidence intervals for every parameter: by profile, by Wald's method, or by the bootstrap."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import DataError
from merkit.fit.mermod import MerMod
from merkit.inference.bootstrap import bootMer, interval_type
from merkit.inference.parameters import (
    choose_parameters,
    first_fixed,
    interval_table,
    parameter_bounds,
    parameter_names,
    parameter_values,
    reciprocal,
    reciprocal_place,
)
from merkit.inference.profile import profile
from merkit.model.arguments import Floats, Seed, confidence_level, one_of

_METHODS = ("profile", "Wald", "boot")
_ZETA_STEP = 0.4


def confint(
    fit: MerMod,
    method: str,
    level: float,
    parm: Any,
    nsim: int,
    boot_type: str,
    FUN: Callable[[MerMod], Any] | None,
    seed: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> pd.DataFrame:
    """Do the work of `MerMod.confint`."""
    names = parameter_names(fit._problem)
    if method not in _METHODS and (isinstance(method, list) or method in ("beta_", "theta_", *names)):
        raise DataError(f"confint's first argument is the method. To choose rows, pass parm={method!r}.")
    one_of(method, _METHODS, "method")
    problem, cutoff = fit._problem, NormalDist().inv_cdf((1 + confidence_level(level)) / 2)
    if FUN is not None and (method != "boot" or parm is not None):
        raise DataError("FUN goes with method='boot', and takes the place of parm.")
    if method == "profile":
        return profile(fit, parm, cutoff + _ZETA_STEP, _ZETA_STEP, n_jobs, progress).confint(level)

    places = choose_parameters(parm, names, first_fixed(problem))
    if method == "Wald":
        errors = _standard_errors(fit, min(places) < first_fixed(problem))
        limits = parameter_values(fit)[:, None] + cutoff * np.outer(errors, [-1, 1])
    else:
        run = partial(bootMer, nsim=nsim, seed=seed, n_jobs=n_jobs, progress=progress)
        kind = interval_type(boot_type)
        table = run(fit, parameter_values if FUN is None else FUN).confint(level, kind)
        if FUN is not None:
            return table
        limits = table.to_numpy()
    limits = np.clip(limits.T, *parameter_bounds(problem)).T
    if (inverted := reciprocal_place(problem)) is not None:
        limits[inverted] = reciprocal(limits[inverted])[::-1]
    return interval_table(limits[places], [names[place] for place in places], level)


def _standard_errors(fit: MerMod, with_variances: bool) -> Floats:
    """Return each parameter's standard error: NaN where a boundary or separation makes it meaningless."""
    problem, estimates = fit._problem, fit._estimates
    variances = np.full(first_fixed(problem), np.nan)
    if not problem.is_lmm:
        variances = np.delete(estimates.covariance.diagonal(), problem.beta_slice)
    elif with_variances:
        variances = np.square(fit._sensitivity.spreads).sum(axis=0)
    if fit.isSingular():
        variances[: problem.random.n_theta] = np.nan
    variances = np.concatenate([variances, estimates.vcov.diagonal()])
    variances[np.isin(parameter_names(problem), fit.optinfo.separated)] = np.nan
    return np.sqrt(np.where(variances > 0, variances, np.nan))
