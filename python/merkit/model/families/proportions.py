"""Families built on the beta distribution."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from merkit.errors import DataError
from merkit.model.arguments import Floats
from merkit.model.families.base import DensityFamily, flattened, row_blocks
from merkit.model.families.exponential import binomial, successes_within, whole_trials
from merkit.model.family_parameters import FamilyParameter, Runaway
from merkit.model.support import CLOSED_UNIT, Reading, ResponseCheck

_PRECISION = FamilyParameter("precision")
_TINY = np.finfo(float).tiny


class beta_family(DensityFamily):
    """A proportion strictly between 0 and 1, with variance ``mu * (1 - mu) / (1 + precision)``.

    A fit's ``sigma()`` is the precision. Weights multiply the log-density. With a ``ziformula`` the response
    may be 0 too.

    Parameters
    ----------
    link
        As in `binomial`.

    References
    ----------
    Ferrari, S. L. P. and Cribari-Neto, F. (2004). Beta regression for modelling rates and proportions.
    *Journal of Applied Statistics* 31, 799-815.

    Examples
    --------
    >>> sleep = mk.datasets.load("sleepstudy")
    >>> round(mk.glmer("Reaction / 1000 ~ Days + (1 | Subject)", sleep, mk.beta_family()).sigma(), 1)
    235.0
    """

    _kernel, _slope, _dispersion, _dispersion_title = "beta", 1.0, _PRECISION, "precision"
    default_link, _links = "logit", binomial._links
    response_kind = "unit"

    def simulate(self, rng: np.random.Generator, mu: Any, weights: Any, dispersion: Any) -> Floats:
        """Draw a response for each mean."""
        return _draw_beta(rng, mu, dispersion)

    def response_variance(self, mu: Any, weights: Any, dispersion: Any, *extra: Any) -> Any:
        """Return the variance of one response."""
        return mu * (1 - mu) / (1 + dispersion)

    def response_cdf(self, y: Any, mu: Any, weights: Any, dispersion: Any, *extra: Any) -> Any:
        """Return the probability of a response no greater than `y`."""
        return _beta_cdf(y, mu, dispersion)


class ordbeta(DensityFamily):
    """A proportion that may be exactly 0 or 1: the ordered beta distribution.

    The response is 0 with probability ``expit(lower_cut - eta)``, 1 with probability
    ``expit(eta - upper_cut)``, and otherwise as in `beta_family`. Weights multiply the log-density.

    Parameters
    ----------
    link : str, optional
        Only ``"logit"``.

    Attributes
    ----------
    cuts : tuple of float or None
        In a fit's family, the two cut points.

    References
    ----------
    Kubinec, R. (2023). Ordered beta regression: a parsimonious, well-fitting model for continuous data with
    lower and upper bounds. *Political Analysis* 31, 519-536.

    Examples
    --------
    >>> wine = mk.datasets.load("wine")
    >>> wine["share"] = wine["rating"].cat.codes / 4
    >>> mk.glmer("share ~ temp + contact + (1 | judge)", wine, mk.ordbeta()).family_params().round(2)
    lower_cut   -2.94
    upper_cut    2.23
    dtype: float64
    """

    _kernel, _slope, _dispersion, _dispersion_title = "ordbeta", 1.0, _PRECISION, "precision"
    default_link, _links = "logit", ("logit",)
    _support = CLOSED_UNIT
    _shape_parameters = tuple(
        FamilyParameter(name, lower=-math.inf, is_dispersion=False, is_threshold=True)
        for name in ("lower_cut", "upper_cut")
    )
    cuts: tuple[float, ...] | None = None

    def simulate(self, rng: np.random.Generator, mu: Any, weights: Any, dispersion: Any) -> Floats:
        """Draw a response for each mean."""
        (zero, one), uniform = self._chances(mu), rng.random(np.shape(mu))
        return np.where(
            uniform < zero, 0.0, np.where(uniform >= 1 - one, 1.0, _draw_beta(rng, mu, dispersion))
        )

    def response_mean(self, mu: Any, dispersion: Any, *extra: Any) -> Any:
        """Return the response's expectation."""
        zero, one = self._chances(mu)
        return one + (1 - zero - one) * mu

    def response_variance(self, mu: Any, weights: Any, dispersion: Any, *extra: Any) -> Any:
        """Return the variance of one response."""
        (zero, one), mean = self._chances(mu), self.response_mean(mu, dispersion)
        between = mu * (1 - mu) / (1 + dispersion) + (mu - mean) ** 2
        return zero * mean**2 + one * (1 - mean) ** 2 + (1 - zero - one) * between

    def response_cdf(self, y: Any, mu: Any, weights: Any, dispersion: Any, *extra: Any) -> Any:
        """Return the probability of a response no greater than `y`."""
        zero, one = self._chances(mu)
        return np.where(y >= 1, 1.0, (y >= 0) * zero + (1 - zero - one) * _beta_cdf(y, mu, dispersion))

    def _chances(self, mu: Any) -> tuple[Any, Any]:
        """Return the probabilities of 0 and of 1."""
        from scipy import special

        (lower, upper), eta = self._core_shape(), special.logit(mu)
        return special.expit(lower - eta), special.expit(eta - upper)

    def _set_shape(self, values: list[float]) -> None:
        self.cuts = tuple(values)

    def _runaway(self, y: Floats, values: Mapping[str, float]) -> Runaway | None:
        for name, end in (("lower_cut", 0), ("upper_cut", 1)):
            if end not in y:
                return Runaway(
                    (name,), f"the response is never {end}", "The model gives that value no chance."
                )
        return None

    def _core_shape(self) -> Floats:
        return np.array(self._known(self.cuts, "cut points"))

    def _read(self, check: ResponseCheck) -> Reading:
        self._require_builtin_link()
        y, weights, trials = super()._read(check)
        used = y if weights is None else y[weights > 0]
        is_inside = (used > 0) & (used < 1)
        if is_inside.all():
            raise DataError(
                f"{check.subject} is never 0 or 1, so there are no cut points to estimate. "
                "Use family='beta_family'."
            )
        if not is_inside.any():
            raise DataError(f"{check.subject} is 0 or 1 in every row. Use family='binomial'.")
        return y, weights, trials


class betabinomial(DensityFamily):
    """Successes among trials, whose probability varies between rows as in `beta_family`.

    The response is as in `binomial`, but needs more than one trial in some rows. A fit's ``sigma()`` is the
    precision, and the correlation between a row's trials is ``1 / (1 + precision)``.

    Parameters
    ----------
    link
        As in `binomial`.

    Examples
    --------
    >>> cbpp = mk.datasets.load("cbpp")
    >>> round(mk.glm("cbind(incidence, size - incidence) ~ period", cbpp, mk.betabinomial()).sigma(), 1)
    10.8
    """

    _kernel, _slope, _dispersion_title = "betabinomial", -1.0, "precision"
    _dispersion = FamilyParameter(
        "precision",
        is_inverted=True,
        at_lower="The beta-binomial's precision is unbounded: the successes are not overdispersed, "
        "and this is the binomial fit.",
    )
    default_link, _links = "logit", binomial._links
    response_kind, _latent_variances = "trials", binomial._latent_variances

    def simulate(self, rng: np.random.Generator, mu: Any, weights: Any, dispersion: Any) -> Floats:
        """Draw a response for each mean."""
        trials = whole_trials(weights)
        chance = _draw_beta(rng, mu, 1 / np.maximum(dispersion, 1e-15))
        return np.asarray(rng.binomial(trials.astype(np.int64), chance) / np.maximum(trials, 1))

    def response_variance(self, mu: Any, weights: Any, dispersion: Any, *extra: Any) -> Any:
        """Return the variance of one response."""
        return mu * (1 - mu) * (1 + weights * dispersion) / (weights * (1 + dispersion))

    def response_cdf(self, y: Any, mu: Any, weights: Any, dispersion: Any, *extra: Any) -> Any:
        """Return the probability of a response no greater than `y`."""
        shape, (y, mu, trials, dispersion) = flattened(y, mu, weights, dispersion)
        most, total = np.minimum(successes_within(y, trials), trials), np.empty(len(y))
        for rows, width in row_blocks(np.maximum(most, 0) + 1):
            at = rows[:, None]
            shares = np.minimum(np.arange(width) / np.maximum(trials[at], 1), 1)
            chances = np.exp(self.log_density(shares, mu[at], trials[at], dispersion[at]))
            total[rows] = chances.sum(axis=1, where=np.arange(width) <= most[at])
        return total.clip(max=1).reshape(shape)

    def _shown_dispersion(self, dispersion: Any) -> Any:
        with np.errstate(divide="ignore"):
            return np.divide(1.0, dispersion)

    def _read(self, check: ResponseCheck) -> Reading:
        y, weights, trials = super()._read(check)
        sizes = weights if trials is None else trials
        if sizes is None or sizes.max() <= 1:
            raise DataError(
                f"{check.subject} has one trial in each row, which says nothing of the beta-binomial's "
                "precision. Write cbind(successes, failures), or use family='binomial'."
            )
        return y, weights, trials


def _draw_beta(rng: np.random.Generator, mu: Any, precision: Any) -> Floats:
    """Draw values that rounding has not put on 0 or 1."""
    values = rng.beta(np.maximum(mu * precision, _TINY), np.maximum((1 - mu) * precision, _TINY))
    return np.asarray(np.clip(values, _TINY, np.nextafter(1, 0)))


def _beta_cdf(y: Any, mu: Any, precision: Any) -> Any:
    from scipy import special

    return special.betainc(
        np.maximum(mu * precision, _TINY), np.maximum((1 - mu) * precision, _TINY), np.clip(y, 0, 1)
    )
