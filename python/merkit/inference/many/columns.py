"""A matrix with a column for each response, which is only ever made dense a few columns at a time."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import DataError, DataWarning, warn
from merkit.formula import Design, Table, as_table
from merkit.formula.data.arguments import require_same_order
from merkit.formula.data.values import Positions
from merkit.model.arguments import Floats, as_list


@dataclass(frozen=True, eq=False)
class Columns:
    """Some columns of the user's matrix, which is not copied.

    Attributes
    ----------
    matrix : DataFrame, SciPy matrix in compressed columns, or anything that is sliced as an array is
    n_rows : int
        Of the data.
    places : numpy.ndarray or None
        The data's row for each of the matrix's, if it has only the rows used.
    """

    matrix: Any
    n_rows: int
    places: Positions | None = None

    def __len__(self) -> int:
        return int(self.matrix.shape[1])

    def part(self, start: int, stop: int) -> Columns:
        """Return some of the columns, read into memory if they were in a file, and sparse if they were."""
        if isinstance(self.matrix, pd.DataFrame):
            return replace(self, matrix=self.matrix.iloc[:, start:stop])
        part = self.matrix[:, start:stop]
        part = part.compute() if hasattr(part, "compute") else part
        return replace(self, matrix=part if _is_sparse(part) else np.asanyarray(part))

    def __iter__(self) -> Iterator[Any]:
        """Yield each column of a `part`, for all the data's rows: as doubles if it is of numbers."""
        matrix = self.matrix.toarray() if _is_sparse(self.matrix) else self.matrix
        if isinstance(matrix, pd.DataFrame) and not all(map(_is_plain_number, matrix.dtypes)):
            columns: Any = (_from_series(series) for _, series in matrix.items())
        elif isinstance(matrix, pd.DataFrame) or _is_plain_number(matrix.dtype):
            columns = _transposed(matrix)
        else:
            columns = (_from_series(pd.Series(column.tolist())) for column in matrix.T)
        return iter(columns) if self.places is None else map(self._spread, columns)

    def _spread(self, column: Any) -> Any:
        sources = np.full(self.n_rows, -1)
        sources[self.places] = np.arange(len(column))
        return pd.api.extensions.take(column, sources, allow_fill=True)


def is_matrix(given: Any) -> bool:
    """Whether an argument has a column for each response, and is not one column for all."""
    return len(getattr(given, "shape", ())) == 2


def names_among(given: Any) -> list[str]:
    """Return the data's columns that ``responses`` names, if it is such a list."""
    is_listed = isinstance(given, str | list | tuple | pd.Index)
    return as_list(given) if is_listed and all(isinstance(name, str) for name in given) else []


def without_responses(table: Table, responses: list[str], arguments: Iterable[Any]) -> Table:
    """Return the data less the responses that no argument mentions, since the rest go out with every task."""
    text = " ".join(argument for argument in arguments if isinstance(argument, str))
    idle = {name for name in responses if name not in text}
    return table.keeping(set(table.names) - idle) if idle else table


def read_responses(given: Any, table: Table, design: Design, names: Any) -> tuple[Columns, pd.Index]:
    """Return the responses and their labels. `table` has all the data's columns."""
    matrix = _named_columns(listed, table) if (listed := names_among(given)) else given
    columns = _matched(_as_matrix(matrix, "responses"), design, "responses")
    for name, column in given.items() if isinstance(given, Mapping) else ():
        if isinstance(column, pd.Series):  # whose index the matrix has lost
            _require_same_rows(column.index, design, columns.places, f"The response {name!r}")
    if not len(columns):
        raise DataError("responses has no columns.")
    if names is not None:
        labels = pd.Index(as_list(names), tupleize_cols=False)
    else:
        labels = getattr(columns.matrix, "columns", pd.RangeIndex(len(columns))).to_flat_index()
    if len(labels) != len(columns):
        raise DataError(f"names has {len(labels):,} labels, but there are {len(columns):,} responses.")
    return columns, labels


def read_companion(given: Any, role: str, responses: Columns, labels: pd.Index, design: Design) -> Columns:
    """Read weights, offsets or trials that differ from one response to the next."""
    columns = _matched(_as_matrix(given, role), design, role)
    if len(columns) != len(responses):
        raise DataError(
            f"{role} has {len(columns):,} columns, but there are {len(responses):,} responses. Give a column "
            "for each, or one vector for all."
        )
    own, theirs = (getattr(each.matrix, "columns", None) for each in (columns, responses))
    known = [labels] if theirs is None else [labels, theirs]
    if isinstance(own, pd.Index) and any(_is_reordered(own, each) or _disagree(own, each) for each in known):
        raise DataError(
            f"{role} has the responses' labels in other columns. Reindex it to match, or pass .to_numpy() to "
            "use it by position."
        )
    return columns


def _named_columns(names: list[str], table: Table) -> pd.DataFrame:
    frame = Table(names, table.index, [table.array(name) for name in names]).to_frame()
    return frame.set_axis(pd.Index(names, dtype=object), axis=1)


def _as_matrix(given: Any, role: str) -> Any:
    if isinstance(given, pd.Series):
        given = given.to_frame()
    if isinstance(given, pd.DataFrame):
        _warn_of_missing_zeros(given, role)
        return given
    if _is_sparse(given) and given.ndim == 2:
        return given.tocsc()
    if isinstance(given, Mapping) or hasattr(given, "columns"):
        return as_table(given).to_frame()
    if isinstance(given, list | tuple):
        try:
            given = np.array(given, dtype=float)
        except (TypeError, ValueError):
            raise DataError(f"{role} must be a matrix of numbers, not {given!r:.60}.") from None
    if isinstance(given, np.ndarray) and given.ndim == 1:
        return as_table(given).to_frame() if given.dtype.names else given[:, None]
    if not (is_matrix(given) and hasattr(given, "dtype")):
        shape = getattr(given, "shape", None)
        raise DataError(
            f"{role} must be an array, a sparse matrix or a data frame with a column for each response, not "
            f"a {type(given).__name__}{f' of shape {shape}' if shape else ''}."
        )
    return given


def _matched(matrix: Any, design: Design, role: str) -> Columns:
    """Match the rows by position, to all of the data's or to those used, and refuse labels that disagree."""
    (length, width), table, rows = matrix.shape, design.table, design.rows
    if length == table.n_rows:
        places = None
    elif rows is not None and length == design.n == len(np.unique(rows)):
        places = rows
    else:
        hint = "Transpose it." if width == table.n_rows else "Give one for each, even if it will be dropped."
        raise DataError(f"{role} has {length:,} rows, but the data have {table.n_rows:,}. {hint}")
    if isinstance(matrix, pd.DataFrame):
        _require_same_rows(matrix.index, design, places, role)
    return Columns(matrix, table.n_rows, places)


def _require_same_rows(index: pd.Index, design: Design, places: Positions | None, subject: str) -> None:
    original = design.table.index if places is None else design.index
    require_same_order(index, original, subject)
    if _disagree(index, original):
        raise DataError(
            f"{subject} has some of the data's index in other rows. Reindex it to match the data, or pass "
            ".to_numpy() to use it by position."
        )


def _is_reordered(one: pd.Index, other: pd.Index) -> bool:
    return one.nlevels == other.nlevels and not one.equals(other) and set(one) == set(other)


def _disagree(one: pd.Index, other: pd.Index) -> bool:
    """Whether a label stands in different places. Mere numbering from 0 says nothing."""
    is_numbering = any(own.equals(pd.RangeIndex(len(own))) for own in (one, other))
    if is_numbering or one.nlevels != other.nlevels or one.equals(other):
        return False
    return bool((one.isin(other) & (one.to_numpy(object) != other.to_numpy(object))).any())


def _warn_of_missing_zeros(frame: pd.DataFrame, role: str) -> None:
    if any(isinstance(kind, pd.SparseDtype) and pd.isna(kind.fill_value) for kind in frame.dtypes):
        warn(
            f"{role} has sparse columns whose fill value is NaN, so their empty cells are dropped as "
            "missing. If those are zeros, pass its .sparse.to_coo() or its .fillna(0).",
            DataWarning,
        )


def _is_sparse(given: Any) -> bool:
    return hasattr(given, "tocsc")


def _is_plain_number(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _transposed(matrix: Any) -> Floats:
    if isinstance(matrix, np.ma.MaskedArray):
        matrix = np.ma.filled(matrix.astype(float), np.nan)
    return np.array(np.asarray(matrix).T, dtype=float, order="C")


def _from_series(series: pd.Series[Any]) -> Any:
    if pd.api.types.is_numeric_dtype(series.dtype) and series.dtype.kind != "c":
        return series.to_numpy(float, na_value=np.nan, copy=True)
    return series.to_numpy() if isinstance(series.dtype, np.dtype) else series.array
