"""A linear mixed model's answers from their definitions, with every matrix formed in full."""

from functools import cached_property

import numpy as np
from scipy import linalg


def slopes_of(function, at, step=1e-4):
    """Central differences in each parameter, with steps relative to its size."""
    moves = np.diag(step * np.maximum(np.abs(at), 0.05))
    return np.array([(function(at + move) - function(at - move)) / (2 * move.sum()) for move in moves])


class Textbook:
    """``covariance(parameters)`` is that of y. The parameters are REML estimates, inside their range."""

    def __init__(self, X, y, covariance, parameters):
        self.X, self.y, self.covariance, self.parameters = X, y, covariance, np.asarray(parameters)
        self.V = covariance(self.parameters)
        self.W, self.vcov = np.linalg.inv(self.V), self._vcov(self.parameters)
        self.beta = self.vcov @ X.T @ self.W @ y
        self.residuals = y - X @ self.beta

    def _vcov(self, parameters):
        return np.linalg.inv(self.X.T @ np.linalg.solve(self.covariance(parameters), self.X))

    def _score(self, parameters):
        W = np.linalg.inv(self.covariance(parameters))
        P = W - W @ self.X @ self._vcov(parameters) @ self.X.T @ W
        return np.tensordot(slopes_of(self.covariance, parameters), np.outer(P @ self.y, P @ self.y) - P) / 2

    @cached_property
    def parameter_covariance(self):
        return np.linalg.inv(-slopes_of(self._score, self.parameters))

    def satterthwaite(self, L):
        slopes = np.einsum("ia,kab,ib->ik", L, slopes_of(self._vcov, self.parameters), L)
        spread = np.einsum("ij,jk,ik->i", slopes, self.parameter_covariance, slopes)
        return 2 * np.diag(L @ self.vcov @ L.T) ** 2 / spread

    def kenward_roger(self, L):
        """Return the errors and their degrees of freedom, without V's second derivatives."""
        changes, A, Phi = slopes_of(self.covariance, self.parameters), self.W @ self.X, self.vcov
        moved = (self.W - A @ Phi @ A.T) @ changes
        weights = np.linalg.inv(np.einsum("jab,kba->jk", moved, moved) / 2)
        N = changes @ A
        P = A.T @ N
        bias = sum(
            weights[j, k] * (N[j].T @ self.W @ N[k] - P[j] @ Phi @ P[k]) for j, k in np.ndindex(weights.shape)
        )
        slopes = np.einsum("ia,kab,ib->ik", L, Phi @ P @ Phi, L)
        df = 2 * np.diag(L @ Phi @ L.T) ** 2 / np.einsum("ij,jk,ik->i", slopes, weights, slopes)
        return np.sqrt(np.diag(L @ (Phi + 2 * Phi @ bias @ Phi) @ L.T)), df

    def sandwich(self, clusters, is_adjusted, L):
        """Return the errors of CR0 or CR2, and their degrees of freedom."""
        spread, columns = self.V - self.X @ self.vcov @ self.X.T, []
        for rows in (np.flatnonzero(clusters == label) for label in np.unique(clusters)):
            own, adjustment = np.ix_(rows, rows), np.eye(len(rows))
            if is_adjusted:
                D = linalg.cholesky(self.V[own])
                values, axes = np.linalg.eigh(D @ spread[own] @ D.T)
                adjustment = D.T @ (axes / np.sqrt(values)) @ axes.T @ D
            columns.append(np.zeros((len(self.y), len(L))))
            columns[-1][rows] = adjustment @ (self.W @ self.X)[rows] @ self.vcov @ L.T
        G = np.transpose(columns)
        scores = G.swapaxes(1, 2) @ spread @ G
        df = np.einsum("ijj->i", scores) ** 2 / np.square(scores).sum(axis=(1, 2))
        return np.linalg.norm(self.residuals @ G, axis=1), df

    def krige(self, X, shared, own):
        """Return the best predictions and their errors, given covariances with y and variances."""
        weights = shared @ self.W
        rest = X - weights @ self.X
        variances = own - np.einsum("ij,ij->i", weights, shared) + np.diag(rest @ self.vcov @ rest.T)
        return X @ self.beta + weights @ self.residuals, np.sqrt(variances)
