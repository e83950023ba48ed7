"""The grid of predictor values over which marginal means are averaged."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from merkit.errors import DataError, FitError
from merkit.inference.fixed_terms import FixedTerms, require_formula_X
from merkit.model.arguments import Floats, float_vector, one_of
from merkit.model.problem import Problem
from merkit.model.response import numeric_column

MAX_ENTRIES = 50_000_000  # of the grid's model matrix


class Margins(NamedTuple):
    """Averages over the grid, one for each combination of the kept variables.

    Attributes
    ----------
    labels : pandas.DataFrame
        The kept variables' values.
    X : numpy.ndarray
    offset : numpy.ndarray
    aliasing : numpy.ndarray
        A row of zeros where the data determine the mean. It is linear, so it judges contrasts too.
    covariate : numpy.ndarray or None
        The link's, if it has one.
    """

    labels: pd.DataFrame
    X: Floats
    offset: Floats
    aliasing: Floats
    covariate: Floats | None


def margins(problem: Problem, kept: Sequence[str], at: Mapping[str, Any] | None, offset: Any) -> Margins:
    """Average the grid with equal weights over every variable but `kept`, whose first runs fastest."""
    require_formula_X(problem, "compute marginal means")
    spec, values = problem.design.spec, _grid_values(problem, at)
    for name in kept:
        one_of(name, values, "A variable of emmeans, which must be among the fixed effects,")
    order = [*(name for name in values if name not in kept), *kept]
    cells, count = math.prod(len(v) for v in values.values()), math.prod(len(values[name]) for name in kept)
    if cells * len(spec.fixed.names) > MAX_ENTRIES:
        raise FitError(
            f"The reference grid has {cells:,} cells of {len(spec.fixed.names):,} columns, and the limit is "
            f"{MAX_ENTRIES:,} entries. Hold some factors at a few levels with at=."
        )
    grid, stride = pd.DataFrame(index=pd.RangeIndex(cells)), 1
    for name in order:
        grid[name] = pd.Series(values[name]).to_numpy()[np.arange(cells) // stride % len(values[name])]
        stride *= len(values[name])
    new = replace(spec, aliased=[]).evaluate(grid if order else {"": [0.0]}, random=[])
    if new.missing.any():
        point = grid[new.missing].iloc[0].to_dict()
        raise DataError(f"The fixed terms are undefined at {point}. Choose other values with at=.")

    def average(rows: Floats) -> Floats:
        return np.asarray(rows.reshape(count, cells // count, *rows.shape[1:]).mean(axis=1))

    if offset is None:
        offsets = average(_offsets(problem, new.offset, cells, {*kept, *(at or ())}))
    else:
        offsets = np.repeat(float_vector(offset, 1, "offset"), count)
    full, covariate = average(new.X), problem.family.link.covariate
    return Margins(
        grid.loc[:: cells // count, list(kept)].reset_index(drop=True),
        np.delete(full, spec.aliased, axis=1),
        offsets,
        full @ _null_space(problem),
        None if covariate is None else average(float_vector(grid[covariate], cells, covariate)),
    )


def _offsets(problem: Problem, on_grid: Floats | None, cells: int, chosen: set[str]) -> Floats:
    """Return the mean offset, unless the formula's depends on a variable whose values the user chose."""
    design, used = problem.design, problem.response.full_weights() > 0
    follows_grid = any(name.name in chosen for node in design.formula.terms.offsets for name in node.names())
    averaged = design._offset_argument if follows_grid else design.offset
    mean = np.full(cells, 0.0 if averaged is None else averaged[used].mean())
    return mean + on_grid if follows_grid and on_grid is not None else mean


def _grid_values(problem: Problem, at: Mapping[str, Any] | None) -> dict[str, list[Any]]:
    """Return each factor's levels and each covariate's mean, unless `at` gives other values."""
    design, used = problem.design, problem.response.full_weights() > 0
    rows = np.flatnonzero(used) if design.rows is None else design.rows[used]
    names = [*design.spec.variables, *filter(None, [problem.family.link.covariate])]
    levels = design.spec.factor_levels
    values = {name: levels.get(name) or [numeric_column(design.table, name)[rows].mean()] for name in names}
    if at is not None and not isinstance(at, Mapping):
        raise DataError(f"at must be a dict such as {{'age': [20, 40]}}, not {at!r:.60}.")
    for name, given in (at or {}).items():
        one_of(name, values, "A key of at")
        values[name] = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        if not values[name]:
            raise DataError(f"at gives no value for {name!r}.")
        if len(set(map(str, values[name]))) < len(values[name]):
            raise DataError(f"at gives a value of {name!r} twice: {values[name]}.")
    return values


def _null_space(problem: Problem) -> Floats:
    """Return the combinations of all columns, aliased ones included, that are zero in the data."""
    aliased = problem.design.spec.aliased
    null = np.zeros((len(problem.x_names) + len(aliased), len(aliased)))
    if aliased:
        full = FixedTerms(problem, "compute marginal means").unreduced_X()[
            problem.response.full_weights() > 0
        ]
        sizes = np.abs(full).max(axis=0)
        sizes[sizes == 0] = 1
        full, kept = full / sizes, np.delete(np.arange(len(null)), aliased)
        null[kept] = np.linalg.lstsq(full[:, kept], full[:, aliased], rcond=None)[0]
        null[aliased] = -np.eye(len(aliased))
        null /= sizes[:, None]
    return null
