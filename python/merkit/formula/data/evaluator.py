"""Interprets a formula's expressions on a table. Nothing is ever passed to Python's ``eval``."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from merkit.errors import DataError
from merkit.formula.data.factors import LOGICAL_LEVELS, Factor
from merkit.formula.data.functions import FUNCTIONS, bind_columns
from merkit.formula.data.memory import Memory
from merkit.formula.data.operators import apply_binary, apply_unary
from merkit.formula.data.schemes import PATSY_SCHEMES, SCHEMES, Contrast, named_contrast
from merkit.formula.data.smooths.trained import TrainedSmooth
from merkit.formula.data.table import Table
from merkit.formula.data.values import (
    Floats,
    Matrix,
    Value,
    Variable,
    as_column,
    as_factor,
    as_numbers,
    missing_rows,
    parse_numbers,
)
from merkit.formula.messages import ArgumentError, MissingColumnError
from merkit.formula.text.syntax import Binary, Call, Constant, Name, Node, Parentheses, Sum, Unary
from merkit.formula.text.vocabulary import FUNCTION_NAMES, describe_unknown

State = dict[tuple[str, str], Any]

# A column of the same name comes first.
_CONSTANTS: dict[str, Value] = {
    "pi": math.pi,
    "T": True,
    "F": False,
    "True": True,
    "False": False,
    "None": None,
    **{
        f"{module}.{name}": getattr(math, name)
        for module in ("np", "numpy", "math")
        for name in ("pi", "e", "inf", "nan")
    },
}


class Evaluator:
    """Evaluates expressions on every row of a table.

    Call it with NumPy's floating-point warnings off: its callers report what is not finite, by name.

    Parameters
    ----------
    table : Table
    trained : dict, optional
        The `state` of the evaluator that saw the training data. Without it, this is that evaluator.

    Attributes
    ----------
    state : dict
        Levels, knots, means and the like, by expression.
    columns : dict
        The columns read so far.
    """

    def __init__(self, table: Table, trained: State | None = None) -> None:
        self.table = table
        self.state: State = dict(table.learned if trained is None else trained)
        self.columns: dict[str, Value] = {}
        self._is_training = trained is None

    def variable(self, node: Node) -> Variable:
        """Evaluate a variable of a term, or the response."""
        value = self.value(node)
        if isinstance(value, np.ndarray):
            numbers: Floats = as_numbers(value)
            return numbers
        if not isinstance(value, Factor | Matrix):
            raise node.place.error(f"{node.text} is a constant. A variable needs a value for each row.")
        return value

    def numbers(self, node: Node) -> Floats:
        """Evaluate an offset, which may be one number for all rows."""
        value = self.value(node)
        try:
            return np.full(self.table.n_rows, value) if isinstance(value, float) else as_column(value)
        except ArgumentError as error:
            raise placed(error, node) from None

    def factor(self, node: Node) -> Factor:
        """Evaluate a grouping factor."""
        value = self.value(node)
        try:
            return (
                value if isinstance(value, Factor) else Memory(self.state, node.text).factor("groups", value)
            )
        except ArgumentError as error:
            raise placed(error, node) from None

    def require_column(self, node: Name) -> None:
        """Raise an error with a caret if a name is neither a column nor a constant."""
        if node.name not in self.table and node.name not in _CONSTANTS:
            raise node.place.error(self.table.describe_absent(node.name), MissingColumnError)

    def value(self, node: Node) -> Value:
        """Evaluate any expression."""
        if isinstance(node, Name):
            return self._name(node)
        if isinstance(node, Constant):
            return node.value
        if isinstance(node, Parentheses):
            return self.value(node.inner)
        if isinstance(node, Call):
            if node.function == "s":
                return self._smooth(node)
            operands = self._arguments(node)
        else:
            operands = [self.value(child) for child in node.children]
        try:
            value = self._apply(node, operands)
        except ArgumentError as error:
            raise placed(error, node) from None
        return self._as_trained(node, value)

    def _smooth(self, call: Call) -> Matrix:
        """Return the unpenalized columns of a smooth, whose basis is learned once the rows are chosen."""
        smooth: TrainedSmooth | None = self.state.get((call.text, "smooth"))
        if smooth is None:
            raise call.place.error(f"{call.text} is a smooth, which can only be a term of its own.")
        return smooth.fixed_columns([self.variable(node) for node in smooth.term.inputs])

    def _apply(self, node: Node, operands: list[Value]) -> Value:
        if isinstance(node, Binary):
            return apply_binary(node.operator, *operands)
        if isinstance(node, Unary):
            return apply_unary(node.operator, *operands)
        if isinstance(node, Sum):
            total = operands[0]
            for sign, operand in zip(node.signs[1:], operands[1:], strict=True):
                total = apply_binary(sign, total, operand)
            return total
        assert isinstance(node, Call)
        if node.function == "cbind":
            names = [
                keyword or (child.name if isinstance(child, Name) else "")
                for keyword, child in zip(node.keywords, node.children, strict=True)
            ]
            return bind_columns(names, operands)
        return FUNCTIONS[node.function](Memory(self.state, node.text), node.keywords, operands)

    def _arguments(self, call: Call) -> list[Value]:
        if call.function not in FUNCTION_NAMES:
            raise call.place.error(describe_unknown(call.function))
        if call.function != "C":
            return list(map(self.value, call.children))
        return [
            _scheme(child) if position and _names_scheme(child) else self.value(child)
            for position, child in enumerate(call.children)
        ]

    def _name(self, node: Name) -> Value:
        name = node.name
        if name in self.columns:
            return self.columns[name]
        if name in _CONSTANTS:
            is_column = name in self.table if self._is_training else (node.text, "kind") in self.state
            if not is_column:
                return _CONSTANTS[name]
        if name not in self.table:
            raise node.place.error(self.table.describe_absent(name), MissingColumnError)
        value = self.columns[name] = self._as_trained(node, self.table.column(name))
        return value

    def is_date(self, node: Node) -> bool:
        """Whether a variable was a column of dates in training."""
        return bool(self.state.get((node.text, "kind"), ("",))[0] == "dates")

    def _as_trained(self, node: Node, value: Value) -> Value:
        """Note what kind of column a value is in training, and make it that kind in new data."""
        key = node.text, "kind"
        if self._is_training:
            if isinstance(value, Factor):
                self.state.setdefault(key, (value.kind, value.levels))
            elif isinstance(value, np.ndarray):
                self.state[key] = ("dates" if value.dtype.kind == "M" else "numbers", None)
            return value
        if key not in self.state:
            return value
        kind, levels = self.state[key]
        if kind == "logical":
            return _as_logical(value, node)
        if levels is not None:
            return as_factor(value).aligned(levels)._replace(kind=kind)
        if isinstance(value, Factor):
            return _parse_dates(value) if kind == "dates" else _parse_all_numbers(value)
        return value


def placed(error: ArgumentError, node: Node) -> Exception:
    """Make an error that names the expression and has a caret under it."""
    return node.place.error(f"In {node.text}: {error}")


def _names_scheme(node: Node) -> bool:
    return isinstance(node, Name) and (
        node.name in (*SCHEMES, *PATSY_SCHEMES) or node.name.startswith("contr.")
    )


def _scheme(node: Node) -> Contrast:
    if node.title in PATSY_SCHEMES:
        return Contrast(PATSY_SCHEMES[node.title])
    return replace(named_contrast(node.title), is_numbered=node.title.startswith("contr."))


def _as_logical(value: Value, node: Node) -> Factor:
    factor = as_factor(value).without_unused()
    meanings = {"FALSE": 0, "0": 0, "TRUE": 1, "1": 1}
    for label in factor.levels:
        if label.upper() not in meanings:
            raise DataError(f"{node.title!r} was true or false in the fitted data, but holds {label!r}.")
    codes = np.array([meanings[label.upper()] for label in factor.levels], dtype=np.int8)
    return Factor(factor.spread(codes, -1), LOGICAL_LEVELS, "logical")


def _parse_all_numbers(factor: Factor) -> Value:
    """Read labels as numbers if all of them are. Others may yet be new levels of a grouping factor."""
    if factor.kind == "logical":
        return as_numbers(factor)
    numbers = parse_numbers(factor)
    is_exact = (np.isnan(numbers) == missing_rows(factor)).all() and not (np.abs(numbers) >= 2**53).any()
    return numbers if is_exact else factor


def _parse_dates(factor: Factor) -> Value:
    try:
        return factor.spread(np.array(factor.levels.labels, dtype="datetime64[us]"), "NaT")
    except ValueError:
        return factor
