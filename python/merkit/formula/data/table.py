"""A private snapshot of the user's data, whichever library holds it."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit.errors import DataError
from merkit.formula.data.columns import in_plain_form, read_column
from merkit.formula.data.sources import Unconverted, own_array, snapshot
from merkit.formula.data.table_state import pack_table, unpack_table
from merkit.formula.data.unused_labels import needed_labels, without_unused_labels
from merkit.formula.data.values import Value
from merkit.formula.messages import MissingColumnError, listing, suggestion
from merkit.formula.text.syntax import normal_form
from merkit.lazy import cached_property

__all__ = ["Table", "as_table", "own_array"]


class Table:
    """Named columns of equal length that nothing changes. Made by `as_table`.

    A name that no column has exactly finds one that has it in another Unicode form.

    Attributes
    ----------
    names : list of str
        The columns' names, as strings.
    index : pandas.Index
        The data's index, or the row numbers if it had none.
    n_rows : int
    learned : mapping
        If these are only some of the data's rows, what a formula has learned from them all, as entries of an
        evaluator's state.
    """

    learned: Mapping[tuple[str, str], Any] = {}

    def __init__(self, names: list[str], index: pd.Index, arrays: list[Any]) -> None:
        self.names = names
        self.index = index
        self.n_rows = len(index)
        self._arrays = arrays
        self._positions = dict(zip(names, range(len(names)), strict=True))

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and (
            name in self._positions or self.stored_name(name) in self._positions
        )

    def __repr__(self) -> str:
        return f"<Table of {self.n_rows:,} rows: {listing(self.names)}>"

    def stored_name(self, name: str) -> str:
        """Return a column's name as `names` and `to_frame` spell it, or `name` if there is no such column."""
        return name if name in self._positions else self._by_normal_form.get(normal_form(name), name)

    def array(self, name: str) -> Any:
        """Return a column as a NumPy or pandas array of the data's own type. It must not be written to."""
        stored = name if name in self._positions else self.stored_name(name)
        if stored not in self._positions:
            raise MissingColumnError(self.describe_absent(name))
        if len(self._positions) < len(self.names) and (count := self.names.count(stored)) > 1:
            raise DataError(f"The data have {count} columns named {name!r}. Rename or drop all but one.")
        return self._array(self._positions[stored])

    def column(self, name: str) -> Value:
        """Return a column as the formula's functions see it. It must not be written to."""
        return read_column(self.array(name), name)

    def describe_absent(self, name: str) -> str:
        """Say that a column is absent, and what might have been meant."""
        if name in self.index.names:
            return f"{name!r} is in the data's index, not among its columns. Use data.reset_index()."
        hint = suggestion(name, self.names) or f" Its columns are {listing(self.names) or 'none'}."
        return f"The data have no column {name!r}.{hint}"

    def to_frame(self) -> pd.DataFrame:
        """Return a copy of the data as a pandas DataFrame."""
        columns = dict(enumerate(map(_as_series, self._all_arrays())))
        frame = pd.DataFrame(columns, index=pd.RangeIndex(self.n_rows), copy=True)
        frame.index, frame.columns = self.index.copy(), pd.Index(self.names)
        return frame

    def with_column(self, name: str, values: Any) -> Table:
        """Return a table with one column added or replaced. The values are taken by position."""
        array, name = own_array(values, name), self.stored_name(name)
        if len(array) != self.n_rows:
            raise DataError(f"{name!r} has {len(array):,} values, but the data have {self.n_rows:,} rows.")
        names, arrays = list(self.names), list(self._arrays)
        position = self._positions.get(name, len(names))
        names[position : position + 1], arrays[position : position + 1] = [name], [array]
        return Table(names, self.index, arrays)

    def keeping(self, names: Collection[str]) -> Table:
        """Return a table of those of some columns that there are."""
        stored = set(map(self.stored_name, names))
        places = [place for place, name in enumerate(self.names) if name in stored]
        return Table([self.names[at] for at in places], self.index, [self._arrays[at] for at in places])

    def to_state(self, mentioned: Collection[str] = ()) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        """Return a description that JSON can hold, and the arrays that it names, none of them of objects.

        A category that no row has keeps its position and loses its label.

        Parameters
        ----------
        mentioned : collection of str
            The formula and the arguments that are text. A label that they rely on is kept.
        """
        needed = needed_labels(mentioned, lambda name: self.column(name) if name in self else None)
        columns = [
            without_unused_labels(array, needed.get(normal_form(name), ()))
            for name, array in zip(self.names, self._all_arrays(), strict=True)
        ]
        return pack_table(self.names, self.index, columns)

    @classmethod
    def from_state(cls, description: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> Table:
        """Rebuild a table from what `to_state` gave, or raise `DataError` if that is damaged."""
        return cls(*unpack_table(description, arrays))

    @cached_property
    def _by_normal_form(self) -> dict[str, str]:
        return {normal_form(name): name for name in self.names}

    def _all_arrays(self) -> list[Any]:
        """Return every column. One that cannot be read is in no model, so it is given as missing."""
        arrays = []
        for position in range(len(self.names)):
            try:
                arrays.append(self._array(position))
            except DataError:
                arrays.append(np.full(self.n_rows, None))
        return arrays

    def _array(self, position: int) -> Any:
        array = self._arrays[position]
        if isinstance(array, Unconverted):
            array = self._arrays[position] = own_array(array.column, self.names[position])
        return array


def as_table(data: Any) -> Table:
    """Take a snapshot of the data, which later changes to them do not reach.

    Parameters
    ----------
    data : pandas.DataFrame, polars.DataFrame, pyarrow.Table, mapping of arrays, or Table
        A `Table` passes through.
    """
    return data if isinstance(data, Table) else Table(*snapshot(data))


def _as_series(array: Any) -> pd.Series:
    array = in_plain_form(array) if isinstance(array, np.ndarray) else array
    try:
        # Left to itself, pandas would turn objects into strings or dates.
        series: pd.Series = pd.Series(array, dtype=object if array.dtype == object else None, copy=False)
    except (TypeError, ValueError):  # a NumPy type that pandas lacks, such as a span of months
        series = pd.Series(list(map(str, array)), dtype=object)
    return series
