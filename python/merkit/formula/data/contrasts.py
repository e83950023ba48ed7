"""How the levels of a factor become columns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from merkit.errors import DataError
from merkit.formula.data.bases import OrthogonalPolynomials
from merkit.formula.data.levels import Levels, label_of
from merkit.formula.data.schemes import Contrast, named_contrast
from merkit.formula.data.values import Floats
from merkit.formula.limits import MAX_DEGREE, require_room
from merkit.formula.messages import ArgumentError, listing


class Coding(NamedTuple):
    """The columns of a factor: a row of `matrix` for each level or, with no matrix, indicators.

    The indicators leave out the level `base`, if there is one. They are not stored as a matrix, which
    for thousands of levels would be large and slow.
    """

    suffixes: Sequence[str]
    matrix: Floats | None = None
    base: int | None = None


def make_coding(contrast: Any, levels: Levels, name: str) -> Coding:
    """Code a factor's levels by a `Contrast`, a scheme's name, a matrix or a DataFrame."""
    if isinstance(contrast, str):
        contrast = named_contrast(contrast)
    if not isinstance(contrast, Contrast):
        return _user_coding(contrast, levels, name)
    size = len(levels)
    if contrast.n_levels not in (None, size) or contrast.base > size:
        wanted = f"{contrast.n_levels or f'at least {contrast.base}'} levels"
        raise DataError(f"The contrasts of {name!r} are for {wanted}, but it has {size}: {listing(levels)}.")
    base = _left_out(contrast, levels, name)
    if contrast.scheme in ("treatment", "SAS"):
        labels = _numbers(size) if contrast.is_numbered else levels.labels
        coding = Coding(labels[:base] + labels[base + 1 :], None, base)
        if contrast.how_many is None:
            return coding
        suffixes, matrix = coding.suffixes, np.delete(_identity(size, name), base, axis=1)
    elif contrast.scheme == "matrix":
        suffixes, matrix = _completed(contrast, name)
    else:
        suffixes, matrix = _dense_scheme(contrast, size, base, name)
    return Coding(suffixes[: contrast.how_many], matrix[:, : contrast.how_many])


def written_out(contrast: Contrast) -> tuple[Floats, tuple[str, ...]]:
    """Return the matrix of contrasts such as ``contr.sum(3)`` and its columns' names, for arithmetic."""
    if contrast.scheme == "matrix" and contrast.numbers is not None:
        return contrast.numbers, contrast.suffixes
    if contrast.n_levels is None:
        raise ArgumentError("Arithmetic on contrasts needs their number of levels, as in contr.sum(2)/2.")
    size, name = contrast.n_levels, f"contr.{contrast.scheme}"
    suffixes, matrix, base = make_coding(contrast, Levels.from_labels(_numbers(size)), name)
    return np.delete(_identity(size, name), base or 0, axis=1) if matrix is None else matrix, tuple(suffixes)


def _left_out(contrast: Contrast, levels: Levels, name: str) -> int:
    """Return the position of the level that has no column of its own."""
    if contrast.reference is None:
        return len(levels) - 1 if contrast.scheme in ("SAS", "sum") else contrast.base - 1
    position = int(levels.locate(Levels.from_labels([label_of(contrast.reference)]))[0])
    if position < 0:
        raise DataError(
            f"The contrasts of {name!r} refer to the level {contrast.reference!r}, but the rows used have "
            f"{listing(levels)}."
        )
    return position


def _completed(contrast: Contrast, name: str) -> tuple[Sequence[str], Floats]:
    """Add columns that are orthogonal to the given ones, as R's ``C`` does, until every level is free."""
    given, suffixes = written_out(contrast)
    size, width = given.shape
    with_constant = np.column_stack([np.ones(size), given[:, : size - 1]])
    if not np.isfinite(given).all() or np.linalg.matrix_rank(with_constant) <= min(width, size - 1):
        raise DataError(
            f"The contrasts of {name!r} must be finite, and none may be constant or follow from the others."
        )
    require_room(size, size, f"The contrasts of {name!r}", "Make it a grouping factor instead.")
    others = np.linalg.qr(with_constant, mode="complete")[0][:, width + 1 :]
    return [*suffixes, *_numbers(size)[len(suffixes) :]][: size - 1], np.hstack(
        [with_constant[:, 1:], others]
    )


def _numbers(count: int) -> list[str]:
    return [str(number + 1) for number in range(count)]


def _identity(size: int, name: str) -> Floats:
    require_room(size, size, f"The contrasts of {name!r}", "Make it a grouping factor instead.")
    return np.eye(size)


def _dense_scheme(contrast: Contrast, size: int, base: int, name: str) -> tuple[list[str], Floats]:
    if contrast.scheme == "poly":
        if size > MAX_DEGREE + 1:
            raise DataError(
                f"{name!r} has {size:,} levels, too many for polynomial contrasts (at most "
                f"{MAX_DEGREE + 1}). Make it numeric or unordered, or choose other contrasts."
            )
        suffixes = [".L", ".Q", ".C", *(f"^{power}" for power in range(4, size))][: size - 1]
        scores = np.arange(size, dtype=np.float64) if contrast.numbers is None else contrast.numbers
        return suffixes, OrthogonalPolynomials.fit(scores, size - 1)[1]
    identity = _identity(size, name)
    if contrast.scheme == "sum":
        numbers = _numbers(size)
        return numbers[:base] + numbers[base + 1 :], np.delete(identity, base, axis=1) - identity[:, [base]]
    if contrast.scheme == "diff":
        return _numbers(size - 1), np.arange(1, size) / size - np.triu(np.ones((size, size - 1)))
    return _numbers(size - 1), identity[:, 1:] * np.arange(1, size) - np.triu(np.ones((size, size - 1)))


def _user_coding(given: Any, levels: Levels, name: str) -> Coding:
    suffixes = None
    if isinstance(given, pd.Series):
        given = given.to_frame()
    if isinstance(given, pd.DataFrame):
        if not given.columns.equals(pd.RangeIndex(given.shape[1])):
            suffixes = list(map(label_of, given.columns))
        if not given.index.equals(pd.RangeIndex(len(given))):
            rows = Levels(given.index).locate(levels)
            if (rows < 0).any():
                raise DataError(
                    f"The contrasts of {name!r} have no row for its level {levels[int(rows.argmin())]!r}. "
                    "Label the rows with the levels."
                )
            given = given.iloc[rows]
    try:
        matrix = np.array(given, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        matrix = np.array(np.nan)
    if not np.isfinite(matrix).all():
        raise DataError(
            f"The contrasts of {name!r} must be a name such as 'contr.sum', or a matrix of finite numbers."
        )
    if matrix.ndim == 1:
        matrix = matrix[:, None]
    if matrix.ndim != 2 or len(matrix) != len(levels) or matrix.shape[1] == 0:
        raise DataError(
            f"The contrasts of {name!r} have shape {matrix.shape}. Give a row for each of its "
            f"{len(levels)} levels ({listing(levels)}) and a column for each contrast."
        )
    return Coding(suffixes or _numbers(matrix.shape[1]), matrix)
