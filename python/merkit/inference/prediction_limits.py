"""The limits within which a new response falls."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from statistics import NormalDist

import numpy as np

from merkit.estimands.estimate import estimate
from merkit.estimands.rows import Rows
from merkit.estimands.tangent import Etas, predictor_values, tangent
from merkit.estimands.uncertainty import Uncertainty
from merkit.fit.record import Fit
from merkit.model.arguments import Floats, Seed, random_generator

_DRAWS = 4000
_GRID = {"cond": 1 / 8, "zi": 1 / 8, "disp": 1.0}  # in SDs; the errors are like those of so many draws
_BOUNDLESS = 100.0  # a variance, of a logit or a logarithm, that only a coefficient on its boundary gives


def prediction_limits(
    fit: Fit,
    uncertainty: Uncertainty,
    rows: Mapping[str, Rows],
    free: Etas,
    weights: Floats,
    level: float,
    seed: Seed,
) -> tuple[Floats, Floats, Floats]:
    """Return a value between the limits, and the limits: exact for an LMM, and otherwise by simulation.

    `free` has the variance, in each component, of the effects that are not known.
    """
    etas = predictor_values(fit, {name: own.known for name, own in rows.items()})
    if fit.is_lmm:
        eta = estimate(fit, rows["cond"].known, uncertainty)
        with np.errstate(divide="ignore", invalid="ignore"):
            residual = np.where(weights == 0, np.inf, fit.distribution(etas).dispersion ** 2 / weights)
            margin = replace(eta, error=np.sqrt(eta.error**2 + free["cond"] + residual)).margin(level)
        return eta.value, eta.value - margin, eta.value + margin
    roots = _roots(fit, uncertainty, rows, free)
    lower, upper = _simulated(fit, etas, roots, rows["cond"].known.covariate, weights, level, seed)
    return (lower + upper) / 2, lower, upper


def _roots(fit: Fit, uncertainty: Uncertainty, rows: Mapping[str, Rows], free: Etas) -> Floats:
    """Return, for each row, the symmetric root of the covariance of its predictors."""

    def variance_of_sum(*names: str) -> Floats:
        function = rows["cond"].known
        if names != ("cond",):
            predictors = {name: rows[name].known for name in names}
            function = tangent(fit, predictors, lambda etas, _: np.sum(list(etas.values()), axis=0)).function
        return estimate(fit, function, uncertainty).error ** 2

    names = list(rows)
    own = [variance_of_sum(name) for name in names]
    covariance = np.empty((len(own[0]), len(names), len(names)))
    covariance[:, range(len(names)), range(len(names))] = np.transpose(own)
    for j, k in combinations(range(len(names)), 2):
        covariance[:, j, k] = covariance[:, k, j] = (
            variance_of_sum(names[j], names[k]) - own[j] - own[k]
        ) / 2
    for j, name in enumerate(names):
        if j and fit.part(name).unbounded:  # normal draws would put half of these at the opposite limit
            is_held = own[j] > _BOUNDLESS
            covariance[is_held, j, :] = covariance[is_held, :, j] = 0
        covariance[:, j, j] += free[name]
    values, axes = np.linalg.eigh(np.nan_to_num(covariance))
    roots = (axes * np.sqrt(values.clip(min=0))[:, None]) @ axes.swapaxes(1, 2)
    return np.where(np.isnan(covariance), np.nan, roots)


def _coarse(moves: Floats, share: float) -> Floats:
    """Round a predictor's draws, keeping their SD, so that many of them share one table of probabilities."""
    if not (sd := moves.std()) > 0:
        return moves
    steps = np.round(moves / (share * sd))
    return np.asarray(steps * (sd / steps.std()))


def _simulated(
    fit: Fit, etas: Etas, roots: Floats, covariate: Floats | None, weights: Floats, level: float, seed: Seed
) -> Floats:
    """Return the quantiles of responses drawn at normal predictors, once for each distinct row."""
    count, rng, tails = len(etas), random_generator(seed), np.array([1 - level, 1 + level]) / 2
    quantiles = np.array([NormalDist().inv_cdf(p) for p in (np.arange(_DRAWS) + 0.5) / _DRAWS])
    scores = np.array([quantiles, *(rng.permutation(quantiles) for _ in range(count - 1))])
    start = rng.bit_generator.state

    def limits(case: Floats) -> Floats:
        rng.bit_generator.state = start  # so that a row's limits do not depend on its place, or on the others
        centre, root, weight, own = np.split(case, np.cumsum([count, count**2, 1]))
        moves = root.reshape(count, count) @ scores
        if fit.family._draws_from_tables:
            moves = np.array([_coarse(own, _GRID[name]) for name, own in zip(etas, moves, strict=True)])
        drawn = dict(zip(etas, centre[:, None] + moves, strict=True))
        drawn["cond"] = fit.family._inside(drawn["cond"])
        draws = fit.distribution(
            drawn, weights=weight, covariate=own.repeat(_DRAWS) if len(own) else None
        ).draw(rng)
        ordered = np.sort(draws[~np.isnan(draws)])  # a draw outside the domain is NaN
        return ordered[np.ceil(tails * len(ordered)).astype(int) - 1] if len(ordered) else np.full(2, np.nan)

    extra = [] if covariate is None else [covariate]
    cases = np.column_stack([*etas.values(), roots.reshape(len(roots), count**2), weights, *extra])
    is_usable, result = ~np.isnan(cases).any(axis=1), np.full((len(cases), 2), np.nan)
    distinct, which = np.unique(cases[is_usable], axis=0, return_inverse=True)
    result[is_usable] = np.reshape([limits(case) for case in distinct], (-1, 2))[which.ravel()]
    return result.T
