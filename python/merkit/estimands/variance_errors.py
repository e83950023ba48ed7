"""The errors of the variance parameters, for quantities that depend on those too."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from merkit.estimands.sensitivity import sensitivity
from merkit.estimands.uncertainty import Uncertainty, row_variances
from merkit.fit.record import Fit, once_per_fit
from merkit.model.arguments import Floats

_STEP = 1e-5


def theta_slopes(fit: Fit, function: Callable[[Floats], Floats]) -> Floats:
    """Return a function's derivative in each element of theta, in the last axis; 0 on the boundary."""
    random, theta = fit.problem.random, fit.estimates.theta
    lower, upper = random.bounds()
    steps = np.minimum(_STEP * _typical_sizes(fit), np.minimum(theta - lower, upper - theta))
    slopes = np.zeros((*function(theta).shape, len(theta)))
    for place in np.flatnonzero(steps):
        move = steps * (np.arange(len(theta)) == place)
        slopes[..., place] = (function(theta + move) - function(theta - move)) / (2 * steps[place])
    return slopes


@once_per_fit
def search_covariance(fit: Fit) -> Floats:
    """Return the covariance of a GLMM's criterion's parameters. The record's is of SDs and correlations."""
    random, own = fit.problem.random, fit.problem.layout.theta.searched
    slopes = np.nan_to_num(theta_slopes(fit, lambda theta: random.reported(theta, 1.0)))
    # Each parameter is measured against its own size, so that the units of a slope do not decide the rank.
    before = _typical_sizes(fit)
    after = np.where(random.is_sd() | (not random.structured), before.clip(min=1e-300), 1.0)
    back = np.eye(len(fit.estimates.par))
    back[own, own] = before[:, None] * np.linalg.pinv(slopes * before / after[:, None], 1e-7) / after
    return np.asarray(back @ np.nan_to_num(fit.estimates.covariance) @ back.T)


def added_variances(fit: Fit, uncertainty: Uncertainty, L: Floats, G: Floats) -> Floats:
    """Return what the variance parameters add to the variances of quantities with gradients L and G.

    G has a column for each element of theta, and in an LMM one more for sigma.
    """
    if not G.any():
        return np.zeros(len(L))
    if fit.is_lmm:  # where they are independent of the fixed effects
        return np.asarray(np.square(G @ sensitivity(fit).parameters.T).sum(axis=1))
    layout = fit.problem.layout
    joint = search_covariance(fit) if uncertainty.joint is None else uncertainty.joint
    theta, added = (
        layout.theta.searched,
        row_variances(G, joint[layout.theta.searched, layout.theta.searched]),
    )
    if layout.beta.n_searched:
        added += 2 * np.einsum("ij,ij->i", L @ joint[layout.beta.searched, theta], G)
    return added


def _typical_sizes(fit: Fit) -> Floats:
    """Return, for each element of theta, the SD of the effect that it loads; 1 for a correlation."""
    random, theta = fit.problem.random, fit.estimates.theta
    sizes = np.abs(theta)
    for (term, own), template in zip(random.structured, random.templates(theta), strict=False):
        deviations = np.linalg.norm(template, axis=1)
        sizes[own] = [deviations[p.row] if p.upper == np.inf else 1.0 for p in term.parameters]
    return sizes
