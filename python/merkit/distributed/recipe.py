"""A model's arguments, with all that any set of rows needs in order to be coded as the whole data are.

Two things make a part of the data behave as the whole. What transforms such as ``scale`` have learned is
handed in. And a few *witnesses* go before its own rows: rows of the data that between them have every level,
span X and vary in the response. The ordinary parser then finds the same levels, contrasts and aliased columns
for every part, and applies all its checks to it.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit.formula import Formula, Table, as_table
from merkit.formula.data.arguments import numeric_part, subset_positions
from merkit.formula.data.evaluator import Evaluator
from merkit.formula.data.factors import Factor
from merkit.formula.data.values import Mask, Matrix, as_column, missing_rows
from merkit.formula.matrices.model_frame import FormulaParts
from merkit.formula.text.bars import RandomTerm
from merkit.formula.text.parser import parse_expression
from merkit.formula.text.syntax import Node
from merkit.lazy import cached_property
from merkit.model.arguments import Floats
from merkit.model.call import Call
from merkit.model.family import Family
from merkit.model.priors import Priors
from merkit.stages.parse import ParsedModel, parse

ROW = "\0row"
"""The column that numbers the rows in the data's order, with a partition's number in the high bits."""
PARTITION_BITS = 40


def numbered(frame: pd.DataFrame, partition: int) -> pd.DataFrame:
    """Add the column `ROW`."""
    return frame.assign(**{ROW: (partition << PARTITION_BITS) + np.arange(len(frame), dtype=np.int64)})


def in_order(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join sets of numbered rows, each row once, in the data's order."""
    joined = stacked(frames)
    return joined.take(np.unique(joined[ROW].to_numpy(), return_index=True)[1])


def stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join frames. An empty one has no say in the columns' types."""
    return pd.concat([frame for frame in frames if len(frame)] or frames[:1])


@dataclass(frozen=True, eq=False)
class Recipe:
    """All that a worker needs to know of a model.

    Attributes
    ----------
    formulas : tuple of Formula
        The model's own, and then any ``ziformula`` and ``dispformula``, with their dots written out.
    call : Call
        Its table has the columns that the model reads, and no rows.
    learned : mapping
        For `Table.learned`.
    """

    formulas: tuple[Formula, ...]
    call: Call
    family: Family
    REML: bool | None
    priors: Priors | None
    witnesses: pd.DataFrame
    learned: Mapping[tuple[str, str], Any] = field(default_factory=dict)

    @property
    def terms(self) -> list[RandomTerm]:
        """The random terms of all components."""
        return [term for formula in self.formulas for term in formula.random]

    @property
    def groups(self) -> dict[str, tuple[Node, ...]]:
        """For each grouping factor, the variables whose combinations are its levels."""
        return {term.group: term.factors for term in self.terms}

    def variables(self) -> Iterator[Node]:
        """Yield every expression but the grouping factors, those of the arguments included."""
        for formula in self.formulas:
            yield from filter(None, [formula.response, *formula.predictors.values(), *formula.terms.offsets])
        for given in (self.call.weights, self.call.offset, self.call.subset):
            if isinstance(given, str) and given not in self.call.table:
                yield parse_expression(given)

    def columns_in(self, nodes: Any) -> list[str]:
        """Return the columns that some expressions read, as the data spell them."""
        table = self.call.table
        names = (table.stored_name(name.name) for node in nodes for name in node.names())
        return [name for name in dict.fromkeys(names) if name in table]

    def with_witnesses(self, more: pd.DataFrame) -> Recipe:
        """Return the recipe with further witnesses."""
        return replace(self, witnesses=in_order([self.witnesses, more]))

    def table(self, frame: pd.DataFrame) -> Table:
        """Return rows as a table that knows what was learned from all."""
        table = as_table(frame.drop(columns=ROW))
        table.learned = self.learned
        return table

    def parse(self, table: Table) -> ParsedModel:
        """Parse the model on some rows, which must include the witnesses."""
        return parse(self.formulas[0], replace(self.call, table=table), self.family, self.REML, self.priors)


class Batch:
    """The witnesses and then some further rows, with the model's expressions evaluated on them.

    Attributes
    ----------
    is_own : numpy.ndarray
        Which rows are not there as witnesses.
    """

    def __init__(self, recipe: Recipe, own: pd.DataFrame) -> None:
        self.recipe, self.frame = recipe, stacked([recipe.witnesses, own])
        self.is_own = np.arange(len(self.frame)) >= len(recipe.witnesses)
        self.table = recipe.table(self.frame)
        self._evaluator = Evaluator(self.table)

    def value(self, node: Node) -> Any:
        """Evaluate an expression."""
        with np.errstate(all="ignore"):
            return self._evaluator.value(node)

    def factor(self, node: Node) -> Factor:
        """Evaluate a grouping factor."""
        with np.errstate(all="ignore"):
            return self._evaluator.factor(node)

    def rows(self, positions: Sequence[NDArray[Any]]) -> pd.DataFrame:
        """Return the rows at any of some positions."""
        return in_order([self.frame.take(np.concatenate([np.empty(0, dtype=np.intp), *positions]))])

    def argument(self, role: str) -> Floats | None:
        """Return the ``"weights"`` or the ``"offset"``, if they were given."""
        if (given := getattr(self.recipe.call, role)) is None:
            return None
        with np.errstate(all="ignore"):
            return as_column(numeric_part(given, role, self._evaluator).value)

    @cached_property
    def parts(self) -> list[FormulaParts]:
        """The variables of each formula."""
        with np.errstate(all="ignore"):
            return [FormulaParts.of(formula, self._evaluator) for formula in self.recipe.formulas]

    @cached_property
    def in_subset(self) -> Mask:
        """Which rows the subset admits."""
        mask = np.full(len(self.frame), self.recipe.call.subset is None)
        if self.recipe.call.subset is not None:
            mask[subset_positions(self.recipe.call.subset, self.table)] = True
        return mask

    @cached_property
    def is_used(self) -> Mask:
        """Which of those have no missing value."""
        values = [part.value for parts in self.parts for kind in parts for part in kind]
        values += [own for role in ("weights", "offset") if (own := self.argument(role)) is not None]
        return np.asarray(self.in_subset & ~np.logical_or.reduce(list(map(missing_rows, values))))

    @cached_property
    def is_counted(self) -> Mask:
        """Which of those have a positive weight, and some trials."""
        mask, weights, response = self.is_used, self.argument("weights"), self.parts[0].response[0].value
        if isinstance(response, Matrix) and len(response.suffixes) == 2:
            mask = mask & response.values.any(axis=1)
        return mask if weights is None else mask & (weights > 0)

    @cached_property
    def response(self) -> Floats:
        """The response as one number: a level's code, or a share of the trials."""
        value = self.parts[0].response[0].value
        if isinstance(value, Factor):
            return value.codes.astype(float)
        if not isinstance(value, Matrix):
            return np.asarray(value)
        totals = value.values.sum(axis=1) if len(value.suffixes) > 1 else 1.0
        with np.errstate(all="ignore"):
            return np.asarray(value.values[:, 0] / totals)
