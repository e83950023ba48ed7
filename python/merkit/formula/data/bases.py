"""The transforms that depend on the training data: ``scale``, ``poly``, ``ns`` and ``bs``."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from merkit.formula.data.memory import Memory
from merkit.formula.data.values import (
    Floats,
    Matrix,
    Value,
    as_column,
    as_count,
    as_flag,
    as_numbers,
    as_vector,
)
from merkit.formula.limits import MAX_COLUMNS, MAX_DEGREE, require_room
from merkit.formula.messages import ArgumentError


def finite_values(x: Floats) -> Floats:
    """Return the values that a transform can learn from."""
    finite: Floats = x[np.isfinite(x)]
    if not len(finite):
        raise ArgumentError("The column has no finite values.")
    return finite


def scale(memory: Memory, x: Value, center: Value = True, scale: Value = True) -> Floats:
    """Subtract the mean or a number, then divide by the root mean square or a number."""
    column = as_column(x)

    def learn() -> tuple[float, float]:
        known = finite_values(column)
        shift = known.mean() if center is True else _number(center, "center")
        if scale is True:
            spread = math.sqrt(np.sum((known - shift) ** 2) / max(1, len(known) - 1))
            if center is True and known.min() == known.max():
                spread = 0.0
        else:
            spread = 1.0 if scale is False else _number(scale, "scale")
        if spread == 0:
            raise ArgumentError("The scale is 0, as that of a constant column is. Remove the term.")
        return shift, spread

    shift, spread = memory.keep("moments", learn)
    return (column - shift) / spread


def center(memory: Memory, x: Value) -> Floats:
    """Subtract the mean: patsy's ``center``."""
    return scale(memory, x, True, False)


def standardize(
    memory: Memory, x: Value, center: Value = True, rescale: Value = True, ddof: Value = 0.0
) -> Floats:
    """Evaluate patsy's ``standardize``, whose standard deviation divides by n unless `ddof` is given."""
    column = as_column(x)

    def learn() -> float:
        known = finite_values(column)
        lost = as_count(ddof, "ddof", 0, len(known) - 1)
        return float(known.std(ddof=lost)) if known.min() < known.max() else 0.0

    spread = memory.keep("spread", learn) if as_flag(rescale, "rescale") else False
    return scale(memory, column, as_flag(center, "center"), spread)


class OrthogonalPolynomials(NamedTuple):
    """Polynomials that are orthonormal on some points, as the recurrence that builds each from the last."""

    centre: float
    width: float
    constant: float
    recurrence: Floats

    @classmethod
    def fit(cls, x: Floats, degree: int) -> tuple[OrthogonalPolynomials, Floats]:
        """Find the polynomials and their values at `x`, orthogonalizing twice for accuracy."""
        centre, width = float(x.mean()), float(np.ptp(x))
        standard = (x - centre) / width
        basis = np.empty((len(x), degree + 1), order="F")
        basis[:, 0] = 1 / math.sqrt(len(x))
        recurrence = np.zeros((degree + 1, degree + 1))
        for power in range(1, degree + 1):
            column = standard * basis[:, power - 1]
            for _ in range(2):
                overlap = column @ basis[:, :power]
                column -= basis[:, :power] @ overlap
                recurrence[:power, power] += overlap
            recurrence[power, power] = np.linalg.norm(column)
            basis[:, power] = column / recurrence[power, power]
        return cls(centre, width, float(basis[0, 0]), recurrence), basis[:, 1:]

    def at(self, x: Floats) -> Floats:
        """Evaluate the polynomials of degree 1 and up."""
        standard = (x - self.centre) / self.width
        basis = np.empty((len(x), len(self.recurrence)), order="F")
        basis[:, 0] = self.constant
        for power in range(1, len(self.recurrence)):
            column = standard * basis[:, power - 1] - basis[:, :power] @ self.recurrence[:power, power]
            basis[:, power] = column / self.recurrence[power, power]
        return basis[:, 1:]


def poly(memory: Memory, x: Value, *others: Value, degree: Value = 1.0, raw: Value = False) -> Matrix:
    """Make orthogonal or raw polynomials in one variable or several."""
    if len(others) == 1 and isinstance(others[0], float):
        degree, others = others[0], ()
    columns = [as_column(value) for value in (x, *others)]
    highest = as_count(degree, "The degree", 1, MAX_DEGREE)
    size = math.comb(highest + len(columns), highest) - 1
    require_room(len(columns[0]), size, "poly()", "Lower its degree.")
    if as_flag(raw, "raw"):
        bases = [column[:, None] ** np.arange(1, highest + 1) for column in columns]
    else:
        fitted = memory.keep("polynomials", lambda: [_fit_polynomials(column, highest) for column in columns])
        bases = [polynomials.at(column) for polynomials, column in zip(fitted, columns, strict=True)]
    if not others:
        return _numbered(bases[0])
    exponents: list[tuple[int, ...]] = [()]
    for _ in columns:
        pairs = itertools.product(range(highest + 1), exponents)
        exponents = [(*earlier, power) for power, earlier in pairs if sum(earlier) + power <= highest]
    products = [
        math.prod(basis[:, power - 1] for basis, power in zip(bases, powers, strict=True) if power)
        for powers in exponents[1:]
    ]
    return Matrix(np.array(products).T, tuple(".".join(map(str, powers)) for powers in exponents[1:]))


def bs(
    memory: Memory,
    x: Value,
    df: Value = None,
    knots: Value = None,
    degree: Value = 3.0,
    intercept: Value = False,
    Boundary_knots: Value = None,
) -> Matrix:
    """Make a B-spline basis, whose end pieces continue beyond the boundary knots."""
    column, power = as_column(x), as_count(degree, "The degree", 1, MAX_DEGREE)
    keeps_first = as_flag(intercept, "intercept")
    inner, ends = memory.keep(
        "knots", lambda: place_knots(_Column(column), df, knots, Boundary_knots, power + keeps_first)
    )
    return _numbered(_splines(inner, ends, power, len(column))(column)[:, 1 - keeps_first :])


def ns(
    memory: Memory,
    x: Value,
    df: Value = None,
    knots: Value = None,
    intercept: Value = False,
    Boundary_knots: Value = None,
) -> Matrix:
    """Make a basis of natural cubic splines, which are straight beyond the boundary knots."""
    column, keeps_first = as_column(x), as_flag(intercept, "intercept")
    inner, ends = memory.keep(
        "knots", lambda: place_knots(_Column(column), df, knots, Boundary_knots, 1 + keeps_first)
    )
    splines = _splines(inner, ends, 3, len(column))
    nearest = np.clip(column, *ends)
    basis = splines(nearest)
    beyond = np.flatnonzero(column != nearest)
    basis[beyond] += (column - nearest)[beyond, None] * splines(nearest[beyond], nu=1)
    kept = slice(1 - keeps_first, None)
    # The combinations with no curvature at either end.
    straight = np.linalg.qr(splines(ends, nu=2)[:, kept].T, mode="complete")[0][:, 2:]
    return _numbered(basis[:, kept] @ straight)


def _number(value: Value, name: str) -> float:
    if not (isinstance(value, float | bool) and math.isfinite(value)):
        raise ArgumentError(f"{name} must be TRUE, FALSE or a number.")
    return float(value)


def _numbered(basis: Floats) -> Matrix:
    return Matrix(basis, tuple(str(column + 1) for column in range(basis.shape[1])))


def _fit_polynomials(x: Floats, degree: int) -> OrthogonalPolynomials:
    known = finite_values(x)
    if (distinct := len(np.unique(known))) <= degree:
        raise ArgumentError(
            f"Degree {degree} needs more than {degree} distinct values, and there are {distinct}. Lower it."
        )
    return OrthogonalPolynomials.fit(known, degree)[0]


def sorted_numbers(value: Value) -> Floats:
    """Return a vector of constants as increasing doubles."""
    """Return a vector of constants as increasing doubles."""
    return np.sort(np.array([as_numbers(entry) for entry in as_vector(value)], dtype=np.float64))


class Ranked(Protocol):
    """The finite values of a column, whether they are here or on a cluster."""

    @property
    def ends(self) -> Floats:
        """The least and the greatest."""

    def quantiles(self, shares: Floats, within: Floats) -> Floats:
        """Return NumPy's default quantiles of the values in a closed range."""


class _Column:
    def __init__(self, x: Floats) -> None:
        self._known = finite_values(x)
        self.ends = np.array([self._known.min(), self._known.max()])

    def quantiles(self, shares: Floats, within: Floats) -> Floats:
        inside = self._known[(self._known >= within[0]) & (self._known <= within[1])]
        return np.asarray(np.quantile(finite_values(inside), shares))


def place_knots(x: Ranked, df: Value, knots: Value, boundary: Value, least_df: int) -> tuple[Floats, Floats]:
    """Return the inner and the boundary knots. `least_df` is the size of a basis with no inner knot."""
    ends = x.ends if boundary is None else sorted_numbers(boundary)
    if len(ends) != 2 or not 0 < ends[1] - ends[0] < np.inf:
        raise ArgumentError("A spline needs two different boundary knots, and a column that is not constant.")
    inner = np.empty(0)
    if knots is not None:
        inner = sorted_numbers(knots)
    elif df is not None:
        count = as_count(df, "df", least_df, MAX_COLUMNS // 10) - least_df
        inner = x.quantiles(np.linspace(0, 1, count + 2)[1:-1], ends)
    for knot in inner:
        if not ends[0] <= knot < ends[1]:
            raise ArgumentError(
                f"The knot {knot:g} is not between the boundary knots {ends[0]:g} and {ends[1]:g}. "
                "Lower df, or give other knots."
            )
    return inner, ends


def _splines(inner: Floats, ends: Floats, degree: int, rows: int) -> Any:
    from scipy.interpolate import BSpline

    size = len(inner) + degree + 1
    require_room(rows, size, "The spline basis", "Give it fewer knots.")
    knots = np.concatenate([np.repeat(ends[0], degree + 1), inner, np.repeat(ends[1], degree + 1)])
    return BSpline(knots, np.eye(size), degree)
