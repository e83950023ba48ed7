"""The upper tail of the studentized range, for many statistics at once.

SciPy takes one adaptive double integral for each. Here the inner one, the tail of the range of k standard
normals, is tabulated once for each k, and the outer one is a trapezoid rule over the log of the estimated SD.
Both are sums of positive terms, so small tails keep their relative accuracy.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from merkit.model.arguments import Floats

_WIDEST = 40.0  # a range with a tail near 1e-170
_NORMAL_DF = 1e7
_NODES, _SPACING = np.linspace(-5.5, 3.5, 301, retstep=True)
_ROWS_AT_ONCE = 2000


def range_tail(q: Floats, k: float, df: Floats) -> Floats:
    """Return the chance that the range of `k` normals exceeds `q` times an estimate of their SD on `df`."""
    parts = [slice(first, first + _ROWS_AT_ONCE) for first in range(0, len(q), _ROWS_AT_ONCE)]
    return np.concatenate([np.empty(0), *(_tail(q[part, None], k, df[part, None]) for part in parts)])


def _tail(q: Floats, k: float, df: Floats) -> Floats:
    from scipy import special

    def normal_tail(width: Floats) -> Floats:
        return np.where(width > _WIDEST, 0.0, np.exp(_log_tail(k)(np.minimum(width, _WIDEST))))

    half, q = np.minimum(df, _NORMAL_DF) / 2, np.minimum(q, 1e150)
    # The nodes crowd where the integrand peaks, and thin out along its slow left tail.
    spread = np.minimum(0.5 / np.sqrt(half), 1.0)
    log_sd = -0.5 * np.log1p(q**2 / (4 * half)) + spread * np.sinh(_NODES)
    log_density = np.log(2) + half * (np.log(half) + 2 * log_sd - np.exp(2 * log_sd)) - special.gammaln(half)
    terms = np.exp(log_density) * normal_tail(q * np.exp(log_sd)) * spread * np.cosh(_NODES) * _SPACING
    return np.where(df[:, 0] >= _NORMAL_DF, normal_tail(q[:, 0]), terms.sum(axis=1))


@lru_cache(maxsize=32)
def _log_tail(k: float) -> Any:
    """Return a spline of the log of the chance that the range of `k` standard normals exceeds a width."""
    from scipy import interpolate, special

    widths, (largest, spacing) = np.linspace(0, _WIDEST, 801), np.linspace(-9, 30, 391, retstep=True)
    below = special.ndtr(largest)
    density = k * below ** (k - 1) * np.exp(-(largest**2) / 2) / np.sqrt(2 * np.pi)
    with np.errstate(divide="ignore"):
        log_all_near = (k - 1) * np.log1p(-special.ndtr(largest - widths[:, None]) / below)
    return interpolate.CubicSpline(widths, np.log(-np.expm1(log_all_near) @ density * spacing))
