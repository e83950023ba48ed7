"""How the correlation of a series or a field falls with distance."""

from __future__ import annotations

import math

import numpy as np

from merkit.model.arguments import Floats

_INDEPENDENT_SHARE = 1e-9  # of a field's variance, as in the core


def correlation_at(name: str, values: Floats, distances: Floats) -> Floats:
    """Return the correlations of an ar1, ou, exp or mat relation, given its parameters."""
    if name == "ar1":
        return np.asarray(values[0] ** distances)
    if name != "mat":
        return np.asarray(np.exp(-values[0] * distances))
    from scipy.special import gammaln, kve

    rate, nu = values
    x = math.sqrt(2 * nu) * rate * distances
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = (1 - nu) * math.log(2) - gammaln(nu) + nu * np.log(x) + np.log(kve(nu, x)) - x
    # The Bessel function overflows only where the correlation is 1 to all its digits.
    return np.where((x == 0) | (logs > 0), 1.0, np.where(x > 1e6, 0.0, np.exp(logs)))


def field_correlations(name: str, values: Floats, places: Floats, others: Floats | None = None) -> Floats:
    """Return a field's correlations among distinct places, or between those and others, as the core does."""
    from scipy.spatial.distance import cdist, pdist, squareform

    distances = pdist(places) if others is None else cdist(places, others)
    pairs = (1 - _INDEPENDENT_SHARE) * correlation_at(name, values, distances)
    if others is None:
        pairs = squareform(pairs)
        np.fill_diagonal(pairs, 1.0)
    return pairs
