"""A formula's variables and a model's arguments, evaluated and cut down to the rows used."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from merkit.formula.data.arguments import numeric_part, subset_positions
from merkit.formula.data.columns import is_converted
from merkit.formula.data.evaluator import Evaluator
from merkit.formula.data.factors import Factor
from merkit.formula.data.levels import Levels
from merkit.formula.data.rows import Selection, select_rows
from merkit.formula.data.table import Table
from merkit.formula.data.values import Part, as_factor, take_rows
from merkit.formula.text.formula import Formula
from merkit.formula.text.recoding import recoded_columns
from merkit.formula.text.syntax import Call, Name, Node


class FormulaParts(NamedTuple):
    """A formula's variables, on all rows."""

    response: list[Part]
    variables: list[Part]
    offsets: list[Part]
    groups: list[Part]

    @classmethod
    def of(cls, formula: Formula, evaluator: Evaluator) -> FormulaParts:
        """Evaluate a formula."""
        _check_names(formula, evaluator)
        parts, response = cls([], [], [], []), formula.response
        if response is not None:
            parts.response.append(Part(response.title, evaluator.variable(response), response))
        for node in formula.predictors.values():
            parts.variables.append(Part(node.title, evaluator.variable(node), node))
        for node in formula.terms.offsets:
            parts.offsets.append(Part(node.text, evaluator.numbers(node), node))
        for node in formula.grouping_factors.values():
            parts.groups.append(Part(node.title, evaluator.factor(node), node))
        return parts


def model_frames(
    formulas: Sequence[Formula], table: Table, weights: Any, offset: Any, subset: Any, na_action: str
) -> list[ModelFrame]:
    """Return a frame for each formula, on the rows that are complete in all. The offset is the first's.

    As in R, expressions are evaluated on all rows before any is dropped.
    """
    evaluator = Evaluator(table)
    evaluated = [FormulaParts.of(formula, evaluator) for formula in formulas]
    arguments = [
        numeric_part(given, role, evaluator)
        for role, given in (("weights", weights), ("offset", offset))
        if given is not None
    ]
    positions = None if subset is None else subset_positions(subset, table)
    everything = [part for parts in evaluated for kind in parts for part in kind] + arguments
    selection = select_rows(everything, positions, na_action, evaluator)
    frames = []
    for formula, parts in zip(formulas, evaluated, strict=True):
        frames.append(ModelFrame(formula, parts, arguments, evaluator, selection, na_action))
        arguments = [part for part in arguments if part.name != "offset"]
    return frames


class ModelFrame:
    """Every part of a formula, on the rows that its model uses."""

    def __init__(
        self,
        formula: Formula,
        parts: FormulaParts,
        arguments: list[Part],
        evaluator: Evaluator,
        selection: Selection,
        na_action: str,
    ) -> None:
        self.formula, self.table, self.na_action = formula, evaluator.table, na_action
        self.evaluator, self.selection, self.rows = evaluator, selection, selection.rows
        self.n = self.table.n_rows if self.rows is None else len(self.rows)
        self._columns: dict[str, Factor] = {}
        self.response = self._on_rows(parts.response[0]) if parts.response else None
        self.variables = dict(zip(formula.predictors, map(self._on_rows, parts.variables), strict=True))
        self.offsets = list(map(self._on_rows, parts.offsets))
        self.groups = {
            node.text: self._with_originals(self._on_rows(part), node)
            for node, part in zip(formula.grouping_factors.values(), parts.groups, strict=True)
        }
        self.arguments = {part.name: np.array(self._on_rows(part)) for part in arguments}

    def factor_column(self, name: str) -> Factor:
        """Return a column that was read as a factor, on the rows used and with only their levels."""
        if name in self._columns:
            return self._columns[name]
        column = self.evaluator.columns[name]
        factor: Factor = column if self.rows is None else take_rows(column, self.rows)
        return factor.without_unused()

    def declared_levels(self, node: Node) -> Levels | None:
        """Return all the categories of a factor, used or not, if the formula or its column declares them."""
        if isinstance(node, Call) and node.function in ("factor", "ordered") and _gives_levels(node):
            return as_factor(self.evaluator.value(node)).levels
        # factor() drops the unused categories, so ask the column itself.
        sources = [self.evaluator.columns.get(name) for name in recoded_columns(node)]
        if len(sources) == 1 and isinstance(sources[0], Factor) and sources[0].kind in ("factor", "ordered"):
            return sources[0].levels
        return None

    def _on_rows(self, part: Part) -> Any:
        value = part.value if self.rows is None else take_rows(part.value, self.rows)
        if not isinstance(value, Factor):
            return value
        factor = value.without_unused(complete=True)
        if isinstance(part.node, Name):
            self._columns[part.node.name] = factor
        return factor

    def _with_originals(self, groups: Factor, node: Node) -> Factor:
        """Let the levels of a column that reading converted, such as times with a zone, keep its values."""
        if (
            isinstance(node, Call)
            and node.function in ("factor", "as.factor", "C")
            and len(node.children) == 1
        ):
            node = node.children[0]
        if not isinstance(node, Name):
            return groups
        array = self.table.array(node.name)
        if not is_converted(array):
            return groups
        examples = np.empty(len(groups.levels), dtype=np.int64)
        examples[groups.codes] = np.arange(self.n) if self.rows is None else self.rows
        originals = array[examples]
        if isinstance(originals[0], numbers.Real | np.bool_) and not groups.levels.may_be_text:
            # Numbers are better as reading left them, in an array of their own type.
            return groups
        return groups._replace(levels=groups.levels.with_originals(originals))


def _gives_levels(call: Call) -> bool:
    return "levels" in call.keywords or call.keywords.count(None) > 1


def _check_names(formula: Formula, evaluator: Evaluator) -> None:
    for node in formula.terms.removed:
        if isinstance(node, Name):  # a misspelt name after '-' would otherwise leave its column in
            evaluator.require_column(node)
    if formula.response is not None and (node_again := formula.predictors.get(formula.response.text)):
        raise node_again.place.error(f"The response {node_again.text} cannot also be a predictor. Remove it.")
