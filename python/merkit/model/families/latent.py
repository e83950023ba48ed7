"""The laws of an ordinal model's latent error, alone and with a normal effect added to it."""

from __future__ import annotations

from typing import Any

import numpy as np

from merkit.model.arguments import Floats

# The trapezoid rule gives ten digits at these spacings, which the functions' complex singularities set.
_SPACING = {"logit": 0.75, "cloglog": 0.375}
_ERROR_RANGE = {"logit": (-25.0, 25.0), "cloglog": (-25.0, 3.5)}
_NORMAL_REACH = 6.75
_WIDE = 3.0  # an SD past which fewer nodes are needed to integrate over the error than over the effect


def tails(link: str, z: Floats) -> tuple[Floats, Floats]:
    """Return the error's chances below and above `z`."""
    return _tail(link, z, 1.0), _tail(link, z, -1.0)


def blurred_tails(link: str, z: Floats, sd: Floats) -> tuple[Floats, Floats]:
    """Return them for the sum of the error and a normal effect."""
    if link == "probit":
        return tails(link, z / np.hypot(1, sd))
    z, sd = np.broadcast_arrays(z, sd)
    side, smaller = np.where(z < 0, 1.0, -1.0), np.where(np.isinf(z), 0.0, np.nan)
    for is_chosen, integral in ((sd <= _WIDE, _over_effect), (sd > _WIDE, _over_error)):
        if (chosen := is_chosen & np.isfinite(z)).any():
            smaller[chosen] = integral(link, z[chosen], sd[chosen], side[chosen])
    return np.where(side > 0, smaller, 1 - smaller), np.where(side > 0, 1 - smaller, smaller)


def _tail(link: str, z: Floats, side: Any) -> Floats:
    """Return the chance below `z` where `side` is 1, and above it where that is -1."""
    from scipy import special

    if link == "cloglog":
        hazard = np.exp(z.clip(max=700))
        return np.asarray(np.where(side > 0, -np.expm1(-hazard), np.exp(-hazard)))
    return np.asarray((special.expit if link == "logit" else special.ndtr)(side * z))


def _over_effect(link: str, z: Floats, sd: Floats, side: Floats) -> Any:
    spacing = _SPACING[link] / np.hypot(1, sd.max())
    count = np.ceil(_NORMAL_REACH / spacing)
    nodes = spacing * np.arange(-count, count + 1)
    weights = np.exp(-0.5 * nodes**2)
    terms = (weight * _tail(link, z - sd * node, side) for node, weight in zip(nodes, weights, strict=True))
    return sum(terms) / weights.sum()


def _over_error(link: str, z: Floats, sd: Floats, side: Floats) -> Any:
    from scipy import special

    nodes, slope = np.arange(*_ERROR_RANGE[link], _SPACING[link]), side / sd
    weights = np.exp(nodes - np.exp(nodes)) if link == "cloglog" else np.cosh(nodes / 2) ** -2
    terms = (weight * special.ndtr(slope * (z - node)) for node, weight in zip(nodes, weights, strict=True))
    return sum(terms) / weights.sum()
