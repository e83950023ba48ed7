"""Smooths as part of the mean: their penalized coefficients stand beside beta.

They are random effects only so that the likelihood can choose their penalty. A function keeps them at their
estimates, and has its gradient in them in the last columns of `LinearFunction.G`.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from merkit import _core
from merkit.estimands.linear import LinearFunction
from merkit.fit.record import Fit, once_per_fit
from merkit.formula import Smooth
from merkit.model.arguments import Floats
from merkit.model.problem import Problem
from merkit.model.random_effects import RandomEffects


class SmoothErrors(NamedTuple):
    """The errors of the smooths' spherical effects in an LMM, in the units of Lambda.

    Attributes
    ----------
    moves : numpy.ndarray
        Their derivatives in beta.
    conditional : numpy.ndarray
        Their covariance given beta.
    scales : numpy.ndarray
        What turns them into coefficients.
    """

    moves: Floats
    conditional: Floats
    scales: Floats

    @staticmethod
    def of(problem: Problem, pp: _core.merPredictor, weights: Floats) -> SmoothErrors:
        """Read them from a predictor that is factorized with these weights."""
        random, effects = problem.random, smooth_effects(problem.random)
        solved = inverse_columns(pp, effects)
        pulls = weights[:, None] * (random.Z() @ pp.timesLambda(solved))
        return SmoothErrors(-pulls.T @ problem.X, solved[effects], smooth_scales(random, pp.theta))

    def beside(self, vcov: Floats, variance: float) -> Floats:
        """Return the covariance of beta and the smooths' coefficients, given beta's and the unit variance."""
        spread = np.vstack([np.eye(len(vcov)), self.scales[:, None] * self.moves])
        joint = spread @ vcov @ spread.T
        joint[len(vcov) :, len(vcov) :] += variance * self.conditional * np.outer(self.scales, self.scales)
        return np.asarray(joint)


@once_per_fit
def smooth_errors(fit: Fit) -> SmoothErrors:
    """Return those of an LMM at its estimates."""
    fit.problem.require_formula_matrices("evaluate a smooth")
    return SmoothErrors.of(fit.problem, fit.at_optimum[0], fit.precisions)


def smooth_effects(random: RandomEffects) -> NDArray[np.intp]:
    """Return the places of the smooths' effects in u and b."""
    slices = (random.effect_slices[number] for number in random.smooths)
    return np.concatenate([np.empty(0, np.intp), *(np.arange(own.start, own.stop) for own in slices)])


def smoothing_parameters(random: RandomEffects) -> list[int]:
    """Return the places of the smooths' SDs in theta."""
    return [random.structured[number][1].start for number in random.smooths]


def smooth_scales(random: RandomEffects, theta: Floats) -> Floats:
    """Return Lambda's diagonal at the smooths' effects."""
    sizes = np.array([random.terms[number].size for number in random.smooths], dtype=np.intp)
    return np.repeat(theta[smoothing_parameters(random)], sizes)


@once_per_fit
def all_smooth_effects(fit: Fit) -> NDArray[np.intp]:
    """Return the places of all components' smooths among the effects of the whole fit."""
    return smooth_effects(fit.whole.problem.all_random)


def inverse_columns(pp: _core.merPredictor, effects: NDArray[np.intp]) -> Floats:
    """Return some columns of inv(H)."""
    units = np.zeros((pp.q, len(effects)), order="F")
    units[effects, np.arange(len(effects))] = 1
    return pp.solveH(units)


def n_parameters(fit: Fit) -> int:
    """Return the number of columns in `LinearFunction.G` before those of the smooths."""
    return fit.problem.layout.n_searched + fit.problem.is_profiled


def with_smooths(part: Fit, function: LinearFunction, effects: NDArray[np.intp], S: Floats) -> LinearFunction:
    """Add ``S @ b[effects]`` to a function, for some effects of smooths, counted from a component's first."""
    if not len(effects):
        return function
    part.problem.require_formula_matrices("evaluate a smooth")
    whole, first, effects = part.whole, n_parameters(part), effects + part.effects.start
    everything = all_smooth_effects(whole)
    places = np.searchsorted(everything, effects)
    G = np.zeros((len(function), first + len(everything))) if function.G is None else function.G.copy()
    G[:, first + places] += S
    return replace(function, offset=function.offset + S @ _coefficients(whole)[places], G=G)


def curve_at(part: Fit, smooth: Smooth, X: Floats, S: Floats) -> LinearFunction:
    """Return one smooth alone, given some rows of its unpenalized and its penalized columns."""
    L, effects = (
        np.zeros((len(X), len(part.estimates.beta))),
        part.problem.random.effect_slices[smooth.number],
    )
    L[:, smooth.x_columns] = X
    return with_smooths(part, LinearFunction.of_coefficients(L), np.arange(effects.start, effects.stop), S)


def folded(part: Fit, function: LinearFunction) -> LinearFunction:
    """Move the smooths out of Z, if it holds no other modes. The function has the same value."""
    effects = all_smooth_effects(part.whole) - part.effects.start
    if not (len(effects) and function.has_modes):
        return function
    effects = effects[(effects >= 0) & (effects < function.Z.shape[1])]
    S = function.Z[:, effects]
    if S.nnz < function.Z.nnz:
        return function
    return with_smooths(part, replace(function, Z=None, is_fitted=False), effects, S.toarray())


@once_per_fit
def _coefficients(fit: Fit) -> Floats:
    return np.concatenate([part.b[smooth_effects(part.problem.random)] for part in fit.parts])
