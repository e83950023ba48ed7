"""An LMM as generalized least squares, for the methods that look inside the covariance of its rows.

With the weights absorbed and Lambda's unit as the unit, the rows have covariance V = I + U U'. A smooth is
not in U. Its penalized columns join X, and its penalty is a further row for each, which observes that
coefficient as zero. So V falls into independent blocks wherever it would without the smooths.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from merkit import _core
from merkit.estimands.smooths import smooth_effects, smooth_errors, smoothing_parameters
from merkit.fit.record import Fit
from merkit.model.arguments import Floats
from merkit.model.random_effects import RandomEffects


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """The model's rows, followed by those of the smooths' penalties.

    Attributes
    ----------
    X : numpy.ndarray
        In the basis in which the coefficients' covariance is the identity.
    basis : numpy.ndarray
        From that to beta and the smooths' coefficients.
    Z : scipy.sparse.csr_matrix
        With zeros in the smooths' columns.
    residuals : numpy.ndarray
        From the mean, so with the other random effects in them.
    pp : merPredictor
        Factorized, with Lambda zero for the smooths.
    """

    X: Floats
    basis: Floats
    Z: Any
    residuals: Floats
    pp: _core.merPredictor

    @staticmethod
    def of(fit: Fit) -> LeastSquares:
        """Describe an LMM at its estimates."""
        from scipy import sparse

        problem, data, pp = fit.problem, fit.problem.response, fit.at_optimum[0]
        random, root = problem.random, np.sqrt(fit.precisions)[:, None]
        X, Z = root * problem.X, random.Z().multiply(root).tocsr()
        basis = np.asarray(np.linalg.inv(pp.RX()), dtype=float)
        residuals = root[:, 0] * (data.y - data.full_offset() - problem.X @ fit.estimates.beta)
        Z.eliminate_zeros()
        if not random.smooths:
            return LeastSquares(X @ basis, basis, Z, residuals, pp)

        effects, (moves, conditional, scales) = smooth_effects(random), smooth_errors(fit)
        zeros, u = np.zeros(moves.shape), fit.estimates.u[effects]
        curves = Z[:, effects].toarray() * scales
        X = np.block([[X, curves], [zeros, np.eye(len(effects))]])
        basis = np.block([[basis, zeros.T], [moves @ basis, np.linalg.cholesky(conditional)]])
        is_smooth = np.isin(np.arange(random.q), effects)
        Z = (Z @ sparse.diags(1.0 * ~is_smooth)).tocsr()
        Z.resize(len(X), random.q)
        pp, theta = pp.copy(), fit.estimates.theta.copy()
        theta[smoothing_parameters(random)] = 0
        pp.setTheta(theta)
        pp.updateDecomp(fit.precisions)
        units = np.concatenate([np.ones(len(problem.x_names)), scales])[:, None]
        return LeastSquares(X @ basis, units * basis, Z, np.r_[residuals - curves @ u, -u], pp)

    def effects_given(self, pulls: Floats) -> Floats:
        """Multiply by ``K = Lambda inv(H) Lambda'``, the covariance of the effects given the rows."""
        return self.pp.timesLambda(self.pp.solveH(self.pp.timesLambda(pulls, True)))

    def solve(self, matrix: Floats) -> Floats:
        """Multiply by ``inv(V) = I - Z K Z'``."""
        return np.asarray(matrix - self.Z @ self.effects_given(self.Z.T @ matrix))


def related_sets(random: RandomEffects) -> NDArray[np.intp]:
    """Give effects the same code if they belong to one level of a term, or to levels that are related."""
    codes = [np.empty(0, np.intp)]
    for term, effects in zip(random.terms, random.effect_slices, strict=True):
        levels = np.arange(len(term.levels)) if term.relation is None else term.relation.blocks
        codes.append(effects.start + term.width * np.repeat(levels, term.width).astype(np.intp))
    return np.concatenate(codes)


def places_within(codes: NDArray[np.integer]) -> NDArray[np.intp]:
    """Count, for each code, the earlier ones that are equal to it."""
    order, places = np.argsort(codes, kind="stable"), np.empty(len(codes), np.intp)
    places[order] = np.arange(len(codes)) - np.searchsorted(codes[order], codes[order])
    return places
