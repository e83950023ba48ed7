"""One pass over the shuffled rows: their counts and means, and the few of them that the client is to hold."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from merkit.distributed.cluster import Cluster, Remote, added
from merkit.distributed.learning import Positions
from merkit.distributed.nesting import Outer, keys_of
from merkit.distributed.recipe import ROW, Batch, Recipe, in_order, stacked
from merkit.errors import DataError, silenced
from merkit.formula.data.factors import Factor
from merkit.formula.data.values import as_factor, as_numbers
from merkit.model.arguments import Floats
from merkit.model.submodel import Submodel

SAMPLE_ROWS = 20_000
MOST_CELLS = 5_000
_LEAST_GROUPS = 20  # in the sample; a larger group than that allows is cut short
_REPEATS = 32  # rows of one level, which show that its effects are not the residual
_COUNT, _KEY = "\0count", "\0key"


@dataclass(frozen=True, eq=False)
class Survey:
    """What was found in some shards.

    Attributes
    ----------
    counts : numpy.ndarray
        The rows in all, in the subset, used, and counted.
    levels : numpy.ndarray
        For each grouping factor, its levels in the rows used, and in those counted.
    sums : numpy.ndarray
        The sum and the count of the values, in the rows counted, of each of the `Plan`'s numbers, then of
        the argument ``offset``, and then of each formula's.
    witnesses : pandas.DataFrame
        Rows that span the model's matrices within each kind of response.
    pilot : pandas.DataFrame
        The groups with the lowest keys, which are a random sample.
    cells : pandas.DataFrame or None
        A row with each combination of the `Plan`'s factors, and its frequency; None if those are too many.
    """

    counts: Any
    levels: Any
    sums: Floats
    witnesses: pd.DataFrame
    pilot: pd.DataFrame
    cells: pd.DataFrame | None

    @property
    def means(self) -> Floats:
        """The means of what `sums` has."""
        return np.asarray(self.sums[:, 0] / self.sums[:, 1].clip(min=1))

    def sample(self, recipe: Recipe) -> pd.DataFrame:
        """Return all the rows that the client holds."""
        frames = [recipe.witnesses, self.pilot, *([] if self.cells is None else [self.cells])]
        return in_order([frame[recipe.witnesses.columns] for frame in frames])

    def frequencies(self, rows: pd.DataFrame) -> Floats | None:
        """Return how many of the data's rows each of some stands for in the table of cells."""
        if self.cells is None:
            return None
        return self.cells.set_index(ROW)[_COUNT].reindex(rows[ROW], fill_value=0).to_numpy(dtype=float)


@dataclass(frozen=True, eq=False)
class Plan:
    """What to look for. `factors` and `numbers` divide the predictors' columns as a reference grid does."""

    recipe: Recipe
    outer: Outer
    factors: list[str]
    numbers: list[str]
    sample_rows: int

    @classmethod
    def of(cls, recipe: Recipe, outer: Outer) -> Plan:
        """Judge the columns by the witnesses."""
        batch = Batch(recipe, recipe.witnesses[:0])
        if not batch.is_counted.any():
            raise DataError(
                "No rows are left: each has a missing value or a weight of zero, or is outside the subset."
            )
        with counted_in("a sample of the rows"):
            specs = [own.design.spec for own in _submodels(batch)]
        nodes = [n for own in recipe.formulas for n in (*own.predictors.values(), *own.terms.offsets)]
        linked = [name for name in [recipe.family.link.covariate] if name is not None]
        names = list(dict.fromkeys([*recipe.columns_in(nodes), *linked]))
        coded = {
            batch.table.stored_name(name)
            for own in specs
            for name in (*own.factor_levels, *own.binned_columns)
        }
        columns = {name: batch.table.column(name) for name in names}
        numbers = [name for name, column in columns.items() if not isinstance(column, Factor)]
        factors = [
            name
            for name, column in columns.items()
            if name in coded or name not in numbers or len(pd.unique(column[batch.is_counted])) <= 2
        ]
        return cls(recipe, outer, factors, numbers, SAMPLE_ROWS)

    def means(self, found: Survey) -> dict[str, Any]:
        """Return the mean of each of the `numbers`, in its own type."""
        table, means = self.recipe.table(self.recipe.witnesses), dict[str, Any]()
        for name, mean in zip(self.numbers, found.means, strict=False):
            kind = table.column(name).dtype.kind
            means[name] = pd.Timedelta(days=mean) if kind in "mM" else float(mean)
            if kind == "M":
                means[name] = pd.Timestamp(0) + means[name]
        return means

    def offsets(self, found: Survey) -> dict[str, tuple[float, float]]:
        """Return the means of each component's whole offset, and of the argument's share."""
        argument, own, *others = found.means[len(self.numbers) :].tolist()
        further = [name for name in ("zi", "disp") if getattr(self.recipe.call, f"{name}formula") is not None]
        means = {name: (mean, 0.0) for name, mean in zip(further, others, strict=True)}
        return {"cond": (own + argument, argument), **means}


def survey(cluster: Cluster, plan: Plan, shards: Sequence[Remote]) -> Survey:
    """Look at every shard."""
    with counted_in("one shard of the rows"):
        found: Survey = cluster.reduce(partial(_of_shard, plan), partial(_combined, plan), shards)
    return found


@contextmanager
def counted_in(rows: str) -> Iterator[None]:
    """Say of a complaint about rows that it has not seen them all."""
    try:
        yield
    except DataError as error:
        raise DataError(qualified(str(error), rows)) from None


def qualified(message: str, rows: str) -> str:
    """Add to a message, if it counts rows or levels, which rows it has seen."""
    has_count = re.search(r"\d (such |of the )?(rows|levels)\b|\brows \(\d", message)
    return f"{message} (The counts are those of {rows}.)" if has_count else message


def _submodels(batch: Batch) -> tuple[Submodel, ...]:
    recipe = batch.recipe
    with silenced():
        return replace(recipe.call, table=batch.table).submodels(recipe.formulas[0], recipe.family)


def _of_shard(plan: Plan, shard: pd.DataFrame) -> Survey:
    batch = Batch(plan.recipe, shard)
    own, used, counted = batch.is_own, batch.is_own & batch.is_used, batch.is_own & batch.is_counted
    keys = {name: keys_of(map(batch.factor, factors)) for name, factors in plan.recipe.groups.items()}
    columns = [as_numbers(batch.table.column(name)) for name in plan.numbers]
    nothing, argument = np.zeros(len(own)), batch.argument("offset")
    columns.append(nothing if argument is None else argument)
    columns += [sum((part.value for part in parts.offsets), nothing) for parts in batch.parts]
    # In this order the levels of each factor stay together, and the outer ones are shuffled.
    ordered = [keys_of(map(batch.factor, plan.outer.factors))]
    ordered += sorted((own for name, own in keys.items() if name != plan.outer.name), key=_distinct)
    rows = np.flatnonzero(counted)
    rows = rows[np.lexsort([own[rows] for own in reversed(ordered)])]
    return Survey(
        np.array([np.count_nonzero(mask) for mask in (own, own & batch.in_subset, used, counted)]),
        np.array([[_distinct(own[used]), _distinct(own[counted])] for own in keys.values()]),
        np.array([[np.nansum(own[counted]), np.sum(counted & ~np.isnan(own))] for own in columns]),
        _spanning(batch),
        _pilot(plan, batch.frame.assign(**{_KEY: ordered[0]}), rows),
        _cells(plan, batch.frame[counted].assign(**{_COUNT: 1})),
    )


def _combined(plan: Plan, parts: list[Survey]) -> Survey:
    pilot, cells = (
        stacked([own.pilot for own in parts]),
        [own.cells for own in parts if own.cells is not None],
    )
    counts, levels, sums = added([(own.counts, own.levels, own.sums) for own in parts])
    return Survey(
        counts,
        levels,
        sums,
        _spanning(Batch(plan.recipe, in_order([own.witnesses for own in parts]))),
        _pilot(plan, pilot, np.argsort(pilot[_KEY].to_numpy(), kind="stable")),
        _cells(plan, stacked(cells)) if len(cells) == len(parts) else None,
    )


def _distinct(keys: Any) -> int:
    return len(pd.unique(keys))


def _pilot(plan: Plan, frame: pd.DataFrame, order: Positions) -> pd.DataFrame:
    """Take the first rows in an order that keeps each key's together, but not too many with one key."""
    keys = frame[_KEY].to_numpy()[order]
    places = np.arange(len(keys)) - np.searchsorted(keys, keys)
    return frame.take(order[places < plan.sample_rows // _LEAST_GROUPS][: plan.sample_rows])


def _cells(plan: Plan, rows: pd.DataFrame) -> pd.DataFrame | None:
    table = plan.recipe.table(rows[[*plan.factors, ROW]])
    keys = np.broadcast_to(keys_of(as_factor(table.column(name)) for name in plan.factors), len(rows))
    _, first, cells = np.unique(keys, return_index=True, return_inverse=True)
    if len(first) > MOST_CELLS:
        return None
    return rows.take(first).assign(**{_COUNT: np.bincount(cells, rows[_COUNT], len(first))})


def _spanning(batch: Batch) -> pd.DataFrame:
    """Choose rows that span X and Z's columns, among the responses at each limit and among the others.

    Then the sample has the data's rank, past a hurdle too, and is separated only if the data are.
    """
    from scipy import linalg

    submodels = _submodels(batch)
    blocks = [own.X for own in submodels]
    blocks += [term.values for own in submodels for term in own.design.random if term.values is not None]
    used, y = np.flatnonzero(batch.is_used), batch.response[batch.is_used]
    kinds = y if batch.recipe.family._is_ordinal else (y == 0) + 2 * (y == 1)
    counted, found = batch.is_counted[used], []
    for kind in np.unique(kinds[counted]):
        rows = np.flatnonzero(counted & (kinds == kind))
        columns = np.hstack([np.empty((len(rows), 0)), *(block[rows] for block in blocks)])
        columns -= columns.mean(axis=0)
        sizes = np.abs(columns).max(axis=0)
        scaled = np.column_stack([np.ones(len(rows)), columns[:, sizes > 0] / sizes[sizes > 0]])
        pivots = linalg.qr(scaled.T, overwrite_a=True, mode="r", pivoting=True, check_finite=False)[1]
        found.append(used[rows[pivots[: scaled.shape[1]]]])
    for term in (term for own in submodels for term in own.design.random):
        fullest = np.bincount(term.codes[counted]).argmax()
        found.append(used[counted & (term.codes == fullest)][:_REPEATS])
    return batch.rows(found)
