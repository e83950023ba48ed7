"""A residual variance that is on its boundary, or so small that it costs digits."""

from __future__ import annotations

import numpy as np

from merkit.fit.state import State

# The residual variance is on its boundary when it is this small a share of each row's variance.
_VANISHING_SHARE = 1e-4


def has_zero_residual(fit: State) -> bool:
    """Whether the random effects take up all the variance, so that sigma is on its boundary.

    That needs an effect for each row. Then the squared standardized residuals add up, at the optimum, to
    the residual's share of each row's variance.
    """
    problem, family = fit.problem, fit.problem.family
    is_continuous = family.has_dispersion or (family._support.is_discrete is False and family._dispersion)
    if not is_continuous or "disp" in fit.estimates.further or problem.known_sigma is not None:
        return False
    n = np.count_nonzero(problem.informative_rows) if problem.further else problem.response.nobs
    if problem.random.q + len(problem.x_names) < n:
        return False
    law, rows = fit.distribution().conditional, problem.informative_rows
    squares = ((problem.response.y - law.mean)[rows] / law.spread[rows]) ** 2
    return bool(squares.sum() <= min(_VANISHING_SHARE * n, 0.5))


def rounding(fit: State) -> float:
    """The relative rounding error of an LMM's information, where it is found by subtraction.

    Its terms cancel as far as the random effects outweigh the residual. That
    ratio is an eigenvalue of U'WU, and is taken along the modes.
    """
    estimates, data = fit.estimates, fit.problem.response
    effects = estimates.eta - data.full_offset() - fit.problem.X @ estimates.beta
    size = float(estimates.u @ estimates.u)
    return np.finfo(float).eps.item() * float(fit.precisions @ effects**2) / size if size else 0.0
