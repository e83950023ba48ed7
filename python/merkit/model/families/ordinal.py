"""Ordered categories: the cumulative link model."""

from __future__ import annotations

import copy
import math
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from merkit import _core
from merkit.errors import DataError, DataWarning, warn
from merkit.formula.messages import listing
from merkit.model.arguments import Floats
from merkit.model.families.base import DensityFamily
from merkit.model.families.exponential import binomial
from merkit.model.families.latent import blurred_tails, tails
from merkit.model.family import Family
from merkit.model.family_parameters import FamilyParameter
from merkit.model.support import CATEGORIES, Reading, ResponseCheck

_INTEGER = re.compile(r"-?\d{1,15}")


class cumulative(DensityFamily):
    """An ordinal response, with ``P(y <= k) = F((threshold[k] - eta) / scale)`` as in R's ordinal package.

    F is the inverse of the link. The thresholds stand in for the intercept, and the scale is 1 unless there
    is a ``dispformula``. The response is an ordered categorical, or whole numbers. Weights multiply the
    log-density. The methods take ``eta`` in the place of ``mu``.

    Parameters
    ----------
    link : str, optional
        ``"logit"`` (default), ``"probit"`` or ``"cloglog"``.

    Attributes
    ----------
    categories : tuple of str
        In a fit's family, the labels of the categories that occur, in order.
    scores : tuple of float
        The numbers that stand for them in means, residuals and draws: their own if they are whole numbers,
        and otherwise 1, 2 and so on.
    thresholds : tuple of float or None
        In a fit's family, the estimates.

    References
    ----------
    McCullagh, P. (1980). Regression models for ordinal data. *Journal of the Royal Statistical Society B* 42,
    109-142.

    Examples
    --------
    >>> fit = mk.glmer("rating ~ temp + (1 | judge)", mk.datasets.load("wine"), mk.cumulative("probit"))
    >>> fit.predict({"temp": ["cold", "warm"]}, type="prob", re_form="~0").round(2)
         1     2     3     4     5
    0  0.1  0.53  0.32  0.04  0.00
    1  0.0  0.11  0.43  0.31  0.15
    """

    _slope, _dispersion_title, _is_ordinal = 1.0, "latent scale", True
    default_link, _links = "logit", ("logit", "probit", "cloglog")
    _latent_variances, _support = binomial._latent_variances, CATEGORIES
    categories: tuple[str, ...] = ()
    scores: tuple[float, ...] = ()
    thresholds: tuple[float, ...] | None = None

    def probabilities(self, eta: Any, scale: Any = 1.0, sd: Any = None) -> Floats:
        """Return the probability of each category, from a fit's thresholds.

        Parameters
        ----------
        eta : array_like
            The linear predictor.
        scale : array_like
            The scale of the latent variable.
        sd : array_like, optional
            If given, the probabilities are averaged over a normal predictor with mean `eta` and this SD.

        Returns
        -------
        numpy.ndarray
            The shape of `eta`, with a last axis for the categories.

        Examples
        --------
        >>> fit = mk.glmer("rating ~ temp + contact + (1 | judge)", mk.datasets.load("wine"), "cumulative")
        >>> fit.family.probabilities(0.0).round(2)
        array([0.16, 0.65, 0.17, 0.01, 0.  ])
        """
        below, above = self._tails(eta, scale, sd)
        # A difference keeps its digits when it is taken in the smaller tail.
        return np.where(below[..., :-1] < 0.5, np.diff(below), -np.diff(above))

    def log_density(self, y: Any, mu: Any, weights: Any = 1.0, dispersion: Any = 1.0) -> Any:
        """Return each row's log-probability, times its weight."""
        is_own = np.asarray(y)[..., None] == np.array(self.scores)
        with np.errstate(divide="ignore"):
            return weights * np.log((self.probabilities(mu, dispersion) * is_own).sum(axis=-1))

    def simulate(self, rng: np.random.Generator, mu: Any, weights: Any, dispersion: Any) -> Floats:
        """Draw a response for each mean."""
        below = self._tails(mu, dispersion)[0][..., 1:-1]
        return np.asarray(np.take(self.scores, (below < rng.random((*below.shape[:-1], 1))).sum(axis=-1)))

    def response_mean(self, mu: Any, dispersion: Any, *extra: Any) -> Any:
        """Return the expected score."""
        return self.probabilities(mu, dispersion) @ np.array(self.scores)

    def response_variance(self, mu: Any, weights: Any, dispersion: Any, *extra: Any) -> Any:
        """Return the variance of the score."""
        chances, scores = self.probabilities(mu, dispersion), np.array(self.scores)
        return (chances * (scores - (chances @ scores)[..., None]) ** 2).sum(axis=-1)

    def response_cdf(self, y: Any, mu: Any, weights: Any, dispersion: Any, *extra: Any) -> Any:
        """Return the probability of a response no greater than `y`."""
        is_within = np.array(self.scores) <= np.asarray(y)[..., None]
        return (self.probabilities(mu, dispersion) * is_within).sum(axis=-1).clip(max=1)

    def _tails(self, eta: Any, scale: Any, sd: Any = None) -> tuple[Floats, Floats]:
        """Return the latent variable's chances below and above each threshold, and the two infinities."""
        cuts = np.array([-np.inf, *self._known(self.thresholds, "thresholds"), np.inf])
        z = (cuts - np.asarray(eta, dtype=float)[..., None]) / np.asarray(scale)[..., None]
        if sd is None:
            return tails(self.link.name, z)
        return blurred_tails(self.link.name, z, np.asarray(sd / scale)[..., None])

    @property
    def _shape_parameters(self) -> tuple[FamilyParameter, ...]:
        return tuple(
            FamilyParameter(f"{below}|{above}", lower=-math.inf, is_dispersion=False, is_threshold=True)
            for below, above in pairwise(self.categories)
        )

    def _set_shape(self, values: list[float]) -> None:
        self.thresholds = tuple(values)

    def _location(self, eta: Floats, mu: Floats) -> Floats:
        return eta

    def _with_categories(self, labels: Sequence[str], scores: Sequence[float]) -> cumulative:
        """Return the family of a response with these categories."""
        bound = copy.copy(self)
        bound.categories, bound.scores, bound.thresholds = tuple(labels), tuple(map(float, scores)), None
        return bound

    def _for_response(self, check: ResponseCheck) -> Family:
        self._require_builtin_link()
        y, weights = _scores_of(check), check.design.weights
        scores = np.unique(y if weights is None else y[weights > 0]).tolist()
        # After refit() the response is numbers, but the formula's own still has the labels.
        levels = check.design.response and check.design.response.levels
        known = dict(zip(_level_scores(levels), levels, strict=True)) if levels else {}

        def labels(values: Sequence[float]) -> list[str]:
            return [known.get(value, str(int(value))) for value in values]

        if check.response.levels and (idle := np.setdiff1d(y, scores).tolist()):
            warn(
                f"{check.subject} is {listing(labels(idle))} only in rows of weight zero, so the model has "
                "no such category.",
                DataWarning,
            )
        return self._with_categories(labels(scores), scores)

    def _read(self, check: ResponseCheck) -> Reading:
        y, weights = _scores_of(check), check.design.weights
        check.require(
            np.isin(y, self.scores), y, f"must be one of the model's scores, {_listed(self.scores)}"
        )
        for place in np.flatnonzero(~np.isin(self.scores, y if weights is None else y[weights > 0])):
            raise DataError(
                f"{check.subject} is never {self.categories[place]!r}, so the thresholds beside that "
                "category have no estimates. To fit the categories that remain, use update(data=...)."
            )
        return y, weights, None

    def _numbers_of(self, levels: tuple[str, ...]) -> dict[str, float]:
        return dict(zip(levels, _level_scores(levels), strict=True))

    def _core_values(self, y: Floats) -> Floats:
        # A row of weight zero may have a score that is no category's.
        return np.searchsorted(self.scores, y).clip(max=len(self.scores) - 1).astype(float)

    def _own_core(self) -> _core.glmFamily:
        return _core.cumulative(len(self.categories))


def _scores_of(check: ResponseCheck) -> Floats:
    """Return each row's score, or refuse a response that has no order."""
    name, values, levels, is_ordered = check.response
    if values.ndim == 2:
        raise DataError(f"{check.subject} has 2 columns, and an ordinal response needs one.")
    if levels is None:
        check.require_whole(values, f"If its values are categories, write ordered({name})")
        return values
    if not is_ordered and _own_numbers(levels) is None:
        raise DataError(
            f"{check.subject} has the levels {listing(levels)}, in no declared order. If they are in that "
            f"order, write ordered({name}). Otherwise write ordered({name}, levels = c(lowest, ..., "
            "highest)), or make the column "
            "pd.Categorical(column, categories=[lowest, ..., highest], ordered=True)."
        )
    return np.array(_level_scores(levels))[values.astype(np.intp)]


def _own_numbers(levels: Sequence[str]) -> list[float] | None:
    """Return the numbers that the labels spell, if they are whole and in order."""
    if not all(map(_INTEGER.fullmatch, levels)):
        return None
    numbers = list(map(float, levels))
    return numbers if all(low < high for low, high in pairwise(numbers)) else None


def _level_scores(levels: Sequence[str]) -> list[float]:
    return _own_numbers(levels) or [place + 1.0 for place in range(len(levels))]


def _listed(scores: Sequence[float]) -> str:
    return f"{', '.join(f'{score:g}' for score in scores):.200}"
