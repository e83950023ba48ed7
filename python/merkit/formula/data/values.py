"""What an expression can evaluate to, and the conversions between those things.

A value is one of:

- a one-dimensional array of numbers or dates, a `Factor` or a `Matrix`, with an entry for each row;
- a constant: a float, a bool, a string, None, or a tuple of those from ``c()``.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from merkit.errors import DataError
from merkit.formula.data.factors import Factor, factorize
from merkit.formula.data.levels import Codes
from merkit.formula.data.spellings import looks_like_numbers
from merkit.formula.messages import ArgumentError, listing
from merkit.formula.text.syntax import Node

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Positions = NDArray[np.int64]
Value = Any


class Matrix(NamedTuple):
    """A variable of several columns, with what each adds to the variable's name."""

    values: Floats
    suffixes: tuple[str, ...]


Variable = Floats | Factor | Matrix
"""A value that is ready to enter a model matrix."""


class Part(NamedTuple):
    """A column that the model needs in each row, with its expression if it has one."""

    name: str
    value: Variable
    node: Node | None = None


def is_constant_vector(value: Value) -> bool:
    """Tell whether a value came from ``c()`` or ``:``."""
    return type(value) is tuple


def as_vector(value: Value) -> tuple[Any, ...]:
    """Return the entries of a constant or a vector of constants."""
    if isinstance(value, float | str | bool):
        return (value,)
    if not is_constant_vector(value):
        raise ArgumentError("Expected constants here, such as c(1, 2, 3).")
    return tuple(value)


def days_as_dates(days: Floats) -> NDArray[np.datetime64]:
    """Return days since 1970 as dates, to the millisecond, which is well above their rounding."""
    return np.rint(days * 86_400_000).astype("datetime64[ms]")


def as_numbers(value: Value) -> Any:
    """Return a value as doubles, one for each row or one for all. A date is the days since 1970."""
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "mM":
            elapsed = value - np.datetime64(0, "s") if value.dtype.kind == "M" else value
            return elapsed / np.timedelta64(1, "D")
        return value.astype(np.float64, copy=False)
    if isinstance(value, float | bool):
        return np.float64(value)
    if isinstance(value, Factor):
        if value.kind == "logical":
            return np.where(value.codes < 0, np.nan, value.codes)
        cause = looks_like_numbers(value.levels) if value.kind == "text" else None
        raise ArgumentError(
            f"Expected numbers, but found the categories {listing(value.levels, 4)}"
            f"{f' ({cause})' if cause else ''}. Convert the column to numbers first."
        )
    if isinstance(value, Matrix):
        raise ArgumentError(f"Expected one column, but found {len(value.suffixes)}.")
    found = repr(value) if isinstance(value, str) else "NULL" if value is None else "a list of constants"
    raise ArgumentError(f"Expected a number or a numeric column, but found {found}.")


def as_column(value: Value) -> Floats:
    """Return a value as doubles, one for each row."""
    numbers: Floats = as_numbers(value)
    if numbers.ndim != 1:
        raise ArgumentError("Expected a column, but found a constant.")
    return numbers


def as_factor(value: Value) -> Factor:
    """Return a column as a factor."""
    if isinstance(value, Factor):
        return value
    return factorize(value if isinstance(value, np.ndarray) else as_column(value))


def as_flag(value: Value, name: str) -> bool:
    """Return an argument that must be TRUE or FALSE."""
    if not isinstance(value, bool):
        raise ArgumentError(f"{name} must be TRUE or FALSE.")
    return value


def as_count(value: Value, name: str, least: int, most: int) -> int:
    """Return an argument that must be a whole number in a range."""
    if not (isinstance(value, float) and value.is_integer() and least <= value <= most):
        found = f", not {value:g}" if isinstance(value, float) else ""
        raise ArgumentError(f"{name} must be a whole number from {least} to {most:,}{found}.")
    return int(value)


def parse_numbers(factor: Factor) -> Floats:
    """Read a factor's labels as numbers, with NaN for those that are not."""

    def parse(label: str) -> float:
        try:
            return float(label)
        except ValueError:
            return np.nan

    return factor.spread(np.array([parse(label) for label in factor.levels], dtype=np.float64), np.nan)


def trained_numbers(value: Variable, name: str) -> Floats:
    """Return a column of new data that was numeric in the fitted data, reading any labels as numbers."""
    if not isinstance(value, Factor):
        return as_column(value)
    numbers = parse_numbers(value)
    for row in np.flatnonzero(np.isnan(numbers) & (value.codes >= 0)):
        raise DataError(
            f"{name!r} was numeric in the fitted data, but holds {value.levels[value.codes[row]]!r}."
        )
    return numbers


def missing_rows(value: Value) -> Mask:
    """Mark the rows at which a column is missing."""
    if isinstance(value, Factor):
        return value.codes < 0
    return np.asarray(np.isnan(value.values).any(axis=1) if isinstance(value, Matrix) else np.isnan(value))


def take_rows(variable: Value, rows: Codes) -> Value:
    """Return some rows of a column."""
    if isinstance(variable, Factor):
        return variable._replace(codes=variable.codes[rows])
    if isinstance(variable, Matrix):
        return Matrix(variable.values[rows], variable.suffixes)
    return variable[rows]
