"""Which rows a model uses: the subset, less those with missing values."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from merkit.errors import DataError, DataWarning, warn
from merkit.formula.data.arguments import numeric_argument, require_same_order, subset_positions
from merkit.formula.data.evaluator import Evaluator
from merkit.formula.data.factors import Factor
from merkit.formula.data.table import Table
from merkit.formula.data.values import Mask, Matrix, Part, Positions, Variable, missing_rows
from merkit.formula.messages import listing
from merkit.formula.text.syntax import Name, Node

__all__ = [
    "Part",
    "Positions",
    "Selection",
    "describe_rows",
    "is_clean",
    "na_action_of",
    "numeric_argument",
    "require_finite",
    "require_same_order",
    "select_rows",
    "subset_positions",
]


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


def na_action_of(given: object) -> str:
    """Read ``na_action``, in any letter case and with or without R's prefix."""
    action = given.lower().removeprefix("na.").removeprefix("na_") if isinstance(given, str) else ""
    if action not in ("omit", "exclude", "fail"):
        raise DataError(f"na_action must be 'omit', 'exclude' or 'fail', not {given!r}.")
    return action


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
                "Fill in such rows, or drop them as na_action='omit' does."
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


def _asks_for_missing(node: Node) -> bool:
    return any(part.text in ("NA", "np.nan", "numpy.nan", "math.nan") for part in node.walk())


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
