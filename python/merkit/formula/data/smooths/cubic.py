"""Cubic regression splines, natural and cyclic, whose coefficients are their values at the knots.

With gaps h between the knots, a continuous slope ties the second derivatives c there to the values b by
B c = D b, where D takes differences of slopes, and B has (h[j-1] + h[j]) / 3 on its diagonal and h[j] / 6
beside it. The integral of the squared second derivative is then b' D' inv(B) D b.
"""

from __future__ import annotations

import numpy as np

from merkit.formula.data.smooths.piecewise import Piecewise
from merkit.formula.data.values import Floats


def cubic_spline(knots: Floats, is_cyclic: bool) -> tuple[Piecewise, Floats]:
    """Return the basis, and a matrix R such that the penalty is the squared length of R b.

    A natural spline is straight beyond its knots. A cyclic one has one coefficient for both ends.
    """
    gaps, size = np.diff(knots), len(knots) - is_cyclic
    values = np.eye(size)[np.arange(len(knots)) % size]
    slopes = np.diff(values, axis=0) / gaps[:, None]
    starts, ends = values[:-1], values[1:]
    differences = (starts - ends).T @ slopes
    band = (starts.T * gaps) @ (starts / 3 + ends / 6) + (ends.T * gaps) @ (ends / 3 + starts / 6)
    free = slice(None) if is_cyclic else slice(1, -1)
    factor = np.linalg.cholesky(band[free, free])
    root = np.linalg.solve(factor, differences[free]).astype(np.float64)
    curvatures = values[:, free] @ np.linalg.solve(factor.T, root)

    left, right, gaps = curvatures[:-1], curvatures[1:], gaps[:, None]
    coefficients = np.zeros((4, len(knots) + 1, size))
    coefficients[0, 1:] = values
    coefficients[1, 1:-1] = slopes - gaps * (left / 3 + right / 6)
    coefficients[2, 1:-1] = left / 2
    coefficients[3, 1:-1] = (right - left) / (6 * gaps)
    coefficients[:2, 0] = coefficients[:2, 1]
    coefficients[1, -1] = slopes[-1] + gaps[-1] * (left[-1] / 6 + right[-1] / 3)
    return Piecewise(knots, coefficients), root
