"""A function's gradients in everything that was estimated, and the covariance of those estimates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from merkit.estimands.linear import LinearFunction
from merkit.estimands.modes import mode_moves
from merkit.estimands.sensitivity import sensitivity
from merkit.estimands.smooths import (
    all_smooth_effects,
    inverse_columns,
    n_parameters,
    smooth_scales,
    smoothing_parameters,
)
from merkit.estimands.uncertainty import Uncertainty
from merkit.estimands.variance_errors import given_some, search_covariance
from merkit.fit.record import Fit, once_per_fit
from merkit.model.arguments import Floats


def gradients(fit: Fit, function: LinearFunction, uncertainty: Uncertainty) -> tuple[Floats, Floats]:
    """Return a function's gradients in all the parameters that it depends on, and their covariance."""
    if function.G is None:
        return function.X, uncertainty.vcov
    G, S = np.split(function.G, [n_parameters(fit)], axis=1)
    if not S.any():
        return _in_parameters(fit, function.X, G, uncertainty)
    if uncertainty.with_smooths is not None:
        return _in_parameters(fit, np.hstack([function.X, S]), G, uncertainty.with_smooths)
    # The smooths' coefficients move with the parameters, and have an error of their own besides.
    whole, X, G = fit.whole, function.X, G.copy()
    by_beta, by_others, conditional = _smooth_errors(whole)
    G[:, : by_others.shape[1]] += S @ by_others
    if fit is whole:
        X = X + S @ by_beta
    elif (beta := whole.problem.layout.beta).n_searched:
        G[:, beta.searched] += S @ by_beta
    else:
        conditional = conditional + by_beta @ whole.estimates.vcov @ by_beta.T
    L, covariance = _in_parameters(fit, X, G, holding_penalties(fit, uncertainty))
    return np.hstack([L, S]), _side_by_side(covariance, conditional)


def holding_penalties(fit: Fit, uncertainty: Uncertainty) -> Uncertainty:
    """Take the smooths' penalties as known in a generalized model, for a function that holds its smooths.

    A change of penalty moves a curve between its two parts. Beta's covariance counts one side of that alone.
    """
    if fit.whole.is_lmm or not len(all_smooth_effects(fit.whole)):
        return uncertainty
    joint = given_some(search_covariance(fit), smoothing_parameters(fit.whole.problem.all_random))
    beta = fit.problem.layout.beta
    vcov = joint[beta.searched, beta.searched] if beta.n_searched else uncertainty.vcov
    return replace(uncertainty, vcov=vcov, joint=joint)


def _in_parameters(fit: Fit, X: Floats, G: Floats, uncertainty: Uncertainty) -> tuple[Floats, Floats]:
    if not G.any():
        return X, uncertainty.vcov
    if fit.is_lmm:  # where the variance parameters are independent of the fixed effects
        moves = sensitivity(fit).parameters
        return np.hstack([X, G]), _side_by_side(uncertainty.vcov, moves.T @ moves)
    others = search_covariance(fit) if uncertainty.joint is None else uncertainty.joint
    beta = fit.problem.layout.beta
    shared = others[beta.searched] if beta.n_searched else np.zeros((len(uncertainty.vcov), len(others)))
    return np.hstack([X, G]), np.block([[uncertainty.vcov, shared], [shared.T, others]])


def _side_by_side(one: Floats, other: Floats) -> Floats:
    zeros = np.zeros((len(one), len(other)))
    return np.block([[one, zeros], [zeros.T, other]])


@once_per_fit
def _smooth_errors(fit: Fit) -> tuple[Floats, Floats, Floats]:
    """Return `mode_moves` for the smooths' coefficients, and their covariance given the parameters."""
    effects = all_smooth_effects(fit)
    scales = smooth_scales(fit.problem.all_random, fit.estimates.joint("theta"))[:, None]
    by_beta, by_others = (scales * moves[effects] for moves in mode_moves(fit))
    conditional = inverse_columns(fit.at_optimum[0], effects)[effects]
    return by_beta, by_others, fit.effect_scale**2 * scales * conditional * scales.T
