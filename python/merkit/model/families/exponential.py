"""The exponential families, which have a variance function and a deviance."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from merkit import _core
from merkit.errors import DataError, FitError
from merkit.model.arguments import Floats, positive_number
from merkit.model.families.base import BuiltinFamily
from merkit.model.families.count_laws import chance_above, draw_poisson
from merkit.model.family import Family
from merkit.model.family_parameters import FamilyParameter, reciprocal
from merkit.model.keywords import explains_keywords
from merkit.model.links import BuiltinLink, Link

NB_THETA = FamilyParameter(
    "nb_theta",
    is_inverted=True,
    at_lower="The negative binomial's theta is unbounded: the counts are not overdispersed, "
    "and this is the Poisson fit.",
)


class binomial(BuiltinFamily):
    """Successes among trials.

    The response may be ``cbind(successes, failures)``, a proportion with the trials as weights, 0 and 1,
    logical, or a factor or text with two levels, the first of which is failure.

    Parameters
    ----------
    link : str or Link, optional
        ``"logit"`` (default), ``"probit"``, ``"cloglog"``, ``"cauchit"`` or ``"log"``.

    Examples
    --------
    >>> cbpp = mk.datasets.load("cbpp")
    >>> fit = mk.glmer("incidence / size ~ 1 + (1 | herd)", cbpp, mk.binomial("cloglog"), weights="size")
    >>> fit.fixef().round(2)
    (Intercept)   -2.12
    dtype: float64
    """

    _kernel = "binomial"
    default_link = _canonical_link = "logit"
    response_kind = "trials"
    _links = ("logit", "probit", "cloglog", "cauchit", "log")
    _latent_variances: Mapping[str, float] = {
        "logit": math.pi**2 / 3,
        "probit": 1.0,
        "cloglog": math.pi**2 / 6,
        "cauchit": math.inf,
    }

    def simulate(self, rng: np.random.Generator, mu: Any, weights: Any, dispersion: Any) -> Floats:
        """Draw a proportion for each mean, from `weights` trials."""
        trials = whole_trials(weights)
        return np.asarray(rng.binomial(trials.astype(np.int64), np.minimum(mu, 1.0)) / np.maximum(trials, 1))

    def response_cdf(self, y: Any, mu: Any, weights: Any, dispersion: Any, *extra: Any) -> Any:
        """Return the probability of a response no greater than `y`."""
        from scipy import special

        successes = successes_within(y, weights)
        above = special.betainc(successes + 1, weights - successes, mu)
        return np.where(successes < 0, 0.0, np.where(successes >= weights, 1.0, 1 - above))

    @property
    def _why_no_dispersion(self) -> str:
        return "the binomial family has no dispersion. Use family='betabinomial'"


class poisson(BuiltinFamily):
    """Counts whose variance equals their mean. Weights multiply the log-density.

    Parameters
    ----------
    link : str or Link, optional
        ``"log"`` (default), ``"sqrt"`` or ``"identity"``.

    Examples
    --------
    >>> salamanders = mk.datasets.load("Salamanders")
    >>> mk.glmer("count ~ mined + (1 | site)", salamanders, mk.poisson()).fixef().round(2)
    (Intercept)   -1.51
    minedno        2.26
    dtype: float64
    """

    _kernel = "poisson"
    default_link = _canonical_link = "log"
    response_kind = "counts"
    _links = ("log", "sqrt", "identity")

    def simulate(self, rng: np.random.Generator, mu: Any, weights: Any, dispersion: Any) -> Floats:
        """Draw a count for each mean."""
        return draw_poisson(rng, mu)

    def response_cdf(self, y: Any, mu: Any, weights: Any, dispersion: Any, *extra: Any) -> Any:
        """Return the probability of a response no greater than `y`."""
        return 1 - chance_above(y, mu, 0.0)

    @property
    def _why_no_dispersion(self) -> str:
        return "the Poisson family has no dispersion. Use family='nbinom2', 'nbinom1' or 'compois'"


class negative_binomial(BuiltinFamily):
    """Overdispersed counts, with variance ``mu + mu**2 / theta``.

    Weights multiply the log-density. A fit's ``sigma()`` is 1, as in lme4.

    Parameters
    ----------
    theta : float, optional
        By default it is estimated with the other parameters, and a fit's ``family.theta`` is the estimate.
    link
        As in `poisson`.

    Notes
    -----
    Under a ``dispformula`` there is no one theta, and the methods take each row's ``1 / theta`` as an array
    `dispersion`.

    Examples
    --------
    >>> salamanders = mk.datasets.load("Salamanders")
    >>> fit = mk.glmer("count ~ mined + (1 | site)", salamanders, mk.negative_binomial())
    >>> round(fit.family.theta, 2)
    0.64
    """

    default_link = "log"
    response_kind = "counts"
    _links = poisson._links
    _dispersion_title = "theta"

    @explains_keywords
    def __init__(self, theta: float | None = None, link: str | Link | type[Link] | None = None) -> None:
        super().__init__(link)
        what = "The negative binomial's theta"
        self.theta = None if theta is None else positive_number(theta, what, may_be_infinite=True)

    def __repr__(self) -> str:
        return f"{self.name}(theta={self.theta}, link={self.link.name!r})"

    def simulate(self, rng: np.random.Generator, mu: Any, weights: Any, dispersion: Any) -> Floats:
        """Draw a count for each mean."""
        theta = np.minimum(self._shown_dispersion(dispersion), 1e300)
        return draw_poisson(rng, mu if np.all(theta == 1e300) else rng.gamma(theta, np.asarray(mu) / theta))

    def response_variance(self, mu: Any, weights: Any, dispersion: Any, *extra: Any) -> Any:
        """Return the variance of one response."""
        return (
            self.variance(mu) if self.theta is not None else mu + mu**2 / self._shown_dispersion(dispersion)
        )

    def response_cdf(self, y: Any, mu: Any, weights: Any, dispersion: Any, *extra: Any) -> Any:
        """Return the probability of a response no greater than `y`."""
        return 1 - chance_above(y, mu, mu / self._shown_dispersion(dispersion))

    def _shown_dispersion(self, dispersion: Any) -> Any:
        if self.theta is None and np.ndim(dispersion):
            with np.errstate(divide="ignore"):
                return 1 / np.asarray(dispersion)
        return self._known_theta()

    def _sigma(self, dispersion: float) -> float:
        return 1.0  # as in lme4

    @property
    def _dispersion_slope(self) -> float | None:
        return -1.0 if self.theta is None else None

    @property
    def _why_no_dispersion(self) -> str:
        return f"theta is held at {self.theta:g}. Leave it out of {self.name}()"

    def _known_theta(self) -> float:
        if self.theta is None:
            raise DataError("This negative binomial has no theta yet. Give one, or use a fit's family.")
        return self.theta

    @property
    def _dispersion(self) -> FamilyParameter | None:
        return NB_THETA if self.theta is None else None

    def _given(self, values: Mapping[str, float]) -> tuple[Family, float]:
        known = copy.copy(self)
        if self.theta is None and NB_THETA.name in values:
            known.theta = reciprocal(values[NB_THETA.name])
        return known, 1.0

    @property
    def _settings(self) -> dict[str, float | None]:
        return {"theta": self.theta}

    @property
    def _title(self) -> str:
        if self.theta is None:
            return "Negative Binomial"
        return f"Negative Binomial({self.theta:.4g})".replace("inf", "Inf")

    @property
    def _default_curvature(self) -> str:
        return "observed"  # whatever theta is

    def _own_core(self) -> _core.glmFamily:
        return _core.negative_binomial(self._known_theta())

    def _row_core(self) -> _core.glmFamily:
        return _core.negative_binomial(self.theta)

    def _to_core(self, has_zi: bool = False) -> _core.glmFamily:
        return (
            _core.negative_binomial(None)
            if self.theta is None and self._is_in_core
            else super()._to_core(has_zi)
        )


class nbinom2(negative_binomial):
    """`negative_binomial` under glmmTMB's name. A fit's ``sigma()`` is then theta, as it is there.

    Parameters
    ----------
    theta, link
        As in `negative_binomial`.

    Examples
    --------
    >>> salamanders = mk.datasets.load("Salamanders")
    >>> round(mk.glmer("count ~ mined + (1 | site)", salamanders, mk.nbinom2()).sigma(), 2)
    0.64
    """

    def _sigma(self, dispersion: float) -> float:
        return self._known_theta()


class gaussian(BuiltinFamily):
    """A normal response, with variance ``sigma**2 / weights``.

    Parameters
    ----------
    link : str or Link, optional
        ``"identity"`` (default), ``"log"`` or ``"inverse"``.

    Examples
    --------
    >>> sleep = mk.datasets.load("sleepstudy")
    >>> mk.glmer("Reaction ~ Days + (1 | Subject)", sleep, mk.gaussian("log")).fixef().round(3)
    (Intercept)    5.521
    Days           0.036
    dtype: float64
    """

    _kernel, _slope = "gaussian", 2.0
    has_dispersion = True
    response_kind = "real"
    _canonical_link = "identity"
    _links = ("identity", "log", "inverse")

    @property
    def _is_linear(self) -> bool:
        return type(self) is gaussian and type(self.link) is BuiltinLink and self.link.name == "identity"

    def simulate(self, rng: np.random.Generator, mu: Any, weights: Any, dispersion: Any) -> Floats:
        """Draw a value for each mean."""
        return np.asarray(rng.normal(mu, np.sqrt(dispersion / weights)))

    def response_cdf(self, y: Any, mu: Any, weights: Any, dispersion: Any, *extra: Any) -> Any:
        """Return the probability of a response no greater than `y`."""
        from scipy import special

        return special.ndtr((y - mu) * np.sqrt(weights / dispersion))


class Gamma(BuiltinFamily):
    """A positive response, with variance ``sigma**2 * mu**2 / weights``.

    A fit's ``sigma()`` is thus the coefficient of variation. A ``dispformula`` models the logarithm of the
    shape, ``1 / sigma**2``.

    Parameters
    ----------
    link : str or Link, optional
        ``"inverse"`` (default), ``"log"`` or ``"identity"``.

    Examples
    --------
    >>> sleep = mk.datasets.load("sleepstudy")
    >>> round(mk.glmer("Reaction ~ Days + (1 | Subject)", sleep, mk.Gamma("log")).sigma(), 3)
    0.097
    """

    _kernel, _slope, _dispersion_title = "Gamma", -1.0, "shape"
    default_link = _canonical_link = "inverse"
    response_kind = "positive"
    has_dispersion = True
    _links = ("inverse", "log", "identity")

    def simulate(self, rng: np.random.Generator, mu: Any, weights: Any, dispersion: Any) -> Floats:
        """Draw a value for each mean."""
        shape = weights / dispersion
        return np.asarray(np.maximum(rng.gamma(shape, mu / shape), np.finfo(float).tiny))

    def response_cdf(self, y: Any, mu: Any, weights: Any, dispersion: Any, *extra: Any) -> Any:
        """Return the probability of a response no greater than `y`."""
        from scipy import special

        shape = weights / dispersion
        return special.gammainc(shape, np.maximum(y, 0) * shape / mu)


class inverse_gaussian(BuiltinFamily):
    """A positive response, with variance ``sigma**2 * mu**3 / weights``.

    Parameters
    ----------
    link : str or Link, optional
        ``"1/mu^2"`` (default), ``"inverse"``, ``"log"`` or ``"identity"``.

    Examples
    --------
    >>> sleep = mk.datasets.load("sleepstudy")
    >>> mk.glmer("Reaction ~ Days + (1 | Subject)", sleep, mk.inverse_gaussian("log")).fixef().round(3)
    (Intercept)    5.539
    Days           0.033
    dtype: float64
    """

    _kernel, _slope, _dispersion_title = "inverse_gaussian", 1.0, "phi"
    default_link = _canonical_link = "1/mu^2"
    response_kind = "positive"
    has_dispersion = True
    _links = ("1/mu^2", *Gamma._links)

    def simulate(self, rng: np.random.Generator, mu: Any, weights: Any, dispersion: Any) -> Floats:
        """Draw a value for each mean."""
        return np.asarray(rng.wald(mu, weights / dispersion))

    def response_cdf(self, y: Any, mu: Any, weights: Any, dispersion: Any, *extra: Any) -> Any:
        """Return the probability of a response no greater than `y`."""
        from scipy import special

        y, shape = np.maximum(y, np.finfo(float).tiny), weights / dispersion
        root = np.sqrt(shape) / np.sqrt(y)
        mirrored = np.exp(2 * shape / mu + special.log_ndtr(-root * (y / mu + 1)))
        return special.ndtr(root * (y / mu - 1)) + mirrored


def whole_trials(weights: Any) -> Floats:
    """Return the numbers of trials to draw from."""
    trials = np.rint(weights)
    if np.any(np.abs(trials - weights) > 1e-6):
        raise FitError("Binomial weights are numbers of trials, so to simulate they must be whole numbers.")
    return np.asarray(trials)


def successes_within(y: Any, trials: Any) -> Floats:
    """Return the most successes whose proportion is no greater than `y`, to within rounding."""
    return np.asarray(np.floor(y * trials + 1e-6))
