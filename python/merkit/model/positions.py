"""Series and fields: levels that are correlated by how far apart they lie in time or space."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from merkit import _core
from merkit.formula import RandomDesign
from merkit.formula.data.levels import CombinedLevels, Levels, PrefixedLevels
from merkit.formula.data.values import days_as_dates
from merkit.lazy import cached_property
from merkit.model.arguments import Floats
from merkit.model.relations import Parameter, Relation

Codes = NDArray[np.intp]

FIELDS = ("exp", "mat")
_RATE = Parameter(False, 0, 0, 0.0, np.inf, "rate")
_PARAMETERS = {
    "ar1": (Parameter(False, 0, 0, -1.0, 1.0, "cor"),),
    "ou": (_RATE,),
    "exp": (_RATE,),
    "mat": (_RATE, Parameter(False, 0, 0, 0.1, 20.0, "smoothness")),
}
_AT_LIMIT = 1e-4
_STILL_VARYING = 1e-3  # the variance of a difference between effects, in the units of theta
_ROUNDING = 1e-14  # of a coordinate, as a share of the largest


@dataclass(frozen=True, eq=False, repr=False)
class Positions(Relation):
    """Where each level of a series or field lies. Levels of different groups are independent.

    Attributes
    ----------
    name : {"ar1", "ou", "exp", "mat"}
    groups : numpy.ndarray
        Each level's place in `group_levels`. After `extended`, a place beyond those is a new group.
    coordinates : numpy.ndarray
        With a row for each level. For ar1, its one column counts steps from the first time.
    group_levels : Levels
    axes : tuple of str
        The variables behind the coordinates.
    times : Levels or None
        For ar1, the time at each of the fitted steps.
    are_dates : tuple of bool
        Which axes count days since 1970.
    is_grid : bool
        Whether this is an ar1 in which every group has every time, so that level ``g * k + t`` is time t of
        group g, with or without rows.
    is_extended : bool
        Whether new data have added levels after the fitted ones.
    """

    name: str
    groups: Codes
    coordinates: Floats
    group_levels: Levels
    axes: tuple[str, ...]
    times: Levels | None = None
    are_dates: tuple[bool, ...] = (False,)
    is_grid: bool = False
    is_extended: bool = False

    @classmethod
    def grid(cls, groups: Levels, times: Levels, variable: str) -> Positions:
        """Return an ar1 with every time in every group."""
        owners, steps = np.divmod(np.arange(len(groups) * len(times)), len(times))
        return cls("ar1", owners, steps[:, None].astype(float), groups, (variable,), times, is_grid=True)

    @classmethod
    def of_rows(cls, design: RandomDesign) -> tuple[Positions, Codes]:
        """Return the positions that a formula's term has rows at, and each row's level."""
        coordinates = coordinates_of(design)
        codes, firsts = distinct_points(design.codes, coordinates, np.abs(coordinates).max(axis=0))
        groups = design.codes[firsts].astype(np.intp)
        at_rows = partial(cls, design.structure, groups, coordinates[firsts], design.levels)
        if design.times is not None:
            return at_rows(axes=(design.times.variable,), times=design.times.levels), codes
        assert design.coordinates is not None
        return at_rows(axes=design.coordinates.names, are_dates=design.coordinates.are_dates), codes

    def __len__(self) -> int:
        return len(self.groups)

    @property
    def is_field(self) -> bool:
        """Whether each group's covariance is dense, with no sparse inverse."""
        return self.name in FIELDS

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """What is estimated of the correlation."""
        return _PARAMETERS[self.name]

    @cached_property
    def variances(self) -> Floats:
        """All are 1."""
        return np.ones(len(self))

    @property
    def time_names(self) -> Sequence[str]:
        """For ar1, R's name for the column of each time."""
        return () if self.times is None else PrefixedLevels(self.axes[0], self.times)

    @cached_property
    def levels(self) -> Levels:
        """Label each level by its group and its time or place. Those from `extended` are only numbered."""
        each = np.arange(len(self))
        if self.is_extended:
            return Levels(each)
        if self.times is not None:
            steps = self.coordinates[:, 0].astype(np.intp)
            return CombinedLevels([self.group_levels, self.times], [self.groups, steps], ":")
        parts = [
            Levels(days_as_dates(values) if is_date else values)
            for values, is_date in zip(self.coordinates.T, self.are_dates, strict=True)
        ]
        return CombinedLevels([self.group_levels, *parts], [self.groups, *[each] * len(parts)], ":")

    def extended(self, design: RandomDesign, rows: NDArray[np.bool_] | None) -> tuple[Positions, Codes]:
        """Add the positions of some new rows after these, and return each row's level. The others get 0."""
        used = slice(None) if rows is None else rows
        groups = np.concatenate([self.groups, design.codes[used]])
        coordinates = np.vstack([self.coordinates, coordinates_of(design)[used]])
        points, firsts = distinct_points(groups, coordinates, np.abs(self.coordinates).max(axis=0))
        is_new = firsts >= len(self)
        levels = np.where(is_new, len(self) + np.cumsum(is_new) - 1, firsts)
        codes = np.zeros(len(design.codes), dtype=np.intp)
        codes[used] = levels[points[len(self) :]]
        if not is_new.any():
            return self, codes
        kept = np.concatenate([np.arange(len(self)), firsts[is_new]])
        grown = replace(self, groups=groups[kept], coordinates=coordinates[kept])
        return replace(grown, is_grid=False, is_extended=True), codes

    def describe_limit(self, own: Floats) -> str:
        """Say so if the term's parameters, an SD and then the relation's, have a correlation at its limit."""
        sd, value = own[:2]
        is_ar1 = self.name == "ar1"
        decay = 1 - abs(value) if is_ar1 else value * self.longest_span()
        if decay >= _AT_LIMIT or sd == 0:  # with no variance, the correlation means nothing
            return ""
        limit = f"a correlation of {value:.0f}" if is_ar1 else "a rate of zero"
        if sd**2 * decay > _STILL_VARYING:
            return (
                f"a variance that grows without limit as it nears {limit}, like a random walk's, so that the "
                "data determine only the differences between its effects"
            )
        return limit if is_ar1 else f"{limit}, which correlates a group's effects perfectly"

    def longest_span(self) -> float:
        """Return the greatest extent of any group along any axis."""
        order = np.argsort(self.groups, kind="stable")
        starts = np.flatnonzero(np.diff(self.groups[order], prepend=-1))
        ends = [bound.reduceat(self.coordinates[order], starts) for bound in (np.minimum, np.maximum)]
        return float((ends[1] - ends[0]).max())

    def least_distance(self) -> float:
        """Return how far apart the two nearest levels of one group are."""
        from scipy.spatial import KDTree

        beyond = 2 * self.coordinates.shape[1] * self.longest_span()  # an axis that keeps the groups apart
        points = np.column_stack([self.coordinates, beyond * self.groups])
        return float(KDTree(points).query(points, k=2)[0][:, 1].min())

    def root(self, values: Floats) -> Any:
        """Form R as a SciPy matrix. The groups' blocks are found side by side, in one product."""
        from scipy import sparse

        order, sizes = np.argsort(self.groups, kind="stable"), np.bincount(self.groups)
        starts = (np.cumsum(sizes) - sizes)[self.groups]
        units = np.zeros((len(self), sizes.max()))
        units[order, np.arange(len(self)) - starts[order]] = 1.0
        found = sparse.coo_matrix(self.times_root(values, units))
        columns = order[starts[found.row] + found.col]
        return sparse.csc_matrix((found.data, (found.row, columns)), shape=(len(self),) * 2)

    def _find_blocks(self) -> Codes:
        return np.asarray(np.unique(self.groups, return_inverse=True)[1])

    def _to_core(self) -> _core.Relation:
        if self.is_field:
            return _core.field_relation(self.name, self.groups.astype(np.int32), self.coordinates)
        return _core.series_relation(self.name, self.groups.astype(np.int32), self.coordinates[:, 0])


def coordinates_of(design: RandomDesign) -> Floats:
    """Return where each row lies."""
    if design.times is not None:
        return design.times.steps[:, None].astype(float)
    assert design.coordinates is not None
    return design.coordinates.values


def distinct_points(groups: NDArray[np.integer], coordinates: Floats, sizes: Floats) -> tuple[Codes, Codes]:
    """Number the distinct points in order of group and position, and find the first row at each.

    Coordinates are the same if they differ only by the rounding of numbers as large as `sizes`. Whole
    numbers, such as microseconds since 1970, have none.
    """
    points = groups.astype(np.int64)
    for column, size in zip(coordinates.T, sizes, strict=True):
        values, places = np.unique(column, return_inverse=True)
        is_whole = values == np.rint(values)
        is_apart = (np.diff(values) > _ROUNDING * size) | (is_whole[:-1] & is_whole[1:])
        ranks = np.concatenate([[0], np.cumsum(is_apart)])
        _, firsts, points = np.unique(
            points * len(values) + ranks[places], return_index=True, return_inverse=True
        )
    return points, firsts
