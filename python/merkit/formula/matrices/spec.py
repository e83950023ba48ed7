"""What a design learned from its data, and the design of new data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from merkit.formula.data.evaluator import Evaluator, State
from merkit.formula.data.factors import Factor
from merkit.formula.data.levels import Levels
from merkit.formula.data.rows import Part, Positions, is_clean, require_finite
from merkit.formula.data.table import Table, as_table
from merkit.formula.data.values import (
    Floats,
    Mask,
    Variable,
    as_factor,
    missing_rows,
    take_rows,
    trained_numbers,
)
from merkit.formula.matrices.matrix import Layout
from merkit.formula.matrices.random_design import RandomDesign
from merkit.formula.matrices.random_terms import TrainedTerm, combined_groups
from merkit.formula.matrices.rank import drop_columns
from merkit.formula.matrices.re_form import chosen_effects
from merkit.formula.matrices.smooth import Smooth, SmoothColumns
from merkit.formula.text.formula import Formula, parse_formula
from merkit.formula.text.recoding import dummied_columns, recoded_columns
from merkit.formula.text.syntax import Node
from merkit.lazy import cached_property


@dataclass(frozen=True, eq=False)
class NewDesign:
    """The design of new data, with a row for each of theirs.

    Attributes
    ----------
    X : numpy.ndarray
        The columns that the fitted model kept.
    offset : numpy.ndarray or None
        The sum of the formula's ``offset()`` terms.
    random : list of RandomDesign
        The terms that were asked for, with codes into the training levels.
    missing : numpy.ndarray
        The rows that lack a needed value. They hold zeros.
    index : pandas.Index
    """

    X: Floats
    offset: Floats | None
    random: list[RandomDesign]
    missing: Mask
    index: pd.Index


@dataclass(frozen=True, eq=False, repr=False)
class DesignSpec:
    """The trained state of a design: levels, contrasts, the state of transforms, and the columns kept."""

    formula: Formula
    state: State
    levels: dict[str, Levels]
    fixed: Layout
    aliased: list[int]
    terms: list[TrainedTerm]
    table: Table
    rows: Positions | None
    smooths: tuple[Smooth, ...] = ()

    @property
    def omits_intercept(self) -> bool:
        """Whether other parameters, such as thresholds, stand in for the intercept's column."""
        return self.fixed.omits_intercept

    @property
    def bases(self) -> dict[str, dict[str, Floats]]:
        """The arrays that each smooth learned, by its text. `Side` takes them back."""
        return {text: self.state[text, "smooth"].basis.to_arrays() for text in self.formula.smooths}

    @property
    def term_variables(self) -> list[frozenset[str]]:
        """For each fixed term, the labels of its variables."""
        return [frozenset(node.text for node in term) for term in self.formula.terms.fixed]

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns of the data that the fixed terms and ``offset()`` use."""
        nodes = (*self.formula.terms.variables, *self.formula.terms.offsets)
        names = (name.name for node in nodes for name in node.names() if (name.text, "kind") in self.state)
        return tuple(dict.fromkeys(names))

    @cached_property
    def factor_levels(self) -> dict[str, list[Any]]:
        """For each column that acts as a factor, its values in level order.

        A number that the fixed part reads is judged by that part alone, so that ``t`` keeps its slope beside
        ``ar1(0 + factor(t) | g)``.
        """
        evaluator, nodes = Evaluator(self.table, self.state), self.formula.predictors.values()
        fixed = {node.text for node in self.formula.fixed_inputs}
        found: dict[str, list[Any]] = {}
        dummied: set[str] = set()
        with np.errstate(all="ignore"):
            for node in nodes:
                settled = set() if node.text in fixed else set(self.variables)
                sources = list(recoded_columns(node)) if node.text in self.levels else []
                dummied |= set(dummied_columns(node)) - settled
                for name in set(sources) - settled:
                    order = evaluator.variable(node) if len(sources) == 1 else None
                    found.setdefault(name, self._observed_values(name, order))
            columns = dict.fromkeys(
                name.name for node in nodes for name in node.names() if name.name in self.table
            )
            for name in columns:
                if name not in found and (name in dummied or isinstance(self.table.column(name), Factor)):
                    found[name] = self._observed_values(name, None)
        return {name: found[name] for name in columns if name in found}

    @cached_property
    def binned_columns(self) -> set[str]:
        """The numbers that a fixed factor such as ``cut(x, 3)`` is made from. A bare comparison is none."""
        kinds = ((node, self.state.get((node.text, "kind"))) for node in self.formula.fixed_inputs)
        factors = (node for node, kind in kinds if node.text in self.levels and kind and kind[0] != "logical")
        read = {name.name for node in factors for name in node.names()}
        return read.intersection(self.variables).difference(self.factor_levels)

    def match_effects(self, re_form: str | Formula | None) -> dict[int, Mask]:
        """Find the random effects that a formula names.

        Parameters
        ----------
        re_form : str, Formula or None
            Such as ``"~(1 | g)"``, which may be part of a fitted term. ``"~0"`` names none, and None all.
            Smooths are part of the mean, so they are always chosen.

        Returns
        -------
        dict
            The mask of the chosen columns, by the number of each term that has any, in increasing order.

        Raises
        ------
        FormulaError
            If it names an effect that the model does not have.
        """
        if re_form is None:
            return {number: np.ones(trained.width, bool) for number, trained in enumerate(self.terms)}
        return chosen_effects(parse_formula(re_form), self.terms, self.levels)

    def evaluate(
        self, newdata: Any, *, random: Sequence[int] | None = None, allow_new_levels: bool = False
    ) -> NewDesign:
        """Make the design of new data, coded as the training data were.

        Parameters
        ----------
        newdata : data frame or mapping
            It needs only the columns of the fixed part and of the chosen random terms.
        random : sequence of int, optional
            The numbers of the random terms to make. By default, all.
        allow_new_levels : bool
            Whether a grouping factor may have levels that the training data did not. If so, each row whose
            group is missing has a new level of its own.
        """
        table = as_table(newdata)
        chosen = self.terms if random is None else [self.terms[number] for number in random]
        with np.errstate(all="ignore"):
            return self._evaluate(Evaluator(table, self.state), chosen, allow_new_levels)

    def _evaluate(self, evaluator: Evaluator, chosen: list[TrainedTerm], allow_new_levels: bool) -> NewDesign:
        table = evaluator.table
        # A series or field can take new times and places, unless another term needs them as levels.
        points: list[Node] = []
        coded = list(self.formula.fixed_inputs)
        for trained in chosen:
            points += trained.term.coordinates
            (coded if trained.times is None else points).extend(trained.term.effects.variables)
        variables = {node.text: evaluator.variable(node) for node in points}
        variables |= {
            node.text: self._variable(node, evaluator) for node in {n.text: n for n in coded}.values()
        }
        offsets = {node.text: evaluator.numbers(node) for node in self.formula.terms.offsets}
        groups = [self._groups(trained, evaluator, allow_new_levels) for trained in chosen]

        parts = [Part(text, value) for text, value in (*variables.items(), *offsets.items())]
        doubtful = [
            part for part in (*parts, *(Part("", group) for group in groups)) if not is_clean(part.value)
        ]
        missing = np.zeros(table.n_rows, dtype=bool)
        for part in doubtful:
            missing |= missing_rows(part.value)
        for part in doubtful:
            require_finite(part, np.flatnonzero(~missing), table)
        if doubtful:
            variables = {text: _with_first_level(value, missing) for text, value in variables.items()}
            groups = [_with_first_level(group, missing) for group in groups]

        for text, term in self.formula.smooths.items():
            inputs = [variables[node.text] for node in term.inputs]
            variables[text] = self.state[text, "smooth"].fixed_columns(inputs)
        X = self.fixed.fill(variables, table.n_rows)
        X = drop_columns(X, self.aliased) if self.aliased else X
        offset = np.sum(list(offsets.values()), axis=0) if offsets else None
        smooths = SmoothColumns(variables)
        designs = [own.design(group, variables, smooths) for own, group in zip(chosen, groups, strict=True)]
        if doubtful:
            places = (design.coordinates.values for design in designs if design.coordinates)
            for array in (X, offset, *(design.values for design in designs), *places):
                if array is not None:
                    array[missing] = 0.0
        return NewDesign(X, offset, designs, missing, table.index)

    def _variable(self, node: Node, evaluator: Evaluator) -> Variable:
        value = evaluator.variable(node)
        if node.text in self.levels:
            factor = as_factor(value).aligned(self.levels[node.text])
            factor.require_seen(repr(node.title))
            return factor
        return trained_numbers(value, node.title) if isinstance(value, Factor) else value

    @staticmethod
    def _groups(trained: TrainedTerm, evaluator: Evaluator, allow_new_levels: bool) -> Factor:
        factors = [evaluator.factor(node) for node in trained.term.factors]
        groups = combined_groups(factors, evaluator.table.n_rows).aligned(trained.levels)
        if not allow_new_levels:
            groups.require_seen(
                f"The grouping factor {trained.term.group!r}",
                "Pass allow_new_levels=True, or leave its terms out with re_form.",
            )
        elif not is_clean(groups):
            is_missing = groups.codes < 0
            codes = np.where(is_missing, len(groups.levels) - 1 + np.cumsum(is_missing), groups.codes)
            return groups._replace(codes=codes)
        return groups

    def _observed_values(self, name: str, order: Variable | None) -> list[Any]:
        factor = as_factor(self.table.column(name))
        if self.rows is not None:
            factor = take_rows(factor, self.rows)
            order = order if order is None else take_rows(order, self.rows)
        codes, first_rows = np.unique(factor.codes, return_index=True)
        if isinstance(order, Factor):
            codes = codes[np.argsort(order.codes[first_rows], kind="stable")]
        return factor.levels.take(codes[codes >= 0]).values


def _with_first_level(value: Any, missing: Mask) -> Any:
    """Give a factor's missing rows a code that is safe to index with."""
    if not isinstance(value, Factor):
        return value
    return value._replace(codes=np.where(missing, 0, value.codes))
