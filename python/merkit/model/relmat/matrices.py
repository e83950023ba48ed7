"""Relations that are given as a matrix: a dense covariance, or a sparse precision."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from merkit import _core
from merkit.errors import DataError
from merkit.formula.messages import listing
from merkit.model.arguments import Floats
from merkit.model.keywords import explains_keywords
from merkit.model.relmat.labels import KnownRelation, Labels, distinct_labels

# As shares of the largest variance: what writing a matrix to six digits can do, and what the core accepts.
_ROUNDING = 2e-6
_NEGLIGIBLE = 1e-10


class _Matrix(KnownRelation):
    @property
    def new_level_variance(self) -> float:
        """The mean of the levels' variances, since the matrix may have any scale."""
        return float(self.variances.mean())


@dataclass(frozen=True, eq=False, repr=False)
class Covariance(_Matrix):
    """A dense, positive semidefinite covariance."""

    levels: Labels
    matrix: Floats

    name = "covariance"

    def links(self) -> Any:
        """Return where the matrix is not zero."""
        from scipy import sparse

        return sparse.csr_matrix(self.matrix != 0)

    def _to_core(self) -> _core.Relation:
        return _core.covariance_relation(self.matrix)


@dataclass(frozen=True, eq=False, repr=False)
class Precision(_Matrix):
    """What `precision` returns, for ``relmat=``."""

    levels: Labels
    entries: Any  # a SciPy matrix in coordinate form

    name = "precision"

    def links(self) -> Any:
        """Return where the matrix is not zero."""
        return self.entries.tocsr() != 0

    def _to_core(self) -> _core.Relation:
        entries = self.entries
        return _core.precision_relation(entries.row, entries.col, entries.data, len(self))


def covariance(frame: pd.DataFrame, what: str) -> Covariance:
    """Check a labelled covariance matrix, and take a copy."""
    levels, matrix = _read_frame(frame, what)
    _require_finite(matrix, levels, what)
    scale = np.abs(matrix).max()
    _require_symmetric(matrix, levels, scale, what)
    if scale == 0:
        raise DataError(f"{what} holds only zeros.")
    return Covariance(levels, _semidefinite((matrix + matrix.T) / 2, levels, scale, what))


@explains_keywords
def precision(Q: Any, levels: Any = None) -> Precision:
    """Describe a relation by the inverse of its covariance, for ``relmat=``. A sparse one stays sparse.

    Parameters
    ----------
    Q : SciPy sparse matrix, array or DataFrame
        Symmetric and positive definite, with both triangles.
    levels : array_like, optional
        The label of each row. A labelled DataFrame needs none, and is matched to any that are given.

    Returns
    -------
    Precision
        To pass in ``relmat=``, under a grouping factor's name.

    Examples
    --------
    >>> mk.precision([[2, -1], [-1, 2]], ["north", "south"]).to_frame().round(2)
           north  south
    north   0.67   0.33
    south   0.33   0.67
    """
    from scipy import sparse

    what = "The precision matrix"
    if levels is not None:
        labels = distinct_labels(levels, "The levels of a precision matrix")
        if isinstance(Q, pd.DataFrame) and not _is_unlabelled(Q.index):
            Q = _in_order_of(labels, Q, what)
    elif isinstance(Q, pd.DataFrame):
        labels, Q = _read_frame(Q, what)
    else:
        raise DataError("precision needs levels=, with the label of each of the matrix's rows.")
    matrix = sparse.csr_matrix(Q if sparse.issparse(Q) else _numbers(Q, what), dtype=float, copy=True)
    if matrix.shape != (len(labels),) * 2 or not len(labels):
        raise DataError(f"{what} has shape {matrix.shape}, but there are {len(labels):,} levels.")
    entries = matrix.tocoo()
    for place in np.flatnonzero(~np.isfinite(entries.data)):
        raise DataError(
            f"{what} is {entries.data[place]} at {_at(labels, entries.row[place], entries.col[place])}."
        )
    _require_symmetric(matrix, labels, abs(matrix).max(), what)
    relation = Precision(labels, ((matrix + matrix.T) / 2).tocoo())
    try:
        _ = relation.core
    except DataError:
        raise DataError(
            f"{what} is not positive definite: it has a zero or negative eigenvalue. For an intrinsic "
            "autoregression D - W, use D - 0.99 * W, or give its pseudo-inverse as a DataFrame."
        ) from None
    return relation


def _numbers(given: Any, what: str) -> Floats:
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} must hold numbers alone: {error}") from None
    if matrix.ndim != 2:
        raise DataError(f"{what} must have two dimensions, but its shape is {matrix.shape}.")
    return matrix


def _read_frame(frame: pd.DataFrame, what: str) -> tuple[Labels, Floats]:
    """Return a square frame's labels, and its values with the columns in the order of the rows."""
    if frame.shape[0] != frame.shape[1] or frame.empty:
        advice = " If a column holds the labels, make it the index." * (frame.shape[1] == frame.shape[0] + 1)
        raise DataError(f"{what} must be square, but its shape is {frame.shape}.{advice}")
    rows = distinct_labels(frame.index, f"{what}: the labels of its rows")
    columns = distinct_labels(frame.columns, f"{what}: the labels of its columns")
    places, matrix = columns.locate(rows), _numbers(frame, what)
    if (places >= 0).all():
        return rows, matrix[:, places]
    for unlabelled, labels in ((frame.index, columns), (frame.columns, rows)):
        if _is_unlabelled(unlabelled):
            return labels, matrix
    raise DataError(f"{what} has a row but no column for {listing(rows.take(np.flatnonzero(places < 0)))}.")


def _is_unlabelled(axis: pd.Index) -> bool:
    return bool(axis.equals(pd.RangeIndex(len(axis))))


def _in_order_of(levels: Labels, frame: pd.DataFrame, what: str) -> Floats:
    """Return a labelled frame's values in the order of `levels`, which must be its own labels."""
    own, matrix = _read_frame(frame, what)
    places = own.locate(levels)
    if len(own) != len(levels) or (places < 0).any():
        raise DataError(
            f"{what} has the labels {listing(own, 4)}, and levels= has others: {listing(levels, 4)}. Leave "
            "levels= out, or pass Q.to_numpy() to label the rows by position."
        )
    return np.asarray(matrix[np.ix_(places, places)])


def _at(levels: Labels, row: int, column: int) -> str:
    return f"({levels[row]!r}, {levels[column]!r})"


def _require_finite(matrix: Floats, levels: Labels, what: str) -> None:
    if not (is_finite := np.isfinite(matrix)).all():
        row, column = divmod(int(is_finite.argmin()), len(matrix))
        raise DataError(f"{what} is {matrix[row, column]} at {_at(levels, row, column)}.")


def _require_symmetric(matrix: Any, levels: Labels, scale: float, what: str) -> None:
    """Check a dense or a sparse matrix."""
    gaps = abs(matrix - matrix.T)
    if gaps.max() > _ROUNDING * scale:
        row, column = divmod(int(gaps.argmax()), len(levels))
        raise DataError(
            f"{what} is not symmetric: it is {matrix[row, column]:g} at {_at(levels, row, column)}, but "
            f"{matrix[column, row]:g} at {_at(levels, column, row)}."
        )


def _semidefinite(matrix: Floats, levels: Labels, scale: float, what: str) -> Floats:
    """Refuse a negative eigenvalue, unless rounding explains it; then set it to zero."""
    try:  # far quicker than the eigenvalues
        np.linalg.cholesky(matrix + _NEGLIGIBLE * scale * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrix)
    else:
        return matrix
    if values[0] < -_ROUNDING * scale * np.sqrt(len(matrix)):
        culprits = levels.take(np.argsort(-np.abs(vectors[:, 0]), kind="stable")[:3])
        raise DataError(
            f"{what} has a negative eigenvalue, {values[0]:.3g}, so it is not a covariance matrix. That "
            f"comes mostly from {listing(culprits)}. If the matrix was rounded, give it with more digits."
        )
    negative = vectors[:, values < 0] * np.sqrt(-values[values < 0])
    return np.asarray(matrix + negative @ negative.T)
