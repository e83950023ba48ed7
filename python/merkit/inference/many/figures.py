"""What every kind of test gives for a batch of fits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from merkit.fit.record import Fit
from merkit.model.arguments import Floats

FIGURES = ("estimate", "std.error", "statistic", "df", "den.df", "p.value")
ESTIMATE, ERROR, STATISTIC, DF, DENOMINATOR_DF, P_VALUE = range(len(FIGURES))


class Answers:
    """The tests of some fits.

    Attributes
    ----------
    figures : numpy.ndarray
        By fit, by test, and by `FIGURES`. What cannot be trusted is left NaN.
    notes : list of list of str
        For each fit, what is to be said of its tests.
    """

    def __init__(self, n_fits: int, n_tests: int) -> None:
        self.figures: Floats = np.full((n_fits, n_tests, len(FIGURES)), np.nan)
        self.notes: list[list[str]] = [[] for _ in range(n_fits)]


def lack_tests(figures: Floats) -> NDArray[np.bool_]:
    """Return which fits are without some p-value."""
    return np.asarray(np.isnan(figures[..., P_VALUE]).any(axis=1))


class Tests(Protocol):
    """The tests that are made of every response. They can be sent to a worker."""

    @property
    def labels(self) -> Sequence[str]:
        """The name of each test."""

    @property
    def columns(self) -> Sequence[str]:
        """Those of `FIGURES` that the table is to have."""

    def answer(self, fits: Sequence[Fit]) -> Answers:
        """Test fits that share their matrices."""
