"""The Conway-Maxwell-Poisson family, whose moments and draws come from a table of its probabilities."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from merkit.model.arguments import Floats
from merkit.model.families.base import DensityFamily, flattened, row_blocks
from merkit.model.family_parameters import FamilyParameter, Runaway
from merkit.model.support import WHOLE_COUNTS

_LOG_NEGLIGIBLE = -40.0
_GEOMETRIC = 1e4  # phi over the mean count


class compois(DensityFamily):
    """Conway-Maxwell-Poisson counts, which may vary less than Poisson counts, or more.

    A count has probability proportional to ``rate**y / y!**nu``, and the linear predictor gives its mean. A
    fit's ``sigma()`` is ``phi = 1 / nu``, which is about the variance over the mean. Weights multiply the
    log-density.

    Parameters
    ----------
    link
        As in `poisson`.

    References
    ----------
    Huang, A. (2017). Mean-parametrized Conway-Maxwell-Poisson regression models for dispersed counts.
    *Statistical Modelling* 17, 359-380.

    Examples
    --------
    >>> fit = mk.glmer("follicles ~ sin(2 * pi * Time) + (1 | Mare)", mk.datasets.load("Ovary"), mk.compois())
    >>> round(fit.sigma(), 2)
    0.97
    """

    _kernel, _slope, _dispersion, _dispersion_title = "compois", 1.0, FamilyParameter("phi"), "phi"
    default_link, _links = "log", ("log", "sqrt", "identity")
    response_kind, _support = "counts", WHOLE_COUNTS
    _draws_from_tables = True

    def simulate(self, rng: np.random.Generator, mu: Any, weights: Any, dispersion: Any) -> Floats:
        """Draw a response for each mean."""
        shape, (mu, dispersion) = flattened(mu, dispersion)
        y, uniform = np.empty(len(mu)), rng.random(len(mu))
        laws, which = np.unique(mu + 1j * dispersion, return_inverse=True)
        for rows, counts, chances in self._tables(laws.real, laws.imag):
            places = np.full(len(laws), -1)
            places[rows] = np.arange(len(rows))
            drawn = np.flatnonzero(places[which] >= 0)
            own = places[which[drawn]]
            y[drawn] = counts[own, 0] + _count_below(chances.cumsum(axis=1), own, uniform[drawn])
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

    def _runaway(self, y: Floats, values: Mapping[str, float]) -> Runaway | None:
        if values.get("phi", 0) < _GEOMETRIC * (1 + y.mean()):
            return None
        cause = "phi runs to infinity, which is the geometric distribution and the widest that compois has"
        return Runaway(("phi",), cause, "For counts that vary still more, use family='nbinom2'.")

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


def _count_below(table: Floats, rows: NDArray[np.intp], values: Floats) -> NDArray[np.intp]:
    """Bisect each value's rising row of a table, whose last entry counts as infinite."""
    low, high = np.zeros(len(rows), np.intp), np.full(len(rows), table.shape[1] - 1)
    for _ in range(table.shape[1].bit_length()):
        middle = (low + high) // 2
        is_past = (table[rows, middle] < values) & (low < high)
        low, high = np.where(is_past, middle + 1, low), np.where(is_past, high, middle)
    return low
