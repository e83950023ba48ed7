"""Random effects of a binary response whose likelihood keeps rising with their variance."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from merkit.fit.record import Fit
from merkit.formula import RandomDesign
from merkit.lazy import cached_property
from merkit.model.arguments import Floats
from merkit.model.links import apply_link
from merkit.model.term import Term
from merkit.stages.unbounded import Unbounded
from merkit.stages.zero_residual import is_constant_by_level

_LARGE_SD = 2.0  # only a search that ends beyond this is looked into, so that other fits pay nothing
_HUGE_SD = 8.0  # beside which the link's own noise is next to nothing
_FIRST_ROWS = 5000  # enough to clear most large fits
_FINITE_SDS = (0.5, 1.0, 2.0, 3.0, 4.5, 7.0, 10.0, 15.0, 30.0, 60.0)
_REACH = 7.0  # of a spherical effect
_BLOCK_ENTRIES = 1 << 20
_TINY = 1e-300


def find_infinite_variance(fit: Fit) -> Unbounded | None:
    """Look for a random effect of a binary outcome whose likelihood keeps rising with its variance.

    Whether a response is zero is such an outcome too, and so is an ordinal one that never varies in a level.
    """
    problem = fit.problem
    if problem.family._is_ordinal:
        return _constant_categories(fit)
    found = None
    if problem.family._limits == (0.0, 1.0):
        is_binomial = problem.is_plain and problem.priors is None
        found = _binary_variance(fit, "", ("successes", "failures"), is_binomial)
    if found is None and "zi" in fit.estimates.further:
        is_binomial = not problem.family._support.has_zeros and problem.priors is None
        found = _binary_variance(_zeros_as_response(fit), "zi~", ("zeros", "other values"), is_binomial)
    return found


def _zeros_as_response(fit: Fit) -> Fit:
    zi, data = fit.part("zi"), fit.problem.response
    response = replace(zi.problem.response, y=(data.y == 0) * 1.0, weights=data.counted.astype(float))
    if fit.problem.family._support.weights_are_frequencies:
        response = replace(response, weights=data.weights)
    return replace(zi, problem=replace(zi.problem, response=response))


def _binary_variance(fit: Fit, prefix: str, outcomes: tuple[str, str], is_binomial: bool) -> Unbounded | None:
    """Search one component. Only if it `is_binomial`, with no prior, is its exact likelihood known here."""
    theta = fit.estimates.theta.tolist()
    for number, (term, design) in enumerate(fit.problem.random.grouped):
        own, theta = theta[: len(term.parameters)], theta[len(term.parameters) :]
        if sd_bound(design, own) < _LARGE_SD:
            continue
        if not _has_free_effects(term):
            if found := _perfect_fit(fit, number, prefix, outcomes):
                return found
            continue
        for column, where, loadings, variances in _directions(term, design, fit.covariances[number]):
            if variances.max() < _LARGE_SD**2 or not _reaches_limits_only_at_infinity(fit):
                continue
            is_scalar = len(fit.covariances) == term.width == 1
            if _is_unanimous(fit, design.codes, loadings):
                cause = f"each level of {term.group} has only {outcomes[0]} or only {outcomes[1]}{where}"
            elif is_binomial and is_scalar and _is_best_at_infinity(fit, design.codes, loadings):
                cause = f"within each level of {term.group}, the predictors divide {' from '.join(outcomes)}"
            else:
                continue
            return _described(cause, prefix, term, column)
        has_effect_for_each_row = term.width > 1 and term.size >= fit.nobs
        if has_effect_for_each_row and (found := _perfect_fit(fit, number, prefix, outcomes)):
            return found
    return None


def _has_free_effects(term: Term) -> bool:
    """Whether one effect of one level can run off alone, as the arguments here assume."""
    return term.relation is None and not (term.is_smooth or term.rank)


def _perfect_fit(fit: Fit, number: int, prefix: str, outcomes: tuple[str, str]) -> Unbounded | None:
    """Look for a term whose variance has grown until its effects give every row's outcome.

    With an effect for each row, Laplace's approximation can peak there when the likelihood does not.
    """
    random, data = fit.problem.random, fit.problem.response
    (term, own), theta = random.structured[number], fit.estimates.theta
    variances, rows, where = random.row_variances(theta, number), data.counted, ""
    if term.rank:  # the loadings of some columns can run off alone
        rows = rows & (variances > _HUGE_SD**2)
        where = f" in {np.count_nonzero(rows):,} rows"
    y = data.y[rows]
    if len(y) < 2 or variances[rows].mean() < _HUGE_SD**2:
        return None
    if not (_is_binary(y) and np.array_equal(fit.mu[rows] > 0.5, y == 1)):
        return None
    name = prefix + term.reported_names()[int(np.abs(theta * random.is_relative())[own].argmax())]
    advice = "Use a smaller k" if term.is_smooth else "Use more rows or trials for each level"
    return Unbounded(
        (name,),
        f"Separation: the effects of ({term.label}) divide {' from '.join(outcomes)} perfectly{where}, so "
        f"there is no sound estimate of {name}. The values shown, and their tests, reflect only the "
        f"approximation to the likelihood. {advice}, or fit a model without that term.",
    )


def _constant_categories(fit: Fit) -> Unbounded | None:
    data = fit.problem.response
    for (term, design), covariance in zip(fit.problem.random.grouped, fit.covariances, strict=False):
        if _has_free_effects(term) and term.names[0] == "(Intercept)" and covariance[0, 0] > _LARGE_SD**2:
            codes, weights = design.codes[data.counted], data.full_weights()[data.counted]
            if is_constant_by_level(codes, data.y[data.counted]) and np.bincount(codes, weights).max() >= 2:
                return _described(f"each level of {term.group} has only one category", "", term, 0)
    return None


def _described(cause: str, prefix: str, term: Term, column: int) -> Unbounded:
    names = zip(term.reported_names(), term.parameters, strict=True)
    name = prefix + next(name for name, p in names if p.is_scale and (p.row == column or term.hom))
    return Unbounded(
        (name,),
        f"Separation: {cause}, so there is no finite estimate of {name}. The values shown, and their "
        "tests, reflect only the approximation to the likelihood. Keep one row for each level, or "
        f"fit a model without that effect of {term.group}.",
    )


def sd_bound(design: RandomDesign, theta: list[float]) -> float:
    """Return an upper bound, cheap to find, on the SD that a term gives any of the first rows."""
    reach = 1.0 if design.values is None else float(np.abs(design.values[:_FIRST_ROWS]).sum(axis=1).max())
    return reach * math.hypot(*theta)


def _is_binary(y: Floats) -> bool:
    return not (y * (1 - y)).any()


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
    if term.width > 1 and len(_distinct_rows(Z[: 50 * term.width])) <= term.width:
        cells = _distinct_rows(Z[:_FIRST_ROWS])
        for cell in cells if len(cells) == term.width else ():
            column = int(np.argmax(cell**2 * covariance.diagonal()))
            where = f" where ({', '.join(term.names)}) is ({', '.join(f'{value:.3g}' for value in cell)})"
            yield column, where, (cell == Z).all(axis=1) * 1.0, np.array([cell @ covariance @ cell])


def _distinct_rows(Z: Floats) -> Floats:
    """NumPy's ``unique`` along an axis would cost as much as a small fit."""
    ordered = Z[np.lexsort(Z.T[::-1])]
    return np.asarray(ordered[np.r_[True, (ordered[1:] != ordered[:-1]).any(axis=1)]])


def _is_unanimous(fit: Fit, codes: NDArray[np.int32], loadings: Floats) -> bool:
    """Whether one sign for each level moves all its rows towards their responses, and some have several."""
    data = fit.problem.response
    trials = data.full_weights()
    for part in (slice(_FIRST_ROWS), slice(None)):
        moved = (loadings[part] != 0) & (trials[part] > 0)
        levels, y = codes[part][moved], data.y[part][moved]
        if not (_is_binary(y) and is_constant_by_level(levels, (y == 1) == (loadings[part][moved] > 0))):
            return False
    return bool(np.bincount(levels, trials[moved]).max(initial=0) >= 2)


def _is_best_at_infinity(fit: Fit, codes: NDArray[np.int32], loadings: Floats) -> bool:
    """Whether the exact likelihood of one scalar term is higher in the limit than at any finite variance."""
    data = fit.problem.response
    if not (_is_binary(data.y[data.counted]) and loadings[data.counted].all()):
        return False
    likelihood = _ExactLikelihood(fit, codes, loadings)
    direction = fit.estimates.beta / fit.estimates.theta[0]
    lower, upper = likelihood.intervals(direction)
    if (lower >= upper).any() or not np.isfinite(upper - lower).any():
        return False
    limit, direction = likelihood.best_limit(direction)
    unit = float(np.abs(loadings[data.counted]).mean())
    return all(likelihood.best_at(sd / unit, direction) < limit + 1e-4 for sd in _FINITE_SDS)


class _ExactLikelihood:
    """The log-likelihood of 0/1 rows with one scalar term, in theta and the direction beta / theta."""

    def __init__(self, fit: Fit, codes: NDArray[np.int32], loadings: Floats) -> None:
        data, rows = fit.problem.response, fit.problem.response.counted
        self._link, self._q = fit.family.link, fit.problem.random.q
        self._codes, self._loadings, self._X = codes[rows], loadings[rows], fit.problem.X[rows]
        self._is_success = data.y[rows] == 1
        self._trials, self._offset = data.full_weights()[rows], data.full_offset()[rows]

    @cached_property
    def _units(self) -> Floats:
        """Steps in the direction that move the rows alike, whatever the predictors' scales."""
        return np.asarray(np.linalg.inv(np.linalg.qr(self._X / self._loadings[:, None], mode="r")))

    def intervals(self, direction: Floats) -> tuple[Floats, Floats]:
        """Return where each spherical effect must lie when theta is infinite, and each row only bounds it."""
        bounds, is_floor = -self._X @ direction / self._loadings, self._is_success == (self._loadings > 0)
        lower, upper = np.full(self._q, -np.inf), np.full(self._q, np.inf)
        np.maximum.at(lower, self._codes[is_floor], bounds[is_floor])
        np.minimum.at(upper, self._codes[~is_floor], bounds[~is_floor])
        return lower, upper

    def best_limit(self, start: Floats) -> tuple[float, Floats]:
        """Return the highest log-likelihood at an infinite theta, and its direction."""
        from scipy import optimize, special

        def loss(step: Floats) -> float:
            lower, upper = self.intervals(start + self._units @ step)
            return -float(np.log((special.ndtr(upper) - special.ndtr(lower)).clip(min=_TINY)).sum())

        best = optimize.minimize(loss, np.zeros(len(start)), method="BFGS")
        return -best.fun, start + self._units @ best.x

    def best_at(self, theta: float, start: Floats) -> float:
        """Return the highest log-likelihood at a finite theta."""
        from scipy import optimize

        def loss(step: Floats) -> tuple[float, Floats]:
            value, gradient = self._at(theta, start + self._units @ step)
            return -value, -gradient @ self._units

        return -float(optimize.minimize(loss, np.zeros(len(start)), jac=True, options={"gtol": 1e-3}).fun)

    def _at(self, theta: float, direction: Floats) -> tuple[float, Floats]:
        """Return the log-likelihood and its gradient, by a trapezoid rule that resolves the link."""
        from scipy import sparse

        n, spacing = len(self._codes), min(0.25, 0.7 / (theta * np.abs(self._loadings).mean()))
        nodes, fixed = np.arange(-_REACH, _REACH, spacing), self._X @ direction
        by_level = sparse.csr_matrix((self._trials, (np.arange(n), self._codes)), (n, self._q))
        totals, scores = np.full(self._q, _TINY), np.zeros(n)
        for u in np.array_split(nodes[:, None], min(len(nodes), 1 + n * len(nodes) // _BLOCK_ENTRIES)):
            eta = self._offset + theta * (fixed + u * self._loadings)
            mu, slope = (apply_link(method, eta, None) for method in (self._link.linkinv, self._link.mu_eta))
            chance = np.where(self._is_success, mu, 1 - mu).clip(min=_TINY)
            density = np.exp(np.log(chance) @ by_level - u**2 / 2) * spacing / np.sqrt(2 * np.pi)
            totals += density.sum(axis=0)
            scores += (density[:, self._codes] / chance * slope).sum(axis=0)
        scores *= np.where(self._is_success, theta, -theta) * self._trials / totals[self._codes]
        return float(np.log(totals).sum()), scores @ self._X
