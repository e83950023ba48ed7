"""Leverages and Cook's distances, from the weighted least-squares problem at the optimum."""

from __future__ import annotations

import numpy as np

from merkit.errors import FitError
from merkit.fit.matrices import scaled_Z
from merkit.fit.record import Fit
from merkit.fit.residuals import residuals
from merkit.model.arguments import Floats


class Linearization:
    """The penalized least-squares problem in beta and u, with the expected weights, which are never negative.

    Attributes
    ----------
    weights : numpy.ndarray
    U : scipy.sparse.csr_matrix
    pp : merPredictor
        Factorized for `weights`.
    shift : numpy.ndarray
        ``inv(H) U'WX``: how far the modes fall as beta rises.
    """

    def __init__(self, fit: Fit) -> None:
        problem = fit.problem
        self.weights = (
            problem.response.full_weights() if problem.is_lmm else fit.at_optimum[1].workingWeights()
        )
        self.U, self.pp = scaled_Z(fit), fit.new_predictor()
        self.pp.updateDecomp(self.weights)
        coupling = np.asarray(self.U.T @ (self.weights[:, None] * problem.X))
        self.shift = self.pp.solveH(coupling) if coupling.size else coupling


def hat_values(fit: Fit) -> Floats:
    """Return the diagonal of the matrix that takes the working response to the linear predictor."""
    linear = Linearization(fit)
    X = fit.problem.X - linear.U @ linear.shift
    whitened = np.linalg.solve(linear.pp.RX().T, X.T) if X.size else X.T
    return np.asarray(linear.weights * (linear.pp.leverages() + (whitened**2).sum(axis=0))).clip(0, 1)


def standardized_residuals(fit: Fit, hat: Floats) -> Floats:
    """Return Pearson residuals over their standard deviations: NaN where a row is fitted exactly."""
    room = np.where(hat < 1 - 1e-10, 1 - hat, np.nan)
    return np.asarray(residuals(fit, "pearson") / (fit.sigma * np.sqrt(room)))


def cooks_distances(fit: Fit, hat: Floats | None = None) -> Floats:
    """Return the one-step approximation to each row's Cook's distance."""
    p = len(fit.problem.x_names)
    if p == 0:
        raise FitError("Cook's distance is scaled by the number of fixed effects, and this model has none.")
    hat = hat_values(fit) if hat is None else hat
    return np.asarray(standardized_residuals(fit, hat) ** 2 * hat / (p * np.maximum(1 - hat, 1e-10)))
