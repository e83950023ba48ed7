"""Finds the columns of a model matrix that earlier columns already span."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from merkit.errors import DataError
from merkit.formula.data.values import Floats, Mask

# A column is aliased when what earlier columns leave of it is this small beside its variation about its
# mean. lme4 has the same figure but measures from zero, and so loses the square of a calendar year.
_TOLERANCE = 1e-7
# What is left of a column is rounding error when it is this small beside the column itself.
_ROUNDING = 1e-12
# The cross-product settles the matter when, scaled to a unit diagonal, it has no eigenvalue below this.
_SAFE_EIGENVALUE = 1e-9
_BLOCK_ENTRIES = 1 << 19
_SAMPLE_ROWS = 4096
_NARROW, _WIDE = 6, 32


def aliased_columns(
    X: Floats, names: Sequence[str], counted: Mask | None, disjoint: slice, after_constant: bool = False
) -> list[int]:
    """Return the columns that are combinations of those before them, whatever their units.

    Parameters
    ----------
    X : numpy.ndarray
    names : sequence of str
        The columns' names, for errors.
    counted : numpy.ndarray or None
        The rows to judge by, if not all.
    disjoint : slice
        Columns that are known to be orthogonal to each other.
    after_constant : bool
        Whether to judge as if a column of ones came first.
    """
    if X.shape[1] == 0:
        return []
    if after_constant:
        wider = np.asfortranarray(np.column_stack([np.ones(len(X)), X]))
        shifted = slice(disjoint.start + 1, disjoint.stop + 1)
        return [place - 1 for place in aliased_columns(wider, ["(Intercept)", *names], counted, shifted)]
    if counted is None:
        if len(X) > 8 * _SAMPLE_ROWS and _sample_shows_full_rank(X, disjoint):
            return []
        gram = _cross_product(X, disjoint)
    else:
        gram = np.zeros((X.shape[1], X.shape[1]))
        for block in _blocks(X, counted):
            gram += _cross_product(block, disjoint)
    return [] if _is_clearly_definite(gram, gram.diagonal()) else _aliased_by_qr(X, names, counted)


def drop_columns(X: Floats, dropped: Sequence[int]) -> Floats:
    """Remove columns from a Fortran-ordered matrix in place, and return what is left."""
    kept = np.delete(np.arange(X.shape[1]), dropped)
    for target, source in enumerate(kept):
        if target != source:
            X[:, target] = X[:, source]
    return X[:, : len(kept)]


def _blocks(X: Floats, counted: Mask | None) -> Iterator[Floats]:
    step = max(_BLOCK_ENTRIES // X.shape[1], 4 * X.shape[1])
    for start in range(0, len(X), step):
        block = X[start : start + step]
        yield block if counted is None else block[counted[start : start + step]]


def _cross_product(X: Floats, disjoint: slice) -> Floats:
    if disjoint.stop - disjoint.start < max(_WIDE, X.shape[1] // 2):
        return X.T @ X
    gram = np.diag(np.einsum("ij,ij->j", X, X))
    for others in (slice(disjoint.start), slice(disjoint.stop, None)):
        gram[others] = X[:, others].T @ X
        gram[:, others] = gram[others].T.copy()
    return gram


def _sample_shows_full_rank(X: Floats, disjoint: slice) -> bool:
    """Try the test on a few rows. More rows only add to a cross-product, so a pass holds for all."""
    gram = _cross_product(np.asfortranarray(X[:: len(X) // _SAMPLE_ROWS | 1]), disjoint)
    return bool(gram.diagonal().all()) and _is_clearly_definite(gram, np.einsum("ij,ij->j", X, X))


def _is_clearly_definite(gram: Floats, squares: Floats) -> bool:
    """Test a cross-product, which is overwritten, against the columns' sums of squares."""
    listed = squares.tolist()
    if not (math.isfinite(sum(listed)) and min(listed) > 1e-200):
        return False
    if len(gram) <= _NARROW:
        return _has_positive_pivots(gram.tolist(), listed)
    # Shrinking the diagonal shifts the scaled matrix's eigenvalues with no need to scale it.
    gram.flat[:: len(gram) + 1] -= _SAFE_EIGENVALUE * squares
    try:
        np.linalg.cholesky(gram)
    except np.linalg.LinAlgError:
        return False
    return True


def _has_positive_pivots(gram: list[list[float]], squares: list[float]) -> bool:
    """Make the same test by elimination, since a call to LAPACK would show in the fit of a small model."""
    for j, row in enumerate(gram):
        pivot = row[j] - _SAFE_EIGENVALUE * squares[j]
        if not pivot > 0:
            return False
        for i in range(j + 1, len(gram)):
            below, share = gram[i], row[i] / pivot
            for k in range(i, len(gram)):
                below[k] -= share * row[k]
    return True


def _aliased_by_qr(X: Floats, names: Sequence[str], counted: Mask | None) -> list[int]:
    triangle, floors = _reduce(X, names, counted)
    width = X.shape[1]
    is_clear = np.zeros(width + 1, dtype=bool)
    is_clear[: len(triangle)] = np.abs(triangle.diagonal()) > floors[: len(triangle)]
    first = int(is_clear.argmin())
    # Past the first aliased column the diagonal means nothing, so orthogonalize what remains afresh.
    remainder = triangle[first:]
    basis = np.empty((len(remainder), len(remainder)), order="F")
    rank, aliased = 0, []
    for position in range(first, width):
        column = remainder[:, position]
        for _ in range(2):
            column = column - basis[:, :rank] @ (column @ basis[:, :rank])
        length = np.linalg.norm(column)
        if length > floors[position] and rank < len(remainder):
            basis[:, rank] = column / length
            rank += 1
        else:
            aliased.append(position)
    return aliased


def _reduce(X: Floats, names: Sequence[str], counted: Mask | None) -> tuple[Floats, Floats]:
    """Return the R of a QR decomposition of the scaled columns, and the least each must add to count."""
    where = True if counted is None else counted[:, None]
    highest, lowest = X.max(axis=0, where=where, initial=-np.inf), X.min(axis=0, where=where, initial=np.inf)
    size = np.maximum(highest, -lowest)
    if not np.isfinite(size).all():
        name = names[int(np.isfinite(size).argmin())]
        raise DataError(f"The column {name!r} overflows. Measure its variables in larger units.")
    size[size == 0] = 1.0
    middle = highest / 2 + lowest / 2
    # Behind a constant first column, centring changes no span and saves the digits that an offset costs.
    shift = np.zeros_like(middle)
    if highest[0] == lowest[0] != 0:
        shift[1:] = middle[1:]
    triangle = np.empty((0, X.shape[1]))
    rows, sums, squares = 0, np.zeros_like(size), np.zeros_like(size)
    for block in _blocks(X, counted):
        centred = (block - middle) / size
        rows += len(block)
        sums += centred.sum(axis=0)
        squares += np.einsum("ij,ij->j", centred, centred)
        if len(block):
            triangle = np.asarray(np.linalg.qr(np.vstack([triangle, (block - shift) / size]), mode="r"))
    variation = np.maximum(squares - sums**2 / rows, 0)
    length = np.sqrt(variation + rows * (sums / rows + middle / size) ** 2)
    return triangle, np.maximum(_TOLERANCE * np.sqrt(variation), _ROUNDING * length)
