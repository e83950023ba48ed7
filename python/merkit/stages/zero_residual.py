"""Responses that the random effects fit exactly or nearly so, and leave no residual variance."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from merkit.errors import DataError
from merkit.fit.record import Fit
from merkit.model.arguments import extremes
from merkit.model.problem import Problem

# Only a search that ends beyond this is looked into, so that other fits pay nothing.
_LARGE_RATIO = 1e4
_LOST_SD = 1e-5  # beside the largest
_LOST_RANK = 1e-7  # the least eigenvalue of the correlations
_HOPELESS_ROUNDING = 2.0  # the core avoids that subtraction, and so lasts this long


def require_residual_variation(fit: Fit) -> None:
    """Refuse a model whose likelihood grows without limit as its dispersion goes to zero."""
    problem, data, theta = fit.problem, fit.problem.response, fit.estimates.theta
    if (problem.is_plain and not problem.family.has_dispersion) or problem.known_sigma is not None:
        return
    if (
        problem.is_plain
        and fit.converged
        and max(theta.tolist(), default=0) * fit.effect_scale < _LARGE_RATIO * fit.sigma
    ):
        return
    require_variation_within_groups(problem)
    if problem.is_lmm and problem.random.q + len(problem.x_names) < data.nobs:
        squares = fit.precisions @ (data.y - fit.estimates.eta) ** 2
        if squares < 0.1 * fit.effect_scale**2:  # at an optimum, about sigma**2 for each row to spare
            raise DataError(
                f"The fixed and random effects fit the response {problem.response_name!r} exactly, so the "
                "residual variance is zero. Check whether it was computed from the model's other columns."
            )


def require_variation_within_groups(problem: Problem) -> None:
    """Refuse a continuous response that a random intercept fits exactly."""
    family, data = problem.family, problem.response
    if not (
        (family.has_dispersion or family._support.is_discrete is False) and problem.has_dispersion_to_estimate
    ):
        return
    used = problem.informative_rows
    for term, design in problem.random.grouped if data.offset is None else ():
        codes, y = design.codes[used], data.y[used]
        if "(Intercept)" in term.names and np.bincount(codes).max() > 1 and is_constant_by_level(codes, y):
            if term.positions is not None:
                raise DataError(
                    f"Rows at one position of {term.structure}({term.label}) always have the same response, "
                    "so the residual variance is zero. Drop the rows that are repeated."
                )
            raise DataError(
                f"The response {problem.response_name!r} does not vary within any level of {term.group}, "
                "so the residual variance is zero. Keep one row for each level, and fit a model without a "
                f"term for {term.group}."
            )


def find_singular_residual(fit: Fit) -> str | None:
    """Say so if the term that is the residual has lost rank, so that the likelihood grows without limit."""
    random = fit.problem.random
    if random.residual is None or (fit.converged and not fit.estimates.singular[random.residual]):
        return None
    term, own = random.grouped[random.residual]
    subject = f"found no maximum: {term.structure}({term.label}) is the residual, and"
    # Another term may make up for it, and so may a pattern in which no level has every column.
    is_alone = len(random.terms) - len(random.smooths) == 1
    covariance = fit.covariances[random.residual]
    sd = np.sqrt(covariance.diagonal())
    if is_alone and sd.min() < _LOST_SD * sd.max():
        return (
            f"{subject} its variance runs to 0 at {term.names[sd.argmin()]}, where the model fits the "
            "response exactly. If that is the baseline of a change from baseline, leave its rows out"
        )
    if not fit.estimates.singular[random.residual]:
        return None
    is_complete = np.bincount(own.codes[fit.problem.response.counted]).max() == term.width > 1
    if not fit.converged or (
        is_alone and is_complete and np.linalg.eigvalsh(covariance / np.outer(sd, sd))[0] < _LOST_RANK
    ):
        return f"{subject} its covariance becomes singular. The groups may be too few for so many parameters"
    return None


def is_lost_in_rounding(fit: Fit) -> bool:
    """Whether an LMM's residual is so small that double precision cannot place the optimum."""
    if not fit.is_lmm:
        return False
    eta, is_unweighted = fit.estimates.eta, fit.problem.response.weights is None and fit.problem.is_profiled
    total_weight = len(eta) if is_unweighted else fit.precisions.sum()
    least, greatest = extremes(eta)
    is_suspect = total_weight * (greatest - least) ** 2 > 1e12 * fit.effect_scale**2
    return bool(is_suspect and fit.rounding > _HOPELESS_ROUNDING)


def is_constant_by_level(codes: NDArray[np.int32], values: NDArray[np.generic]) -> bool:
    """Whether all the rows of each level have one value."""
    last = np.zeros(codes.max(initial=0) + 1, dtype=values.dtype)
    last[codes] = values
    return bool(np.array_equal(last[codes], values))
