"""The random terms of a design: what each learns from the fitted rows, and its design on any rows."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from merkit.errors import DataError
from merkit.formula.data.coordinates import as_coordinates
from merkit.formula.data.factors import Factor, combine
from merkit.formula.data.levels import ONE_LEVEL, Levels
from merkit.formula.data.smooths.trained import Curve, TrainedSmooth
from merkit.formula.data.time_steps import TimeScale
from merkit.formula.data.values import Variable, as_factor
from merkit.formula.limits import LONGEST_TEMPLATE
from merkit.formula.matrices.matrix import Layout, layout_of
from merkit.formula.matrices.model_frame import ModelFrame
from merkit.formula.matrices.random_design import Coordinates, RandomDesign, Times
from merkit.formula.matrices.smooth import SmoothColumns
from merkit.formula.text.bars import INTERCEPT, SINGLE_GROUP_STRUCTURES, RandomTerm

_INTERCEPT_LAYOUT = Layout(INTERCEPT, {}, {}, "")


class Axes(NamedTuple):
    """The names of a term's coordinates, and which of them are dates."""

    names: tuple[str, ...]
    are_dates: tuple[bool, ...]


class TrainedTerm(NamedTuple):
    """A random term with its columns and the levels of its group.

    A series or field has the layout of an intercept, and so, for want of any, has a smooth.
    """

    term: RandomTerm
    layout: Layout
    levels: Levels
    times: TimeScale | None = None
    axes: Axes | None = None
    smooth: tuple[TrainedSmooth, Curve] | None = None

    @classmethod
    def of_smooth(cls, smooth: TrainedSmooth, curve: Curve) -> TrainedTerm:
        """Make the term of a curve's penalized columns."""
        term = RandomTerm(INTERCEPT, curve.label, (), "diag", True, curve.label)
        return cls(term, _INTERCEPT_LAYOUT, ONE_LEVEL, smooth=(smooth, curve))

    @property
    def width(self) -> int:
        """The number of effects for each level, time or place."""
        return len(self.layout.names) if self.smooth is None else self.smooth[0].basis.mixing.shape[1]

    def design(
        self, groups: Factor, variables: Mapping[str, Variable], smooths: SmoothColumns | None = None
    ) -> RandomDesign:
        """Make the term's design for some rows."""
        if self.smooth is not None:
            return (smooths or SmoothColumns(variables)).design(*self.smooth)
        term, codes = self.term, groups.codes.astype(np.int32)
        values, times = None, None
        if self.times is not None:
            steps = self.times.steps(as_factor(variables[self.times.variable]), term.source)
            times = Times(steps, self.times.levels, self.times.variable)
        if self.layout.terms.fixed:
            values = self.layout.fill(variables, len(codes)) if times is None else times.indicators()
        return RandomDesign(
            term.group,
            codes,
            self.levels,
            len(self.levels),
            values,
            tuple(self.layout.names),
            term.structure,
            term.hom,
            term.label,
            term.rank,
            times,
            None if self.axes is None else self._coordinates(self.axes, variables),
        )

    def _coordinates(self, axes: Axes, variables: Mapping[str, Variable]) -> Coordinates:
        values = np.hstack(
            [as_coordinates(variables[node.text], node.title) for node in self.term.coordinates]
        )
        if values.shape[1] != len(axes.names) and not np.isnan(values).any(axis=1).all():
            raise DataError(
                f"{self.term.source} was fitted to {len(axes.names)} coordinates, and these data give "
                f"{values.shape[1]}."
            )
        return Coordinates(np.resize(values, (len(values), len(axes.names))), *axes)


def combined_groups(factors: list[Factor], rows: int) -> Factor:
    """Return the factor after a bar, which for ``| 1`` has one level."""
    if not factors:
        return Factor(np.zeros(rows, dtype=np.int32), ONE_LEVEL)
    return factors[0] if len(factors) == 1 else combine(factors, ":")


def random_terms(
    frame: ModelFrame, contrasts: Mapping[str, Any]
) -> tuple[list[TrainedTerm], list[RandomDesign]]:
    """Train a formula's bars, in lme4's order, and make their designs."""
    groups: dict[str, Factor] = {}
    trained = []
    for term in frame.formula.random:
        if term.group not in groups:
            groups[term.group] = combined_groups([frame.groups[node.text] for node in term.factors], frame.n)
        trained.append(_trained(term, groups[term.group].levels, frame, contrasts))

    def size(own: TrainedTerm) -> int:
        return int(frame.table.learned.get((own.term.group, "levels in all"), len(own.levels)))

    if len(trained) > 1 and any(size(first) < size(second) for first, second in pairwise(trained)):
        # lme4 reverses an increasing sort, which also reverses ties, and only if there is a need to sort.
        trained = sorted(trained, key=size)[::-1]
    return trained, [term.design(groups[term.term.group], frame.variables) for term in trained]


def _trained(
    term: RandomTerm, levels: Levels, frame: ModelFrame, contrasts: Mapping[str, Any]
) -> TrainedTerm:
    if term.coordinates:
        return TrainedTerm(term, _INTERCEPT_LAYOUT, levels, axes=_axes(term, frame))
    times = _time_scale(term, frame) if term.structure in SINGLE_GROUP_STRUCTURES else None
    if len(levels) < 2 and times is None:
        remedy = f"remove ({term.label})."
        if term.structure == "ar1":
            remedy = "a single series is written ar1(0 + factor(time) | 1)."
        raise DataError(
            f"The grouping factor {term.group!r} has only the level {levels[0]!r} in the rows used. "
            f"A random term needs two or more: {remedy}"
        )
    if times is not None and times.is_homogeneous and len(times.levels) > LONGEST_TEMPLATE:
        return TrainedTerm(term, _INTERCEPT_LAYOUT, levels, times)
    layout = layout_of(term.effects, frame.variables, contrasts, f"The matrix of ({term.label})")
    if term.rank > len(layout.names):
        raise DataError(
            f"{term.source} has {len(layout.names)} effect{'s' * (len(layout.names) > 1)} for each level, "
            f"so its rank cannot be {term.rank}. Write d = {len(layout.names)} or less."
        )
    if times is not None:
        layout.require_room(frame.n)
    return TrainedTerm(term, layout, levels, times)


def _time_scale(term: RandomTerm, frame: ModelFrame) -> TimeScale | None:
    """Return the times of an ``ar1`` whose columns are the indicators of one factor."""
    if term.effects.intercept or len(term.effects.variables) != 1:
        return None
    node = term.effects.variables[0]
    if not isinstance(times := frame.variables[node.text], Factor):
        return None
    return TimeScale(node.text, times.levels, frame.declared_levels(node), term.hom is not False)


def _axes(term: RandomTerm, frame: ModelFrame) -> Axes:
    names: list[str] = []
    are_dates: list[bool] = []
    varies = False
    for node in term.coordinates:
        value = frame.variables[node.text]
        if isinstance(value, Factor) and value.kind == "logical":
            raise node.place.error(f"{node.text} is true or false, where a coordinate is needed.")
        values = as_coordinates(value, node.title)
        width = values.shape[1]
        names += [node.title] if width == 1 else [f"{node.title}{axis + 1}" for axis in range(width)]
        is_date = _has_date_levels(value) if isinstance(value, Factor) else frame.evaluator.is_date(node)
        are_dates += [is_date] * width
        varies = varies or bool(np.ptp(values, axis=0).any())
    if term.structure == "ou" and len(names) > 1:
        raise term.coordinates[-1].place.error(
            f"ou() takes one time, and this has {len(names)} coordinates. For places, use exp() or mat()."
        )
    if not varies:
        raise DataError(
            f"All the rows used have the same {' and '.join(names)}, so {term.source} has no distances."
        )
    return Axes(tuple(names), tuple(are_dates))


def _has_date_levels(factor: Factor) -> bool:
    return factor.levels.array is not None and factor.levels.array.dtype.kind == "M"
