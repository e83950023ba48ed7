"""Keeps the labels of categories that no row has out of a saved table.

They may name people who were filtered out before fitting. Their positions matter to ``as.numeric(f)`` and
``relevel(f, 2)``, so each is replaced by a placeholder of the same type.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import count, islice
from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import DataError, FormulaError
from merkit.formula.data.columns import from_arrow_dictionary
from merkit.formula.data.factors import Factor
from merkit.formula.data.levels import Levels, label_of
from merkit.formula.data.values import Mask, Value, as_factor
from merkit.formula.text.bars import bar_within
from merkit.formula.text.parser import parse_expression, parse_sides
from merkit.formula.text.syntax import Binary, Call, Constant, Node, Unary, normal_form
from merkit.formula.text.terms import is_random

_LONG_AGO = np.timedelta64(-100_000, "D")  # from 1970, and still within the range of nanoseconds


def needed_labels(texts: Iterable[str], column: Callable[[str], Value]) -> dict[str, set[str]]:
    """Find, by the normal form of a column's name, the labels that formulas and expressions look up in it.

    `column` gives a column by name, or None if there is none.
    """
    needed: dict[str, set[str]] = defaultdict(set)
    for node in (node for text in texts for side in _sides(text) for node in side.walk()):
        if isinstance(node, Call) and node.function == "ar1" and is_random(node):
            # Its unused categories are the times that it can forecast at.
            for time in bar_within(node).left.names():
                if isinstance(times := column(time.name), Factor):
                    counts = np.bincount(times.codes.astype(np.intp) + 1, minlength=len(times.levels) + 1)
                    needed[normal_form(time.name)].update(times.levels.take(np.flatnonzero(counts[1:] == 0)))
        is_ordering = isinstance(node, Binary) and node.operator in ("<", "<=", ">", ">=")
        if not (is_ordering or (isinstance(node, Call) and node.function in ("relevel", "C"))):
            continue
        names = {normal_form(name.name) for name in node.names()}
        labels = set(written_labels(node))
        values = [value for value in map(column, names) if value is not None] if is_ordering else []
        if len(values) > 1 and any(isinstance(value, Factor) and value.kind == "ordered" for value in values):
            # Each column's values are ranked among the other's categories.
            labels.update(label for value in values for label in as_factor(value).without_unused().levels)
        for name in names:
            needed[name] |= labels
    return needed


def written_labels(node: Node) -> Iterator[str]:
    """Yield the constants of an expression as labels."""
    for part in node.walk():
        if isinstance(part, Constant) and part.text != "NA":
            yield label_of(part.value)
        elif isinstance(part, Unary) and isinstance(part.operand, Constant):
            yield part.operator + label_of(part.operand.value)


def without_unused_labels(array: Any, needed: Collection[str] = ()) -> Any:
    """Replace the categories that are neither used nor `needed`. Any other kind of array passes through."""
    try:
        array = from_arrow_dictionary(array)
    except DataError:  # it is saved row by row, so its dictionary is not
        return array
    if not isinstance(array, pd.Categorical):
        return array
    categories = array.categories
    hidden = np.bincount(array.codes[array.codes >= 0], minlength=len(categories)) == 0
    if needed and hidden.any():
        positions = Levels(categories).locate(Levels.from_labels(list(needed)))
        hidden[positions[positions >= 0]] = False
    if not hidden.any() or categories.dtype.kind == "b":
        return array
    return pd.Categorical.from_codes(array.codes, _disguised(categories, hidden), array.ordered)


def _sides(text: str) -> list[Node]:
    for parse in (parse_sides, lambda source: [parse_expression(source)]):
        try:
            return [side for side in parse(text) if side is not None]
        except FormulaError:
            continue
    return []  # the name of a column


def _disguised(categories: Any, hidden: Mask) -> Any:
    dtype = categories.dtype
    if isinstance(dtype, pd.IntervalDtype):
        left, right = (
            _far_values(side, hidden, categories.left) for side in (categories.left, categories.right)
        )
        return pd.IntervalIndex.from_arrays(left, right, closed=categories.closed)
    if isinstance(dtype, pd.PeriodDtype):
        ordinals = categories.asi8.copy()
        ordinals[hidden] = _unused(count(-1_000, -1), ordinals, hidden)
        return pd.Index(pd.arrays.PeriodArray(ordinals, dtype=dtype))
    if dtype.kind in "iuf" or isinstance(categories, pd.DatetimeIndex | pd.TimedeltaIndex):
        return _far_values(categories, hidden, categories)
    entries = np.fromiter(categories, dtype=object, count=len(categories))
    entries[hidden] = _unused((f"<unused {number}>" for number in count(1)), entries, hidden)
    return pd.Index(
        entries, dtype=dtype if isinstance(dtype, pd.StringDtype) else object, tupleize_cols=False
    )


def _far_values(index: Any, hidden: Mask, taken: Any) -> Any:
    """Replace numbers or times by ones from the far end of their type, which no data will hold."""
    if zone := getattr(index, "tz", None):
        return (
            _far_values(index.tz_convert(None), hidden, taken.tz_convert(None))
            .tz_localize("UTC")
            .tz_convert(zone)
        )
    values = index.to_numpy(dtype=getattr(index.dtype, "numpy_dtype", None), copy=True)
    kind, steps = values.dtype.kind, np.arange(len(values))
    if kind in "iu":
        values = values.astype(np.uint64 if values.dtype == np.uint64 else np.int64)
        far = np.iinfo(values.dtype).max - steps.astype(values.dtype)
    elif kind == "f":
        limits = np.finfo(values.dtype)
        far = (limits.max * (1 - steps * float(limits.eps))).astype(values.dtype)
    else:
        far = (_LONG_AGO + steps * np.timedelta64(1, "s") + np.zeros(1, values.dtype)).astype(values.dtype)
    values[hidden] = far[~np.isin(far, np.asarray(taken)[~hidden])][: hidden.sum()]
    return pd.Index(values)


def _unused(candidates: Iterable[Any], entries: Any, hidden: Mask) -> list[Any]:
    kept = set(entries[~hidden].tolist())
    return list(islice((candidate for candidate in candidates if candidate not in kept), int(hidden.sum())))
