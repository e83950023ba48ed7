"""Responses that the random effects fit exactly, so that a variance has no estimate."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from merkit.errors import DataError
from merkit.fit.record import Fit
from merkit.formula import RandomDesign
from merkit.model.arguments import Floats
from merkit.model.links import apply_link
from merkit.model.random_effects import Term
from merkit.stages.separation import Separation

# Only a search that ends beyond these is looked into, so that other fits pay nothing.
_LARGE_SD = 2.0
_LARGE_RATIO = 1e4
_TOLERABLE_ROUNDING = 2e-3
_FIRST_ROWS = 5000  # enough to clear most large fits
_STRETCHES = (0.25, 0.5, 1.0, 2.0, 4.0, 16.0)
_NODES = np.linspace(0, 1, 401)


def require_residual_variation(fit: Fit) -> None:
    """Refuse a model whose likelihood grows without limit as its dispersion goes to zero."""
    problem, data, theta = fit.problem, fit.problem.response, fit.estimates.theta
    if not problem.family.has_dispersion:
        return
    if fit.converged and max(theta.tolist(), default=0) * fit.effect_scale < _LARGE_RATIO * fit.sigma:
        return
    for term, design in problem.random.grouped if data.offset is None else ():
        codes, y = design.codes[data.counted], data.y[data.counted]
        if "(Intercept)" in term.names and np.bincount(codes).max() > 1 and _is_constant_by_level(codes, y):
            raise DataError(
                f"The response {problem.response_name!r} does not vary within any level of {term.group}, "
                "so the residual variance is zero. Keep one row for each level, and fit a model without a "
                f"term for {term.group}."
            )
    if problem.is_lmm and problem.random.q + len(problem.x_names) < data.nobs:
        squares = data.full_weights() @ (data.y - fit.estimates.eta) ** 2
        if squares < 1e-3 * fit.phi:  # at an optimum, about sigma**2 for each row to spare
            raise DataError(
                f"The fixed and random effects fit the response {problem.response_name!r} exactly, so the "
                "residual variance is zero. Check whether it was computed from the model's other columns."
            )


def is_lost_in_rounding(fit: Fit) -> bool:
    """Whether an LMM's residual is so small that double precision cannot place the optimum."""
    if not fit.is_lmm:
        return False
    weights, eta = fit.problem.response.weights, fit.estimates.eta
    total_weight = fit.nobs if weights is None else weights.sum()
    is_suspect = total_weight * (eta.max() - eta.min()) ** 2 > 1e12 * fit.phi
    return bool(is_suspect and fit.rounding > _TOLERABLE_ROUNDING)


def find_infinite_variance(fit: Fit) -> Separation | None:
    """Look for a random effect of a binary response whose likelihood keeps rising with its variance."""
    if fit.family._limits != (0.0, 1.0):
        return None
    for (term, design), covariance in zip(fit.problem.random.grouped, fit.covariances, strict=False):
        for column, where, loadings, variances in _directions(term, design, covariance):
            if variances.max() < _LARGE_SD**2 or not _reaches_limits_only_at_infinity(fit):
                continue
            if _is_unanimous(fit, design.codes, loadings):
                cause = f"each level of {term.group} has only successes or only failures{where}"
            elif len(fit.covariances) == term.width == 1 and _is_best_at_infinity(
                fit, design.codes, loadings
            ):
                cause = f"within each level of {term.group}, the predictors divide successes from failures"
            else:
                continue
            names = zip(term.reported_names(), term.parameters, strict=True)
            name = next(name for name, p in names if p.is_scale and (p.row == column or term.hom))
            return Separation(
                (name,),
                f"Separation: {cause}, so there is no finite estimate of {name}. The values shown, and their "
                "tests, reflect only the approximation to the likelihood. Keep one row for each level, or "
                f"fit a model without that effect of {term.group}.",
            )
    return None


def _reaches_limits_only_at_infinity(fit: Fit) -> bool:
    if fit.problem.response.covariate is not None:
        return False
    low, high = apply_link(fit.family.link.linkinv, np.array([-500.0, 500.0]), None).tolist()
    return bool(0 <= low < 0.01 and 0.99 < high <= 1)


def _directions(
    term: Term, design: RandomDesign, covariance: Floats
) -> Iterator[tuple[int, str, Floats, Floats]]:
    """Yield the ways in which a level's effects might run off.

    Each has the effect to name, a phrase for the rows that it moves, how much it moves each row, and the
    variance of that move. They are the term's columns, and for a factor also the cells that those encode.
    """
    Z = np.ones((len(design.codes), 1)) if design.values is None else design.values
    for column, name in enumerate(term.names):
        where = "" if name == "(Intercept)" else f" where {name} is not 0, given its sign"
        yield column, where, Z[:, column], covariance[column, column] * Z[:_FIRST_ROWS, column] ** 2
    if term.width > 1 and len(np.unique(Z[: 50 * term.width], axis=0)) <= term.width:
        cells = np.unique(Z[:_FIRST_ROWS], axis=0)
        for cell in cells if len(cells) == term.width else ():
            column = int(np.argmax(cell**2 * covariance.diagonal()))
            where = f" where ({', '.join(term.names)}) is ({', '.join(f'{value:.3g}' for value in cell)})"
            yield column, where, (cell == Z).all(axis=1) * 1.0, np.array([cell @ covariance @ cell])


def _is_unanimous(fit: Fit, codes: NDArray[np.int32], loadings: Floats) -> bool:
    """Whether one sign for each level moves all its rows towards their responses, and some have several."""
    data = fit.problem.response
    trials = data.full_weights()
    for part in (slice(_FIRST_ROWS), slice(None)):
        moved = (loadings[part] != 0) & (trials[part] > 0)
        levels, y = codes[part][moved], data.y[part][moved]
        if not (
            np.isin(y, (0, 1)).all()
            and _is_constant_by_level(levels, (y == 1) == (loadings[part][moved] > 0))
        ):
            return False
    return bool(np.bincount(levels, trials[moved]).max(initial=0) >= 2)


def _is_best_at_infinity(fit: Fit, codes: NDArray[np.int32], loadings: Floats) -> bool:
    """Whether the exact likelihood of one scalar term is highest with all estimates stretched without limit.

    In that limit each row only bounds its level's spherical effect, which must then lie in an interval.
    """
    from scipy import special

    data, q = fit.problem.response, fit.problem.random.q
    rows = data.counted
    if not (np.isin(data.y[rows], (0, 1)).all() and loadings[rows].all()):
        return False
    codes, y, trials, offset = codes[rows], data.y[rows], data.full_weights()[rows], data.full_offset()[rows]
    fixed, slope = (fit.problem.X @ fit.estimates.beta)[rows], loadings[rows] * fit.estimates.theta[0]
    lower, upper, is_floor = np.full(q, -np.inf), np.full(q, np.inf), (y == 1) == (slope > 0)
    np.maximum.at(lower, codes[is_floor], (-fixed / slope)[is_floor])
    np.minimum.at(upper, codes[~is_floor], (-fixed / slope)[~is_floor])
    if (lower >= upper).any() or not np.isfinite(upper - lower).any():
        return False

    def log_likelihood(stretch: float) -> float:
        reach = 30 / (stretch * np.abs(slope).min())
        start, stop = (lower - reach).clip(-8, 7), (upper + reach).clip(-7, 8)
        total = np.zeros(q)
        for u in start + _NODES[:, None] * (stop - start):
            mu = apply_link(fit.family.link.linkinv, offset + stretch * (fixed + slope * u[codes]), None)
            total += np.exp(
                np.bincount(codes, special.xlogy(trials, np.where(y == 1, mu, 1 - mu)), q) - u**2 / 2
            )
        return float(np.log(total * (stop - start) * _NODES[1] / np.sqrt(2 * np.pi)).sum())

    with np.errstate(divide="ignore"):
        limit = np.log(special.ndtr(upper) - special.ndtr(lower)).sum()
        return all(log_likelihood(stretch) < limit + 1e-4 for stretch in _STRETCHES)


def _is_constant_by_level(codes: NDArray[np.int32], values: NDArray[np.generic]) -> bool:
    last = np.zeros(codes.max(initial=0) + 1, dtype=values.dtype)
    last[codes] = values
    return bool(np.array_equal(last[codes], values))
