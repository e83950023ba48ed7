"""Thin plate regression splines: a thin plate spline cut down to the leading eigenvectors of its kernel.

The spline of order m in d variables is sum_i w[i] eta(|x - knot[i]|) plus a polynomial of degree below m.
The weights are orthogonal to such polynomials at the knots, and the penalty is w'Ew, where E is eta between
the knots. Here w is confined to the k eigenvectors of E whose eigenvalues are largest in size.
"""

from __future__ import annotations

import math
from itertools import combinations_with_replacement

import numpy as np

from merkit.formula.data.smooths.piecewise import Piecewise
from merkit.formula.data.smooths.radial import Radial, kernel
from merkit.formula.data.values import Floats
from merkit.formula.messages import ArgumentError

MOST_KNOTS = 2_000
_FEW_KNOTS = 100  # up to which finding all eigenvectors is no dearer than finding a few
_GOLDEN = (math.sqrt(5) - 1) / 2


def monomials(points: Floats, order: int) -> Floats:
    """Return the products of fewer than `order` coordinates, by degree, starting with the constant."""
    axes = range(points.shape[1])
    products = [axis for degree in range(order) for axis in combinations_with_replacement(axes, degree)]
    columns = np.ones((len(points), len(products)), order="F")
    for column, product in zip(columns.T, products, strict=True):
        for axis in product:
            column *= points[:, axis]
    return columns


def thin_plate(distinct: Floats, size: int, order: int) -> Piecewise | Radial:
    """Return the penalized functions of a basis of `size`, whose penalty is a sum of squares."""
    knots = _spread_sample(distinct)
    centred = knots - knots.mean(axis=0)
    polynomials = monomials(centred / np.maximum(centred.std(axis=0), np.finfo(float).tiny), order)
    nullity = polynomials.shape[1]
    if np.linalg.matrix_rank(polynomials, tol=1e-9 * math.sqrt(len(knots))) < nullity:
        raise ArgumentError(
            "Its variables do not fill a surface: one is constant, has too few values, or follows from the "
            "others. Take that one out."
        )
    between = kernel(knots, knots, order)
    eigenvalues, vectors = _leading(between, size)
    sizes = np.abs(eigenvalues)
    # In units of the eigenvalues the penalty is near the identity, however fast those fall.
    vectors = vectors / np.sqrt(np.maximum(sizes, 1e-18 * sizes.max()))
    allowed = np.linalg.qr(vectors.T @ polynomials, mode="complete")[0][:, nullity:]
    penalties, rotation = np.linalg.eigh((allowed.T * np.sign(eigenvalues)) @ allowed)
    if penalties[0] <= 0 or sizes.min() < 1e-16 * sizes.max():
        raise ArgumentError(
            f"Rounding hides the finest of {size} basis functions: the values are bunched, or k is large. "
            'Lower k, spread the values by a transformation such as log(), or use bs = "cr".'
        )
    weights = vectors @ allowed @ (rotation / np.sqrt(penalties))
    weights /= np.sqrt(np.mean((between @ weights) ** 2))
    return _as_pieces(knots[:, 0], weights, order) if knots.shape[1] == 1 else Radial(knots, weights, order)


def _spread_sample(distinct: Floats) -> Floats:
    """Take one point from each of `MOST_KNOTS` runs, at places that keep out of step with a grid."""
    if len(distinct) <= MOST_KNOTS:
        return distinct
    runs = np.arange(MOST_KNOTS + 1)
    edges = runs * len(distinct) // MOST_KNOTS
    chosen = edges[:-1] + (np.diff(edges) * (runs[:-1] * _GOLDEN % 1)).astype(np.intp)
    chosen[-1] = len(distinct) - 1
    sample: Floats = distinct[chosen]
    return sample


def _leading(matrix: Floats, count: int) -> tuple[Floats, Floats]:
    """Return the eigenvalues that are largest in size, with their vectors."""
    if len(matrix) <= max(_FEW_KNOTS, 6 * count):
        values, vectors = np.linalg.eigh(matrix)
    else:
        from scipy.sparse.linalg import eigsh

        start = np.random.default_rng(0).standard_normal(len(matrix))
        values, vectors = eigsh(matrix / (scale := np.abs(matrix).max()), count, v0=start)
        values *= scale
    largest = np.argsort(-np.abs(values), kind="stable")[:count]
    return values[largest], vectors[:, largest]


def _as_pieces(knots: Floats, weights: Floats, order: int) -> Piecewise:
    """Expand sums of |x - knot|^(2m - 1) about each knot, from running sums of the weights' moments."""
    degree, centred = 2 * order - 1, (knots - knots.mean())[:, None]
    origins = np.vstack([centred[:1], centred])
    signed = []  # for each piece, the moments of the knots before it less those of the knots after it
    for power in range(degree + 1):
        running = np.cumsum(np.vstack([np.zeros_like(weights[:1]), weights * (-centred) ** power]), axis=0)
        signed.append(2 * running - running[-1])
    coefficients = np.zeros((degree + 1, *signed[0].shape))
    for power in range(degree + 1):
        rest = degree - power
        for moment in range(rest + 1):
            coefficients[power] += math.comb(rest, moment) * origins ** (rest - moment) * signed[moment]
        coefficients[power] *= (-1) ** order * math.comb(degree, power)
    coefficients[order:, [0, -1]] = 0.0  # as the weights' constraint has it, but for rounding
    return Piecewise(knots, coefficients)
