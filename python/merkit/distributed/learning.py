"""Teaching a recipe the levels and the transforms of all the rows, from the innermost expressions out."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit.distributed.cluster import Cluster, Remote
from merkit.distributed.columns import RemoteColumn
from merkit.distributed.reading import computed_groups
from merkit.distributed.recipe import Batch, Recipe, in_order
from merkit.distributed.transforms import TEACHERS
from merkit.errors import DataError
from merkit.formula import Table
from merkit.formula.data.evaluator import placed
from merkit.formula.data.factors import Factor, combine
from merkit.formula.data.memory import Memory
from merkit.formula.data.values import Floats, Mask, Matrix, as_column, as_factor
from merkit.formula.limits import MAX_COLUMNS
from merkit.formula.matrices.conditions import with_conditions_marked
from merkit.formula.messages import ArgumentError
from merkit.formula.text.parser import parse_expression
from merkit.formula.text.syntax import Call, Node

Positions = NDArray[np.intp]
Choice = Callable[[Batch], list[Positions]]

# The functions whose result depends on which levels their argument has.
_RECODERS = (
    *("factor", "as.factor", "ordered", "as.ordered", "droplevels"),
    *("relevel", "C", "dummy", "interaction"),
)
_FEW_VALUES = 3  # enough to show that a column is more than an indicator
_FIRST_ROWS = 1000


def learn(cluster: Cluster, recipe: Recipe, parts: Sequence[Remote]) -> Recipe:
    """Return a recipe whose witnesses have every level, and whose transforms know all the rows."""
    recipe = _witnessed(cluster, recipe, parts, _of_each_column)
    if not len(recipe.witnesses):
        raise DataError("The data have no rows, or none with a value in the model's columns.")
    table = recipe.table(recipe.witnesses)
    recipe = replace(recipe, formulas=tuple(with_conditions_marked(own, table) for own in recipe.formulas))
    roots = [*recipe.variables(), *computed_groups(recipe)]
    calls = {node.text: node for root in roots for node in root.walk() if isinstance(node, Call)}
    for depth in sorted({call.depth for call in calls.values()}):
        ready = [call for call in calls.values() if call.depth == depth]
        if recoders := [call for call in ready if call.function in _RECODERS]:
            recipe = _witnessed(cluster, recipe, parts, partial(_of_arguments, recoders))
        for call in ready:
            if call.function in TEACHERS:
                recipe = _taught(cluster, recipe, parts, call)
    return _witnessed(cluster, recipe, parts, _of_rows_used)


def require_row_by_row(arguments: Mapping[str, Any], table: Table) -> None:
    """Refuse an expression for new rows that would learn something different from each partition of them."""
    for role, given in arguments.items():
        if isinstance(given, str) and given not in table:
            for node in parse_expression(given).walk():
                if isinstance(node, Call) and (node.function in TEACHERS or node.function in _RECODERS):
                    raise DataError(
                        f"In {role}, {node.text} depends on all the new rows, and a worker sees only some. "
                        f"Compute the {role} first, and add that column to the new data with assign()."
                    )


def _witnessed(cluster: Cluster, recipe: Recipe, parts: Sequence[Remote], choice: Choice) -> Recipe:
    """Add the rows that a choice takes from each partition, and then again from those."""
    choose = partial(_chosen, recipe, choice)
    return recipe.with_witnesses(cluster.reduce(choose, lambda own: choose(in_order(own)), parts))


def _chosen(recipe: Recipe, choice: Choice, part: pd.DataFrame) -> pd.DataFrame:
    if not len(part):
        return part
    batch = Batch(recipe, part)
    return batch.rows(choice(batch))


def _of_each_column(batch: Batch) -> list[Positions]:
    """A few values show a column's kind, which a partition that has only missing ones would not."""
    columns = map(batch.table.column, batch.table.names)
    return [_of_few_values(column) for column in columns]


def _of_arguments(calls: list[Call], batch: Batch) -> list[Positions]:
    found = []
    for call in calls:
        schemes = call.function == "C"  # whose names are no expressions
        pairs = zip(call.keywords, call.children, strict=True)
        data = [child for at, (key, child) in enumerate(pairs) if not (schemes and at and key != "object")]
        values = [value for value in map(batch.value, data) if isinstance(value, np.ndarray | Factor)]
        if values:
            factors = list(map(as_factor, values))
            for factor in [*factors, combine(factors, ":")] if len(factors) > 1 else factors:
                found.append(_of_levels(factor, None, call))
    return found


def _of_rows_used(batch: Batch) -> list[Positions]:
    """The model's own levels are those of the rows that it uses, and its checks look at those that count."""
    recipe, counted, found = batch.recipe, batch.is_counted, []
    for part in (part for parts in batch.parts for part in (*parts.response, *parts.variables)):
        is_ordinal = recipe.family._is_ordinal and part is batch.parts[0].response[0]
        if isinstance(part.value, Factor) or (is_ordinal and isinstance(part.value, np.ndarray)):
            assert part.node is not None
            found += [_of_levels(as_factor(part.value), own, part.node) for own in (batch.is_used, counted)]
    columns = [batch.response, *map(batch.table.column, batch.table.names)]
    columns += [part.value for parts in batch.parts for part in parts.groups]
    return found + [_of_few_values(column, counted) for column in columns]


def _first_of_each(codes: NDArray[Any], among: Mask | None) -> Positions:
    """Return the first row with each code that is not missing."""
    rows = np.flatnonzero(codes >= 0 if among is None else among & (codes >= 0))
    return rows[~pd.Series(codes[rows]).duplicated().to_numpy()]


def _of_few_values(column: Any, among: Mask | None = None) -> Positions:
    """Return the rows of a column's first few values, which are usually near its top."""
    for rows in (slice(_FIRST_ROWS), slice(None)):
        codes = column.codes[rows] if isinstance(column, Factor) else pd.factorize(column[rows])[0]
        found = _first_of_each(codes, None if among is None else among[rows])
        if len(found) >= _FEW_VALUES:
            break
    return found[:_FEW_VALUES]


def _of_levels(factor: Factor, among: Mask | None, node: Node) -> Positions:
    rows = _first_of_each(factor.codes, among)
    if len(rows) > MAX_COLUMNS:
        raise DataError(
            f"{node.text} has over {MAX_COLUMNS:,} levels, and every worker would need them all. A factor "
            "with so many can only be a grouping factor, written as a plain column."
        )
    return rows


def _taught(cluster: Cluster, recipe: Recipe, parts: Sequence[Remote], call: Call) -> Recipe:
    state, examples = dict(recipe.learned), Batch(recipe, recipe.witnesses[:0])
    try:
        operands = []
        for child in call.children:
            value = examples.value(child)
            if isinstance(value, np.ndarray | Factor | Matrix):
                as_column(value)
                value = RemoteColumn(cluster, partial(_numbers, recipe, child), parts)
            operands.append(value)
        TEACHERS[call.function](Memory(state, call.text), call.keywords, operands)
    except ArgumentError as error:
        raise placed(error, call) from None
    return replace(recipe, learned=state)


def _numbers(recipe: Recipe, node: Node, part: pd.DataFrame) -> Floats:
    batch = Batch(recipe, part)
    return as_column(batch.value(node))[batch.is_own]
