"""The criteria of a model with several linear predictors, written densely and with no merkit code."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

# Central differences of the eighth order.
OFFSETS = np.arange(-4, 5)
FIRST = np.array([3, -32, 168, -672, 0, 672, -168, 32, -3]) / 840
SECOND = np.array([-9, 128, -1008, 8064, -14350, 8064, -1008, 128, -9]) / 5040


@dataclass
class Predictor:
    """One component at given parameters."""

    X: np.ndarray
    beta: np.ndarray
    offset: np.ndarray
    terms: list  # of pairs: a Term, and its theta

    @property
    def fixed(self):
        return self.offset + self.X @ self.beta

    @property
    def U(self):
        return np.hstack(
            [np.zeros((len(self.X), 0))] + [term.scaled_columns(theta) for term, theta in self.terms]
        )


@dataclass
class JointModel:
    predictors: dict[str, Predictor]
    log_likelihoods: Callable  # of each row, from a dict of linear predictors
    step: float = 0.02

    def derivatives(self, eta):
        """Return the log-likelihood at the stacked `eta`, its gradient, and its negated Hessian."""
        eta = eta.reshape(len(self.predictors), -1)
        axes = np.eye(len(eta))

        def along(direction):
            moved = eta[:, None] + self.step * np.multiply.outer(direction, OFFSETS)[..., None]
            return self.log_likelihoods(dict(zip(self.predictors, moved, strict=True)))

        lines = [along(axis) for axis in axes]
        second = {(j, j): SECOND @ line for j, line in enumerate(lines)}
        for j, k in itertools.combinations(range(len(eta)), 2):
            second[j, k] = second[k, j] = (
                SECOND @ along(axes[j] + axes[k]) - second[j, j] - second[k, k]
            ) / 2
        hessian = np.block([[np.diag(second[j, k]) for k in range(len(eta))] for j in range(len(eta))])
        score = np.concatenate([FIRST @ line for line in lines])
        return lines[0][4].sum(), score / self.step, -hessian / self.step**2

    def at_mode(self, profiled=False, precisions=None):
        """Return the penalized deviance at the modes, and half its Hessian in them.

        With `profiled`, cond's coefficients are found with the modes, under a prior with those precisions.
        """
        parts = list(self.predictors.values())
        U, base = (
            linalg.block_diag(*(part.U for part in parts)),
            np.concatenate([part.fixed for part in parts]),
        )
        q, p = U.shape[1], profiled * len(parts[0].beta)
        columns = np.hstack([U, linalg.block_diag(*(part.X for part in parts))[:, :p]])
        penalty = np.r_[np.ones(q), np.zeros(p) if precisions is None else precisions[:p]]
        start = found = np.r_[np.zeros(q), parts[0].beta[:p]]
        for _ in range(100):
            value, score, W = self.derivatives(base + columns @ (found - start))
            H = columns.T @ W @ columns + np.diag(penalty)
            sizes, directions = np.linalg.eigh(H)
            step = directions @ (directions.T @ (columns.T @ score - penalty * found) / np.abs(sizes))
            if np.abs(step).max() < 1e-9:
                assert sizes.min() > 0
                return -2 * value + penalty @ found**2, H[:q, :q]
            found = found + step / max(1, np.abs(step).max())
        raise AssertionError("the dense mode search did not converge")

    def laplace(self, profiled=False, precisions=None):
        deviance, H = self.at_mode(profiled, precisions)
        return deviance + np.linalg.slogdet(H)[1]

    def integral(self):
        """-2 logLik by the trapezoid rule, for one scalar term, or two with the same or nested groups."""
        grid = np.linspace(-7, 7, 57)
        log_weights = special.log_softmax(-(grid**2) / 2)
        etas = {name: part.fixed for name, part in self.predictors.items()}
        terms = [(name, *pair) for name, part in self.predictors.items() for pair in part.terms]
        terms.sort(key=lambda entry: -entry[1].codes.max())
        for axis, (name, term, theta) in zip((grid[:, None, None], grid[:, None]), terms, strict=False):
            etas[name] = etas[name] + axis * theta[0] * term.values[:, 0]
        inner, outer = (np.eye(term.codes.max() + 1)[term.codes] for _, term, _ in (terms[0], terms[-1]))
        by_inner = special.logsumexp(self.log_likelihoods(etas) @ inner + log_weights[:, None, None], axis=0)
        by_outer = by_inner @ (inner.T @ outer > 0)
        return -2 * special.logsumexp(by_outer + log_weights[:, None], axis=0).sum()


def linear_criterion(y, cond, variances, reml, precisions=None):
    """The deviance or REML criterion from the marginal covariance of y, with any prior's penalty."""
    V = sum((term.among_rows(theta) for term, theta in cond.terms), np.diag(variances))
    L = np.linalg.cholesky(V)
    X, y = (linalg.solve_triangular(L, values, lower=True) for values in (cond.X, y - cond.offset))
    prior = np.diag(np.zeros(X.shape[1]) if precisions is None else precisions)
    beta = np.linalg.solve(X.T @ X + prior, X.T @ y)
    residual = y - X @ beta
    value = np.log(2 * np.pi * np.diag(L) ** 2).sum() + residual @ residual + beta @ prior @ beta
    return value + reml * np.linalg.slogdet(X.T @ X / (2 * np.pi))[1]
