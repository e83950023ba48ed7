"""Responses that the random effects fit exactly, so that a variance has no estimate."""

from __future__ import annotations

import numpy as np

from merkit.errors import DataError
from merkit.fit.estimates import Estimates
from merkit.model.arguments import Floats
from merkit.model.families import binomial
from merkit.model.problem import Problem
from merkit.stages.separation import Separation

# Only a search that ends beyond these is looked into, so that other fits pay nothing.
_LARGE_SD = 2.0
_LARGE_RATIO = 1e4
_UNBOUNDED_LINKS = ("logit", "probit", "cloglog", "cauchit")


def require_residual_variation(problem: Problem, estimates: Estimates, converged: bool) -> None:
    """Refuse a model whose likelihood grows without limit as its dispersion goes to zero."""
    if not problem.family.has_dispersion:
        return
    unit = 1.0 if problem.is_lmm else estimates.dispersion**0.5
    if converged and max(estimates.theta.tolist()) < _LARGE_RATIO * unit:
        return
    data, name = problem.response, _response_name(problem)
    if data.offset is None and (group := _group_with_one_value(problem, np.ones(len(data.y)))):
        raise DataError(
            f"The response {name!r} does not vary within any level of {group}, so the residual variance is "
            f"zero. Keep one row for each level, and fit a model without a term for {group}."
        )
    if problem.is_lmm and problem.random.q + len(problem.x_names) < data.nobs:
        squares = data.full_weights() @ (data.y - estimates.eta) ** 2
        if squares < 1e-3 * estimates.dispersion:  # at an optimum, about sigma**2 for each row to spare
            raise DataError(
                f"The fixed and random effects fit the response {name!r} exactly, so the residual variance "
                "is zero. Check whether it was computed from the model's other columns."
            )


def find_unanimous_groups(problem: Problem, estimates: Estimates) -> Separation | None:
    """Look for a grouping factor each of whose levels has only successes or only failures."""
    family, data = problem.family, problem.response
    if not isinstance(family, binomial) or max(estimates.theta.tolist()) < _LARGE_SD:
        return None
    trials = data.full_weights()
    if family.link.name not in _UNBOUNDED_LINKS or not np.isin(data.y[trials > 0], (0, 1)).all():
        return None
    if not (group := _group_with_one_value(problem, trials)):
        return None
    name = f"sd_(Intercept)|{group}"
    return Separation(
        (name,),
        f"Separation: each level of {group} has only successes or only failures, so there is no finite "
        f"estimate of {name}. The values shown reflect only the approximation to the likelihood. Keep one "
        f"row for each level, and fit a model without a term for {group}.",
    )


def _group_with_one_value(problem: Problem, sizes: Floats) -> str | None:
    """Name a factor with a random intercept whose levels repeat the response, but never vary it."""
    random, used = problem.random, problem.response.full_weights() > 0
    if random.own_Z is not None:
        return None
    y = problem.response.y[used]
    for term, design in zip(random.terms, random.designs, strict=True):
        codes, values = design.codes[used], np.zeros(design.n_levels)
        values[codes] = y
        is_replicated = np.bincount(codes, sizes[used]).max() >= 2
        if "(Intercept)" in term.names and is_replicated and np.array_equal(values[codes], y):
            return term.group
    return None


def _response_name(problem: Problem) -> str:
    assert problem.design.response is not None
    return problem.design.response.name
