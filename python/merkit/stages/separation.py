"""Finding fixed effects of the component cond whose likelihood keeps rising as they go to infinity."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from merkit.fit.record import Fit
from merkit.model.arguments import Floats, extremes
from merkit.model.links import BuiltinLink, apply_link
from merkit.stages.directions import private_columns, private_rows
from merkit.stages.unbounded import (
    SPENT,
    SPENT_IN_ALL,
    Unbounded,
    change_after,
    chosen,
    free_columns,
    is_well_determined,
    separation,
    whole_cells,
)

_NEARLY_CERTAIN = 1e-3
# No link makes a mean nearly certain closer to zero than this, except at the edge of its domain.
_FAR_OUT = 1.8
_VANISHING = 1e-5
_LONG_STEP = 5.0
_NO_ROWS = np.empty(0, dtype=np.intp)


def find_separation(fit: Fit) -> Unbounded | None:
    """Look for a direction of beta that moves some rows towards their own response and leaves the rest alone.

    Such rows end up at a limit of the link, so most fits are cleared by their extreme values of `eta`.
    """
    problem = fit.problem
    if not problem.x_names:
        return None
    if problem.family._is_ordinal:
        return _divided_categories(fit)
    limits, outwards, changes = problem.family._limits, fit.estimates.eta, None
    if not problem.is_plain:
        rows, outwards, changes = _spent_rows(fit, limits)
    elif limits:
        rows = _nearly_certain_rows(fit, limits)
    else:
        rows, outwards = _vanishing_rows(fit)
    if len(rows) == 0:
        return None
    used, cond, y = problem.informative_rows, problem.submodels[0], problem.response.y
    X, names = free_columns(problem, cond, used)
    rows = rows[used[rows]]
    # A zero that may be structural has two ways to go: its mean can vanish, or leave it to the other part.
    is_mixture = "zi" in problem.components and problem.family._support.has_zeros
    rows = private_rows(X, rows, None if is_mixture else outwards[rows])
    is_at_limit = bool(np.isin(y[rows], limits).all())
    if len(rows) == 0 or not (
        (is_at_limit and not is_mixture) or changes is None or changes[rows].sum() < SPENT_IN_ALL
    ):
        return None
    cells = whole_cells(cond, rows, used, y if is_at_limit and not is_mixture else None)[0]
    if not is_at_limit:
        what = "the fitted mean" if problem.family._mu_is_mean else "the mean before truncation"
        cause = f"{what} tends to zero in {cells or f'{len(rows):,} of the rows'}"
    elif cells:
        cause = f"the response is at its limit in {cells}"
    else:
        cause = f"the predictors fit {len(rows):,} of the rows perfectly"
    return separation(cause, chosen(names, private_columns(X, rows)))


def _nearly_certain_rows(fit: Fit, limits: tuple[float, ...]) -> NDArray[np.intp]:
    """Return the rows whose response is at an end of the mean's range, and whose mean is nearly there."""
    eta, data, link = fit.estimates.eta, fit.problem.response, fit.problem.family.link
    if type(link) is BuiltinLink:
        (low, high), (least, greatest) = _uncertain_range(link.name, limits), extremes(eta)
        if low < least and greatest < high:
            return _NO_ROWS
    rows = np.flatnonzero(((data.y == limits[0]) | (data.y == limits[-1])) & (np.abs(eta) > _FAR_OUT))
    mu = apply_link(link.linkinv, eta[rows], None if data.covariate is None else data.covariate[rows])
    return np.asarray(rows[np.abs(mu - data.y[rows]) < _NEARLY_CERTAIN])


@lru_cache(maxsize=32)
def _uncertain_range(link: str, limits: tuple[float, ...]) -> tuple[float, float]:
    """Return a range of eta in which no mean is nearly certain."""
    if link in ("inverse", "1/mu^2") or limits[0] != 0:
        return -_FAR_OUT, _FAR_OUT
    low, high = BuiltinLink(link).linkfun([_NEARLY_CERTAIN, 1 - _NEARLY_CERTAIN]).tolist()
    return low, high if 1 in limits else np.inf


def _vanishing_rows(fit: Fit) -> tuple[NDArray[np.intp], Floats]:
    """Return the rows whose means have gone to zero under a link that cannot reach it, and which way that is.

    Only a response that can be zero or less draws a mean there.
    """
    link, eta = fit.problem.family.link.name, fit.estimates.eta
    if link not in ("log", "inverse") or not fit.problem.family._admits(np.zeros(1)).all():
        return _NO_ROWS, eta
    y = np.abs(fit.problem.response.y)
    rows = np.flatnonzero(np.abs(fit.mu) < np.where(y == 0, _NEARLY_CERTAIN * y.max(), _VANISHING * y))
    return rows, -np.ones(len(eta)) if link == "log" else eta


def _spent_rows(fit: Fit, limits: tuple[float, ...]) -> tuple[NDArray[np.intp], Floats, Floats]:
    """For any family, return the rows with no more to gain from eta, which way that is, and what is left."""
    y, is_log = fit.problem.response.y, fit.problem.family.link.name == "log"
    if not (limits or is_log) or is_well_determined(fit):
        return _NO_ROWS, y, y
    etas = fit.etas
    down, up = (
        np.nan_to_num(change_after(fit, etas, "cond", step), nan=np.inf) for step in (-_LONG_STEP, _LONG_STEP)
    )
    changes, is_down = np.minimum(down, up), down <= up
    is_spent = (changes < SPENT) & (np.isin(y, limits) | (is_log & is_down))
    # Where both ways are flat, the row has gone far in the way of its sign.
    return (
        np.flatnonzero(is_spent),
        np.where(up < SPENT, np.where(down < SPENT, etas["cond"], 1), -1),
        changes,
    )


def _divided_categories(fit: Fit) -> Unbounded | None:
    """Look for a direction of beta and the thresholds that only widens the rows' own intervals.

    Each row's interval has an end at the threshold below it, and one at that above: a row each of a matrix.
    """
    problem, law = fit.problem, fit.distribution()
    used, cond, y = problem.response.counted, problem.submodels[0], problem.response.y
    codes, thresholds = problem.family._core_values(y).astype(np.intp), problem.layout.family_names
    lower, upper = np.flatnonzero(used & (codes > 0)), np.flatnonzero(used & (codes < len(thresholds)))
    beyond = np.concatenate([law.cdf_below(y)[lower], 1 - law.cdf(y)[upper]])
    if len(ends := np.flatnonzero(beyond < _NEARLY_CERTAIN)) == 0:
        return None
    X, names = free_columns(problem, cond, used)
    owners, places = np.concatenate([lower, upper]), np.concatenate([codes[lower] - 1, codes[upper]])
    distances = np.column_stack([-X[owners], places[:, None] == np.arange(len(thresholds))])
    if len(ends := private_rows(distances, ends, np.where(ends < len(lower), -1.0, 1.0))) == 0:
        return None
    rows = np.unique(owners[ends])
    at_limits = rows[(codes[rows] == 0) | (codes[rows] == len(thresholds))]
    cells, is_all = whole_cells(cond, at_limits, used, y)
    if is_all and len(at_limits) == len(rows):
        cause = f"the response is in its lowest or highest category in {cells}"
    else:
        cause = f"the predictors divide lower categories from higher ones perfectly in {len(rows):,} rows"
    return separation(cause, chosen(names + thresholds, private_columns(distances, ends)))
