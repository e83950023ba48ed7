"""The Conway-Maxwell-Poisson family, whose moments and draws come from a table of its probabilities."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from merkit.model.arguments import Floats
from merkit.model.families.base import DensityFamily, flattened, row_blocks
from merkit.model.family_parameters import FamilyParameter
from merkit.model.support import WHOLE_COUNTS

_LOG_NEGLIGIBLE = -40.0


class compois(DensityFamily):
    """Counts that may be less dispersed than Poisson counts, or more, with the log link to their mean.

    A count has probability proportional to ``rate**y / y!**nu`` (Huang, 2017). A fit's ``sigma()`` is
    ``phi = 1 / nu``, which is about the variance over the mean. Weights multiply the log-density.
    """

    _kernel, _slope, _dispersion, _dispersion_title = "compois", 1.0, FamilyParameter("phi"), "phi"
    default_link, _links = "log", ("log", "sqrt", "identity")
    response_kind, _support = "counts", WHOLE_COUNTS

    def simulate(self, rng: np.random.Generator, mu: Any, weights: Any, dispersion: Any) -> Floats:
        """Draw a response for each mean."""
        shape, (mu, dispersion) = flattened(mu, dispersion)
        y, uniform = np.empty(len(mu)), rng.random(len(mu))
        for rows, counts, chances in self._tables(mu, dispersion):
            y[rows] = counts[:, 0] + (chances.cumsum(axis=1)[:, :-1] < uniform[rows, None]).sum(axis=1)
        return y.reshape(shape)

    def response_variance(self, mu: Any, weights: Any, dispersion: Any, *extra: Any) -> Any:
        """Return the variance of one response."""
        shape, (mu, dispersion) = flattened(mu, dispersion)
        variance = np.empty(len(mu))
        for rows, counts, chances in self._tables(mu, dispersion):
            variance[rows] = (chances * (counts - mu[rows, None]) ** 2).sum(axis=1)
        return variance.reshape(shape)

    def response_cdf(self, y: Any, mu: Any, weights: Any, dispersion: Any, *extra: Any) -> Any:
        """Return the probability of a response no greater than `y`."""
        shape, (y, mu, dispersion) = flattened(y, mu, dispersion)
        total = np.empty(len(mu))
        for rows, counts, chances in self._tables(mu, dispersion):
            total[rows] = chances.sum(axis=1, where=counts <= y[rows, None])
        return total.clip(max=1).reshape(shape)

    def _tables(self, mu: Floats, dispersion: Floats) -> Iterator[tuple[NDArray[np.intp], Floats, Floats]]:
        """Yield blocks of rows, with the run of counts that holds each row's mass, and their chances."""
        from scipy import special

        mu, centre = np.maximum(mu, 1e-100), np.floor(mu)
        # The core solves for the rate, which the ratio of two neighbouring probabilities gives away.
        at_centre, above = (self.log_density(centre + step, mu, 1.0, dispersion) for step in (0, 1))
        log_rate = above - at_centre + np.log1p(centre) / dispersion

        def log_ratio(counts: Floats, rows: Any) -> Floats:
            factorials = special.gammaln(counts + 1) - special.gammaln(centre[rows] + 1)
            return np.asarray((counts - centre[rows]) * log_rate[rows] - factorials / dispersion[rows])

        reach = np.ceil(4 + 9 * np.sqrt(mu * np.minimum(dispersion, 1 + mu)))
        while (is_short := log_ratio(centre + reach, slice(None)) > _LOG_NEGLIGIBLE).any():
            reach[is_short] *= 2  # the upper tail is the longer
        first = np.maximum(centre - reach, 0)
        for rows, width in row_blocks(centre + reach - first + 1):
            counts = first[rows, None] + np.arange(width)
            yield rows, counts, special.softmax(log_ratio(counts, rows[:, None]), axis=1)
