"""Curves through scatter plots, and the positions of a normal Q-Q plot."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from merkit.model.arguments import Floats

_GRID = 60


def normal_scores(count: int) -> Floats:
    """Return the normal quantiles at which to plot sorted values, as R's ``qqnorm`` places them."""
    from scipy.special import ndtri

    shift = 0.375 if count <= 10 else 0.5
    return np.asarray(ndtri((np.arange(1, count + 1) - shift) / (count + 1 - 2 * shift)))


def local_line(x: Floats, y: Floats, span: float = 0.75) -> Floats:
    """Return, at each `x`, the local linear regression on the nearest fraction `span` of the points."""
    grid = np.unique(np.r_[np.linspace(x.min(), x.max(), _GRID), np.quantile(x, np.linspace(0, 1, _GRID))])
    heights = []
    for at, weights in zip(grid, _neighbourhoods(x, grid, span), strict=True):
        centre, level = weights @ x, weights @ y
        spread = weights @ (x - centre) ** 2
        slope = weights @ ((x - centre) * y) / spread if spread > 1e-12 * np.ptp(x) ** 2 > 0 else 0.0
        heights.append(level + slope * (at - centre))
    return np.asarray(np.interp(x, grid, heights))


def local_quantiles(x: Floats, y: Floats, probabilities: Sequence[float]) -> tuple[Floats, Floats]:
    """Return a grid over `x` and, in a column for each probability, the quantiles of `y` near it."""
    grid, order = np.unique(np.quantile(x, np.linspace(0, 1, 25))), np.argsort(y)
    curves = [
        np.interp(probabilities, np.cumsum(weights) - weights / 2, y[order])
        for weights in _neighbourhoods(x[order], grid, 0.6)
    ]
    return grid, np.array(curves)


def _neighbourhoods(x: Floats, grid: Floats, span: float) -> Iterator[Floats]:
    """Yield tricube weights, summing to one, around each point of the grid."""
    rank = max(int(span * len(x)) - 1, 0)
    for at in grid:
        distance = np.abs(x - at)
        radius = np.partition(distance, rank)[rank]
        if radius > distance.min():
            closeness = 1 - np.minimum(distance / radius, 1) ** 3
            weights = closeness * closeness * closeness
        else:  # ties fill the whole neighbourhood
            weights = (distance <= radius).astype(float)
        yield weights / weights.sum()
