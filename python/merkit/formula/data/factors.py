"""Factors: integer codes with levels, and the ways of recoding them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit.errors import DataError
from merkit.formula.data.levels import Codes, CombinedLevels, Levels, label_of
from merkit.formula.data.schemes import Contrast
from merkit.formula.messages import listing

LOGICAL_LEVELS = Levels(np.array([False, True]))


class Factor(NamedTuple):
    """A categorical variable.

    Attributes
    ----------
    codes : numpy.ndarray
        Each row's level, or -1 where it is missing.
    levels : Levels
    kind : {"factor", "ordered", "text", "logical"}
        Text and logical columns act as factors in a term, and differ from them inside an expression.
    contrast : Contrast or None
        What ``C()`` asked for.
    unseen : int
        How many levels, at the end, the training data did not have.
    """

    codes: Codes
    levels: Levels
    kind: Literal["factor", "ordered", "text", "logical"] = "factor"
    contrast: Contrast | None = None
    unseen: int = 0

    def spread(self, by_level: NDArray[Any], missing: object) -> NDArray[Any]:
        """Give each row its level's entry of `by_level`, or `missing`."""
        return np.append(by_level, np.array([missing], dtype=by_level.dtype))[self.codes]

    def select(self, positions: Codes) -> Factor:
        """Keep the levels at these positions, in this order. Rows at other levels become missing."""
        renumbered = np.full(len(self.levels) + 1, -1, dtype=np.int32)
        renumbered[positions] = np.arange(len(positions))
        codes = renumbered.take(self.codes)  # faster than indexing, for codes narrower than 64 bits
        return Factor(codes, self.levels.take(positions), self.kind, self.contrast)

    def without_unused(self, *, complete: bool = False) -> Factor:
        """Drop the levels that no row has. `complete` promises that no row is missing."""
        counts = np.bincount(self.codes if complete else self.codes[self.codes >= 0])
        if np.count_nonzero(counts) == len(self.levels):
            return self
        return self.select(np.flatnonzero(counts))

    def aligned(self, trained: Levels) -> Factor:
        """Recode to the levels of the training data, with any others after them."""
        if self.levels is trained:
            return self
        used = self.without_unused()
        positions = trained.locate(used.levels)
        unseen = np.flatnonzero(positions < 0)
        positions[unseen] = len(trained) + np.arange(len(unseen))
        levels = trained.followed_by(used.levels.take(unseen)) if len(unseen) else trained
        return Factor(used.spread(positions, -1), levels, self.kind, self.contrast, len(unseen))

    def require_seen(self, name: str, remedy: str = "") -> None:
        """Raise an error that names the levels which the training data did not have."""
        if self.unseen:
            known, new = self.levels[: -self.unseen], self.levels[-self.unseen :]
            raise DataError(
                f"{name} has the level{'s' * (self.unseen > 1)} {listing(new)}, which the model was not "
                f"fitted to. {remedy or f'Use one of {listing(known)}.'}"
            )


def logical(truth: NDArray[np.bool_], missing: NDArray[np.bool_] | None = None) -> Factor:
    """Make a logical variable, which unlike a NumPy array can have missing values."""
    codes = truth.astype(np.int8)
    if missing is not None:
        codes[missing] = -1
    return Factor(codes, LOGICAL_LEVELS, "logical")


def factorize(values: NDArray[Any]) -> Factor:
    """Make a factor of numbers or dates, with its levels in increasing order."""
    codes, distinct = pd.factorize(values, sort=True)
    factor = Factor(codes, Levels(distinct))
    if distinct.dtype == np.float64:
        # 0.1 + 0.2 and 0.3 have one label, so they must be one level.
        close = np.flatnonzero(np.abs(distinct[1:] - distinct[:-1]) <= 1e-14 * np.abs(distinct[1:]))
        repeats = [at + 1 for at in close if label_of(distinct[at]) == label_of(distinct[at + 1])]
        if repeats:
            is_first = np.ones(len(distinct), dtype=bool)
            is_first[repeats] = False
            return Factor(factor.spread(np.cumsum(is_first) - 1, -1), Levels(distinct[is_first]))
    return factor


def text_factor(codes: Codes, labels: Sequence[str]) -> Factor:
    """Make a text variable from codes into labels that may repeat. Levels sort by code point."""
    distinct = sorted(set(labels))
    position = {label: at for at, label in enumerate(distinct)}
    renumbered = np.array([*map(position.__getitem__, labels), -1], dtype=np.int32)
    return Factor(renumbered[codes], Levels.from_labels(distinct), "text")


def combine(factors: Sequence[Factor], separator: str, *, first_fastest: bool = False) -> Factor:
    """Make a factor of the combinations that occur, without forming those that do not."""
    complete = np.flatnonzero(np.logical_and.reduce([factor.codes >= 0 for factor in factors]))
    slowest, *others = factors[::-1] if first_fastest else factors
    combined = slowest.codes[complete].astype(np.int64)
    for factor in others or [slowest]:
        # Renumbering after each factor keeps the key below rows × levels.
        combined = pd.factorize(combined * len(factor.levels) + factor.codes[complete], sort=True)[0]
    example = np.empty(combined.max(initial=-1) + 1, dtype=np.int64)
    example[combined] = complete
    codes = np.full(len(slowest.codes), -1, dtype=np.int32)
    codes[complete] = combined
    parts = [factor.levels for factor in factors]
    return Factor(codes, CombinedLevels(parts, [factor.codes[example] for factor in factors], separator))
