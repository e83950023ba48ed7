"""Directions of the coefficients that change only some of a matrix's rows."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from merkit.model.arguments import Floats

_NO_ROWS = np.empty(0, dtype=np.intp)


def private_rows(X: Floats, rows: NDArray[np.intp], outwards: Floats | None = None) -> NDArray[np.intp]:
    """Return those of `rows` that the coefficients can move while all other rows stay where they are.

    With `outwards`, a sign for each of `rows`, none may move the other way. `X` must have full rank.
    """
    if len(rows) == 0 or X.shape[1] == 0 or not _may_have_private_direction(X, rows):
        return _NO_ROWS
    basis = np.linalg.qr(X)[0]
    moves = basis[rows] @ _private_directions(basis, rows)
    if outwards is not None:
        return rows[_movable(np.sign(outwards)[:, None] * moves)]
    sizes = np.linalg.norm(moves, axis=1)
    return np.asarray(rows[sizes > 1e-6 * sizes.max()])


def private_columns(X: Floats, rows: NDArray[np.intp]) -> NDArray[np.bool_]:
    """Return the coefficients that take part in some change of these rows alone."""
    basis, triangle = np.linalg.qr(X)
    changes = np.linalg.solve(triangle, _private_directions(basis, rows)) * np.linalg.norm(X, axis=0)[:, None]
    sizes = np.linalg.norm(changes, axis=1)
    return np.asarray(sizes > 1e-6 * sizes.max(initial=0))


def _may_have_private_direction(X: Floats, rows: NDArray[np.intp]) -> bool:
    gram, part = X.T @ X, X[rows]
    scale = np.diag(gram) ** -0.5
    return bool(np.linalg.eigvalsh((gram - part.T @ part) * np.outer(scale, scale))[0] < 1e-10)


def _private_directions(basis: Floats, rows: NDArray[np.intp]) -> Floats:
    """Return the combinations of orthonormal columns that are zero outside these rows."""
    shares, vectors = np.linalg.eigh(basis[rows].T @ basis[rows])
    return np.asarray(vectors[:, shares > 1 - 1e-11])


def _movable(moves: Floats) -> NDArray[np.bool_]:
    """Return the rows that some combination of these columns raises while it lowers none."""
    from scipy import optimize, sparse

    if moves.shape[1] == 0:
        return np.zeros(len(moves), dtype=bool)
    distinct, which = np.unique(np.round(moves / np.abs(moves).max(), 9), axis=0, return_inverse=True)
    distinct[np.abs(distinct) < 1e-7] = 0
    count, width = distinct.shape
    solution = optimize.linprog(
        np.r_[np.zeros(width), -np.ones(count)],
        A_ub=sparse.hstack([sparse.csr_matrix(-distinct), sparse.identity(count)]),
        b_ub=np.zeros(count),
        bounds=[(None, None)] * width + [(0, 1)] * count,
    )
    return np.asarray(solution.x[width:] > 0.5 if solution.success else np.zeros(count, dtype=bool))[
        which.ravel()
    ]
