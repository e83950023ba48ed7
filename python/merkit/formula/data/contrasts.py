"""How the levels of a factor become columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from merkit.errors import DataError
from merkit.formula.data.bases import OrthogonalPolynomials
from merkit.formula.data.levels import Levels, label_of
from merkit.formula.data.values import Floats
from merkit.formula.limits import MAX_DEGREE, require_room
from merkit.formula.messages import listing

SCHEMES = ("treatment", "sum", "helmert", "poly", "SAS")


@dataclass(frozen=True)
class Contrast:
    """A named scheme of contrasts, before it meets a factor.

    Attributes
    ----------
    scheme : str
        One of `SCHEMES`.
    base : int
        The reference level of treatment contrasts, counted from 1.
    n_levels : int or None
        The number of levels, if it was written out, as in ``contr.sum(3)``.
    how_many : int or None
        The number of leading columns to keep.
    is_numbered : bool
        Whether treatment columns are named by number, as R names them when it is given the function
        ``contr.treatment`` and not its name.
    """

    scheme: str
    base: int = 1
    n_levels: int | None = None
    how_many: int | None = None
    is_numbered: bool = False


class Coding(NamedTuple):
    """The columns of a factor: a row of `matrix` for each level or, with no matrix, indicators.

    The indicators leave out the level `base`, if there is one. They are not stored as a matrix, which
    for thousands of levels would be large and slow.
    """

    suffixes: Sequence[str]
    matrix: Floats | None = None
    base: int | None = None


TREATMENT, POLYNOMIAL = Contrast("treatment"), Contrast("poly")


def named_contrast(name: str) -> Contrast:
    """Return the scheme that a name such as ``"contr.sum"`` or ``"sum"`` means."""
    for scheme in SCHEMES:
        if name.lower().removeprefix("contr.") == scheme.lower():
            return Contrast(scheme)
    known = ", ".join(f"contr.{scheme}" for scheme in SCHEMES)
    raise DataError(f"There are no contrasts called {name!r}. Use one of {known}, or a matrix.")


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
    if contrast.scheme in ("treatment", "SAS"):
        base = size - 1 if contrast.scheme == "SAS" else contrast.base - 1
        labels = _numbers(size) if contrast.is_numbered else levels.labels
        coding = Coding(labels[:base] + labels[base + 1 :], None, base)
        if contrast.how_many is None:
            return coding
        suffixes, matrix = coding.suffixes, np.delete(_identity(size, name), base, axis=1)
    else:
        suffixes, matrix = _dense_scheme(contrast.scheme, size, name)
    return Coding(suffixes[: contrast.how_many], matrix[:, : contrast.how_many])


def _numbers(count: int) -> list[str]:
    return [str(number + 1) for number in range(count)]


def _identity(size: int, name: str) -> Floats:
    require_room(size, size, f"The contrasts of {name!r}", "Make it a grouping factor instead.")
    return np.eye(size)


def _dense_scheme(scheme: str, size: int, name: str) -> tuple[list[str], Floats]:
    if scheme == "poly":
        if size > MAX_DEGREE + 1:
            raise DataError(
                f"{name!r} has {size:,} levels, too many for polynomial contrasts (at most "
                f"{MAX_DEGREE + 1}). Make it numeric or unordered, or choose other contrasts."
            )
        suffixes = [".L", ".Q", ".C", *(f"^{power}" for power in range(4, size))][: size - 1]
        return suffixes, OrthogonalPolynomials.fit(np.arange(size, dtype=np.float64), size - 1)[1]
    identity = _identity(size, name)
    if scheme == "sum":
        return _numbers(size - 1), identity[:, :-1] - identity[:, -1:]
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
    except (TypeError, ValueError):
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
