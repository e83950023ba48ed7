"""Counts whose variance is proportional to their mean, and counts that cannot be zero."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from merkit.model.arguments import Floats
from merkit.model.families.base import DensityFamily
from merkit.model.families.count_laws import chance_above, draw_counts, draw_positive_counts, jump_rate
from merkit.model.families.exponential import NB_THETA, poisson
from merkit.model.family_parameters import FamilyParameter, Runaway
from merkit.model.support import POSITIVE_COUNTS

_PHI = FamilyParameter(
    "phi",
    at_lower="The dispersion phi is zero: the counts are not overdispersed, and this is the Poisson fit.",
)


class nbinom1(DensityFamily):
    """Overdispersed counts: a negative binomial with variance ``mu * (1 + phi)``.

    A fit's ``sigma()`` is ``phi``. Weights multiply the log-density.

    Parameters
    ----------
    link
        As in `poisson`.

    Examples
    --------
    >>> salamanders = mk.datasets.load("Salamanders")
    >>> round(mk.glmer("count ~ mined + (1 | site)", salamanders, mk.nbinom1()).sigma(), 2)
    2.79
    """

    _kernel, _slope, _dispersion, _dispersion_title = "nbinom1", 1.0, _PHI, "phi"
    default_link, _links = "log", poisson._links
    response_kind = "counts"

    def simulate(self, rng: np.random.Generator, mu: Any, weights: Any, dispersion: Any) -> Floats:
        """Draw a response for each mean."""
        return draw_counts(rng, mu, dispersion)

    def response_variance(self, mu: Any, weights: Any, dispersion: Any, *extra: Any) -> Any:
        """Return the variance of one response."""
        return mu * (1 + dispersion)

    def response_cdf(self, y: Any, mu: Any, weights: Any, dispersion: Any, *extra: Any) -> Any:
        """Return the probability of a response no greater than `y`."""
        return 1 - chance_above(y, mu, dispersion)


class _Truncated(DensityFamily):
    """Counts given that they are not zero. `mu` is the mean before the zeros are taken away."""

    default_link, _links = "log", poisson._links
    response_kind, _support = "counts", POSITIVE_COUNTS

    def simulate(self, rng: np.random.Generator, mu: Any, weights: Any, dispersion: Any) -> Floats:
        """Draw a response for each mean."""
        return draw_positive_counts(rng, mu, self._excess(mu, dispersion))

    def response_mean(self, mu: Any, dispersion: Any, *extra: Any) -> Any:
        """Return the response's expectation."""
        mu = np.maximum(mu, 1e-100)
        return mu / -np.expm1(-jump_rate(mu, self._excess(mu, dispersion)))

    def response_variance(self, mu: Any, weights: Any, dispersion: Any, *extra: Any) -> Any:
        """Return the variance of one response."""
        mean = self.response_mean(mu, dispersion)
        return mean * np.maximum(1 + self._excess(mu, dispersion) + mu - mean, 0)

    def response_cdf(self, y: Any, mu: Any, weights: Any, dispersion: Any, *extra: Any) -> Any:
        """Return the probability of a response no greater than `y`."""
        mu = np.maximum(mu, 1e-100)
        excess = self._excess(mu, dispersion)
        return 1 - chance_above(np.maximum(y, 0), mu, excess) / chance_above(0, mu, excess)

    def _excess(self, mu: Any, dispersion: Any) -> Any:
        """Return the variance over the mean, less 1, before truncation."""
        return 0.0


class truncated_poisson(_Truncated):
    """Poisson counts of 1 or more. With a ``ziformula`` for the zeros, this is a hurdle model.

    The linear predictor gives the mean before truncation. Weights multiply the log-density.

    Parameters
    ----------
    link
        As in `poisson`.

    Examples
    --------
    >>> salamanders = mk.datasets.load("Salamanders")
    >>> fit = mk.glmer("count ~ mined + (1 | site)", salamanders, mk.truncated_poisson(), ziformula="~ mined")
    >>> fit.fixef(component="zi").round(2)
    (Intercept)    1.67
    minedno       -2.15
    dtype: float64
    """

    _kernel = "truncated_poisson"

    @property
    def _why_no_dispersion(self) -> str:
        return "the truncated Poisson family has no dispersion. Use family='truncated_nbinom2'"


class truncated_nbinom1(_Truncated):
    """Counts of 1 or more from `nbinom1`, used as `truncated_poisson` is. A fit's ``sigma()`` is ``phi``.

    Parameters
    ----------
    link
        As in `poisson`.

    Examples
    --------
    >>> seen = mk.datasets.load("Salamanders").query("count > 0 and mined == 'no'")
    >>> round(mk.glmer("count ~ spp + (1 | site)", seen, mk.truncated_nbinom1()).sigma(), 2)
    1.98
    """

    _kernel, _slope, _dispersion_title = "truncated_nbinom1", 1.0, "phi"
    _dispersion = replace(_PHI, at_lower=_PHI.at_lower.replace("Poisson", "truncated Poisson"))

    def _excess(self, mu: Any, dispersion: Any) -> Any:
        return dispersion


class truncated_nbinom2(_Truncated):
    """Counts of 1 or more from `nbinom2`, used as `truncated_poisson` is. A fit's ``sigma()`` is theta.

    Parameters
    ----------
    link
        As in `poisson`.

    Examples
    --------
    >>> seen = mk.datasets.load("Salamanders").query("count > 0")
    >>> round(mk.glmer("count ~ mined + (1 | site)", seen, mk.truncated_nbinom2()).sigma(), 2)
    1.03
    """

    _kernel, _slope, _dispersion_title = "truncated_nbinom2", -1.0, "theta"
    _dispersion = replace(NB_THETA, at_lower=NB_THETA.at_lower.replace("Poisson", "truncated Poisson"))

    def _excess(self, mu: Any, dispersion: Any) -> Any:
        return mu * dispersion

    def _runaway(self, y: Floats, values: Mapping[str, float]) -> Runaway | None:
        if values.get(NB_THETA.name, 0) < 1e4:
            return None
        cause = (
            "theta and the mean before truncation run to 0 together, which is the logarithmic distribution"
        )
        return Runaway((NB_THETA.name, "(Intercept)"), cause, "Predictions of the response hold too.")

    def _shown_dispersion(self, dispersion: Any) -> Any:
        with np.errstate(divide="ignore"):
            return np.divide(1.0, dispersion)
