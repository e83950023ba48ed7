"""The smooths of a design: learning them, and what the rest of a model needs to know of each."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from merkit.errors import DataError
from merkit.formula.data.evaluator import placed
from merkit.formula.data.factors import Factor
from merkit.formula.data.levels import ONE_LEVEL
from merkit.formula.data.smooths.basis import Basis, learn_basis
from merkit.formula.data.smooths.trained import Curve, TrainedSmooth
from merkit.formula.data.values import Floats, Mask, Matrix, Variable
from merkit.formula.limits import require_room
from merkit.formula.matrices.matrix import Layout
from merkit.formula.matrices.model_frame import ModelFrame
from merkit.formula.matrices.random_design import RandomDesign
from merkit.formula.messages import ArgumentError
from merkit.formula.text.smooths import SmoothTerm

SavedBases = Mapping[str, Mapping[str, Floats]]
"""The arrays of each smooth's basis, by its text."""


@dataclass(frozen=True, eq=False)
class Smooth:
    """One curve or surface of a model. A ``by`` factor makes one for each level.

    With ``X, Z = basis(points)``, its values are ``X @ beta[x_columns] + Z @ b``, where ``b`` are the
    effects of random term `number`.

    Attributes
    ----------
    label : str
        mgcv's name, such as ``"s(x)"`` or ``"s(x):fb"``.
    term : str
        The call as written, which is among the design's ``term_labels``.
    variables : tuple of str
        Its arguments, such as ``"log(x)"``.
    are_dates : tuple of bool
        Which of those are dates, and so count days since 1970.
    columns : tuple of str
        The columns of the data that those read.
    by, level : str or None
        The ``by`` variable, and its level if it is a factor.
    x_columns : numpy.ndarray
        The places in X of the unpenalized columns that are not aliased.
    number : int
        The place of the penalized columns among the design's random terms.
    points : numpy.ndarray
        The values of the variables, a column each, on the rows of positive weight that it applies to.
    """

    label: str
    term: str
    variables: tuple[str, ...]
    are_dates: tuple[bool, ...]
    columns: tuple[str, ...]
    by: str | None
    level: str | None
    x_columns: NDArray[np.intp]
    number: int
    points: Floats = field(repr=False)
    _basis: Basis = field(repr=False)
    _is_kept: Mask = field(repr=False)

    def basis(self, points: ArrayLike) -> tuple[Floats, Floats]:
        """Return the unpenalized and the penalized columns at values of the variables, where ``by`` is 1."""
        values = np.asarray(points, dtype=np.float64).reshape(-1, len(self.variables))
        return self._basis.unpenalized(values)[:, self._is_kept], self._basis.penalized(values)


class SmoothColumns:
    """Makes the penalized columns of curves on some rows. The curves of one smooth share its basis."""

    def __init__(self, variables: Mapping[str, Variable]) -> None:
        self._variables = variables
        self.shared: dict[str, Floats] = {}

    def design(self, smooth: TrainedSmooth, curve: Curve) -> RandomDesign:
        """Return a curve's random term."""
        inputs = [self._variables[node.text] for node in smooth.term.inputs]
        if smooth.term.text not in self.shared:
            self.shared[smooth.term.text] = smooth.basis.penalized(smooth.points(inputs))
        values, by = self.shared[smooth.term.text], smooth.multiplier(curve, inputs)
        require_room(
            len(values),
            values.shape[1] * len(smooth.curves),
            smooth.term.text,
            "Use a lower k or fewer levels.",
        )
        if by is not None:
            values = np.multiply(values, by[:, None], order="F")
        names = tuple(f"{curve.label}.{number + 1}" for number in range(values.shape[1]))
        codes = np.zeros(len(values), dtype=np.int32)
        return RandomDesign(
            curve.label, codes, ONE_LEVEL, 1, values, names, "diag", True, curve.label, is_smooth=True
        )


class FrameSmooths:
    """Learns a formula's smooths on the rows used, and adds their unpenalized columns to its variables."""

    def __init__(self, frame: ModelFrame, counted: Mask | None, saved: SavedBases | None) -> None:
        self._frame, self._counted = frame, counted
        self.columns = SmoothColumns(frame.variables)
        self.curves: list[tuple[TrainedSmooth, Curve]] = []
        for text, term in frame.formula.smooths.items():
            inputs = self._inputs(term)
            if (text, "smooth") not in frame.evaluator.state:  # another of the model's formulas may have it
                basis = Basis.from_arrays(saved[text]) if saved else self._learn(term, inputs)
            else:
                basis = frame.evaluator.state[text, "smooth"].basis
            smooth = TrainedSmooth.of(term, basis, inputs[-1] if term.by else None)
            frame.evaluator.state.setdefault((text, "smooth"), smooth)
            frame.variables[text] = smooth.fixed_columns(inputs)
            self.curves += [(smooth, curve) for curve in smooth.curves]

    def described(self, layout: Layout, aliased: list[int], first: int) -> Iterator[Smooth]:
        """Describe each curve, given the fixed columns and the place of the first curve's random term."""
        frame, assign = self._frame, np.array(layout.assign, dtype=np.intp)
        is_kept = ~np.isin(np.arange(len(assign)), aliased)
        places = np.cumsum(is_kept) - 1
        for number, (smooth, curve) in enumerate(self.curves, start=first):
            term, inputs = smooth.term, self._inputs(smooth.term)
            owned = np.flatnonzero(assign == frame.formula.terms.labels.index(term.text) + 1)
            own = np.split(owned, len(smooth.curves))[smooth.curves.index(curve)]
            rows = np.ones(frame.n, dtype=bool) if self._counted is None else self._counted
            level = None
            if curve.level is not None and isinstance(by := inputs[-1], Factor):
                rows, level = rows & (by.codes == curve.level), by.levels[curve.level]
            read = (name.name for node in term.variables for name in node.names() if name.name in frame.table)
            yield Smooth(
                label=curve.label,
                term=term.text,
                variables=tuple(node.title for node in term.variables),
                are_dates=tuple(map(frame.evaluator.is_date, term.variables)),
                columns=tuple(dict.fromkeys(read)),
                by=term.by.title if term.by else None,
                level=level,
                x_columns=places[own[is_kept[own]]],
                number=number,
                points=smooth.points(inputs)[rows],
                _basis=smooth.basis,
                _is_kept=is_kept[own],
            )

    def _inputs(self, term: SmoothTerm) -> list[Variable]:
        inputs = [self._frame.variables[node.text] for node in term.inputs]
        for place, (node, value) in enumerate(zip(term.inputs, inputs, strict=True)):
            if isinstance(value, Matrix):
                raise node.place.error(f"{node.text} is a matrix, and s() takes single columns.")
            if isinstance(value, Factor) and place < len(term.variables):
                raise node.place.error(
                    f"{node.text} is a factor or text, and a smooth needs numbers. Convert it to numbers, or "
                    f"write s(x, by = {node.text}) for a curve at each of its levels."
                )
            if isinstance(value, Factor) and len(value.levels) < 2:
                raise DataError(
                    f"{node.title!r} has only the level {value.levels[0]!r} in the rows used. "
                    f"Remove by= from {term.text}."
                )
        return inputs

    def _learn(self, term: SmoothTerm, inputs: list[Variable]) -> Basis:
        frame, is_centred = self._frame, True
        if term.by is not None and isinstance(by := inputs[-1], np.ndarray):
            by = by if self._counted is None else by[self._counted]
            if not by.any():
                raise DataError(f"{term.by.title!r} is 0 in all the rows used, and so is {term.text}.")
            # A multiplier that varies keeps the curve's level apart from the intercept.
            is_centred = bool(np.ptp(by) <= 1e-13 * np.abs(by).max())
        settings = {name: frame.evaluator.value(node) for name, node in term.settings.items()}
        for name, value in settings.items():
            if isinstance(value, np.ndarray | Factor | Matrix):
                raise term.settings[name].place.error(f"{name} must be a constant, not a column of the data.")
        points = np.column_stack([np.asarray(value) for value in inputs[: len(term.variables)]])
        try:
            basis, columns = learn_basis(term.basis, settings, points, self._counted, is_centred)
        except ArgumentError as error:
            raise placed(error, next(n for n in frame.formula.terms.smooths if n.text == term.text)) from None
        self.columns.shared[term.text] = columns
        return basis
