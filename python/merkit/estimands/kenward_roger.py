"""Kenward and Roger's (1997) adjusted covariance of the fixed effects, computed among the random effects.

With the weights absorbed and sigma as the unit, the responses have covariance V = I + Z G Z'. Its
derivatives span V itself and each Z G_k Z', and the method is the same in any basis of that span. In this
one, all it needs are C = Z' inv(V) X and M = Z' P Z, where P is the REML projection, so nothing is n by n.
Where the residual variance is zero, V is nearly a sum of the Z G_k Z' and that basis fails. There the
residual is taken as one more term, with an effect for each row, and V itself is left out.
With a ``dispformula`` V itself is left out too. Each of its columns gives a diagonal derivative D_j, and
since P is the identity less a matrix of low rank, its traces with those are no larger to compute.
As is usual, second derivatives of V are left out: they vanish except for ``ar1``, unequal-variance ``cs``,
and a dispersion that is not simply one for each cell.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from merkit.errors import FitError
from merkit.estimands.sensitivity import whiteners
from merkit.fit.record import Fit, once_per_fit
from merkit.model.arguments import Floats
from merkit.model.random_effects import Term, repeated_blocks

MAX_EFFECTS = 4000
_STEP = 1e-6


@once_per_fit
def kenward_roger(fit: Fit) -> tuple[Floats, Floats]:
    """Return the adjusted covariance, and the plain one's derivatives in the form of `Sensitivity.vcov`."""
    _require_feasible(fit)
    random, theta, variance = fit.problem.random, fit.estimates.theta, fit.effect_scale**2
    plain = fit.estimates.vcov / variance
    Z, Lambda = _whitened(fit)
    C, M = _cross_products(fit, plain, Z, Lambda)
    # Each G_k is the same small matrix for every level of one term.
    parts = [
        (effects, direction)
        for (term, own), effects in zip(random.structured, random.effect_slices, strict=True)
        for direction in _directions(term, theta[own])
    ]
    if len(M) > random.q:
        parts.append((slice(random.q, len(M)), np.ones((1, 1))))
    information = np.zeros((len(parts) + 1,) * 2)
    information[0, 0] = (fit.nobs - len(plain)) / 2
    moved = np.zeros((len(parts), *C.shape))  # G_k C
    for j, (rows, first) in enumerate(parts):
        moved[j, rows], product = _by_level(first, C[rows]), _by_level(first, M[rows])
        information[0, j + 1] = information[j + 1, 0] = np.trace(product[:, rows]) / 2
        for k, (columns, second) in enumerate(parts[: j + 1]):
            trace = np.einsum("ab,ba->", product[:, columns], _by_level(second, M[columns, rows]))
            information[j + 1, k + 1] = information[k + 1, j + 1] = trace / 2

    if fit.problem.further:
        return _with_dispersion(fit, Z, Lambda, parts, information[1:, 1:], moved)
    if fit.has_zero_residual:
        information[0] = information[:, 0] = 0
    root = _inverse_root(information)
    moved = np.tensordot(root[:, 1:], moved, 1) @ plain
    slopes = root[:, :1, None] * plain + (C @ plain).T @ moved
    adjusted = plain + 2 * sum(part.T @ (M @ part) for part in moved)
    return variance * adjusted, variance * slopes


def _with_dispersion(
    fit: Fit, Z: Any, Lambda: Any, parts: list[tuple[slice, Floats]], known: Floats, moved: Floats
) -> tuple[Floats, Floats]:
    """Finish for a model with a ``dispformula``, given the terms' own information and each G_k C.

    With the weights absorbed, P = I - B K B', where B is U beside A = inv(V) X, and K has the blocks inv(H)
    and the plain covariance.
    """
    from scipy import linalg, sparse

    pp, plain, root = fit.at_optimum[0], fit.estimates.vcov, np.sqrt(fit.precisions)[:, None]
    Z, X = Z.multiply(root).tocsr(), root * fit.problem.X
    U = (Z @ Lambda).tocsr()
    A = X - U @ pp.solveH(U.T @ X)
    B, K = sparse.hstack([U, A], "csr"), linalg.block_diag(pp.solveH(np.eye(U.shape[1])), plain)
    hats = fit.precisions * pp.leverages() + np.einsum("ij,ij->i", A @ plain, A)
    # Any basis of the dispersion's columns gives the same result, and an orthonormal one keeps its digits.
    D = np.linalg.qr(fit.part("disp").problem.X * (root > 0))[0].T
    fitted = K @ (B.T @ Z).toarray()  # P Z = Z - B fitted
    products, shared = [], np.empty((len(D), len(parts)))
    for j, d in enumerate(D):
        BD = B.T.multiply(d).tocsr()
        BDB, BDZ = BD @ B, BD @ Z
        products.append((BDB @ K).T)
        middle = (Z.T.multiply(d) @ Z).toarray() + fitted.T @ (BDB @ fitted - BDZ.toarray()) - BDZ.T @ fitted
        shared[j] = [np.trace(_by_level(small, middle[own, own])) / 2 for own, small in parts]
    own = (D * (1 - 2 * hats)) @ D.T + [[np.einsum("ab,ba->", a, b) for b in products] for a in products]
    adjusted, slopes = plain.copy(), []
    for weights in _inverse_root(np.block([[known, shared.T], [shared, own / 2]])):
        change = Z @ np.tensordot(weights[: len(parts)], moved, 1) + (weights[len(parts) :] @ D)[:, None] * A
        change = change @ plain
        projected = B.T @ change
        slopes.append((A @ plain).T @ change)
        adjusted += 2 * (change.T @ change - projected.T @ K @ projected)
    return adjusted, np.array(slopes)


def _require_feasible(fit: Fit) -> None:
    random = fit.problem.random
    if fit.is_penalized:
        raise FitError(
            "Kenward-Roger tests correct the errors of REML estimates, and this fit is penalized. Use "
            "ddf='Satterthwaite', or update(priors=None)."
        )
    if fit.problem.further and (fit.has_zero_residual or fit.optinfo.separated):
        raise FitError(
            "Kenward-Roger tests cannot be made where a dispformula takes a residual SD to zero. Use "
            "ddf='Satterthwaite'."
        )
    if not fit.is_REML:
        raise FitError("Kenward-Roger tests need an REML fit. Use update(REML=True), or ddf='Satterthwaite'.")
    if len(random.structured) < len(random.terms):
        raise FitError("Kenward-Roger tests cannot be made with a hand-made Lambda. Use ddf='Satterthwaite'.")
    fit.require_digits_for("Kenward-Roger tests")
    if random.q > MAX_EFFECTS:
        raise FitError(
            f"Kenward-Roger tests are limited to {MAX_EFFECTS:,} random effects, and this model has "
            f"{random.q:,}. Use ddf='Satterthwaite', which has no limit."
        )


def _whitened(fit: Fit) -> tuple[Any, Any]:
    """Return Z and Lambda, with the columns of unstructured terms whitened."""
    from scipy import sparse

    random, weights = fit.problem.random, fit.precisions
    changes, counts = whiteners(fit), [len(term.levels) for term in random.terms]
    templates = random.templates(fit.estimates.theta)
    Z = random.Z() @ repeated_blocks(changes, counts)
    Lambda = repeated_blocks([np.linalg.solve(B, T) for B, T in zip(changes, templates, strict=True)], counts)
    if fit.has_zero_residual:
        rows = np.flatnonzero(weights)
        residual = sparse.csr_matrix(
            (weights[rows] ** -0.5, (rows, range(len(rows)))), (len(weights), len(rows))
        )
        Z, Lambda = (
            sparse.hstack([Z, residual]),
            sparse.vstack([Lambda, sparse.csr_matrix((len(rows), random.q))]),
        )
    return Z, Lambda


def _cross_products(fit: Fit, plain: Floats, Z: Any, Lambda: Any) -> tuple[Floats, Floats]:
    """Return C and M."""
    pp, weighted = fit.at_optimum[0], Z.T.multiply(fit.precisions).tocsr()
    ZZ, ZX = weighted @ Z, weighted @ fit.problem.X
    ZU = (ZZ @ Lambda).tocsr()
    C = ZX - ZU @ pp.solveH(Lambda.T @ ZX)
    M = ZZ.toarray()
    M -= ZU @ pp.solveH(ZU.toarray().T)
    M -= C @ plain @ C.T
    return C, M


def _directions(term: Term, theta: Floats) -> Iterator[Floats]:
    """Yield matrices that span the changes in one term's covariance matrix, on the boundary too."""
    if term.structure == "us":
        for _, row, column, *_ in term.parameters:
            unit = np.zeros((term.width, term.width))
            unit[row, column] = unit[column, row] = 1
            yield unit
        return
    is_scale = np.array([parameter.is_scale for parameter in term.parameters])
    # A zero SD hides its own derivative, so step off it.
    theta = np.where(is_scale & (theta == 0), _STEP * theta[is_scale].max() or 1.0, theta)
    for place, parameter in enumerate(term.parameters):
        step = np.zeros(len(theta))
        step[place] = (
            0.5 * theta[place] if parameter.is_scale else _STEP
        )  # exact for a scale, as G is quadratic
        ends = (
            np.minimum(theta + step, [p.upper for p in term.parameters]),
            np.maximum(theta - step, [p.lower for p in term.parameters]),
        )
        after, before = map(term.core.template, ends)
        yield after @ after.T - before @ before.T


def _by_level(small: Floats, matrix: Floats) -> Floats:
    """Multiply by the block-diagonal matrix that repeats `small`."""
    levels = len(matrix) // len(small)
    return (small @ matrix.reshape(levels, len(small), matrix.shape[1])).reshape(matrix.shape)


def _inverse_root(information: Floats) -> Floats:
    """Return R such that R'R is the inverse, over the directions that the data determine."""
    diagonal = information.diagonal()
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    values, axes = np.linalg.eigh(information * np.outer(scale, scale))
    kept = values > 1e-12
    return np.asarray((axes[:, kept] / np.sqrt(values[kept])).T * scale)
