"""The arguments that have a value for each row: ``weights``, ``offset`` and ``subset``."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import DataError, FormulaError
from merkit.formula.data.columns import read_column, reading
from merkit.formula.data.evaluator import Evaluator, State
from merkit.formula.data.factors import Factor
from merkit.formula.data.memory import Memory
from merkit.formula.data.sources import own_array, own_index
from merkit.formula.data.table import Table
from merkit.formula.data.values import Floats, Part, Positions, Value, as_column
from merkit.formula.messages import ArgumentError, suggestion
from merkit.formula.text.parser import parse_expression
from merkit.formula.text.syntax import Name, Node


def own_argument(given: Any, role: str) -> Any:
    """Return a private copy of an argument that can be pickled, or raise `DataError`.

    Parameters
    ----------
    given : str, number, array_like or None
        Only arrays are copied. A Series keeps its index.
    role : {"weights", "offset", "subset"}
    """
    if given is None or isinstance(given, str | numbers.Real):
        return given
    array = own_array(given, role)
    value = read_column(array, role)
    if isinstance(value, Factor) and value.kind != "logical":
        wanted = "true or false for each row, or integer positions" if role == "subset" else "numbers"
        raise DataError(f"{role} must be {wanted}, but holds {value.levels[:1] or 'categories'}.")
    if isinstance(given, pd.Series):
        return pd.Series(array, own_index(given.index), given.dtype, given.name, copy=False)
    return array


def numeric_argument(given: Any, role: str, table: Table, trained: State | None = None) -> Floats:
    """Read weights or an offset: a column's name, an expression, an array, or one number for all rows.

    For new data, `trained` is the design's ``spec.state``, so that ``mean(x)`` is that of the fitted data.
    """
    with np.errstate(all="ignore"):
        return as_column(numeric_part(given, role, Evaluator(table, trained)).value)


def numeric_part(given: Any, role: str, evaluator: Evaluator) -> Part:
    """Read weights or an offset with a model's own evaluator, which keeps what an expression learns."""
    table = evaluator.table
    if isinstance(given, numbers.Real):
        with reading(role):
            return Part(role, np.full(table.n_rows, float(given)))
    value, node = _evaluate(given, role, evaluator)
    try:
        column = np.full(table.n_rows, value) if isinstance(value, float) else as_column(value)
    except ArgumentError as error:
        raise DataError(f"In {role}: {error}") from None
    _require_length(len(column), role, table)
    return Part(role, column, node)


def subset_positions(given: Any, table: Table) -> Positions:
    """Read a subset: a boolean mask or expression, where missing means false, or positions counted from 0."""
    with np.errstate(all="ignore"):
        value, _ = _evaluate(given, "subset", Evaluator(table))
    if isinstance(value, Factor) and value.kind == "logical":
        _require_length(len(value.codes), "subset", table)
        return np.flatnonzero(value.codes == 1).astype(np.int64)
    if isinstance(value, Factor) or isinstance(given, str) or (len(value) and value.dtype.kind not in "iu"):
        raise DataError(
            "subset must be true or false for each row, or integer positions. "
            "Write a comparison, such as subset='x > 0'."
        )
    outside = (value < 0) | (value >= table.n_rows)
    if outside.any():
        raise DataError(f"subset holds {value[outside][0]}, but positions run from 0 to {table.n_rows - 1}.")
    positions: Positions = value.astype(np.int64)
    if len(positions) == table.n_rows > 2 and positions.max() <= 1:
        raise DataError("subset holds only 0 and 1, which would be read as positions. Convert it to bool.")
    return positions


def argument_columns(text: str, table: Table) -> list[str]:
    """Return the columns of the training table that an argument given as text reads."""
    names = (
        [text] if text in table else [node.name for node in _expression(text, "an argument", table).names()]
    )
    return list(dict.fromkeys(table.stored_name(name) for name in names if name in table))


def require_same_order(index: pd.Index, original: pd.Index, what: str) -> None:
    """Refuse values whose positions and labels would give different answers, as either could be meant."""
    is_alike = len(index) == len(original) and index.nlevels == original.nlevels
    if is_alike and not index.equals(original) and index.isin(original).all():
        raise DataError(
            f"{what} has the data's index in another order. Reindex it to match the data, "
            "or pass .to_numpy() to use it by position."
        )


def _evaluate(given: Any, role: str, evaluator: Evaluator) -> tuple[Value, Node | None]:
    table = evaluator.table
    if isinstance(given, pd.Series):
        require_same_order(given.index, table.index, role)
    if not isinstance(given, str):
        return read_column(own_array(given, role), role), None
    # What was the column "a-b" in training must not become a difference in new data.
    is_column = Memory(evaluator.state, given).keep("is a column", lambda: given in table)
    node = None if is_column else _expression(given, role, table)
    try:
        return (table.column(given) if node is None else evaluator.value(node)), node
    except FormulaError as error:
        raise DataError(f"In {role}: {error}") from None


def _expression(text: str, role: str, table: Table) -> Node:
    """Parse text that is no column's name, unless it was more likely meant as one."""
    absent = f"In {role}: {table.describe_absent(text)}"
    try:
        node = parse_expression(text)
    except FormulaError as error:
        is_misspelt = suggestion(text, table.names) or text in table.index.names
        raise DataError(absent if is_misspelt else f"In {role}: {error}") from None
    names = [name.name for name in node.names()]
    if not any(name in table for name in names):
        # An absent column T would otherwise be read as TRUE.
        if isinstance(node, Name) or not names or suggestion(text, table.names):
            raise DataError(absent)
        raise DataError(f"In {role}: {table.describe_absent(names[0])}")
    return node


def _require_length(length: int, role: str, table: Table) -> None:
    if length != table.n_rows:
        raise DataError(
            f"{role} has {length:,} values, but the data have {table.n_rows:,} rows. "
            "Give one for each row, including rows that will be dropped."
        )
