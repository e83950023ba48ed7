"""Which rows a model uses: the subset, one mask of missing values, and the arguments with a value a row."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit.errors import DataError, DataWarning, warn
from merkit.formula.data.columns import read_column
from merkit.formula.data.evaluator import Evaluator
from merkit.formula.data.factors import Factor
from merkit.formula.data.table import Table, own_array
from merkit.formula.data.values import Floats, Mask, Matrix, Value, Variable, as_column, missing_rows
from merkit.formula.messages import ArgumentError, listing
from merkit.formula.text.syntax import Name, Node

Positions = NDArray[np.int64]


class Part(NamedTuple):
    """A column that the model needs in each row, with its expression unless it is an argument."""

    name: str
    value: Variable
    node: Node | None = None


class Selection(NamedTuple):
    """The rows of a table that a model uses.

    Attributes
    ----------
    rows : numpy.ndarray or None
        Their positions, or None for all.
    subset : numpy.ndarray or None
        The positions before rows with missing values were dropped, or None for all.
    complete : numpy.ndarray or None
        Which of the subset were kept, or None for all.
    """

    rows: Positions | None
    subset: Positions | None
    complete: Mask | None


def numeric_argument(given: Any, role: str, table: Table) -> Floats:
    """Read weights or an offset: a column's name, an array, or one number for all rows."""
    if isinstance(given, numbers.Real):
        return np.full(table.n_rows, float(given))
    value = _argument(given, role, table)
    try:
        column = as_column(value)
    except ArgumentError as error:
        raise DataError(f"In {role}: {error}") from None
    _require_length(len(column), role, table)
    return column


def subset_positions(given: Any, table: Table) -> Positions:
    """Read a subset: a boolean mask, where missing means false, or positions counted from 0."""
    value = _argument(given, "subset", table)
    if isinstance(value, Factor) and value.kind == "logical":
        _require_length(len(value.codes), "subset", table)
        return np.flatnonzero(value.codes == 1).astype(np.int64)
    if isinstance(value, Factor) or isinstance(given, str) or (len(value) and value.dtype.kind not in "iu"):
        raise DataError(
            "subset must be true or false for each row, or integer positions. "
            "Make a mask with a comparison, such as data['x'] > 0."
        )
    outside = (value < 0) | (value >= table.n_rows)
    if outside.any():
        raise DataError(f"subset holds {value[outside][0]}, but positions run from 0 to {table.n_rows - 1}.")
    positions: Positions = value.astype(np.int64)
    if len(positions) == table.n_rows > 2 and positions.max() <= 1:
        raise DataError("subset holds only 0 and 1, which would be read as positions. Convert it to bool.")
    return positions


def select_rows(
    parts: Iterable[Part], subset: Positions | None, na_action: str, source: Evaluator
) -> Selection:
    """Drop the rows at which any part is missing, and refuse infinite values in those that remain."""
    table = source.table
    if not table.n_rows or (subset is not None and not len(subset)):
        raise DataError(
            "No rows are left: the subset is empty." if table.n_rows else "The data have no rows."
        )
    doubtful = [part for part in parts if not is_clean(part.value)]
    if not doubtful:
        return Selection(subset, subset, None)
    candidates = np.arange(table.n_rows, dtype=np.int64) if subset is None else subset
    complete = np.ones(len(candidates), dtype=bool)
    counts = []
    for part in doubtful:
        missing = missing_rows(part.value)[candidates]
        if not missing.any():
            continue
        if na_action == "fail":
            raise DataError(
                f"{part.name!r} is missing in {describe_rows(table, candidates[missing])}. "
                "Fill in or drop such rows, or use na_action='omit'."
            )
        _warn_if_made_missing(part, candidates[missing], source)
        counts.append(f"{part.name!r} in {missing.sum():,}")
        complete &= ~missing
    if not complete.any():
        raise DataError(
            f"No rows are left: each of the {len(candidates):,} has a missing value ({', '.join(counts)}). "
            "Fill in those values, or take the worst variable out of the model."
        )
    rows = candidates[complete]
    for part in doubtful:
        require_finite(part, rows, table)
    return Selection(rows, subset, complete) if counts else Selection(subset, subset, None)


def is_clean(value: Variable) -> bool:
    """Tell, in one pass, that a column has nothing missing or infinite. False means only "look closer"."""
    if isinstance(value, Factor):
        return not len(value.codes) or bool(value.codes[value.codes.argmin()] >= 0)
    return math.isfinite(np.add.reduce(value.values if isinstance(value, Matrix) else value, axis=None))


def require_finite(part: Part, rows: Positions, table: Table) -> None:
    """Refuse infinite values in some rows."""
    if isinstance(part.value, Factor):
        return
    values = (part.value.values if isinstance(part.value, Matrix) else part.value[:, None])[rows]
    infinite = np.isinf(values)
    if infinite.any():
        raise DataError(
            f"{part.name!r} is infinite ({values[infinite][0]}) in "
            f"{describe_rows(table, rows[infinite.any(axis=1)])}. Correct or drop such rows."
        )


def describe_rows(table: Table, positions: Positions) -> str:
    """Name rows by the data's index."""
    first = table.index[positions[:1]].tolist()[0]
    return f"row {first!r}" if len(positions) == 1 else f"{len(positions):,} rows, first in row {first!r}"


def require_same_order(index: pd.Index, original: pd.Index, what: str) -> None:
    """Refuse values whose positions and labels would give different answers, as either could be meant."""
    is_alike = len(index) == len(original) and index.nlevels == original.nlevels
    if is_alike and not index.equals(original) and index.isin(original).all():
        raise DataError(
            f"{what} has the data's index in another order. Reindex it to match the data, "
            "or pass .to_numpy() to use it by position."
        )


def _argument(given: Any, role: str, table: Table) -> Value:
    if isinstance(given, str):
        if given not in table:
            raise DataError(f"In {role}: {table.describe_absent(given)}")
        return table.column(given)
    if isinstance(given, pd.Series):
        require_same_order(given.index, table.index, role)
    return read_column(own_array(given, role), role)


def _require_length(length: int, role: str, table: Table) -> None:
    if length != table.n_rows:
        raise DataError(
            f"{role} has {length:,} values, but the data have {table.n_rows:,} rows. "
            "Give one for each row, including rows that will be dropped."
        )


def _asks_for_missing(node: Node) -> bool:
    return node.text == "NA" or any(map(_asks_for_missing, node.children))


def _warn_if_made_missing(part: Part, positions: Positions, source: Evaluator) -> None:
    """Warn where an expression such as ``log(x)`` is missing although its columns are not."""
    if part.node is None or isinstance(part.node, Name) or _asks_for_missing(part.node):
        return
    names = [
        name for name in dict.fromkeys(node.name for node in part.node.names()) if name in source.columns
    ]
    for name in names:
        positions = positions[~missing_rows(source.columns[name])[positions]]
    if len(positions):
        warn(
            f"{part.name} is undefined in {describe_rows(source.table, positions)}, where "
            f"{listing(names)} {'is' if len(names) == 1 else 'are'} not missing. Such rows are dropped.",
            DataWarning,
        )
