"""The response's law in some rows, given the linear predictors of all components."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from merkit.errors import FitError
from merkit.lazy import cached_property
from merkit.model.arguments import Floats
from merkit.model.family import Family
from merkit.model.links import apply_link


class Distribution:
    """A family's distribution, mixed with structural zeros where the model has the component zi.

    The arrays broadcast against each other, and their last axis runs over the rows.

    Parameters
    ----------
    family : Family
    etas : mapping
        The linear predictor of each component.
    family_values : mapping
        The working values of the family's parameters.
    weights : array_like, optional
        As the fit takes them: for a binomial, the trials.
    covariate : numpy.ndarray, optional
        What the link asks for.
    trials : numpy.ndarray, optional
        Where the weights are a multiple of the trials, for `log_density`.

    Attributes
    ----------
    family : Family
        At the values of its parameters.
    mu : numpy.ndarray
        The inverse link of cond's predictor.
    weights : numpy.ndarray
    latent_sd : numpy.ndarray or None
        If it is set, the SD of a normal effect in cond's predictor over which `probabilities` are averaged.
    """

    latent_sd: Floats | None = None

    def __init__(
        self,
        family: Family,
        etas: Mapping[str, Floats],
        family_values: Mapping[str, float],
        weights: Any = None,
        covariate: Floats | None = None,
        trials: Floats | None = None,
    ) -> None:
        self.family, dispersion = family._given(family_values)
        given = [
            np.asarray(values, dtype=float) for values in (*etas.values(), 1 if weights is None else weights)
        ]
        *predictors, self.weights = np.broadcast_arrays(*given)
        self._etas, self._trials = dict(zip(etas, predictors, strict=True)), trials
        self._source = family, family_values, covariate
        self.mu = apply_link(family.link.linkinv, self._etas["cond"], covariate)
        self._location = self.family._location(self._etas["cond"], self.mu)
        self._dispersion: Any = dispersion
        if "disp" in etas:
            assert family._dispersion_slope is not None
            with np.errstate(over="ignore"):
                self._dispersion = np.exp(family._dispersion_slope * self._etas["disp"])

    @property
    def conditional(self) -> Distribution:
        """The law of a response that is not a structural zero."""
        etas = {component: eta for component, eta in self._etas.items() if component != "zi"}
        return Distribution(
            self._source[0], etas, self._source[1], self.weights, self._source[2], self._trials
        )

    @cached_property
    def zero_probability(self) -> Floats:
        """The probability of a structural zero."""
        return np.exp(self._log_chances[0])

    @property
    def dispersion(self) -> Floats:
        """The dispersion, on the scale of glmmTMB's ``sigma()``."""
        with np.errstate(divide="ignore"):
            return np.full(self.mu.shape, self.family._shown_dispersion(self._dispersion), dtype=float)

    @cached_property
    def is_valid(self) -> Any:
        """Which rows have a mean that the family can have, and all their predictors."""
        is_valid = self.family._admits(self.mu) & np.isfinite(self._dispersion)
        return is_valid & ~np.isnan(self._etas["zi"]) if "zi" in self._etas else is_valid

    @cached_property
    def conditional_mean(self) -> Floats:
        """The mean of a response that is not a structural zero."""
        if self.family._mu_is_mean:
            return self.mu
        return self._where_valid(self.family.response_mean, self._location)

    @cached_property
    def mean(self) -> Floats:
        """The response's mean."""
        if "zi" not in self._etas:
            return self.conditional_mean
        return np.exp(self._log_chances[1]) * self.conditional_mean

    @cached_property
    def variance(self) -> Floats:
        """The variance of one response."""
        variance = self._where_valid(self.family.response_variance, self._location, self._own_weights)
        if "zi" not in self._etas:
            return variance
        return np.exp(self._log_chances[1]) * (variance + self.zero_probability * self.conditional_mean**2)

    @property
    def spread(self) -> Floats:
        """The SD of one response; or where that is infinite or unknown, as it may be for t, its scale."""
        if self.family.has_dispersion and not self.family._is_exponential:
            return self.dispersion
        return np.sqrt(self.variance)

    @property
    def probabilities(self) -> Floats:
        """The probability of each category of an ordinal response, along a further, last axis."""
        if not self.family._is_ordinal:
            raise FitError(f"Only an ordinal response has categories, and this family is {self.family.name}.")
        family: Any = self.family
        return np.asarray(family.probabilities(self._location, self._dispersion, self.latent_sd))

    def draw(self, rng: np.random.Generator) -> Floats:
        """Draw a response for each row: NaN where it is not valid, or has no positive weight."""

        def simulate(*arguments: Any) -> Any:
            return self.family.simulate(rng, *arguments)

        y = self._where_valid(simulate, self._location, self.weights, among=self.weights > 0)
        if "zi" not in self._etas:
            return y
        return np.where((rng.random(y.shape) < self.zero_probability) & ~np.isnan(y), 0.0, y)

    def log_density(self, y: Any) -> Floats:
        """Return each row's term of the log-likelihood, with its weight."""
        y, support = np.asarray(y, dtype=float), self.family._support
        weights = self.weights
        copies: Any = 1.0
        if support.weights_are_frequencies and "zi" in self._etas:
            weights, copies = self._own_weights, self.weights
        elif self._trials is not None:
            weights, copies = self._trials, self.weights / np.where(self._trials > 0, self._trials, 1)
        is_possible = self.weights > 0 if support.has_zeros else (self.weights > 0) & (y != 0)
        density = self._where_valid(self.family.log_density, y, self._location, weights, among=is_possible)
        density = np.where(is_possible | ~self.is_valid, density, -np.inf)
        with np.errstate(invalid="ignore"):
            if "zi" in self._etas:
                zero, other = self._log_chances
                density = np.where(y == 0, np.logaddexp(zero, other + density), other + density)
            return np.where(self.weights > 0, copies * density, 0.0)

    def unit_deviance(self, y: Floats) -> Floats:
        """Return twice what each row's log-density would gain at the mean `y`, in an exponential family."""
        nearest = np.where(y == 0, 1e-300, y)  # a mean of zero is outside most families' range
        among, density = self.weights > 0, self.family.log_density
        best, found = (
            self._where_valid(density, y, mu, self.weights, among=among) for mu in (nearest, self.mu)
        )
        return np.where(among, 2 * (best - found), 0.0).clip(min=0)

    def cdf(self, y: Any) -> Floats:
        """Return the probability of a response no greater than `y`."""
        y = np.asarray(y, dtype=float)
        chance = self._where_valid(self.family.response_cdf, y, self._location, self._own_weights)
        if "zi" not in self._etas:
            return chance
        return np.asarray(self.zero_probability * (y >= 0) + np.exp(self._log_chances[1]) * chance)

    def cdf_below(self, y: Any) -> Floats:
        """Return the probability of a response less than `y`, which must be a value that it can take."""
        return self.cdf(self.family._support.just_below(np.asarray(y, dtype=float), self.weights))

    @cached_property
    def _log_chances(self) -> tuple[Floats, Floats]:
        """The log-probabilities of a structural zero, and of any other response."""
        if "zi" not in self._etas:
            return np.full(self.mu.shape, -np.inf), np.zeros(self.mu.shape)
        with np.errstate(invalid="ignore"):
            return -np.logaddexp(0, -self._etas["zi"]), -np.logaddexp(0, self._etas["zi"])

    @property
    def _own_weights(self) -> Floats:
        """The weights that shape one response's distribution."""
        return np.ones(self.mu.shape) if self.family._support.weights_are_frequencies else self.weights

    def _where_valid(self, method: Any, *leading: Any, among: Any = True) -> Floats:
        """Call one of the family's methods on vectors of the valid rows, and give the others NaN."""
        chosen, dispersion, *arrays = np.broadcast_arrays(self.is_valid & among, self._dispersion, *leading)
        dispersion = dispersion[chosen] if "disp" in self._etas else self._dispersion
        result = np.full(chosen.shape, np.nan)
        if chosen.any():
            with np.errstate(all="ignore"):
                result[chosen] = method(*(a[chosen] for a in arrays), dispersion, *self.family._extra_values)
        return result
