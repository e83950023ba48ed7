"""The functions that a formula may call, and R's rules for matching their arguments."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from merkit.formula.data import bases, contrast_functions, factor_functions
from merkit.formula.data.factors import Factor, text_factor
from merkit.formula.data.levels import label_of
from merkit.formula.data.memory import Memory
from merkit.formula.data.operators import apply_binary, elementwise, is_text, truth_value
from merkit.formula.data.schemes import SCHEMES, Contrast
from merkit.formula.data.values import (
    Matrix,
    Value,
    as_column,
    as_count,
    as_factor,
    as_flag,
    as_numbers,
    as_vector,
    is_constant_vector,
    missing_rows,
    parse_numbers,
)
from merkit.formula.limits import MAX_COLUMNS
from merkit.formula.messages import ArgumentError
from merkit.formula.text.vocabulary import NUMPY_NAMES, SCIPY_NAMES
from merkit.lazy import cached_property


class Function:
    """A Python function as a formula calls it.

    Its parameters have R's names, with ``_`` for ``.``. One that learns from the training data takes a
    `Memory` first, under the name ``memory``.
    """

    def __init__(self, implementation: Callable[..., Value]) -> None:
        self._implementation = implementation

    @cached_property
    def _parameters(self) -> list[inspect.Parameter]:
        return list(inspect.signature(self._implementation).parameters.values())

    def __call__(self, memory: Memory, keywords: Sequence[str | None], values: Sequence[Value]) -> Value:
        """Match named arguments by name or unique prefix, then the others by position, and call."""
        named: dict[str, Value] = {}
        positional = []
        for keyword, value in zip(keywords, values, strict=True):
            if keyword is None:
                positional.append(value)
            elif (name := self._parameter_for(keyword)) in named:
                raise ArgumentError(f"The argument {keyword!r} is given twice.")
            else:
                named[name] = value
        arguments = []
        for parameter in self._parameters:
            if parameter.name == "memory":
                arguments.append(memory)
            elif parameter.kind is parameter.VAR_POSITIONAL:
                arguments += positional
                positional = []
            elif parameter.kind is parameter.KEYWORD_ONLY:
                break
            elif parameter.name in named:
                arguments.append(named.pop(parameter.name))
            elif positional:
                arguments.append(positional.pop(0))
            elif parameter.default is parameter.empty:
                raise ArgumentError(f"The argument {parameter.name!r} is missing.")
            else:
                arguments.append(parameter.default)
        if positional:
            raise ArgumentError("There are too many arguments.")
        return self._implementation(*arguments, **named)

    def _parameter_for(self, keyword: str) -> str:
        names = [
            parameter.name
            for parameter in self._parameters
            if parameter.name != "memory" and parameter.kind is not parameter.VAR_POSITIONAL
        ]
        wanted = keyword.replace(".", "_")
        matches = [wanted] if wanted in names else [name for name in names if name.startswith(wanted)]
        if len(matches) != 1:
            known = ", ".join(name.replace("_", ".") for name in names) or "only given by position"
            raise ArgumentError(f"There is no argument {keyword!r}. The arguments are {known}.")
        return matches[0]


def _identity(x: Value) -> Value:
    return x


def _mathematical(function: Callable[..., Any], x: Value) -> Value:
    return elementwise(function, x)


def _special(name: str, x: Value) -> Value:
    import scipy.special

    return elementwise(getattr(scipy.special, name), x)


def _log(x: Value, base: Value = None) -> Value:
    if base is None:
        return elementwise(np.log, x)
    return elementwise(lambda number, radix: np.log(number) / np.log(radix), x, base)


def _round(x: Value, digits: Value = 0.0) -> Value:
    return elementwise(partial(np.round, decimals=as_count(digits, "digits", -15, 15)), x)


def _power(x: Value, exponent: Value) -> Value:
    return apply_binary("^", x, exponent)


def _clip(x: Value, a_min: Value = None, a_max: Value = None) -> Value:
    raised = elementwise(np.maximum, x, -math.inf if a_min is None else a_min)
    return elementwise(np.minimum, raised, math.inf if a_max is None else a_max)


def _parallel(function: Callable[..., Any], x: Value, *others: Value) -> Value:
    return reduce(partial(elementwise, function), others, x)


def _summary(function: Callable[..., Any], memory: Memory, x: Value, *, na_rm: Value = True) -> float:
    """Summarize the training data. Missing values are always left out, or one would void every row."""
    as_flag(na_rm, "na.rm")
    return memory.keep("summary", lambda: float(function(bases.finite_values(as_column(x)))))


def _numpy_spread(function: Callable[..., Any], memory: Memory, x: Value, *, ddof: Value = 0.0) -> float:
    lost = as_count(ddof, "ddof", 0, 1)
    return _summary(lambda known: function(known, ddof=lost) if len(known) > lost else math.nan, memory, x)


def _variance(x: Any) -> Any:
    return np.var(x, ddof=1) if len(x) > 1 else math.nan


def _quantile(
    memory: Memory, x: Value, probs: Value = (0.0, 0.25, 0.5, 0.75, 1.0), na_rm: Value = True
) -> Value:
    as_flag(na_rm, "na.rm")
    shares = [as_numbers(share) for share in as_vector(probs)]
    if not all(0 <= share <= 1 for share in shares):
        raise ArgumentError("probs must be between 0 and 1.")
    found = memory.keep("quantiles", lambda: np.quantile(bases.finite_values(as_column(x)), shares).tolist())
    return found[0] if len(found) == 1 else tuple(found)


def _concatenate(*parts: Value) -> Value:
    entries: list[Value] = []
    for part in parts:
        entries += as_vector(part)
        if len(entries) > MAX_COLUMNS:
            raise ArgumentError(f"A vector can have at most {MAX_COLUMNS:,} entries.")
    return entries[0] if len(entries) == 1 else tuple(entries)


def _to_numeric(x: Value) -> Value:
    if not isinstance(x, Factor) or x.kind == "logical":
        return elementwise(np.positive, x)
    if x.kind == "text":
        return parse_numbers(x)
    x.require_seen("The factor")
    return np.where(x.codes < 0, np.nan, x.codes + 1.0)


def _to_integer(x: Value) -> Value:
    return elementwise(np.trunc, _to_numeric(x))


def _to_logical(x: Value) -> Value:
    numbers = as_numbers(x)
    return truth_value(numbers != 0, np.isnan(numbers))


def _is_missing(x: Value) -> Value:
    return truth_value(missing_rows(x if isinstance(x, Factor) else as_numbers(x)), None)


def _ifelse(test: Value, yes: Value, no: Value) -> Value:
    condition = as_column(test)
    unknown = np.isnan(condition)
    if not (is_text(yes) or is_text(no)):
        chosen = np.where(unknown, np.nan, np.where(condition != 0, as_numbers(yes), as_numbers(no)))
        is_logical = all(isinstance(branch, bool | Factor) for branch in (yes, no))
        return _to_logical(chosen) if is_logical else chosen
    labels: list[str] = []
    codes = []
    for branch in (yes, no):
        if isinstance(branch, str | float | bool):
            codes.append(np.array(-1 if isinstance(branch, float) and math.isnan(branch) else len(labels)))
            labels.append(label_of(branch))
        else:
            factor = as_factor(branch)
            codes.append(factor.spread(len(labels) + np.arange(len(factor.levels)), -1))
            labels += factor.levels
    return text_factor(np.where(unknown, -1, np.where(condition != 0, *codes)), labels).without_unused()


def bind_columns(names: Sequence[str], values: Sequence[Value]) -> Matrix | Contrast:
    """Evaluate ``cbind``, given each argument's name or an empty string."""
    if values and all(map(is_constant_vector, values)):
        return contrast_functions.bind_constants(names, values)
    columns: list[Any] = []
    suffixes: list[str] = []
    for name, value in zip(names, values, strict=True):
        columns += list(value.values.T) if isinstance(value, Matrix) else [as_numbers(value)]
        suffixes += value.suffixes if isinstance(value, Matrix) else [name]
    rows = [len(column) for column in columns if column.ndim]
    if not rows:
        raise ArgumentError("cbind() needs a column of the data.")
    matrix = np.empty((rows[0], len(columns)), order="F")
    for position, column in enumerate(columns):
        matrix[:, position] = column
    return Matrix(matrix, tuple(suffixes if any(suffixes) else map(str, range(1, len(columns) + 1))))


_SUMMARIES: dict[str, Callable[..., Any]] = {
    "mean": np.mean,
    "median": np.median,
    "min": np.min,
    "max": np.max,
    "sum": np.sum,
    "var": _variance,
    "sd": lambda x: math.sqrt(_variance(x)),
}
_IMPLEMENTATIONS: dict[str, Callable[..., Value]] = {
    **{name: partial(_mathematical, getattr(np, there)) for name, there in NUMPY_NAMES.items()},
    **{name: partial(_special, there) for name, there in SCIPY_NAMES.items()},
    **{name: partial(_summary, function) for name, function in _SUMMARIES.items()},
    **{f"contr.{scheme}": partial(contrast_functions.sized_contrast, scheme) for scheme in SCHEMES},
    "I": _identity,
    "offset": _identity,
    "c": _concatenate,
    "log": _log,
    "power": _power,
    "round": _round,
    "clip": _clip,
    "np.var": partial(_numpy_spread, np.var),
    "np.std": partial(_numpy_spread, np.std),
    "pmin": partial(_parallel, np.minimum),
    "pmax": partial(_parallel, np.maximum),
    "quantile": _quantile,
    "ifelse": _ifelse,
    "is.na": _is_missing,
    "as.numeric": _to_numeric,
    "as.double": _to_numeric,
    "as.integer": _to_integer,
    "as.logical": _to_logical,
    "as.character": factor_functions.to_text,
    "as.factor": factor_functions.to_factor,
    "as.ordered": factor_functions.ordered,
    "factor": factor_functions.factor,
    "droplevels": factor_functions.factor,
    "ordered": factor_functions.ordered,
    "relevel": factor_functions.relevel,
    "C": contrast_functions.with_contrast,
    "Treatment": contrast_functions.treatment,
    "Sum": contrast_functions.sum_to_zero,
    "Poly": contrast_functions.polynomial,
    "Helmert": lambda: Contrast("helmert"),
    "Diff": lambda: Contrast("diff"),
    "dummy": contrast_functions.dummy,
    "interaction": factor_functions.interaction,
    "cut": factor_functions.cut,
    "scale": bases.scale,
    "center": bases.center,
    "standardize": bases.standardize,
    "poly": bases.poly,
    "ns": bases.ns,
    "bs": bases.bs,
}

FUNCTIONS = {name: Function(implementation) for name, implementation in _IMPLEMENTATIONS.items()}
"""Every function but ``cbind``, which needs its arguments' names as well as their values."""
