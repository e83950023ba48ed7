"""Exact statistics of numbers that are spread over the workers."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from merkit.distributed.cluster import Cluster, Remote
from merkit.formula.data.bases import OrthogonalPolynomials
from merkit.formula.messages import ArgumentError
from merkit.lazy import cached_property
from merkit.model.arguments import Floats

_PROBES = 1024  # so that seven passes tell any two doubles apart


class RemoteColumn:
    """The finite values of a function of each part, which the workers keep in order."""

    def __init__(self, cluster: Cluster, values_of: Callable[[Any], Floats], parts: Sequence[Remote]) -> None:
        self._cluster, self._parts = cluster, cluster.map(partial(_sorted, values_of), parts)
        self.count, self.sum = cluster.total(_count_and_sum, self._parts)
        if not self.count:
            raise ArgumentError("The column has no finite values.")
        self.mean: float = self.sum / self.count

    @cached_property
    def ends(self) -> Floats:
        """The least and the greatest."""
        # A copy, since an array that has come over the wire may be misaligned, which SciPy refuses.
        return np.array(self._cluster.reduce(_ends, _outermost, self._parts))

    def squares_about(self, centre: float) -> float:
        """Return the sum of the squared distances from a number."""
        return float(self._cluster.total(partial(_squares, centre), self._parts))

    def variance(self, lost: int) -> float:
        """Return the variance, with so many degrees of freedom lost."""
        if self.count <= lost:
            return math.nan
        return self.squares_about(self.mean) / (self.count - lost) if np.ptp(self.ends) else 0.0

    def quantiles(self, shares: Any, within: Floats | None = None) -> Floats:
        """Return NumPy's default quantiles, of all the values or of those in a closed range."""
        first, stop = 0, self.count
        if within is not None:
            first, stop = self._count_up_to(np.array([np.nextafter(within[0], -np.inf), within[1]]))
            if first == stop:
                raise ArgumentError("The column has no finite values.")
        places = np.asarray(shares, dtype=float) * (stop - first - 1)
        ranks = first + np.concatenate([np.floor(places), np.ceil(places)]).astype(np.int64)
        below, above = np.split(self._ranked(ranks), 2)
        return np.asarray(below + (places % 1) * (above - below))

    def polynomials(self, degree: int) -> OrthogonalPolynomials:
        """Find what `OrthogonalPolynomials.fit` does, with a pass for each of its orthogonalizations."""
        few = self._cluster.reduce(partial(_lowest, degree + 1), partial(_lowest_of, degree + 1), self._parts)
        if len(few) <= degree:
            raise ArgumentError(
                f"Degree {degree} needs more than {degree} distinct values, and there are {len(few)}. "
                "Lower it."
            )
        found = OrthogonalPolynomials(
            self.mean, float(np.ptp(self.ends)), 1 / math.sqrt(self.count), np.eye(degree + 1)
        )
        for power in np.repeat(range(1, degree + 1), 2):
            so_far = found._replace(recurrence=found.recurrence[: power + 1, : power + 1].copy())
            products = self._cluster.total(partial(_products_with_last, so_far), self._parts)
            overlap, column = products[:-1], found.recurrence[:, power]
            column[:power] += overlap * column[power]
            column[power] *= math.sqrt(max(products[-1] - overlap @ overlap, 1e-16 * products[-1]))
        return found

    def _count_up_to(self, limits: Floats) -> Any:
        return self._cluster.total(partial(_count_up_to, limits), self._parts)

    def _ranked(self, ranks: Any) -> Floats:
        """Return the values at some places in order, by narrowing a range of doubles around each."""
        low, high = map(_place_among_doubles, self.ends.tolist())
        ranges = [(low - 1, high)] * len(ranks)  # open below, and closed above
        while any(high - low > 1 for low, high in ranges):
            probes = [[low + (high - low) * j // _PROBES for j in range(_PROBES + 1)] for low, high in ranges]
            reached = (self._count_up_to(_doubles_at(probes)) > ranks[:, None]).argmax(axis=1)
            ranges = [(own[at - 1], own[at]) for own, at in zip(probes, reached, strict=True)]
        return _doubles_at([high for _, high in ranges])


def _place_among_doubles(value: float) -> int:
    """Number the doubles in order, with 0 for zero."""
    size = int(np.float64(abs(value)).view(np.int64))
    return size if value > 0 else -size


def _doubles_at(places: Any) -> Floats:
    numbers = np.array(places, dtype=np.int64)
    return np.asarray(np.copysign(np.abs(numbers).view(np.float64), numbers))


def _sorted(values_of: Callable[[Any], Floats], part: Any) -> Floats:
    values = values_of(part)
    return np.sort(values[np.isfinite(values)])


def _count_and_sum(values: Floats) -> tuple[int, float]:
    return len(values), float(values.sum())


def _ends(values: Floats) -> Floats:
    return values[[0, -1]] if len(values) else values


def _outermost(ends: list[Floats]) -> Floats:
    return _ends(np.sort(np.concatenate(ends)))


def _squares(centre: float, values: Floats) -> float:
    return float(np.square(values - centre).sum())


def _count_up_to(limits: Floats, values: Floats) -> Any:
    return np.searchsorted(values, limits, side="right")


def _lowest(count: int, values: Floats) -> Floats:
    return np.unique(values)[:count].copy()


def _lowest_of(count: int, parts: list[Floats]) -> Floats:
    return _lowest(count, np.concatenate(parts))


def _products_with_last(polynomials: OrthogonalPolynomials, values: Floats) -> Floats:
    basis = polynomials.at(values)
    return np.append(polynomials.constant * basis[:, -1].sum(), basis[:, -1] @ basis)
