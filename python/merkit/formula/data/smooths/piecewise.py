"""Piecewise polynomials, which every basis of one variable comes to. A row costs the same for any knots."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from merkit.formula.data.values import Floats

_BLOCK_ENTRIES = 1 << 15


class Piecewise(NamedTuple):
    """Several functions of one variable.

    Attributes
    ----------
    knots : numpy.ndarray
        Increasing.
    coefficients : numpy.ndarray
        By power, piece and function. Piece ``j + 1`` is in powers of ``x - knots[j]``, and piece 0, which
        lies before the knots, in powers of ``x - knots[0]``.
    """

    knots: Floats
    coefficients: Floats

    def at(self, points: Floats) -> Floats:
        """Return the functions' values, with a row for each point."""
        values = np.empty((len(points), self.coefficients.shape[2]))
        step = max(_BLOCK_ENTRIES // values.shape[1], 1)
        for start in range(0, len(points), step):
            x = points[start : start + step, 0]
            pieces = np.searchsorted(self.knots, x, side="right")
            offsets = (x - self.knots[np.maximum(pieces - 1, 0)])[:, None]
            total = self.coefficients[-1].take(pieces, axis=0)
            for lower in self.coefficients[-2::-1]:
                total *= offsets
                total += lower.take(pieces, axis=0)
            values[start : start + step] = total
        return values
