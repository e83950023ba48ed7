"""A new response for a model, in any form that ``refit`` takes."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import DataError
from merkit.formula.data.arguments import require_same_order
from merkit.formula.data.levels import label_of
from merkit.model.arguments import Floats
from merkit.model.problem import Problem
from merkit.model.response import read_response
from merkit.model.suitability import require_informative_response


def with_response(problem: Problem, y: Any, is_drawn: bool = False) -> Problem:
    """Return the problem with a new response, in any form that `MerMod.refit` takes.

    A response that `is_drawn` from the model may by chance have no zeros for its ``ziformula``. Refusing it
    would bias a bootstrap, so it is fitted, and its probability of a zero runs to the boundary.
    """
    design = problem.design
    assert design.response is not None
    if isinstance(y, pd.Series | pd.DataFrame):
        require_same_order(
            y.index, design.index if len(y) == design.n else design.table.index, "The new response"
        )
    values = _on_rows_used(problem, _as_numbers(y, _numbers_of_labels(problem)))
    trials = problem.response.trials
    if trials is None and values.ndim == 2:
        raise DataError(
            f"The new response has {values.shape[1]} columns, but {design.response.name!r} has one. "
            "To change its form, use update()."
        )
    if trials is not None and values.ndim == 1:
        are_proportions = values.max() <= 1 and (values != np.rint(values)).any()
        successes = values * trials if are_proportions else values
        values = np.column_stack([successes, trials - successes])
    given, has_zi = design.response._replace(values=values, levels=None), "zi" in problem.components
    response = read_response(design, given, problem.family, has_zi, needs_zeros=not is_drawn)
    whole = values
    if design.rows is not None:  # a row that a subset repeats may have been given no single response
        whole = np.full((design.table.n_rows, *values.shape[1:]), np.nan)
        whole[design.rows] = values
        whole[design.rows[(whole[design.rows] != values).reshape(design.n, -1).any(axis=1)]] = np.nan
    problem = replace(problem, response=response, call=replace(problem.call, new_response=whole))
    if has_zi:
        require_informative_response(problem)
    return problem


def _numbers_of_labels(problem: Problem) -> dict[str, float] | None:
    """Return the number that stands for each level, if the response has levels."""
    levels = problem.design.response and problem.design.response.levels
    return problem.family._numbers_of(levels) if levels else None


def _as_numbers(y: Any, codes: dict[str, float] | None) -> Floats:
    if isinstance(y, pd.DataFrame) and list(y.columns[:2]) == ["sim_1", "sim_2"]:
        raise DataError("refit takes one simulated response at a time. Choose a column, such as 'sim_1'.")
    values = np.array(y, dtype=object) if isinstance(y, list | tuple) else np.asarray(y)
    is_categorical = isinstance(getattr(y, "dtype", None), pd.CategoricalDtype)
    if codes is not None and (is_categorical or (values.dtype.kind in "OU" and _holds_text(values))):
        return np.array([codes.get(label_of(label), np.nan) for label in values.ravel()])
    try:
        numbers = np.array(
            np.where(pd.isna(values), np.nan, values) if values.dtype == object else values, float
        )
    except (TypeError, ValueError):
        raise DataError(
            f"The new response must hold numbers, not values such as {values.ravel()[:1].tolist()[0]!r:.60}."
        ) from None
    return numbers[:, 0] if numbers.ndim == 2 and numbers.shape[1] == 1 else numbers


def _holds_text(values: Any) -> bool:
    return any(isinstance(value, str) for value in values.flat)


def _on_rows_used(problem: Problem, values: Floats) -> Floats:
    design = problem.design
    if values.ndim not in (1, 2):
        raise DataError(f"The new response must have a value for each row, but its shape is {values.shape}.")
    complete = design._selection.complete
    if len(values) != design.n:
        if design.rows is not None and len(values) == design.table.n_rows:
            values = values[design.rows]
        elif complete is not None and len(values) == len(complete):
            values = values[complete]
        else:
            raise DataError(
                f"The new response has {len(values):,} values, but the fit uses {design.n:,} rows."
            )
    if design.weights is not None:  # simulate() has no draw for a row of weight zero
        values[design.weights == 0] = np.nan_to_num(values[design.weights == 0])
    for row in np.flatnonzero(~np.isfinite(values).reshape(design.n, -1).all(axis=1)).tolist():
        raise DataError(
            f"The new response is missing, infinite or an unknown level in row {design.index[row]}. "
            "To fit other rows, use update(data=...)."
        )
    return values
