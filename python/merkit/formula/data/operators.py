"""Arithmetic, comparison and logic inside expressions, with R's rules for missing values."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from merkit.formula.data.contrasts import written_out
from merkit.formula.data.factors import Factor, combine, logical
from merkit.formula.data.levels import Levels, label_of
from merkit.formula.data.schemes import Contrast
from merkit.formula.data.values import (
    Matrix,
    Value,
    as_factor,
    as_numbers,
    as_vector,
)
from merkit.formula.limits import MAX_COLUMNS
from merkit.formula.messages import ArgumentError, listing


def _power(base: Any, exponent: Any) -> Any:
    return base**exponent


_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": _power,
    "%%": np.mod,
    "%/%": np.floor_divide,
}
_COMPARISONS: dict[str, Callable[..., Any]] = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}


def elementwise(function: Callable[..., Any], *values: Value) -> Value:
    """Apply a numeric function to columns and constants, or across one matrix, vector or set of contrasts."""
    for position, value in enumerate(values):
        if type(value) in (tuple, Matrix, Contrast):
            before = [as_numbers(other) for other in values[:position]]
            after = [as_numbers(other) for other in values[position + 1 :]]
            if isinstance(value, Matrix):
                return Matrix(function(*before, value.values.T, *after).T, value.suffixes)
            if any(other.ndim for other in before + after):
                raise ArgumentError("A column cannot be combined with several constants. Use %in% or one.")
            if isinstance(value, Contrast):
                matrix, suffixes = written_out(value)
                return Contrast.from_matrix(function(*before, matrix, *after), suffixes)
            return tuple(float(function(*before, as_numbers(entry), *after)) for entry in value)
    result = function(*map(as_numbers, values))
    return result if result.ndim else float(result)


def apply_unary(operator: str, operand: Value) -> Value:
    """Evaluate ``-x``, ``+x`` or ``!x``."""
    if operator == "!":
        return apply_binary("==", operand if isinstance(operand, float) else as_numbers(operand), 0.0)
    return elementwise(np.negative if operator == "-" else np.positive, operand)


def apply_binary(operator: str, left: Value, right: Value) -> Value:
    """Evaluate an operator between two values."""
    if operator in _ARITHMETIC:
        return elementwise(_ARITHMETIC[operator], left, right)
    if operator in _COMPARISONS:
        return _compare(operator, left, right)
    if operator == "%in%":
        return _is_among(left, as_vector(right))
    if operator == ":":
        return _colon(left, right)
    first, second = as_numbers(left), as_numbers(right)
    unknown = np.isnan(first) | np.isnan(second)
    if operator in ("&", "&&"):
        is_false = (first == 0) | (second == 0)
        return truth_value(~is_false, unknown & ~is_false)
    is_true = (np.abs(first) > 0) | (np.abs(second) > 0)
    return truth_value(is_true, unknown & ~is_true)


def truth_value(truth: Any, missing: Any) -> Value:
    """Make a logical column or constant."""
    if np.ndim(truth):
        return logical(truth, missing)
    return math.nan if missing else bool(truth)


def is_text(value: Value) -> bool:
    """Tell whether a value compares by its labels."""
    return isinstance(value, str) or (isinstance(value, Factor) and value.kind != "logical")


def _compare(operator: str, left: Value, right: Value) -> Value:
    if is_text(left) or is_text(right):
        first, second = _ranks(operator, left, right)
    else:
        first, second = as_numbers(left), as_numbers(right)
    return truth_value(_COMPARISONS[operator](first, second), np.isnan(first) | np.isnan(second))


def _ranks(operator: str, *sides: Value) -> list[Any]:
    """Turn labels into numbers that compare as the labels should."""
    if any(isinstance(side, np.ndarray) and side.dtype.kind == "M" for side in sides):
        return [as_numbers(_as_date(side) if isinstance(side, str) else side) for side in sides]
    factors = [None if isinstance(side, str | float | bool) else as_factor(side) for side in sides]
    labels = [
        [label_of(side)] if factor is None else factor.levels.labels
        for side, factor in zip(sides, factors, strict=True)
    ]
    order = sorted({*labels[0], *labels[1]})
    for side in sides:
        if operator in ("==", "!=") or not isinstance(side, Factor) or side.kind in ("text", "logical"):
            continue
        if side.kind == "factor":
            raise ArgumentError(f"'{operator}' has no meaning for unordered categories. Use == or %in%.")
        side.require_seen("The ordered factor")
        if strangers := sorted(set(order) - set(side.levels)):
            raise ArgumentError(f"{strangers[0]!r} is not one of the levels {listing(side.levels)}.")
        order = side.levels.labels
    rank = {label: float(position) for position, label in enumerate(order)}
    ranks = [np.array([rank[label] for label in side]) for side in labels]
    return [
        by_level[0] if factor is None else factor.spread(by_level, np.nan)
        for factor, by_level in zip(factors, ranks, strict=True)
    ]


def _as_date(text: str) -> Any:
    try:
        return np.array(np.datetime64(text, "s"))
    except ValueError:
        raise ArgumentError(f'{text!r} is not a date. Write one as "2024-01-31".') from None


def _is_among(value: Value, choices: tuple[Any, ...]) -> Value:
    labels = list(map(label_of, choices))
    if isinstance(value, str | float | bool):
        return label_of(value) in labels
    factor = as_factor(value)
    return logical(factor.spread(Levels.from_labels(labels).locate(factor.levels) >= 0, False))


def _colon(left: Value, right: Value) -> Value:
    if isinstance(left, Factor) and isinstance(right, Factor):
        return combine([left, right], ":")
    if not (isinstance(left, float) and isinstance(right, float)):
        raise ArgumentError(
            "Inside a function, ':' joins two factors or makes a sequence. Multiply with '*'."
        )
    if not abs(right - left) < MAX_COLUMNS:
        raise ArgumentError(f"A sequence can have at most {MAX_COLUMNS:,} entries.")
    step = 1 if right >= left else -1
    return tuple(left + step * count for count in range(int(abs(right - left) + 1e-10) + 1))
