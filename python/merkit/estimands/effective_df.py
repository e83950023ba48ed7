"""How many degrees of freedom each smooth uses, as mgcv defines them.

If V is the covariance of all coefficients given the variance parameters, and S the penalty, then F = I - V S
takes unpenalized estimates to penalized ones. For spherical effects S is the identity.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from merkit.estimands.modes import mode_moves
from merkit.estimands.smooths import all_smooth_effects, inverse_columns
from merkit.estimands.variance_errors import given_some, search_covariance
from merkit.fit.record import Fit, once_per_fit
from merkit.model.arguments import Floats


class SmoothSize(NamedTuple):
    """The sums over one smooth's coefficients of the diagonal of F, and for tests, of 2F - FF."""

    edf: float
    reference_df: float


def effective_df(part: Fit) -> dict[str, float]:
    """Return that of each of a component's smooths, by its label."""
    return {label: size.edf for label, size in smooth_sizes(part).items()}


def smooth_sizes(part: Fit) -> dict[str, SmoothSize]:
    """Return both measures for each of a component's smooths, by its label."""
    sizes = {}
    for smooth in part.problem.design.spec.smooths:
        part.problem.require_formula_matrices("evaluate a smooth")
        effects = part.problem.random.effect_slices[smooth.number]
        first = np.searchsorted(all_smooth_effects(part.whole), part.effects.start + effects.start)
        shares = _shares(part.whole)[:, first : first + effects.stop - effects.start]
        sizes[smooth.label] = SmoothSize(*(len(smooth.x_columns) + shares.sum(axis=1)).tolist())
    return sizes


@once_per_fit
def _shares(fit: Fit) -> Floats:
    """Return the two diagonals at the penalized coefficients of all components' smooths."""
    effects, moves = all_smooth_effects(fit), np.hstack(mode_moves(fit))
    V = inverse_columns(fit.at_optimum[0], effects) + moves @ (_given_theta(fit) @ moves[effects].T)
    if (residual := fit.problem.random.residual) is not None:  # which has no coefficients
        V[fit.problem.random.effect_slices[residual]] = 0
    return np.asarray(np.clip([1 - V[effects].diagonal(), 1 - np.einsum("ij,ij->j", V, V)], 0, 1))


def _given_theta(fit: Fit) -> Floats:
    """Return the covariance of the parameters that `mode_moves` has, with theta known, in Lambda's unit."""
    layout, vcov = fit.problem.layout, fit.estimates.vcov
    if fit.is_lmm or (fit.problem.is_plain and fit.is_penalized):
        return vcov / fit.effect_scale**2
    if fit.problem.is_plain:
        return fit.at_optimum[0].unsc()
    others = given_some(search_covariance(fit), layout.all_theta.searched)
    if layout.beta.n_searched:
        places = np.r_[layout.beta.searched, : len(others)]
        return np.asarray(others[np.ix_(places, places)])
    joint = np.pad(others, (len(vcov), 0))
    joint[: len(vcov), : len(vcov)] = vcov
    return joint
