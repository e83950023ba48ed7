"""Which table each conditional mode stands in, and where."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit.errors import FitError
from merkit.fit.record import Fit
from merkit.formula.data.levels import Levels
from merkit.lazy import cached_property
from merkit.model.positions import Positions
from merkit.model.random_effects import make_unique
from merkit.model.term import Term


@dataclass(frozen=True, eq=False)
class ModeTable:
    """The terms whose modes share a table: all those of one grouping factor, side by side.

    An ar1 has a column for each time. Any other series or field has a table to itself, with a row for each
    point.

    Attributes
    ----------
    numbers : list of int
        The terms' places in the fit.
    """

    fit: Fit
    numbers: list[int]

    @property
    def terms(self) -> list[Term]:
        """The terms."""
        return [self.fit.problem.random.terms[number] for number in self.numbers]

    @property
    def points(self) -> Positions | None:
        """Where the rows lie, if they are points."""
        return _points_of(self.terms[0])

    @property
    def levels(self) -> Levels:
        """The rows' labels."""
        term = self.terms[0]
        levels = (
            term.positions.group_levels if term.positions is not None and not self.points else term.levels
        )
        return levels if isinstance(levels, Levels) else Levels.from_labels(levels)

    @cached_property
    def names(self) -> list[str]:
        """The columns' labels."""
        return [name for term in self.terms for name in columns_of(term)]

    @cached_property
    def places(self) -> NDArray[np.intp]:
        """The place in b of each mode."""
        parts = (self.fit.problem.random.effect_slices[number] for number in self.numbers)
        return np.hstack([np.arange(own.start, own.stop).reshape(len(self.levels), -1) for own in parts])

    def row_codes(self) -> NDArray[np.integer]:
        """Return the row of the table that each row of the data belongs to."""
        term, design = self.fit.problem.random.grouped[self.numbers[0]]
        return design.codes if term.positions is None or self.points else term.positions.groups[design.codes]

    def index(self, keeps_labels: bool) -> pd.Index:
        """Label the rows as text, or by the data's own values. A coordinate is never text."""
        group = self.terms[0].group
        if (points := self.points) is None:
            return self._own_groups() if keeps_labels else pd.Index(list(self.levels), name=group)
        own = self.levels.own_labels()
        axes = [own.get_level_values(place) for place in range(-len(points.axes), 0)]
        parts = [axis.rename(name) for axis, name in zip(axes, points.axes, strict=True)]
        if self.fit.problem.design.spec.terms[self.numbers[0]].term.factors:
            groups = self._own_groups() if keeps_labels else pd.Index(list(points.group_levels), name=group)
            parts[:0] = [groups.get_level_values(level)[points.groups] for level in range(groups.nlevels)]
        return pd.MultiIndex.from_arrays(parts) if len(parts) > 1 else parts[0]

    def _own_groups(self) -> pd.Index:
        """Return the factor's levels as the data's own values, named after their columns."""
        self.fit.problem.require_formula_matrices("label the modes by the data")
        trained = self.fit.problem.design.spec.terms[self.numbers[0]]
        index, names = trained.levels.own_labels(), [node.title for node in trained.term.factors]
        if index.nlevels == len(names):
            return index.set_names(names)
        return index.to_flat_index().rename(trained.term.group)


def mode_tables(fit: Fit) -> dict[str, ModeTable]:
    """Name each table after its group; a table of points like ``"g:time"``, if that name is taken."""
    terms, shared = fit.problem.random.terms, dict[object, list[int]]()
    for number in group_terms(fit):
        shared.setdefault(number if _points_of(terms[number]) else terms[number].group, []).append(number)
    tables = [ModeTable(fit, numbers) for numbers in shared.values()]
    groups = [table.terms[0].group for table in tables]
    names = (
        ":".join([group, *table.points.axes]) if table.points and groups.count(group) > 1 else group
        for group, table in zip(groups, tables, strict=True)
    )
    return dict(zip(make_unique(names), tables, strict=True))


def group_terms(fit: Fit) -> list[int]:
    """Return the numbers of the terms that are neither part of the mean nor the residual."""
    terms = enumerate(fit.problem.random.terms)
    return [number for number, term in terms if not (term.is_smooth or term.is_residual)]


def require_group_terms(fit: Fit, what: str) -> None:
    """Refuse what only a model with such terms has."""
    fit.problem.require_random_terms(what)
    if not group_terms(fit):
        terms = fit.problem.random.terms
        reasons = [f"({term.label}) is the residual" for term in terms if term.is_residual]
        reasons += ["a smooth is part of the mean"] * any(term.is_smooth for term in terms)
        raise FitError(f"This model has no {what}: {', '.join(reasons)}, and it has no other random term.")


def columns_of(term: Term) -> Sequence[str]:
    """Name the columns that a term has in its table."""
    if term.positions is None or not term.positions.is_grid:
        return term.names
    return term.positions.time_names


def _points_of(term: Term) -> Positions | None:
    return None if term.positions is None or term.positions.is_grid else term.positions
