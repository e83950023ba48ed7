"""The negative binomial law in terms of ``1 / size``, which is the Poisson law at zero."""

from __future__ import annotations

from typing import Any

import numpy as np

from merkit.model.arguments import Floats

_NEGLIGIBLE = 1e-10  # a variance this close to the mean, relative to it, is the Poisson's


def draw_poisson(rng: np.random.Generator, mu: Any) -> Floats:
    """Draw a count for each mean."""
    # NumPy refuses means past 2^63, where a count equals its mean to nine digits anyway.
    mu = np.asarray(mu, dtype=float)
    return np.asarray(np.where(mu < 1e18, rng.poisson(np.minimum(mu, 1e18)), mu), dtype=float)


def draw_counts(rng: np.random.Generator, mu: Any, excess: Any) -> Floats:
    """Draw counts of variance ``mu * (1 + excess)``."""
    is_wider = np.asarray(excess) > _NEGLIGIBLE
    if not is_wider.any():
        return draw_poisson(rng, mu)
    scale = np.where(is_wider, excess, 1.0)
    return draw_poisson(rng, np.where(is_wider, rng.gamma(np.where(is_wider, mu / scale, 1), scale), mu))


def draw_positive_counts(rng: np.random.Generator, mu: Any, excess: Any) -> Floats:
    """Draw such counts given that they are not zero, with no rejection, however rare that is.

    A count is the sum of the jumps that a Poisson process makes in unit time, whose sizes have the
    logarithmic law. So draw the time of the first jump, given that there is one, and then the rest.
    """
    mu, excess = np.broadcast_arrays(np.asarray(mu, dtype=float), excess)
    rate = np.maximum(jump_rate(mu, excess), 1e-300)
    first = -np.log1p(rng.random(mu.shape) * np.expm1(-rate)) / rate
    jump = rng.logseries(np.clip(excess / (1 + excess), 1e-300, 1 - 1e-16))
    return np.asarray(jump + draw_counts(rng, mu * (1 - first).clip(min=0), excess))


def jump_rate(mu: Any, excess: Any) -> Floats:
    """Return minus the log-probability of a zero."""
    excess = np.maximum(excess, 1e-300)
    return np.asarray(mu * (np.log1p(excess) / excess))


def chance_above(y: Any, mu: Any, excess: Any) -> Floats:
    """Return the probability of a count greater than `y`."""
    from scipy import special

    least, scale = np.maximum(np.floor(y) + 1, 1), np.maximum(excess, _NEGLIGIBLE)
    wider = special.betainc(least, np.maximum(mu / scale, 1e-300), scale / (1 + scale))
    return np.where(
        np.asarray(y) < 0, 1.0, np.where(excess > _NEGLIGIBLE, wider, special.gammainc(least, mu))
    )
