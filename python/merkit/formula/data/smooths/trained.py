"""A smooth with its basis and its ``by`` variable: one curve, or one for each level of a factor."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from merkit.formula.data.factors import Factor
from merkit.formula.data.levels import Levels
from merkit.formula.data.smooths.basis import Basis
from merkit.formula.data.values import Floats, Matrix, Variable, as_factor, trained_numbers
from merkit.formula.limits import require_room
from merkit.formula.text.smooths import SmoothTerm


class Curve(NamedTuple):
    """One of a smooth's curves: its label, and the code of its level if ``by`` is a factor."""

    label: str
    level: int | None


class TrainedSmooth(NamedTuple):
    """What makes a smooth's columns from the values of its `SmoothTerm.inputs`."""

    term: SmoothTerm
    basis: Basis
    by_levels: Levels | None
    curves: list[Curve]

    @classmethod
    def of(cls, term: SmoothTerm, basis: Basis, by: Variable | None) -> TrainedSmooth:
        """Name the curves as mgcv does. The first level of an ordered factor has none."""
        if term.by is None:
            return cls(term, basis, None, [Curve(term.label, None)])
        label = f"{term.label}:{term.by.text}"
        if not isinstance(by, Factor):
            return cls(term, basis, None, [Curve(label, None)])
        codes = range(by.kind == "ordered", len(by.levels))
        return cls(term, basis, by.levels, [Curve(label + by.levels[code], code) for code in codes])

    def points(self, inputs: Sequence[Variable]) -> Floats:
        """Return the values of the variables, with a column for each."""
        pairs = zip(inputs, self.term.variables, strict=False)
        return np.column_stack([trained_numbers(value, node.title) for value, node in pairs])

    def multiplier(self, curve: Curve, inputs: Sequence[Variable]) -> Floats | None:
        """Return what ``by`` multiplies a curve by in each row, with NaN where it is missing."""
        if self.term.by is None:
            return None
        if self.by_levels is None:
            return trained_numbers(inputs[-1], self.term.by.title)
        by = as_factor(inputs[-1]).aligned(self.by_levels)
        by.require_seen(repr(self.term.by.title))
        return np.where(by.codes < 0, np.nan, by.codes == curve.level)

    def fixed_columns(self, inputs: Sequence[Variable]) -> Matrix:
        """Return the unpenalized columns of all the curves, with their whole names."""
        shared = self.basis.unpenalized(self.points(inputs))
        rows, width = shared.shape
        require_room(rows, width * len(self.curves), self.term.text, "Its by= factor has too many levels.")
        columns = np.empty((rows, width * len(self.curves)), order="F")
        for number, curve in enumerate(self.curves):
            by = self.multiplier(curve, inputs)
            columns[:, number * width : (number + 1) * width] = shared if by is None else shared * by[:, None]
        names = tuple(f"{curve.label}Fx{number + 1}" for curve in self.curves for number in range(width))
        return Matrix(columns, names)
