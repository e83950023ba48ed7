"""A private snapshot of the user's data, whichever library holds it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit.errors import DataError
from merkit.formula.data.columns import read_column
from merkit.formula.data.levels import as_list
from merkit.formula.data.table_state import pack_table, unpack_table
from merkit.formula.data.values import Value
from merkit.formula.messages import MissingColumnError, listing, suggestion

_ALWAYS_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


class Table:
    """Named columns of equal length that nothing changes. Made by `as_table`.

    Attributes
    ----------
    names : list of str
        The columns' names, as strings.
    index : pandas.Index
        The data's index, or the row numbers if it had none.
    n_rows : int
    """

    def __init__(self, names: list[str], index: pd.Index, arrays: list[Any], source: Any = None) -> None:
        # An entry of `arrays` is None until it has been fetched from the data frame `source`.
        self.names = names
        self.index = index
        self.n_rows = len(index)
        self._arrays = arrays
        self._source = source
        self._positions = dict(zip(names, range(len(names)), strict=True))

    def __contains__(self, name: object) -> bool:
        return name in self._positions

    def __repr__(self) -> str:
        return f"<Table of {self.n_rows:,} rows: {listing(self.names)}>"

    def __getstate__(self) -> dict[str, Any]:
        if not isinstance(self._source, pd.DataFrame):
            return self.__dict__
        # Fetched arrays are views, which pickle would store a second time.
        return {**self.__dict__, "_source": None, "_arrays": self._all_arrays()}

    def column(self, name: str) -> Value:
        """Return a column as the formula's functions see it. It must not be written to."""
        position = self._positions.get(name)
        if position is None:
            raise MissingColumnError(self.describe_absent(name))
        if len(self._positions) < len(self.names) and (count := self.names.count(name)) > 1:
            raise DataError(f"The data have {count} columns named {name!r}. Rename or drop all but one.")
        return read_column(self._array(position), name)

    def describe_absent(self, name: str) -> str:
        """Say that a column is absent, and what might have been meant."""
        if name in self.index.names:
            return f"{name!r} is in the data's index, not among its columns. Use data.reset_index()."
        hint = suggestion(name, self.names) or f" Its columns are {listing(self.names) or 'none'}."
        return f"The data have no column {name!r}.{hint}"

    def to_frame(self) -> pd.DataFrame:
        """Return a copy of the data as a pandas DataFrame."""
        columns = [pd.Series(array, dtype=array.dtype, copy=False) for array in self._all_arrays()]
        frame = pd.DataFrame(dict(enumerate(columns)), index=pd.RangeIndex(self.n_rows), copy=True)
        frame.index, frame.columns = self.index.copy(), pd.Index(self.names)
        return frame

    def with_column(self, name: str, values: Any) -> Table:
        """Return a table with one column added or replaced. The values are taken by position."""
        array = own_array(values, name)
        if len(array) != self.n_rows:
            raise DataError(f"{name!r} has {len(array):,} values, but the data have {self.n_rows:,} rows.")
        names, arrays = list(self.names), list(self._arrays)
        position = self._positions.get(name, len(names))
        names[position : position + 1], arrays[position : position + 1] = [name], [array]
        return Table(names, self.index, arrays, self._source)

    def to_state(self) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        """Return a description that JSON can hold, and the arrays that it names, none of them of objects."""
        return pack_table(self.names, self.index, self._all_arrays())

    @classmethod
    def from_state(cls, description: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> Table:
        """Rebuild a table from what `to_state` gave, or raise `DataError` if that is damaged."""
        return cls(*unpack_table(description, arrays))

    def _all_arrays(self) -> list[Any]:
        return [self._array(position) for position in range(len(self.names))]

    def _array(self, position: int) -> Any:
        if self._arrays[position] is None:
            if isinstance(self._source, pd.DataFrame):
                self._arrays[position] = _pandas_column(self._source, position)
            else:
                frame = _narwhals().from_native(self._source, eager_only=True)
                self._arrays[position] = _foreign_array(frame.get_column(self.names[position]))
        return self._arrays[position]


def as_table(data: Any) -> Table:
    """Take a snapshot of the data, which later changes to them do not reach.

    Parameters
    ----------
    data : pandas.DataFrame, polars.DataFrame, pyarrow.Table, mapping of arrays, or Table
        A `Table` passes through.
    """
    if isinstance(data, Table):
        return data
    if isinstance(data, pd.DataFrame):
        is_shared_safely = _ALWAYS_COPY_ON_WRITE or pd.get_option("mode.copy_on_write") is True
        frame = data.copy(deep=not is_shared_safely)
        names = list(map(str, as_list(data.columns)))
        return Table(names, frame.index, [None] * len(names), frame)
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, Mapping):
        return _from_mapping(data)
    try:
        foreign = _narwhals().from_native(data, eager_only=True)
    except TypeError:
        hint = " Call collect() on it first." if hasattr(data, "collect") else ""
        raise DataError(
            "data must be a pandas or Polars DataFrame, a PyArrow Table or a dict of arrays, "
            f"not a {type(data).__name__}.{hint}"
        ) from None
    except ValueError as error:
        raise DataError(f"The data cannot be read. {error}") from None
    if not foreign.implementation.is_pyarrow():  # whose tables never change
        foreign = foreign.clone()
    names = list(foreign.columns)
    return Table(names, pd.RangeIndex(len(foreign)), [None] * len(names), foreign.to_native())


def own_array(values: Any, name: str) -> Any:
    """Copy one column's values, from any library, into a NumPy or pandas array."""
    if isinstance(values, pd.Series | pd.Index):
        values = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values.copy()
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist()
    library = type(values).__module__.partition(".")[0]
    if library == "pyarrow" and hasattr(values, "null_count"):
        return own_array(values.to_pandas(integer_object_nulls=True), name)
    if library == "polars" and hasattr(values, "dtype"):
        return _foreign_array(_narwhals().from_native(values, series_only=True))
    if isinstance(values, Sequence) and not isinstance(values, str | bytes):
        # NumPy would turn ["a", nan] into two strings.
        return own_array(pd.Series(values, dtype=None if len(values) else float), name)
    array = np.array(values)
    if array.ndim != 1:
        found = f"has shape {array.shape}" if array.ndim else f"is a single {type(values).__name__}"
        raise DataError(f"{name!r} must have one value for each row, but it {found}.")
    return array.astype(object) if array.dtype.kind in "UT" else array


def _from_mapping(data: Mapping[Any, Any]) -> Table:
    names = list(map(str, data))
    arrays = [own_array(values, name) for name, values in zip(names, data.values(), strict=True)]
    for name, array in zip(names, arrays, strict=True):
        if len(array) != len(arrays[0]):
            raise DataError(
                f"Column {name!r} has {len(array):,} values and column {names[0]!r} has "
                f"{len(arrays[0]):,}. All columns must have the same length."
            )
    return Table(names, pd.RangeIndex(len(arrays[0]) if arrays else 0), arrays)


def _pandas_column(frame: Any, position: int) -> Any:
    # Building a Series takes ten times as long, which would show in the fit of a small model.
    fetch = getattr(frame, "_get_column_array", None)
    array = fetch(position) if fetch else frame.iloc[:, position].array
    return array if type(array) is np.ndarray or not isinstance(array.dtype, np.dtype) else np.asarray(array)


def _foreign_array(series: Any) -> Any:
    """Convert a narwhals series, with no need of PyArrow for a Polars one."""
    narwhals = _narwhals()
    dtype = series.dtype
    if series.implementation.is_pyarrow():
        return own_array(series.to_native(), series.name)
    if dtype == narwhals.Enum:
        categories = series.to_native().dtype.categories.to_list()
        return pd.Categorical(series.cast(narwhals.String).to_numpy(), categories=categories)
    if dtype == narwhals.Categorical:  # Polars gives these no order of their own
        return series.cast(narwhals.String).to_numpy().astype(object)
    if dtype.is_nested() or (dtype.is_integer() and series.null_count()):
        return pd.Series(series.to_list(), dtype=object).to_numpy()
    return own_array(series.to_numpy(), series.name)


def _narwhals() -> Any:
    import narwhals

    return narwhals
