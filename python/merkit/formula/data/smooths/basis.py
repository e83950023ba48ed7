"""A smooth's basis as a mixed model takes it: unpenalized columns, and ones with independent effects."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from merkit.formula.data.bases import sorted_numbers
from merkit.formula.data.smooths.cubic import cubic_spline
from merkit.formula.data.smooths.piecewise import Piecewise
from merkit.formula.data.smooths.radial import Radial, distinct_points
from merkit.formula.data.smooths.thin_plate import MOST_KNOTS, monomials, thin_plate
from merkit.formula.data.values import Floats, Mask, Value, as_count
from merkit.formula.limits import require_room
from merkit.formula.messages import ArgumentError

_CUBIC_SIZE = 10
_PENALIZED_SIZES = (8, 27, 100)  # of a thin plate in one, two and more variables
_HIGHEST_ORDER = 5


@dataclass(frozen=True, eq=False)
class Basis:
    """What a smooth learned from its data.

    Attributes
    ----------
    functions : Piecewise or Radial
    mixing, shift : numpy.ndarray
        The penalized columns are ``functions.at(points) @ mixing - shift``. On the fitted rows they are
        orthogonal, with the smoothest first, and a row's mean sum of squares is 1.
    order : int
        The polynomials of a lower degree have no penalty.
    centre, spread : numpy.ndarray
        The mean and SD of each variable, in which those polynomials are written.
    means : numpy.ndarray
        What to take from each of them.
    is_centred : bool
        Whether the smooth sums to zero over the fitted rows, and so has no constant.
    is_cyclic : bool
    """

    functions: Piecewise | Radial
    mixing: Floats
    shift: Floats
    order: int
    centre: Floats
    spread: Floats
    means: Floats
    is_centred: bool
    is_cyclic: bool

    def unpenalized(self, points: Floats) -> Floats:
        """Return the columns that join the fixed effects."""
        columns = monomials((points - self.centre) / self.spread, self.order)
        columns -= self.means
        return columns[:, int(self.is_centred) :]

    def penalized(self, points: Floats) -> Floats:
        """Return the columns whose effects are independent and share a variance, in Fortran order."""
        return self.mixed(_raw_columns(self.functions, points, self.is_cyclic))

    def mixed(self, raw: Floats) -> Floats:
        """Return the penalized columns, given the values of `functions`."""
        columns: Floats = (self.mixing.T @ raw.T).T
        columns -= self.shift
        return columns

    def to_arrays(self) -> dict[str, Floats]:
        """Return everything as arrays of doubles, for saving."""
        return {
            "knots": self.functions.knots,
            "coefficients": self.functions[1],
            "form": np.array([self.order, self.is_centred, self.is_cyclic], dtype=np.float64),
            **{name: getattr(self, name) for name in ("mixing", "shift", "centre", "spread", "means")},
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Floats]) -> Basis:
        """Undo `to_arrays`. Raise ValueError if the arrays do not belong together."""
        order, is_centred, is_cyclic = map(int, arrays["form"])
        knots, coefficients, mixing = arrays["knots"], arrays["coefficients"], arrays["mixing"]
        dimension, is_radial = len(arrays["centre"]), knots.ndim == 2
        shapes = {
            "knots": (len(knots), dimension) if dimension > 1 else (len(knots),),
            "coefficients": (len(knots), len(mixing))
            if is_radial
            else (len(coefficients), len(knots) + 1, len(mixing)),
            "shift": mixing.shape[1:],
            "spread": (dimension,),
            "means": (_nullity(dimension, order),),
        }
        is_finite = all(np.isfinite(array).all() for array in arrays.values())
        if not is_finite or any(arrays[name].shape != shape for name, shape in shapes.items()):
            raise ValueError("the basis of a smooth is damaged")
        functions = Radial(knots, coefficients, order) if is_radial else Piecewise(knots, coefficients)
        moments = (arrays["centre"], arrays["spread"], arrays["means"])
        return cls(functions, mixing, arrays["shift"], order, *moments, bool(is_centred), bool(is_cyclic))


def learn_basis(
    kind: str, settings: Mapping[str, Value], points: Floats, counted: Mask | None, is_centred: bool
) -> tuple[Basis, Floats]:
    """Learn a basis from the `counted` rows, and return it with its penalized columns on all rows."""
    known, is_cyclic = points if counted is None else points[counted], kind == "cc"
    settings = {name: value for name, value in settings.items() if value not in (None, -1.0)}
    functions: Piecewise | Radial
    if kind == "tp":
        size, order = _thin_plate_size(settings, points.shape[1])
        distinct = np.unique(known)[:, None] if points.shape[1] == 1 else distinct_points(known)[0]
        _require_size(size, len(distinct), len(points))
        functions = thin_plate(distinct, size, order)
        raw = _raw_columns(functions, points, is_cyclic)
        mixing = np.eye(raw.shape[1])
    else:
        knots, order = _cubic_knots(settings, known[:, 0], is_cyclic, len(points)), 1 if is_cyclic else 2
        functions, root = cubic_spline(knots, is_cyclic)
        raw = _raw_columns(functions, points, is_cyclic)
        sums = (raw if counted is None else raw[counted]).sum(axis=0) if is_centred else None
        mixing = _whitening(root, sums, len(knots) - 2)

    used = raw if counted is None else raw[counted]
    shift = used.mean(axis=0) @ mixing * is_centred
    # Rotating independent effects changes no model.
    squares, rotation = np.linalg.eigh(
        mixing.T @ (used.T @ used) @ mixing / len(used) - np.outer(shift, shift)
    )
    rotation = rotation[:, ::-1] / math.sqrt(squares.sum())
    rotation *= np.where(used[known[:, 0].argmax()] @ mixing @ rotation < shift @ rotation, -1, 1)

    centre, spread = known.mean(axis=0), known.std(axis=0)
    spread[spread == 0] = 1.0
    means = monomials((known - centre) / spread, order).mean(axis=0) * is_centred
    mixing, shift = mixing @ rotation, shift @ rotation
    basis = Basis(functions, mixing, shift, order, centre, spread, means, is_centred, is_cyclic)
    return basis, basis.mixed(raw)


def _raw_columns(functions: Piecewise | Radial, points: Floats, is_cyclic: bool) -> Floats:
    if is_cyclic:
        start, end = functions.knots[[0, -1]]
        points = start + (points - start) % (end - start)
    return functions.at(points)


def _whitening(root: Floats, sums: Floats | None, rank: int) -> Floats:
    """Return the shortest coefficients that `root` takes to unit vectors, and `sums` to zero.

    Any others differ by an unpenalized function, which REML ignores and maximum likelihood does not.
    """
    allowed = np.eye(root.shape[1])
    if sums is not None:
        allowed = np.linalg.qr(sums[:, None], mode="complete")[0][:, 1:].astype(np.float64)
    _, sizes, directions = np.linalg.svd(root @ allowed)
    mixing: Floats = allowed @ directions[:rank].T / sizes[:rank]
    return mixing


def _nullity(dimension: int, order: int) -> int:
    return math.comb(order + dimension - 1, dimension)


def _thin_plate_size(settings: Mapping[str, Value], dimension: int) -> tuple[int, int]:
    """Return k and m. By default, m is the least that makes the first derivatives continuous."""
    order = (dimension + 1) // 2 + 1
    if "m" in settings:
        order = as_count(settings["m"], "m", dimension // 2 + 1, max(order, _HIGHEST_ORDER))
    nullity = _nullity(dimension, order)
    size = nullity + _PENALIZED_SIZES[min(dimension, 3) - 1]
    if size > MOST_KNOTS:
        raise ArgumentError(f"A thin plate of {dimension} variables is too large. Add smooths of fewer.")
    return as_count(settings.get("k", float(size)), "k", nullity + 1, MOST_KNOTS), order


def _cubic_knots(settings: Mapping[str, Value], x: Floats, is_cyclic: bool, rows: int) -> Floats:
    """Return the knots given, or spread them evenly through the distinct values."""
    least = 4 if is_cyclic else 3
    size = as_count(settings.get("k", float(_CUBIC_SIZE)), "k", least, MOST_KNOTS)
    if "knots" in settings:
        given = sorted_numbers(settings["knots"])
        if not (np.isfinite(given).all() and (np.diff(given) > 0).all()):
            raise ArgumentError("The knots must be finite and different.")
        if not (is_cyclic and len(given) == 2):
            if len(given) < least or ("k" in settings and size != len(given)):
                ends = "the cycle's two ends, or " * is_cyclic
                count = f"all k = {size}" if "k" in settings else f"{least} or more"
                raise ArgumentError(f"knots must give {ends}{count} knots, not {len(given)}.")
            _require_size(len(given), len(given), rows)
            if x.min() == x.max():
                raise ArgumentError("The variable has only one value in the rows used. Remove the term.")
            return given
        start, end = given
        x = np.concatenate([given, np.where((x < start) | (x > end), start + (x - start) % (end - start), x)])
    distinct = np.unique(x)
    _require_size(size, len(distinct), rows)
    return np.interp(np.linspace(0, len(distinct) - 1, size), np.arange(len(distinct)), distinct)


def _require_size(size: int, distinct: int, rows: int) -> None:
    if distinct < size:
        remedy = f"Write k = {distinct} or less." if distinct > 3 else "Use a factor or a straight line."
        raise ArgumentError(
            f"A basis of size k = {size} needs as many distinct values, and the rows used have {distinct}. "
            f"{remedy}"
        )
    require_room(rows, size, "The basis of a smooth", "Lower k.")
