"""The formula's functions that learn numbers, taught from all the rows.

Each takes the arguments of its namesake, with a `RemoteColumn` for a column, and leaves in the memory what
that would have left. Where it can, it works out the statistics and lets the namesake check and record them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from merkit.distributed.columns import RemoteColumn
from merkit.formula.data import bases, factor_functions
from merkit.formula.data.functions import Function
from merkit.formula.data.memory import Memory
from merkit.formula.data.values import Value, as_count, as_flag, as_numbers, as_vector
from merkit.formula.limits import MAX_DEGREE
from merkit.formula.messages import ArgumentError


def _column(x: Value) -> RemoteColumn:
    if not isinstance(x, RemoteColumn):
        raise ArgumentError("Expected a column, but found a constant.")
    return x


def _summary(
    statistic: Callable[[RemoteColumn], Any], memory: Memory, x: Value, *, na_rm: Value = True
) -> None:
    memory.keep("summary", lambda: float(statistic(_column(x))))


def _numpy_spread(power: float, memory: Memory, x: Value, *, ddof: Value = 0.0) -> None:
    _summary(lambda column: column.variance(as_count(ddof, "ddof", 0, 1)) ** power, memory, x)


def _quantile(
    memory: Memory, x: Value, probs: Value = (0.0, 0.25, 0.5, 0.75, 1.0), na_rm: Value = True
) -> None:
    shares = [as_numbers(share) for share in as_vector(probs)]
    if not all(0 <= share <= 1 for share in shares):
        raise ArgumentError("probs must be between 0 and 1.")
    memory.keep("quantiles", lambda: _column(x).quantiles(shares).tolist())


def _scale(memory: Memory, x: Value, center: Value = True, scale: Value = True) -> None:
    column = _column(x)
    if scale is True and center is True:
        scale = math.sqrt(column.variance(min(1, column.count - 1)))
    elif scale is True:
        scale = math.sqrt(column.squares_about(as_numbers(center)) / max(1, column.count - 1))
    bases.scale(memory, column.ends, column.mean if center is True else center, scale)


def _center(memory: Memory, x: Value) -> None:
    _scale(memory, x, True, False)


def _standardize(
    memory: Memory, x: Value, center: Value = True, rescale: Value = True, ddof: Value = 0.0
) -> None:
    column = _column(x)
    spread: Value = False
    if as_flag(rescale, "rescale"):
        lost = as_count(ddof, "ddof", 0, column.count - 1)
        spread = memory.keep("spread", lambda: math.sqrt(column.variance(lost)))
    _scale(memory, column, as_flag(center, "center"), spread)


def _poly(memory: Memory, x: Value, *others: Value, degree: Value = 1.0, raw: Value = False) -> None:
    if len(others) == 1 and isinstance(others[0], float):
        degree, others = others[0], ()
    highest = as_count(degree, "The degree", 1, MAX_DEGREE)
    if not as_flag(raw, "raw"):
        memory.keep("polynomials", lambda: [_column(own).polynomials(highest) for own in (x, *others)])


def _bs(
    memory: Memory,
    x: Value,
    df: Value = None,
    knots: Value = None,
    degree: Value = 3.0,
    intercept: Value = False,
    Boundary_knots: Value = None,
) -> None:
    least = as_count(degree, "The degree", 1, MAX_DEGREE) + as_flag(intercept, "intercept")
    memory.keep("knots", lambda: bases.place_knots(_column(x), df, knots, Boundary_knots, least))


def _ns(
    memory: Memory,
    x: Value,
    df: Value = None,
    knots: Value = None,
    intercept: Value = False,
    Boundary_knots: Value = None,
) -> None:
    least = 1 + as_flag(intercept, "intercept")
    memory.keep("knots", lambda: bases.place_knots(_column(x), df, knots, Boundary_knots, least))


def _cut(
    memory: Memory,
    x: Value,
    breaks: Value,
    labels: Value = None,
    include_lowest: Value = False,
    right: Value = True,
    *,
    ordered_result: Value = False,
) -> None:
    factor_functions.cut(memory, _column(x).ends, breaks)


_STATISTICS: dict[str, Callable[[RemoteColumn], Any]] = {
    "mean": lambda x: x.mean,
    "median": lambda x: x.quantiles([0.5])[0],
    "min": lambda x: x.ends[0],
    "max": lambda x: x.ends[1],
    "sum": lambda x: x.sum,
    "var": lambda x: x.variance(1),
    "sd": lambda x: math.sqrt(x.variance(1)),
}
_TEACHERS: dict[str, Callable[..., None]] = {
    **{name: partial(_summary, statistic) for name, statistic in _STATISTICS.items()},
    "np.var": partial(_numpy_spread, 1.0),
    "np.std": partial(_numpy_spread, 0.5),
    "quantile": _quantile,
    "scale": _scale,
    "center": _center,
    "standardize": _standardize,
    "poly": _poly,
    "bs": _bs,
    "ns": _ns,
    "cut": _cut,
}

TEACHERS = {name: Function(teacher) for name, teacher in _TEACHERS.items()}
