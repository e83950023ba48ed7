"""Saying at once that an exact fit will be slow, and naming the iterative solver where it would serve."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from merkit.model.problem import Problem

_FLOPS_PER_SECOND = 3e10  # of one thread
_FACTORIZATIONS = 75  # some 25 evaluations, each with a gradient that costs two more
_SLOW_SECONDS = 45.0
_MANY_LEVELS = 10_000  # in each of two crossed factors, beyond which even their symbolic analysis is slow


def expected_seconds(flops: float, threads: int) -> float:
    """Return roughly how long a fit spends on factorizations of that much work."""
    return _FACTORIZATIONS * flops / (_FLOPS_PER_SECOND * threads)


def time_notice(problem: Problem, seconds: float) -> str:
    """Say how long the fit will take, if that is about a minute or more."""
    if seconds <= _SLOW_SECONDS:
        return ""
    count, unit = (round(seconds / 60), "minute") if seconds < 7200 else (round(seconds / 3600), "hour")
    notice = f"this fit factorizes a large matrix, and may take about {count} {unit}{'s' * (count > 1)}."
    return notice if problem.iterative_obstacle else f"{notice} {_advice(problem)}"


def crossing_notice(problem: Problem) -> str:
    """Name two huge crossed factors. This needs no analysis, and so cannot tell how sparsely they cross."""
    if problem.design.n <= _MANY_LEVELS or problem.control.is_iterative or problem.iterative_obstacle:
        return ""
    factors = {rows.group: rows for _, rows in problem.all_random.grouped if rows.n_levels > _MANY_LEVELS}
    for outer, inner in combinations(sorted(factors.values(), key=lambda rows: rows.n_levels), 2):
        owners = np.empty(inner.n_levels, outer.codes.dtype)
        owners[inner.codes] = outer.codes
        if (owners[inner.codes] != outer.codes).any():
            return (
                f"{inner.group} and {outer.group} are crossed, with {inner.n_levels:,} and "
                f"{outer.n_levels:,} levels, so an exact fit may take many minutes. {_advice(problem)}"
            )
    return ""


def _advice(problem: Problem) -> str:
    control = f"control=merkit.{'lmer' if problem.is_lmm else 'glmer'}Control(solver='iterative')"
    return f"Where levels cross widely, {control} is far faster, at the price of a small Monte Carlo error."
