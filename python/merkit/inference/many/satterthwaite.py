"""Satterthwaite's method for many ordinary LMMs at once.

These are the differences of `sensitivity`, with all but the core's evaluations done for the whole batch. A
fit that needs more of that function's care is left to it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from merkit.estimands.sensitivity import ILL_CONDITIONED, STEP
from merkit.fit.record import Fit
from merkit.model.arguments import Floats
from merkit.model.problem import Problem


def has_quick_slopes(problem: Problem) -> bool:
    """Whether a model's fits can go this way."""
    return problem.is_profiled and not (problem.random.smooths or problem.control.is_iterative)


def vcov_slopes(fits: Sequence[Fit]) -> tuple[NDArray[np.bool_], Floats]:
    """Return which fits are ordinary, and for each of those its `Sensitivity.vcov`."""
    problem = fits[0].problem
    random, pars = problem.random, np.array([fit.estimates.par for fit in fits])
    (count, size), width, (lower, upper) = pars.shape, len(problem.x_names), random.bounds()
    rooms = np.minimum(pars - lower, upper - pars)
    is_ordinary = np.array([fit.optinfo.identified and not fit.has_zero_residual for fit in fits])
    for number, (_, own) in enumerate(random.structured):
        if own.stop - own.start > 1:  # on its boundary, the other parameters may have no effect
            is_ordinary &= [not fit.estimates.singular[number] for fit in fits]

    units, steps = np.ones(pars.shape), np.ones(pars.shape)
    gradients, vcovs = np.zeros((2, count, size, size)), np.zeros((2, count, size, width, width))
    pp, axes = fits[0].new_predictor(), np.eye(size)
    for row in np.flatnonzero(is_ordinary).tolist():
        own_problem, par = fits[row].problem, pars[row]
        criterion = own_problem.criterion(pp, own_problem.core_response())
        units[row] = np.sqrt(np.square(criterion.scaling(par)).sum(axis=1))
        for place, (unit, room) in enumerate(zip(units[row].tolist(), rooms[row].tolist(), strict=True)):
            if room > 0:
                steps[row, place] = step = min(STEP * unit, room)
                move = step * axes[place]
                for side, at in enumerate((par + move, par - move)):
                    gradients[side, row, place] = criterion.value_and_gradient(at)[1]
                    vcovs[side, row, place] = criterion.profiled_covariance()

    is_free, per_unit = rooms > 0, units / (2 * steps)
    hessians = (gradients[0] - gradients[1]) * per_unit[:, :, None] * (units * is_free)[:, None, :]
    hessians = (hessians + hessians.swapaxes(1, 2)) / 2 + axes * ~is_free[:, None, :]
    is_ordinary &= np.isfinite(hessians).all(axis=(1, 2))
    curvatures, directions = np.linalg.eigh(np.where(is_ordinary[:, None, None], hessians, axes))
    is_ordinary &= (curvatures >= ILL_CONDITIONED).all(axis=1)
    along = np.einsum("mjk,mj,mjab->mkab", directions, per_unit, vcovs[0] - vcovs[1])
    along *= np.sqrt(2 / curvatures.clip(min=ILL_CONDITIONED))[:, :, None, None]
    df = np.array([fit.nobs for fit in fits]) - width * bool(problem.REML)
    with_sigma = np.sqrt(2 / df)[:, None, None] * np.array([fit.estimates.vcov for fit in fits])
    return is_ordinary, np.concatenate([along, with_sigma[:, None]], axis=1)[is_ordinary]
