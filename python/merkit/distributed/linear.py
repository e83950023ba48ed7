"""A linear mixed model's criterion, which is no sum over shards, from parts that are.

With V = inv(W) + Z Lambda Lambda' Z' and C = [X y], those are log det V and M = C' inv(V) C. Beta and the
residual sum of squares r2 come from M. With d = n for ML, the criterion is

    log det V + d (1 + log(2 pi r2 / d)),

and REML has d = n - p and adds log det X' inv(V) X. With a known sigma, W has it, and r2 + d log(2 pi) is the
second term. As V moves by Z dS Z', M moves by -B' dS B, where B = Z' inv(V) C.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from merkit import _core
from merkit.model.arguments import Floats
from merkit.model.problem import Problem
from merkit.model.term import Term

_STEP = 1e-5


class Basis(NamedTuple):
    """A rough fit's beta, and the R of its X. In these terms M is well conditioned, and loses no digits."""

    beta: Floats
    triangle: Floats

    @classmethod
    def of(cls, problem: Problem) -> Basis:
        """Fit a sample by least squares."""
        data = problem.response
        Q, R = np.linalg.qr(problem.X[data.counted])
        return cls(np.linalg.solve(R, Q.T @ (data.y - data.full_offset())[data.counted]), R)


class Solution(NamedTuple):
    """The criterion at one theta, and what is profiled out of it."""

    value: float
    gradient: Floats
    beta: Floats
    dispersion: float
    vcov: Floats


def precisions(problem: Problem) -> Floats:
    """Return W."""
    return problem.response.full_weights() / (problem.known_sigma or 1.0) ** 2


class LinearParts:
    """One shard's share of the parts."""

    def __init__(self, problem: Problem, basis: Basis) -> None:
        data, n = problem.response, problem.design.n
        self._random, self._Z, self._weights = problem.random, problem.random.Z(), precisions(problem)
        residuals = data.y - data.full_offset() - problem.X @ basis.beta
        self._columns = np.column_stack([problem.X @ np.linalg.inv(basis.triangle), residuals])
        self._columns[~data.counted] = 0.0
        self._projected = self._Z.T @ (self._weights[:, None] * self._columns)
        # With no X, no response and a known sigma, the core's criterion is log det V + n log(2 pi).
        self._pp = problem.random.predictor(np.empty((n, 0)), problem.control)
        self._determinant = _core.lmer_criterion(
            self._pp, _core.lmerResp(np.zeros(n), False, self._weights, sigma=1.0)
        )
        self._constant = data.nobs * math.log(2 * math.pi)

    def gram(self) -> Floats:
        """Return X'X, in the basis."""
        return np.asarray(self._columns[:, :-1].T @ self._columns[:, :-1])

    def at(self, theta: Floats) -> tuple[float, Floats, Floats, Floats]:
        """Return log det V and its gradient, then M and its derivatives."""
        value, gradient = self._determinant.value_and_gradient(theta)
        width = self._columns.shape[1]
        slopes = np.zeros((len(theta), width, width))
        if not math.isfinite(value):
            return math.inf, gradient, np.zeros((width, width)), slopes
        pp = self._pp
        pp.setTheta(theta)
        pp.updateDecomp(self._weights)
        modes = pp.solveH(pp.timesLambda(self._projected, True))
        # From the rows, since cross-products would cancel where the random effects outweigh the residual.
        residuals = self._columns - self._Z @ pp.timesLambda(modes)
        weighted = self._weights[:, None] * residuals
        B = self._Z.T @ weighted
        for (term, own), effects in zip(self._random.structured, self._random.effect_slices, strict=True):
            slopes[own] = -_form_slopes(term, theta[own], B[effects])
        return value - self._constant, gradient, residuals.T @ weighted + modes.T @ modes, slopes


def _form_slopes(term: Term, theta: Floats, B: Floats) -> Floats:
    """Differentiate B' Lambda Lambda' B by second-order differences, which at a bound look one way.

    It is quadratic in the parameters that have units, so their steps can be long, and the result is exact.
    """

    def form(place: int, step: float) -> Floats:
        product = term.times_factor(theta + step * (np.arange(len(theta)) == place), B, True)
        return np.asarray(product.T @ product)

    sizes, slopes = np.linalg.norm(term.template(theta), axis=1), []
    for place, parameter in enumerate(term.parameters):
        if parameter.kind == "rate":
            step = _STEP * (theta[place] or 1.0)
        else:
            step = (sizes[parameter.row] or 1.0) / 2 if parameter.upper == np.inf else _STEP
        if parameter.lower <= theta[place] - step and theta[place] + step <= parameter.upper:
            slopes.append((form(place, step) - form(place, -step)) / (2 * step))
        else:
            step = -step if theta[place] + 2 * step > parameter.upper else step
            slopes.append((4 * form(place, step) - 3 * form(place, 0) - form(place, 2 * step)) / (2 * step))
    return np.array(slopes)


def solve(
    problem: Problem, basis: Basis, nobs: int, parts: tuple[float, Floats, Floats, Floats]
) -> Solution | None:
    """Put the summed parts together. None means that the criterion is undefined."""
    value, gradient, M, slopes = parts
    try:
        root = np.linalg.cholesky(M)
    except np.linalg.LinAlgError:
        return None
    inverse = np.linalg.inv(root[:-1, :-1])
    step, squares = root[-1, :-1] @ inverse, root[-1, -1] ** 2
    residual, freedom = np.append(-step, 1.0), nobs - len(step) * bool(problem.REML)
    variance = squares / freedom if problem.is_profiled else 1.0
    value += squares / variance + freedom * math.log(2 * math.pi * variance)
    gradient = gradient + slopes @ residual @ residual / variance
    if problem.REML:
        value += 2 * np.log(np.abs(root.diagonal()[:-1] * basis.triangle.diagonal())).sum()
        gradient += np.einsum("kij,ij->k", slopes[:, :-1, :-1], inverse.T @ inverse)
    if not math.isfinite(value):
        return None
    errors = np.linalg.solve(basis.triangle, inverse.T)
    beta = basis.beta + np.linalg.solve(basis.triangle, step)
    return Solution(
        value, gradient, beta, variance * (problem.known_sigma or 1.0) ** 2, variance * errors @ errors.T
    )
