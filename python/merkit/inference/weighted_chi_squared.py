"""The upper tail of a weighted sum of squared standard normals."""

from __future__ import annotations

import numpy as np

from merkit.model.arguments import Floats

_DIRECTION = np.exp(
    0.375j * np.pi
)  # between the steepest descent and the real axis, so that nothing oscillates
_SPACING = 0.05


def weighted_tail(statistic: float, weights: Floats, denominator_df: float) -> float:
    """Return the chance that the sum passes `statistic`, once divided by a mean square on `denominator_df`.

    The moment generating function is inverted along a ray from its saddle point, so small tails keep their
    digits.
    """
    if np.isnan(statistic + denominator_df):
        return np.nan
    if not (statistic > 0 and weights.max(initial=0) > 0):
        return 1.0
    x, weights = statistic / weights.max(), weights / weights.max()

    def exponent(s: np.ndarray) -> np.ndarray:
        half = denominator_df / 2
        against = s * x if half > 1e7 else half * np.log(1 + s * x / half)
        return np.asarray(-np.log(1 - 2 * np.outer(s, weights)).sum(axis=1) / 2 - against - np.log(s))

    candidates = 0.5 / (1 + np.exp(np.arange(-25, 12, _SPACING)))
    saddle = candidates[exponent(candidates).argmin()]
    steps = min(saddle, 0.5 - saddle) * np.exp(np.arange(-30, 70, _SPACING)) * _DIRECTION
    tail = (np.exp(exponent(saddle + steps)) @ steps).imag * _SPACING / np.pi
    return float(np.clip(tail, 0, 1))
