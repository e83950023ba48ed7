"""Small changes in a predictor, for the slopes that means and marginal effects take in it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from merkit.formula.data.values import as_numbers
from merkit.formula.text.recoding import steps_in
from merkit.formula.text.syntax import Node
from merkit.model.arguments import Floats

RELATIVE_STEP = 1e-5
_MICROSECONDS = 86_400e6  # in a day


def step_sizes(values: Any, column: Any) -> Floats:
    """Return a step for each value of a column. A small value's is small, to suit a logarithm."""
    numbers = as_numbers(column)
    span, sizes = float(np.ptp(numbers)), np.abs(numbers)
    sizes = sizes[sizes > 1e-12 * span]  # centring leaves rounding errors in the place of zeros
    smallest = float(np.quantile(sizes, 0.05)) if sizes.size else 1.0
    steps = RELATIVE_STEP * np.clip(10 * np.abs(as_numbers(values)), smallest, span or smallest)
    return np.asarray(np.ceil(steps * _MICROSECONDS) / _MICROSECONDS if column.dtype.kind in "mM" else steps)


def nudged(values: Any, steps: Floats | float) -> Any:
    """Add steps to numbers, or that many days to dates and durations."""
    if values.dtype.kind in "mM":
        return values + np.rint(np.multiply(steps, _MICROSECONDS)).astype("timedelta64[us]")
    return values.astype(float) + steps


def jumps(nodes: Iterable[Node], name: str) -> list[Node]:
    """Return the parts of some expressions that are step functions of a column."""
    return [part for node in nodes for part in steps_in(node, name)]
