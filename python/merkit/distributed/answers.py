"""Answers with an entry for each row or group. The shards that hold the modes work them out, lazily."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from merkit.distributed.cluster import (
    Cluster,
    Pieces,
    Remote,
    exchange,
    is_dask_frame,
    lazily,
    lazy_table,
    map_partitions,
    partitions,
    split_by,
    unpacked,
)
from merkit.distributed.nesting import Outer, keys_of, shard_of
from merkit.distributed.recipe import PARTITION_BITS, ROW, Recipe, in_order, numbered, stacked
from merkit.distributed.shard import Outcome, Shard
from merkit.errors import DataError, FitError
from merkit.estimands.rows import new_table
from merkit.fit.record import Fit
from merkit.formula import as_table
from merkit.formula.data.evaluator import Evaluator
from merkit.formula.text.syntax import Node
from merkit.reports.mode_layout import mode_tables

OfRows = Callable[[Fit], Any]
"""Gives a Series or DataFrame that is labelled by a fit's rows."""
OfNewRows = Callable[..., Any]
"""The same for the keyword ``newdata``."""
Answer = tuple[Any, Any]
"""Some rows' places in their data, and their Series or DataFrame."""


@dataclass(frozen=True, eq=False)
class Remains:
    """What a fit has left on the workers, which they keep for as long as this lives."""

    cluster: Cluster
    shards: list[Remote]
    recipe: Recipe
    outer: Outer
    data: Any

    def by_row(self, fit: Fit, answer: OfRows) -> Any:
        """Return an answer for the fitted rows, in the data's own partitions and order."""
        self.cluster.require_open()
        meta = answer(fit.examples)[:0]
        answers = [lazily(partial(_of_own_rows, _outcome(fit), answer), own) for own in self.shards]
        return _restored(answers, meta, self.data)

    def by_level(self, fit: Fit, component: str, tables: Callable[[Fit], Any]) -> dict[str, Any]:
        """Return a lazy table for each grouping factor, with the levels of one shard in each partition."""
        self.cluster.require_open()
        part = fit.examples.part(component)
        for name, table in mode_tables(part).items():
            if table.terms[0].positions is not None:
                raise FitError(
                    f"The modes of the series or field in {name} would need its times or places in one "
                    "process. predict() has them row by row."
                )
        found = [
            lazily(partial(_of_own_levels, _outcome(fit), component, tables), own) for own in self.shards
        ]
        return {
            name: lazy_table([own[name] for own in found], meta[:0])
            for name, meta in tables(fit.examples).items()
        }

    def by_new_row(
        self, fit: Fit, newdata: Any, answer: OfNewRows, groups: set[str], may_be_new: bool
    ) -> Any:
        """Return an answer that needs the modes of some factors. Each row goes to the shard of its group."""
        self.cluster.require_open()
        outer, count = self.outer, len(self.shards)
        if may_be_new and not outer.is_written:
            raise DataError(
                f"Over a cluster a group is looked for only within its level of {outer.name}, so one that "
                "is new cannot be told from one that has moved. To allow new levels, write the nesting out, "
                f"as in (1 | {outer.name}/...)."
            )
        split = partial(_split_by_outer, outer, fit.problem.design.spec.state, count)
        checked = {} if outer.is_written else {group: self.recipe.groups[group] for group in groups}
        work = partial(_of_new_rows, _outcome(fit), outer, checked, answer)
        if is_dask_frame(newdata):
            meta = _described(fit, answer)
            pairs = zip(self.shards, exchange(split, count, partitions(newdata, _numbered)), strict=True)
            return _restored(
                [lazily(work, own, lazily(unpacked, rows)) for own, rows in pairs], meta, newdata
            )
        rows = _numbered(new_table(newdata).to_frame(), 0)
        if not len(rows):
            return answer(fit.examples, newdata=newdata)
        tasks = [lazily(partial(work, pieces=[piece]), self.shards[to]) for to, piece in split(rows)]
        return _merged(self.cluster.gather(self.cluster.hold(tasks)))


def without_modes(fit: Fit, newdata: Any, answer: OfNewRows) -> Any:
    """Return an answer for new rows that needs only the estimates, and so no shard."""
    if not is_dask_frame(newdata):
        return answer(fit.examples, newdata=newdata)
    meta = _described(fit, answer).set_axis(newdata._meta.index)
    return map_partitions(newdata, partial(_of_partition, fit.examples, answer, meta), meta)


def _of_partition(sample: Fit, answer: OfNewRows, meta: Any, part: pd.DataFrame) -> Any:
    return answer(sample, newdata=part) if len(part) else meta


def _described(fit: Fit, answer: OfNewRows) -> Any:
    """Return an answer's columns and types, and refuse any bad argument before the work is put off."""
    design = fit.examples.problem.design
    first = 0 if design.rows is None else int(design.rows[0])
    return answer(fit.examples, newdata=design.table.to_frame()[first : first + 1], offset=0.0, weights=1.0)[
        :0
    ]


def _outcome(fit: Fit) -> Outcome:
    return Outcome(fit.estimates, fit.optinfo, fit.totals)


def _numbered(part: pd.DataFrame, number: int) -> pd.DataFrame:
    return numbered(part.rename(columns=str), number)


def _of_own_rows(outcome: Outcome, answer: OfRows, shard: Shard) -> Answer:
    design = shard.problem.design
    rows = design._selection.subset if design.na_action == "exclude" else design.rows
    ids = shard.ids if rows is None else shard.ids[rows]
    return ids[ids >= 0], answer(shard.fit_at(outcome))[ids >= 0]


def _of_own_levels(outcome: Outcome, component: str, tables: Callable[[Fit], Any], shard: Shard) -> Any:
    fit = shard.fit_at(outcome)
    codes = {
        name: table.row_codes()[shard.is_own] for name, table in mode_tables(fit.part(component)).items()
    }
    return {name: table.take(np.unique(codes[name])) for name, table in tables(fit).items()}


def _split_by_outer(outer: Outer, state: Any, count: int, rows: pd.DataFrame) -> Pieces:
    evaluator = Evaluator(as_table(rows), state)
    with np.errstate(all="ignore"):
        return split_by(shard_of(keys_of(map(evaluator.factor, outer.factors)), count), rows)


def _of_new_rows(
    outcome: Outcome,
    outer: Outer,
    checked: Mapping[str, Sequence[Node]],
    answer: OfNewRows,
    shard: Shard,
    pieces: list[pd.DataFrame],
) -> Answer | None:
    if not pieces:
        return None
    rows = in_order(pieces)
    for group, factors in checked.items():
        _require_own_levels(shard, group, factors, outer, rows)
    return rows[ROW].to_numpy(), answer(shard.fit_at(outcome), newdata=rows.drop(columns=ROW))


def _require_own_levels(
    shard: Shard, group: str, factors: Sequence[Node], outer: Outer, rows: pd.DataFrame
) -> None:
    """Refuse a level that the fitted rows did not have within the same level of the outer factor."""
    design, nodes = shard.problem.design, [*factors, *outer.factors]
    with np.errstate(all="ignore"):
        fitted, new = (
            list(map(Evaluator(table, design.spec.state).factor, nodes))
            for table in (design.table, as_table(rows))
        )
    known = keys_of(fitted)[slice(None) if design.rows is None else design.rows][shard.is_own]
    is_given = np.logical_and.reduce([own.codes >= 0 for own in new[: len(factors)]])
    for row in np.flatnonzero(is_given & ~np.isin(keys_of(new), known)):
        labels = [own.levels[own.codes[row]] if own.codes[row] >= 0 else "NA" for own in new]
        level, within = ":".join(labels[: len(factors)]), ":".join(labels[len(factors) :])
        place = "" if group == outer.name else f" within {outer.name} = {within!r}"
        raise DataError(
            f"The grouping factor {group!r} has the level {level!r}{place}, which the model was not fitted "
            "to. Leave its terms out with re_form."
        )


def _restored(answers: Sequence[Remote], meta: Any, data: Any) -> Any:
    """Send the answers back to the partitions that their rows came from."""
    meta = meta.set_axis(data._meta.index)
    gathered = exchange(_split_by_origin, data.npartitions, answers)
    parts = [lazily(partial(_unpacked_answer, meta), own) for own in gathered]
    return lazy_table(parts, meta, data.divisions)


def _split_by_origin(answer: Answer | None) -> Pieces:
    if answer is not None:
        ids, values = answer
        for to, rows in split_by(ids >> PARTITION_BITS, pd.DataFrame({"place": np.arange(len(ids))})):
            yield to, (ids[rows["place"]], values.take(rows["place"]))


def _unpacked_answer(meta: Any, packed: pd.DataFrame) -> Any:
    return _merged(unpacked(packed)) if len(packed) else meta


def _merged(answers: Sequence[Answer]) -> Any:
    ids, values = zip(*answers, strict=True)
    return stacked(values).take(np.argsort(np.concatenate(ids)))
