"""The errors of the parameters other than beta, for quantities that depend on those too."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from merkit.estimands.smooths import all_smooth_effects, n_parameters
from merkit.fit.record import Fit, once_per_fit
from merkit.model.arguments import Floats

_STEP = 1e-5
_SHARE_OF_ERROR = 1e-3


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
    back = np.eye(len(fit.estimates.par))
    for part in fit.parts:
        own = part.problem.layout.theta.searched
        back[own, own] = _theta_by_spreads(part)
    return np.asarray(back @ np.nan_to_num(fit.estimates.covariance) @ back.T)


def given_some(covariance: Floats, known: slice | list[int]) -> Floats:
    """Return the covariance of some normal estimates, given a few of them."""
    sizes = np.sqrt(covariance.diagonal()[known])
    sizes = np.where(sizes > 0, sizes, np.inf)
    shared = covariance[:, known] / sizes
    inverse = np.linalg.pinv(shared[known] / sizes[:, None], 1e-10, hermitian=True)
    return np.asarray(covariance - shared @ inverse @ shared.T)


def n_others(fit: Fit) -> int:
    """Return the number of columns in `LinearFunction.G`."""
    return n_parameters(fit) + len(all_smooth_effects(fit.whole))


@once_per_fit
def family_steps(fit: Fit) -> dict[str, tuple[int, float]]:
    """For each of the family's parameters that is off its bounds, return its column of G and a small step."""
    layout, steps = fit.problem.layout, {}
    for place, parameter in enumerate(layout.family_parameters, layout.family.searched.start):
        value = fit.parameters.family[parameter.name]
        error = value if fit.is_lmm else np.sqrt(abs(fit.estimates.covariance[place, place]))
        step = _SHARE_OF_ERROR * min(error, 1 + abs(value), value - parameter.lower, parameter.upper - value)
        if step > 0 and fit.problem.family._is_ordinal:
            step = latent_step(fit)
        if step > 0:
            steps[parameter.name] = place, float(step)
    return steps


def latent_step(fit: Fit) -> float:
    """Return the step for an ordinal model's thresholds and its predictor, whatever their distance from 0.

    With an uncentred covariate their errors are large and cancel, as their slopes then must too. So they
    share one step, and it is a power of two, which is added without rounding.
    """
    fit = fit.examples
    scales = np.exp(fit.etas["disp"][fit.problem.response.counted]) if "disp" in fit.etas else 1.0
    return float(2 ** np.round(np.log2(_STEP * np.median(scales))))


def _theta_by_spreads(fit: Fit) -> Floats:
    """Return the derivatives of one component's theta in its SDs and correlations."""
    random = fit.problem.random
    if not random.terms:
        return np.empty((0, 0))
    slopes = np.nan_to_num(theta_slopes(fit, lambda theta: random.reported(theta, 1.0)))
    # Each parameter is measured against its own size, so that the units of a slope do not decide the rank.
    before = _typical_sizes(fit)
    after = np.where(random.is_kind("cor"), 1.0, before.clip(min=1e-300))
    return np.asarray(before[:, None] * np.linalg.pinv(slopes * before / after[:, None], 1e-7) / after)


def _typical_sizes(fit: Fit) -> Floats:
    """Return, for each element of theta, the SD of the effect that it loads, or a rate itself, or 1."""
    random, theta = fit.problem.random, fit.estimates.theta
    sizes = np.abs(theta)
    for (term, own), template in zip(random.structured, random.templates(theta), strict=False):
        deviations = np.linalg.norm(template, axis=1)
        loaded = [deviations[p.row] if p.upper == np.inf else 1.0 for p in term.parameters]
        sizes[own] = np.where([p.kind == "rate" for p in term.parameters], sizes[own], loaded)
    return sizes
