"""Predictions, with their standard errors and intervals."""

from __future__ import annotations

from dataclasses import replace
from statistics import NormalDist
from typing import Any

import numpy as np

from merkit.errors import DataError, FitError
from merkit.fit.components import fixed_coupling, pirls_weights
from merkit.fit.fitted_model import FittedModel
from merkit.fit.rows import Rows, chosen_terms, row_weights, select_rows
from merkit.fit.simulation import draw_responses
from merkit.model.arguments import Floats, Seed, confidence_level, one_of, random_generator

_VALUES_AT_ONCE = 4_000_000
_FEW_ROWS = 100
_DRAWS = 4000
_TURN_AT_ZERO = ("sqrt", "inverse", "1/mu^2")


def predict(
    fit: FittedModel,
    newdata: Any,
    kind: str,
    re_form: Any,
    allow_new_levels: bool,
    se_fit: bool,
    interval: str | None,
    level: float,
    population_average: bool,
    offset: Any,
    weights: Any,
    seed: Seed,
) -> Any:
    """Do the work of `MerMod.predict`."""
    problem, estimates, link = fit._problem, fit._estimates, fit._problem.family.link
    on_response = one_of(kind, ("link", "response"), "type") == "response" or fit.isLMM()
    interval = interval and one_of(interval, ("confidence", "prediction"), "interval")
    tail = (1 - confidence_level(level)) / 2
    if not on_response and (population_average or interval == "prediction"):
        raise DataError(
            "Prediction intervals and population averages are on the response's scale. Pass type='response'."
        )
    if population_average and re_form is None:
        re_form = "~0"
    needs_others = population_average or interval == "prediction"
    rows = select_rows(
        problem, newdata, re_form, allow_new_levels, offset, "values" if needs_others else "nothing"
    )
    eta = rows.X @ estimates.beta + rows.offset + rows.known_Z @ fit._b

    free = np.zeros(len(eta))  # the variance of effects that are not known
    if needs_others or (newdata is not None and (se_fit or interval)):
        factor = rows.free_factor(problem, estimates.theta)
        free = fit._effect_scale**2 * np.asarray(factor.multiply(factor).sum(axis=1)).ravel()

    def transform(at: Floats, slope: bool = False) -> Floats:
        if not on_response:
            return np.ones(len(at)) if slope else at
        method = link.mu_eta if slope else link.linkinv
        return (
            _average(fit, rows, method, at, np.sqrt(free))
            if population_average
            else rows.through_link(method, at)
        )

    columns = {"fit": transform(eta)}
    if se_fit or interval:
        whole = newdata is None and len(chosen_terms(problem, re_form)) == len(problem.random.terms)
        variance = _estimation_variance(fit, rows, whole)
        error = np.sqrt(variance if needs_others else variance + free)
        if se_fit:
            columns["se"] = error * np.abs(transform(eta, slope=True))
        if interval == "confidence":
            ends = [eta + NormalDist().inv_cdf(p) * error for p in (tail, 1 - tail)]
            if on_response and link.name in _TURN_AT_ZERO:  # stay on the estimate's own side
                ends = [np.where(end * eta < 0, np.copysign(0, eta), end) for end in ends]
            ends = [transform(end) for end in ends]
            columns["lower"], columns["upper"] = np.minimum(*ends), np.maximum(*ends)
        elif interval:
            spread, trials = np.sqrt(variance + free), row_weights(problem, newdata, weights)
            columns["lower"], columns["upper"] = _prediction_interval(
                fit, rows, eta, spread, trials, tail, seed
            )
    values = np.where(rows.missing[:, None], np.nan, np.column_stack(list(columns.values())))
    return rows.label(values, list(columns)) if len(columns) > 1 else rows.label(values[:, 0], None)


def _estimation_variance(fit: FittedModel, rows: Rows, whole: bool) -> Floats:
    """Return the variance of ``x beta + z b`` given the data.

    Given beta, u has covariance inv(H) and its mode moves by -inv(H) U'WX; beta has the fit's own vcov.
    """
    X, conditional = rows.X, np.zeros(len(rows.X))
    if rows.known_Z.nnz:
        pp = fit._at_optimum[0]
        U = (rows.known_Z @ fit._problem.random.Lambda(fit._estimates.theta)).tocsr()
        X = X - U @ pp.solveH(fixed_coupling(fit))
        conditional = fit._effect_scale**2 * (
            pp.leverages() if whole else _quadratic_forms(fit, rows.known_Z, U)
        )
    return np.asarray(conditional + np.einsum("ij,ij->i", X @ fit._estimates.vcov, X).clip(0))


def _quadratic_forms(fit: FittedModel, Z: Any, U: Any) -> Floats:
    """Return the diagonal of U inv(H) U'."""
    from scipy import sparse

    problem, (count, q) = fit._problem, U.shape
    if count <= _FEW_ROWS and count * q <= _VALUES_AT_ONCE:
        columns = U.toarray().T
        return np.asarray(np.einsum("ij,ij->j", columns, fit._at_optimum[0].solveH(columns)))
    # Rows of weight zero leave H as it is, and their leverages take one selected inverse, not a solve each.
    n, random = problem.design.n, problem.random
    widened = replace(random, own_Z=sparse.vstack([random.Z(), Z], format="csr"))
    pp = widened.predictor(np.empty((n + count, 0)), problem.control.threads or 0)
    pp.setTheta(fit._estimates.theta)
    pp.updateDecomp(np.concatenate([pirls_weights(fit), np.zeros(count)]))
    return pp.leverages()[n:]


def _average(fit: FittedModel, rows: Rows, function: Any, eta: Floats, sd: Floats) -> Floats:
    """Average a function of ``eta + sd z`` over a standard normal z.

    The trapezoid rule stays accurate for a large sd, where Gauss-Hermite nodes are too far apart.
    """
    link = fit._problem.family.link
    if link.name in ("inverse", "1/mu^2"):
        raise FitError(
            f"Under the {link.name} link the population average does not exist: its integral diverges."
        )
    largest = float(sd.max(initial=0))
    step = 0.4 / max(largest, 1.0) if link.name not in ("identity", "sqrt", "log") else 0.4
    reach = 9 + (min(largest, 30) if link.name == "log" else 0)
    nodes = np.arange(-reach, reach + step, step)
    weights = np.exp(-0.5 * nodes**2)
    total = np.zeros(len(eta))
    for z, weight in zip(nodes, weights, strict=True):
        total += weight * rows.through_link(function, eta + sd * z)
    if np.isnan(total[~rows.missing]).any():
        raise FitError(
            f"The population average does not exist: normal random effects reach outside the domain of the "
            f"{link.name} link."
        )
    return np.asarray(total / weights.sum())


def _prediction_interval(
    fit: FittedModel, rows: Rows, eta: Floats, spread: Floats, weights: Floats, tail: float, seed: Seed
) -> tuple[Floats, Floats]:
    """Return the limits for a new response: exact for an LMM, and otherwise by simulation."""
    if fit.isLMM():
        with np.errstate(divide="ignore"):
            margin = NormalDist().inv_cdf(1 - tail) * np.sqrt(spread**2 + fit.sigma() ** 2 / weights)
        return eta - margin, eta + margin
    rng, family, limits = random_generator(seed), fit.family, np.full((2, len(eta)), np.nan)
    scores = np.array([NormalDist().inv_cdf(p) for p in (np.arange(_DRAWS) + 0.5) / _DRAWS])[:, None]
    usable = np.flatnonzero(~rows.missing & ~np.isnan(weights))
    for part in np.array_split(usable, len(usable) * _DRAWS // _VALUES_AT_ONCE + 1):
        draws = eta[part] + scores * spread[part]
        covariate = [] if rows.covariate is None else [np.tile(rows.covariate[part], _DRAWS)]
        responses = draw_responses(
            family, rng, draws.ravel(), covariate, np.tile(weights[part], _DRAWS), fit.sigma() ** 2
        )
        # Draws outside the domain are NaN, and sort last.
        ordered = np.sort(responses.reshape(draws.shape), axis=0)
        valid = np.count_nonzero(~np.isnan(ordered), axis=0)
        for side, p in enumerate((tail, 1 - tail)):
            limits[side, part] = ordered[np.ceil(p * valid).astype(int) - 1, np.arange(len(part))]
    return limits[0], limits[1]
