"""One random term on some rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from merkit.formula.data.levels import Levels, PrefixedLevels
from merkit.formula.data.values import Floats, Mask


class Times(NamedTuple):
    """The time of each row in ``ar1(0 + t | g)``.

    Attributes
    ----------
    steps : numpy.ndarray
        As int64: 0 to ``k - 1`` for the fitted times. A new time lies before or after those.
    levels : Levels
        The ``k`` fitted times.
    variable : str
        Such as ``"factor(Days)"``.
    """

    steps: NDArray[np.int64]
    levels: Levels
    variable: str

    @property
    def names(self) -> Levels:
        """R's name for each time's column, written on first use."""
        return PrefixedLevels(self.variable, self.levels)

    @property
    def is_new(self) -> Mask:
        """The rows whose time is none of the fitted ones."""
        return (self.steps < 0) | (self.steps >= len(self.levels))

    def indicators(self) -> Floats:
        """Return a column for each fitted time, in Fortran order. A row at a new time has only zeros."""
        matrix = np.zeros((len(self.steps), len(self.levels)), order="F")
        rows = np.flatnonzero(~self.is_new)
        matrix[rows, self.steps[rows]] = 1.0
        return matrix


class Coordinates(NamedTuple):
    """The time or place of each row in ``ou``, ``exp`` or ``mat``.

    Attributes
    ----------
    values : numpy.ndarray
        Doubles, with a column for each axis. Dates are days since 1970, and durations days.
    names : tuple of str
        The axes.
    are_dates : tuple of bool
        Which axes the fitted data gave as dates.
    """

    values: Floats
    names: tuple[str, ...]
    are_dates: tuple[bool, ...]


@dataclass(frozen=True, eq=False)
class RandomDesign:
    """One random term: row ``i`` of Z has ``values[i]`` in the columns of level ``codes[i]``.

    A series or field is instead an intercept for each pair of a level and a time or place: see `has_points`.

    Attributes
    ----------
    group : str
        The grouping factor's name, such as ``"cask:batch"``. It is ``"1"`` for ``| 1``, and a smooth's label.
    codes : numpy.ndarray
        Each row's level, as int32. In new data, a code of `n_levels` or more is a new level.
    levels : Levels
        The levels' labels, which are written on first use.
    n_levels : int
    values : numpy.ndarray or None
        The term's model matrix in Fortran order, or None for a lone intercept.
    names : tuple of str
        The names of its columns.
    structure : str
        The function written around the term, or ``"us"``. A smooth has ``"diag"``.
    hom : bool or None
        That function's ``hom`` argument, if given.
    label : str
        Such as ``"1 + Days | Subject"`` or ``"s(x)"``.
    rank : int
        The ``d`` of ``rr``, and otherwise 0.
    times : Times or None
        For an ``ar1`` whose columns are the indicators of one factor. A long one has no `values`.
    coordinates : Coordinates or None
        For ``ou``, ``exp`` and ``mat``.
    is_smooth : bool
        Whether these are the penalized columns of a smooth, which have one level and one variance.
    """

    group: str
    codes: NDArray[np.int32]
    levels: Levels
    n_levels: int
    values: Floats | None
    names: tuple[str, ...]
    structure: str
    hom: bool | None
    label: str
    rank: int = 0
    times: Times | None = None
    coordinates: Coordinates | None = None
    is_smooth: bool = False

    @property
    def has_points(self) -> bool:
        """Whether the term is an intercept for each pair of a level and a time or place."""
        return self.coordinates is not None or (self.times is not None and self.values is None)
