"""What a fit whose rows are on a cluster keeps in their place."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from merkit.model.arguments import Floats


@dataclass(frozen=True, eq=False)
class Totals:
    """Figures of all the rows. None grows with their number.

    Attributes
    ----------
    nobs : int
    groups : dict of int
        For each grouping factor, the number of levels that have a row of positive weight.
    left_out : tuple of int
        The rows with missing values, outside the subset, and of weight zero.
    checksum : int
        Of the responses and weights, in any order.
    means : dict
        Of each numeric column that a predictor reads.
    offsets : dict of tuple
        For each component, the means of its whole offset and of the argument's share.
    frequencies : numpy.ndarray or None
        For each counted row of `Fit.examples`, the number of rows that it stands for in a table of the
        factors. None if that table is too large.
    triangle : numpy.ndarray or None
        In an LMM, the R of the QR decomposition of X.
    deviance : float
    quartiles : numpy.ndarray or None
        Of the scaled Pearson residuals with their extremes, if the model has any.
    sensitivity : tuple of numpy.ndarray
        An LMM's derivatives, for Satterthwaite's method.
    """

    nobs: int
    groups: dict[str, int]
    left_out: tuple[int, int, int]
    checksum: int
    means: dict[str, Any]
    offsets: dict[str, tuple[float, float]]
    frequencies: Floats | None
    triangle: Floats | None
    deviance: float
    quartiles: Floats | None
    sensitivity: tuple[Floats, ...]
