"""Confidence intervals for every parameter: by profile, by Wald's method, or by the bootstrap."""

from __future__ import annotations

from collections.abc import Callable
from operator import attrgetter
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import DataError
from merkit.estimands.sensitivity import sensitivity
from merkit.estimands.uncertainty import PENALIZED, standard_errors
from merkit.fit.record import Fit
from merkit.inference.bootstrap import bootstrap, interval_type
from merkit.inference.parameters import choose_parameters, interval_table
from merkit.inference.profiles.tracing import profile
from merkit.model.arguments import Floats, Seed, confidence_level, one_of

METHODS = ("profile", "Wald", "boot")
_ZETA_STEP = 0.4
_SHRUNK_TWICE = (
    "Each replicate is drawn from penalized estimates and penalized again, so the priors pull twice."
)


def confint(
    fit: Fit,
    method: str,
    level: float,
    parm: Any,
    nsim: int,
    boot_type: str,
    FUN: Callable[[Fit], Any] | None,
    seed: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> pd.DataFrame:
    """Do the work of `MerMod.confint`."""
    layout = fit.problem.layout
    rows = {"beta_", "theta_", *layout.names}.difference(METHODS)
    if isinstance(method, list) or (isinstance(method, str) and method in rows):
        raise DataError(f"confint's first argument is the method. To choose rows, pass parm={method!r}.")
    method, cutoff = (
        one_of(method, METHODS, "method"),
        NormalDist().inv_cdf((1 + confidence_level(level)) / 2),
    )
    if FUN is not None and (method != "boot" or parm is not None):
        raise DataError("FUN goes with method='boot', and takes the place of parm.")
    if method == "profile":
        return profile(fit, parm, cutoff + _ZETA_STEP, _ZETA_STEP, n_jobs, progress).confint(level)
    places = choose_parameters(parm, layout)
    if method == "Wald":
        errors = wald_errors(fit, min(places) < layout.variance_parameters.stop)
        limits = fit.reported[:, None] + cutoff * np.outer(errors, [-1, 1])
    else:
        kind, statistic = interval_type(boot_type), attrgetter("reported") if FUN is None else FUN
        table = bootstrap(fit, statistic, nsim, seed, "~0", n_jobs, progress).confint(level, kind)
        if FUN is not None:
            return table
        limits = table.to_numpy()
    note = (PENALIZED if method == "Wald" else _SHRUNK_TWICE) * fit.is_penalized
    names = [layout.names[place] for place in places]
    return interval_table(shown_limits(fit, limits)[places], names, level, note)


def shown_limits(fit: Fit, working: Floats) -> Floats:
    """Turn each parameter's working limits into those to show, within its range."""
    layout = fit.problem.layout
    lower, upper = layout.bounds()
    limits = np.clip(working.T, lower, upper).T
    for place, deviations in layout.deviations_behind().items():
        if any(limits[deviation, 0] == 0 for deviation in deviations):  # then any correlation fits as well
            limits[place] = lower[place], upper[place]
    return np.where(layout.is_inverted, layout.shown(limits.T)[::-1], limits.T).T


def wald_errors(fit: Fit, with_variances: bool = True) -> Floats:
    """Return each working parameter's standard error: NaN on a boundary or under separation."""
    layout, estimates = fit.problem.layout, fit.estimates
    variances, is_searched = np.full(layout.n_reported, np.nan), layout.searched_places >= 0
    if not fit.problem.is_profiled:
        variances[is_searched] = estimates.covariance.diagonal()[layout.searched_places[is_searched]]
    elif with_variances:
        variances[layout.variance_parameters] = np.square(sensitivity(fit).spreads).sum(axis=0)
    variances[layout.beta.reported] = estimates.vcov.diagonal()
    for part in fit.parts:
        if any(part.estimates.singular):
            variances[part.problem.layout.theta.reported] = np.nan
    if fit.has_zero_residual:
        variances[layout.variance_parameters] = np.nan
    variances[np.isin(layout.names, fit.optinfo.separated) | (variances == 0)] = np.nan
    return standard_errors(variances)
