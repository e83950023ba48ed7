"""Tells the field ``exp(x | g)`` from the exponential of "a or b", which only the data can do."""

from __future__ import annotations

import numpy as np

from merkit.errors import MerkitError
from merkit.formula.data.evaluator import Evaluator
from merkit.formula.data.factors import Factor
from merkit.formula.data.table import Table
from merkit.formula.data.values import Value
from merkit.formula.text.bars import bar_within
from merkit.formula.text.disjunctions import marked
from merkit.formula.text.formula import Formula, parse_formula
from merkit.formula.text.syntax import Call


def with_conditions_marked(formula: Formula, table: Table) -> Formula:
    """Mark ``exp(a | b)`` as no field if ``a`` is logical, or both sides are only 0 and 1."""
    if not any(term.structure == "exp" for term in formula.random):
        return formula
    text = marked(str(formula), lambda call, _: _is_condition(call, table))
    return formula if text == str(formula) else parse_formula(text)


def _is_condition(call: Call, table: Table) -> bool:
    bar, evaluator = bar_within(call), Evaluator(table)
    try:
        with np.errstate(all="ignore"):
            left, right = evaluator.value(bar.left), evaluator.value(bar.right)
    except MerkitError:  # a field's sides need not be expressions
        return False
    if _is_logical(left):
        return _is_logical(right) or isinstance(right, np.ndarray)
    return _is_binary(left) and (_is_logical(right) or _is_binary(right))


def _is_logical(value: Value) -> bool:
    return isinstance(value, Factor) and value.kind == "logical"


def _is_binary(value: Value) -> bool:
    is_numeric = isinstance(value, np.ndarray) and value.dtype.kind in "iuf"
    return is_numeric and bool(((value == 0) | (value == 1) | np.isnan(value)).all())
