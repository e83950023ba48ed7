"""Leverages and Cook's distances, from the weighted least-squares problem at the optimum."""

from __future__ import annotations

import numpy as np

from merkit.diagnostics.observations import copies
from merkit.errors import FitError
from merkit.fit.record import Fit
from merkit.fit.residuals import residuals
from merkit.model.arguments import Floats
from merkit.model.links import apply_link
from merkit.reports.decorrelation import whitening


class Linearization:
    """One component's penalized least-squares problem in beta and u, with weights that are never negative.

    With `holds_beta` it is a problem in u alone. Where a term is the residual, it is the core's
    equivalent LMM.

    Attributes
    ----------
    weights, X : numpy.ndarray
    Z : scipy.sparse.csr_matrix
    pp : merPredictor
        Of this component alone, factorized for `weights`.
    shift : numpy.ndarray
        ``inv(H) U'WX``: how far the modes fall as beta rises.
    precisions : numpy.ndarray
        Those of beta's prior.
    """

    def __init__(self, fit: Fit, weights: Floats, holds_beta: bool = False) -> None:
        problem, prior = fit.problem, fit.problem.prior_precisions
        p = 0 if holds_beta else len(problem.x_names)
        self.weights, self.X, self.Z = weights, problem.X[:, :p], problem.random.Z()
        self.precisions = np.zeros(p) if prior is None else prior[fit.columns][:p]
        if holds_beta or fit.whole.problem.further:
            self.pp = problem.random.predictor(self.X, problem.control.for_variances)
            self.pp.setTheta(fit.estimates.theta)
        else:
            self.pp = fit.new_predictor(for_variances=True)
        self.pp.updateDecomp(weights)
        self._Zt = self.Z.T.tocsr()
        coupling = self.times_Ut(weights[:, None] * self.X)
        self.shift = self.pp.solveH(coupling) if coupling.size else coupling

    def times_Lambda(self, values: Floats, transposed: bool = False) -> Floats:
        """Multiply a vector or matrix by Lambda, which is too dense to form if levels are correlated."""
        if not values.size:
            return values
        return self.pp.timesLambda(values.reshape(len(values), -1), transposed).reshape(values.shape)

    def times_Ut(self, by_row: Floats) -> Floats:
        """Multiply a vector or matrix by the transpose of ``U = Z Lambda``."""
        return self.times_Lambda(np.asarray(self._Zt @ by_row), transposed=True)

    def root(self) -> Floats:
        """Return the upper triangular root of beta's information, with u eliminated and the prior added."""
        if not self.precisions.any():
            return self.pp.RX()
        return np.asarray(np.linalg.qr(np.vstack([self.pp.RX(), np.diag(np.sqrt(self.precisions))]), "r"))


def has_least_squares(fit: Fit) -> bool:
    """Whether the mean is fitted by weighted least squares, given the dispersion."""
    return fit.problem.family._is_exponential and "zi" not in fit.problem.components


def expected_weights(fit: Fit) -> Floats:
    """Return the weights of that problem."""
    problem, data = fit.problem, fit.problem.response
    if not has_least_squares(fit):
        model = "a ziformula" if problem.family._is_exponential else f"the {problem.family.name} family"
        raise FitError(
            f"A model with {model} is not fitted by weighted least squares, so its rows have no leverages. "
            "influence() refits it without each row or group."
        )
    if problem.is_lmm:
        return fit.precisions
    if problem.is_plain:
        return fit.at_optimum[1].workingWeights()
    slopes = apply_link(problem.family.link.mu_eta, fit.estimates.eta, data.covariate)
    with np.errstate(divide="ignore", invalid="ignore"):
        weights = copies(fit) * slopes**2 / fit.distribution().variance
    return np.where(data.counted & np.isfinite(weights), weights, 0.0)


def hat_values(fit: Fit) -> Floats:
    """Return the diagonal of the matrix that takes the working response to the linear predictor.

    Correlated residuals have no such diagonal within [0, 1]. Theirs is ``1 - P[i, i] / inv(R)[i, i]``, for
    the residuals' covariance R and the P of REML: the share of a row's information that the estimates take
    up. That is the same number where R is diagonal, and it gives the exact effect of deleting the row.
    """
    linear = Linearization(fit, expected_weights(fit))
    X = fit.problem.X - linear.Z @ linear.times_Lambda(linear.shift)
    whitened = np.linalg.solve(linear.root().T, X.T) if X.size else X.T
    hat = linear.weights * (linear.pp.leverages() + (whitened**2).sum(axis=0))
    if fit.problem.random.residual is not None:
        rows = fit.problem.response.counted
        hat[rows] = 1 - (linear.weights * (1 - hat))[rows] / _residual_precisions(fit)[rows]
    return np.asarray(hat).clip(0, 1)


def _residual_precisions(fit: Fit) -> Floats:
    """Return the diagonal of inv(R): the precision of each residual, given all the others."""
    return np.asarray(whitening(fit).power(2).sum(axis=0)).ravel()


def standardized_residuals(fit: Fit, hat: Floats) -> Floats:
    """Return Pearson residuals over their standard deviations: NaN where a row is fitted exactly.

    A correlated residual is taken as its departure from what the others predict.
    """
    room = np.where(hat < 1 - 1e-10, 1 - hat, np.nan)
    if fit.problem.random.residual is not None:
        W, variances = whitening(fit), np.where(fit.problem.response.counted, _residual_precisions(fit), 1.0)
        return np.asarray(W.T @ (W @ residuals(fit, "response")) / np.sqrt(variances * room))
    return np.asarray(residuals(fit, "pearson") / (fit.sigma * np.sqrt(room)))


def cooks_distances(fit: Fit, hat: Floats | None = None) -> Floats:
    """Return the one-step approximation to each row's Cook's distance."""
    p = len(fit.problem.x_names)
    if p == 0:
        raise FitError("Cook's distance is scaled by the number of fixed effects, and this model has none.")
    hat = hat_values(fit) if hat is None else hat
    return np.asarray(standardized_residuals(fit, hat) ** 2 * hat / (p * np.maximum(1 - hat, 1e-10)))
