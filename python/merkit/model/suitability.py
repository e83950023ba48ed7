"""Whether the parts of a problem suit each other, so that it can be fitted."""

from __future__ import annotations

import numpy as np

from merkit.errors import DataError, DataWarning, warn
from merkit.formula.matrices.rank import aliased_columns
from merkit.formula.messages import listing
from merkit.model.call import require_components
from merkit.model.identifiability import (
    require_distinct_from_residual,
    require_two_positions,
    require_two_weighted_levels,
    warn_if_one_outcome_each,
)
from merkit.model.problem import Problem
from merkit.model.residual_term import check_residual_term

_LEAST_SPREAD = 1e-4  # of a column, as a share of its size


def require_fittable(problem: Problem) -> None:
    """Refuse a problem whose parameters the data cannot determine, or whose options conflict."""
    data = problem.response
    if data.nobs < problem.design.n:
        for _, rows in problem.all_random.grouped:
            require_two_weighted_levels(rows, data.counted)
    for term in problem.all_random.terms:
        if term.relation is not None:
            require_two_positions(term)
    if problem.known_sigma is not None:
        problem.call.require_known_residual(problem.family)
        if problem.random.residual is not None:
            check_residual_term(problem.random, data.counted)
    elif problem.family._is_linear:
        _require_distinct_terms(problem)
    if problem.REML and problem.prior_precisions is not None:
        raise DataError(
            "REML integrates the fixed effects out under a flat prior, so it cannot be combined with "
            "fixef_sd or intercept_sd. Pass REML=False."
        )
    _warn_of_single_outcomes(problem)
    if problem.is_plain:
        return
    require_components(problem.family, list(problem.components))
    if problem.control.curvature == "expected" and not problem.is_exact:
        raise DataError(
            "curvature='expected' is only for an exponential family with no ziformula or dispformula. "
            "Leave it out: this model uses the observed curvature."
        )
    if problem.further and problem.random.is_hand_made:
        raise DataError("A hand-made Zt or Lambdat cannot be combined with a ziformula or dispformula.")
    if problem.family._is_ordinal and problem.own_X is not None:
        for column in aliased_columns(problem.X, problem.x_names, data.counted, slice(0, 0), True):
            raise DataError(
                f"The column {problem.x_names[column]!r} of X is a combination of a constant and those "
                "before it. An ordinal model's thresholds stand in for the intercept, so leave it out."
            )
    if problem.family._is_ordinal:
        _require_distinct_from_thresholds(problem)
    require_informative_response(problem)
    if "zi" in problem.components and problem.family._support.has_trials and data.full_weights().max() <= 1:
        warn(
            "With one trial in each row, a structural zero looks like any other failure, and only the shapes "
            "of the links tell ziformula from the formula.",
            DataWarning,
        )


def require_informative_response(problem: Problem) -> None:
    """Refuse a hurdle model whose rows above zero cannot determine all of its coefficients."""
    rows, data = problem.informative_rows, problem.response
    if np.count_nonzero(rows) == data.nobs:
        return
    if np.ptp(data.y[rows]) == 0:
        raise DataError(
            f"The response {problem.response_name!r} is {data.y[rows][0]:g} wherever it is not 0, so there "
            "is nothing to model past the hurdle. Use family='binomial'."
        )
    for own in problem.submodels:
        free = (
            np.ones(len(own.x_names), bool) if problem.priors is None else problem.priors.precisions(own) == 0
        )
        names = [own.prefix + name for name, is_free in zip(own.x_names, free, strict=True) if is_free]
        if own.component != "zi" and (lost := aliased_columns(own.X[:, free], names, rows, slice(0, 0))):
            raise DataError(
                f"Past a hurdle only the rows above 0 count, and they say nothing of "
                f"{listing([names[column] for column in lost])}. Look for a level in which "
                f"{problem.response_name!r} is always 0: merge it, drop it, or keep its factor to ziformula."
            )


def _warn_of_single_outcomes(problem: Problem) -> None:
    """Look at each component that models a choice between categories, whose spread its mean fixes."""
    family, data = problem.family, problem.response
    for own in problem.submodels:
        is_zi = own.component == "zi"
        if is_zi or (own.component == "cond" and (family._support.has_trials or family._is_ordinal)):
            # A row is a structural zero or not as a whole, however many trials it has.
            is_once = is_zi and not family._support.weights_are_frequencies
            for term, rows in own.random.grouped:
                outcomes = data.counted if is_once else data.weights
                warn_if_one_outcome_each(term, rows, outcomes, data.nobs, own.component)


def _require_distinct_from_thresholds(problem: Problem) -> None:
    """Refuse an X that so nearly holds a constant that rounding would spoil the thresholds' covariance."""
    X = problem.X[problem.response.counted]
    if not X.size:
        return
    scaled = X / np.sqrt((X**2).mean(axis=0)).clip(min=np.finfo(float).tiny)
    shares = np.linalg.lstsq(scaled, np.ones(len(X)), rcond=None)[0]
    if np.sqrt(((scaled @ shares - 1) ** 2).mean()) < _LEAST_SPREAD:
        raise DataError(
            f"{problem.x_names[int(np.abs(shares).argmax())]!r} lies so far from 0, for its spread, that the "
            "thresholds of an ordinal model cannot be told from it. Centre it, or subtract its least value."
        )


def _require_distinct_terms(problem: Problem) -> None:
    data, weights = problem.response, problem.response.weights
    for disp in problem.further:
        if not disp.x_names:  # the residual variances are known
            return
        if disp.offset is not None:
            weights = data.full_weights() * np.exp(-2 * disp.offset)
    for term, rows in problem.random.grouped:
        require_distinct_from_residual(term, rows, weights, data.nobs)
