"""The effects of a series or field at new points, given those at its own.

The data bear on a new point only through the fitted ones. So its effect is a weighted sum of theirs, plus a
part that is independent of the data. In a series only the two neighbours have weight.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from merkit.model.arguments import Floats
from merkit.model.decay import field_correlations
from merkit.model.positions import Codes, Positions


class Kriging(NamedTuple):
    """The law of the new points' effects given the others', where each has a variance of 1.

    Attributes
    ----------
    weights : scipy.sparse.csr_matrix
        With a row for each new point, and a column for each of the others.
    variances : numpy.ndarray
        What those leave unexplained.
    """

    weights: Any
    variances: Floats


def krige(positions: Positions, known: int, values: Floats) -> Kriging:
    """Predict the points that follow the first `known`, at these values of the relation's parameters."""
    return (_in_fields if positions.is_field else _in_series)(positions, known, values)


def _in_series(positions: Positions, known: int, values: Floats) -> Kriging:
    from scipy import sparse

    groups, times, size = positions.groups, positions.coordinates[:, 0], len(positions)
    order = np.lexsort((times, groups))
    is_known, ranks = order < known, np.arange(size)
    new = order[~is_known]
    # Where no known point lies on one side, the nearest stands in, and is then given no weight.
    before = order[np.maximum.accumulate(np.where(is_known, ranks, 0))[~is_known]]
    after = order[np.minimum.accumulate(np.where(is_known, ranks, size - 1)[::-1])[::-1][~is_known]]
    sides = np.array([before, after])
    lags = (times[sides] - times[new]) * [[-1], [1]]
    exists = (sides < known) & (groups[sides] == groups[new]) & (lags > 0)
    lags = np.where(exists, lags, 1.0)
    if positions.name == "ar1":
        with np.errstate(divide="ignore"):
            rate, sign = -np.log(abs(values[0])), np.sign(values[0])
    else:
        rate, sign = values[0], 1.0
    correlations = exists * sign**lags * np.exp(-rate * lags)
    unexplained = np.where(exists, -np.expm1(-2 * rate * lags), 1.0)
    total = unexplained[0] + unexplained[1] * correlations[0] ** 2
    # Between two perfectly correlated neighbours, either one says all.
    shares = np.where(total > 0, unexplained[::-1] / np.where(total > 0, total, 1), 0.5)
    weights, variances = correlations * shares, np.empty(size - known)
    variances[new - known] = unexplained[0] * shares[0]
    rows = np.broadcast_to(new - known, sides.shape)
    matrix = sparse.csr_matrix((weights[exists], (rows[exists], sides[exists])), (size - known, known))
    return Kriging(matrix, variances)


def _in_fields(positions: Positions, known: int, values: Floats) -> Kriging:
    from scipy import linalg, sparse

    groups, places = positions.groups, positions.coordinates
    order = np.argsort(groups, kind="stable")
    wanted = np.intersect1d(groups[:known], groups[known:])
    starts, stops = (np.searchsorted(groups[order], wanted, side) for side in ("left", "right"))
    counts = np.bincount(groups[:known], minlength=groups.max() + 1)[groups[known:]]
    ends = np.concatenate([[0], np.cumsum(counts)])
    entries, columns, variances = np.empty(ends[-1]), np.empty(ends[-1], np.int32), np.ones(len(counts))
    for start, stop in zip(starts, stops, strict=True):
        members: Codes = order[start:stop]
        old, new = members[members < known], members[members >= known]
        among = field_correlations(positions.name, values, places[old])
        root = linalg.cholesky(among, lower=True, overwrite_a=True, check_finite=False)
        across = field_correlations(positions.name, values, places[new], places[old])
        whitened = linalg.solve_triangular(root, across.T, lower=True)
        variances[new - known] = (1 - np.einsum("ij,ij->j", whitened, whitened)).clip(min=0)
        slots = ends[new - known, None] + np.arange(len(old))
        entries[slots] = linalg.solve_triangular(root, whitened, trans="T", lower=True, overwrite_b=True).T
        columns[slots] = old
    return Kriging(sparse.csr_matrix((entries, columns, ends), (len(counts), known)), variances)
