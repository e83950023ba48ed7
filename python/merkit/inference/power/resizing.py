"""A design at another size: with more or fewer groups, or more or fewer rows within them.

Groups or rows are sorted by their predictors and taken at even steps, repeatedly if need be. So every size
has the design's own mix of treatments and spread of covariates, in whatever order the data came.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit.errors import DataError
from merkit.formula import Design, Table
from merkit.formula.data.factors import Factor
from merkit.formula.text.syntax import Node
from merkit.model.arguments import as_list, name_among, whole_number

Codes: TypeAlias = NDArray[np.intp]

_GOLDEN_RATIO = (5**0.5 - 1) / 2  # its multiples fall evenly between 0 and 1


class Resized(NamedTuple):
    """A design of one size.

    Attributes
    ----------
    n : int
        The size that was asked for.
    rows : numpy.ndarray
        Which of the original design's rows each is a copy of.
    data : pandas.DataFrame
        Those rows, with new labels for new groups.
    """

    n: int
    rows: Codes
    data: pd.DataFrame


class Resizer:
    """Makes a design's rows of positive weight into those of each size in `sizes`.

    Attributes
    ----------
    sizes : list of int
        In increasing order.
    unit : str
        What they count.
    """

    def __init__(
        self,
        designs: Sequence[Design],
        counted: NDArray[np.bool_],
        along: Any,
        within: Any,
        n: Any,
        related: Collection[str] = (),
    ) -> None:
        """`designs` has that of each component, and `related` the factors that have a ``relmat``."""
        design, table, formulas = designs[0], designs[0].table, [own.formula for own in designs]
        self._rows = np.flatnonzero(counted)
        positions = self._rows if design.rows is None else design.rows[self._rows]
        self._data = table.to_frame().iloc[positions]

        def columns(nodes: Iterable[Node]) -> list[str]:
            names = (name.name for node in nodes for name in node.names() if name.name in table)
            return list(dict.fromkeys(map(table.stored_name, names)))

        self._predictors = columns(
            node for own in formulas for node in (*own.predictors.values(), *own.terms.offsets)
        )
        self._groups = columns(node for own in formulas for node in own.grouping_factors.values())
        terms = (term for own in formulas for term in own.random if term.group in related)
        self._related = columns(node for term in terms for node in term.factors)
        self._along, self._within = None, []
        if along is not None and within is not None:
            raise DataError("Give along, for the number of groups, or within, for their rows; not both.")
        if (n is None) != (along is None and within is None):
            raise DataError(
                "n goes with along or within: along='g', n=[20, 40] sets the number of groups, and "
                "within='g', n=[5, 10] the rows in each."
            )
        self.sizes, self.unit = [len(self._rows)], "rows"
        if along is not None:
            self._along = name_among(along, self._groups, "along, a grouping column,")
            self.unit = f"levels of {along}"
        elif within is not None:
            self._within = [name_among(name, table.names, "A column of within") for name in as_list(within)]
            if not self._within:
                raise DataError("within must name at least one column.")
            self.unit = f"rows for each {' and '.join(self._within)}"
        if n is not None:
            self.sizes = sorted({whole_number(size, "Each n", 2 if along else 1) for size in as_list(n)})
            if not self.sizes:
                raise DataError("n must hold at least one size.")
        names = dict.fromkeys([*self._predictors, *self._groups, *self._within])
        self._codes = {name: _ranks(table, name, positions) for name in names}

    def at(self, n: int) -> Resized:
        """Return the design of one of the sizes."""
        labels: dict[str, Codes] = {}
        rows = np.arange(len(self._rows))
        if self._along is not None:
            rows, labels = self._with_groups(self._along, n)
        elif self._within:
            rows, labels = self._with_rows(n)
        data = self._data.iloc[rows].reset_index(drop=True)
        for name, codes in labels.items():
            if name in self._predictors:
                raise DataError(
                    f"Cannot make new levels of {name!r}: it is a predictor as well as a grouping column. "
                    "Give the predictor a column of its own."
                )
            if name in self._related:
                raise DataError(
                    f"Cannot make new levels of {name!r}, since its relmat would not say how they are "
                    "related. Plan each size with its own data and relmat."
                )
            data[name] = codes
        return Resized(n, self._rows[rows], data)

    def _with_groups(self, along: str, n: int) -> tuple[Codes, dict[str, Codes]]:
        groups = self._codes[along]
        members = _members(groups, np.arange(len(groups)))
        between = [name for name, codes in self._codes.items() if _determines(groups, codes)]
        order = self._sorted(np.array([rows[0] for rows in members]), between)
        chosen = [members[group] for group in order[_even_steps(len(members), n, 0.5)]]
        rows, copy = np.concatenate(chosen), np.repeat(np.arange(n), list(map(len, chosen)))
        # A new school has new classes, but it sits the same exams.
        nested = [name for name in self._groups if _determines(self._codes[name], groups)]
        return rows, {name: _combined([copy, self._codes[name][rows]]) for name in nested}

    def _with_rows(self, n: int) -> tuple[Codes, dict[str, Codes]]:
        cells = _combined([self._codes[name] for name in self._within])
        members = _members(cells, self._sorted(np.arange(len(cells)), self._codes))
        # If every cell began at the same step, all would leave out the same conditions.
        starts = (0.5 + _GOLDEN_RATIO * np.arange(len(members))) % 1
        rows = np.concatenate(
            [own[_even_steps(len(own), n, start)] for own, start in zip(members, starts, strict=True)]
        )
        # A level for each row models overdispersion, so a new row needs a new level.
        single = [name for name in self._groups if self._codes[name].max() + 1 == len(cells)]
        return rows, {name: np.arange(len(rows)) for name in single if name not in self._within}

    def _sorted(self, rows: Codes, names: Iterable[str]) -> Codes:
        """Return the order of some rows by these columns, first by those with the fewest values."""
        keys = sorted((self._codes[name][rows] for name in names), key=lambda codes: int(codes.max()))
        return np.lexsort(keys[::-1])


def _ranks(table: Table, name: str, positions: Any) -> Codes:
    """Number the distinct values that a column has in some rows, in order."""
    column: Any = table.column(name)
    values = column.codes if isinstance(column, Factor) else column
    return np.unique(values[positions], return_inverse=True)[1]


def _combined(parts: list[Codes]) -> Codes:
    """Number the distinct combinations of some codes."""
    return np.unique(np.column_stack(parts), axis=0, return_inverse=True)[1].ravel()


def _determines(codes: Codes, other: Codes) -> bool:
    """Whether each of the codes occurs with just one of the others."""
    return bool(_combined([codes, other]).max() == codes.max())


def _members(codes: Codes, order: Codes) -> list[Codes]:
    """Return the rows of each code, in the given order."""
    return np.split(order[np.argsort(codes[order], kind="stable")], np.cumsum(np.bincount(codes))[:-1])


def _even_steps(count: int, n: int, start: float) -> Codes:
    """Choose `n` of `count` places, each as often as another to within one."""
    return ((np.arange(n) + start) * count / n).astype(np.intp)
