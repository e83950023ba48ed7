"""Contrasts as a formula names them, before they meet a factor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from merkit.errors import DataError

SCHEMES = ("treatment", "sum", "helmert", "poly", "SAS")
PATSY_SCHEMES = {"Treatment": "treatment", "Sum": "sum", "Helmert": "helmert", "Poly": "poly", "Diff": "diff"}


@dataclass(frozen=True, eq=False)
class Contrast:
    """A scheme of contrasts, or a matrix of them.

    Attributes
    ----------
    scheme : str
        One of `SCHEMES`, ``"diff"`` or ``"matrix"``.
    base : int
        The reference level of treatment contrasts, counted from 1.
    n_levels : int or None
        The number of levels, if it was written out, as in ``contr.sum(3)``.
    how_many : int or None
        The number of leading columns to keep.
    is_numbered : bool
        Whether treatment columns are named by number, as R names them when it is given the function
        ``contr.treatment`` and not its name.
    reference : str, float or None
        The level that patsy's ``Treatment`` or ``Sum`` leaves out. ``C()`` turns a number into a label.
    numbers : numpy.ndarray or None
        The matrix, or the scores of polynomial contrasts.
    suffixes : tuple of str
        The names of the matrix's columns, if it has any.
    """

    scheme: str
    base: int = 1
    n_levels: int | None = None
    how_many: int | None = None
    is_numbered: bool = False
    reference: str | float | None = None
    numbers: NDArray[np.float64] | None = None
    suffixes: tuple[str, ...] = ()

    @classmethod
    def from_matrix(cls, matrix: NDArray[np.float64], suffixes: tuple[str, ...] = ()) -> Contrast:
        """Make contrasts that have a row of `matrix` for each level."""
        return cls("matrix", n_levels=len(matrix), numbers=matrix, suffixes=suffixes)


TREATMENT, POLYNOMIAL = Contrast("treatment"), Contrast("poly")


def named_contrast(name: str) -> Contrast:
    """Return the scheme that a name such as ``"contr.sum"`` or ``"sum"`` means."""
    for scheme in SCHEMES:
        if name.lower().removeprefix("contr.") == scheme.lower():
            return Contrast(scheme)
    known = ", ".join(f"contr.{scheme}" for scheme in SCHEMES)
    raise DataError(f"There are no contrasts called {name!r}. Use one of {known}, or a matrix.")
