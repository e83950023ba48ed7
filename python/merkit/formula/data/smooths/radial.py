"""Sums of a thin plate's kernel about many knots, in two or more variables."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from numpy.typing import NDArray

from merkit.formula.data.values import Floats

_BLOCK_ENTRIES = 1 << 15
_TILE_POINTS = 4096
# The sum over knots a tile's width away is so smooth that its interpolation errs by about 4^-_NODES.
_NODES = 16


class Radial(NamedTuple):
    """Several functions that are sums of one kernel about the knots, with a column of `weights` each."""

    knots: Floats
    weights: Floats
    order: int

    def at(self, points: Floats) -> Floats:
        """Return the functions' values, with a row for each point."""
        distinct, rows = distinct_points(points)
        values = np.full((len(distinct), self.weights.shape[1]), np.nan)
        known = np.flatnonzero(np.isfinite(distinct).all(axis=1))
        if points.shape[1] == 2 and len(known) > _TILE_POINTS:
            for tile in _tiles(distinct, known):
                values[tile] = self._in_tile(distinct[tile])
        else:
            values[known] = self._summed(distinct[known])
        return values.take(rows, axis=0)

    def _summed(self, points: Floats) -> Floats:
        values = np.empty((len(points), self.weights.shape[1]))
        step = _BLOCK_ENTRIES // (len(self.knots) + 1) + 1
        for start in range(0, len(points), step):
            block = slice(start, start + step)
            values[block] = kernel(points[block], self.knots, self.order) @ self.weights
        return values

    def _in_tile(self, points: Floats) -> Floats:
        """Sum over the knots near some points of a plane, and interpolate the sum over the rest."""
        low, high = points.min(axis=0), points.max(axis=0)
        middle, half = (low + high) / 2, (high - low) / 2
        outside = np.maximum(np.abs(self.knots - middle) - half, 0)
        is_far = np.hypot(*outside.T) >= 2 * half.max()
        near, far = (Radial(self.knots[own], self.weights[own], self.order) for own in (~is_far, is_far))

        nodes = chebpts1(_NODES)
        grid = np.stack(np.meshgrid(nodes, nodes, indexing="ij"), axis=-1).reshape(-1, 2)
        # Each point's weight on each node, along each axis.
        within = (points - middle) / np.where(half > 0, half, 1)
        first, second = chebvander(within.T, _NODES - 1) @ np.linalg.inv(chebvander(nodes, _NODES - 1))
        shares = (first[:, :, None] * second[:, None, :]).reshape(len(points), -1)
        values: Floats = near._summed(points) + shares @ far._summed(middle + half * grid)
        return values


def kernel(points: Floats, knots: Floats, order: int) -> Floats:
    """Return a thin plate's kernel up to a positive factor: +-r^(2m - d), times log r if d is even."""
    dimension = knots.shape[1]
    squares = np.subtract.outer(points[:, 0], knots[:, 0])
    squares *= squares
    for axis in range(1, dimension):
        gaps = np.subtract.outer(points[:, axis], knots[:, axis])
        gaps *= gaps
        squares += gaps
    half_power = (2 * order - dimension) // 2
    values: Floats = np.sqrt(squares) if dimension % 2 else np.log(squares + np.finfo(float).tiny)
    for _ in range(half_power):
        values *= squares
    return values if half_power % 2 else np.negative(values, out=values)


def distinct_points(points: Floats) -> tuple[Floats, NDArray[np.intp]]:
    """Return the distinct rows in order, and the place among them of each row."""
    order = np.lexsort(points.T[::-1])
    ordered, is_first = points[order], np.ones(len(points), dtype=bool)
    is_first[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    rows = np.empty(len(points), dtype=np.intp)
    rows[order] = np.cumsum(is_first) - 1
    return ordered[is_first], rows


def _tiles(points: Floats, chosen: NDArray[np.intp]) -> Iterator[NDArray[np.intp]]:
    """Halve some points across their longer side, until each part is small."""
    if len(chosen) <= _TILE_POINTS:
        yield chosen
        return
    along = max((axis[chosen] for axis in points.T), key=np.ptp)
    for half in np.array_split(chosen[np.argpartition(along, len(chosen) // 2)], 2):
        yield from _tiles(points, half)
