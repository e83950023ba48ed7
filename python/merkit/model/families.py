"""Response distributions."""

from __future__ import annotations

import copy
import math
from typing import Any, TypeAlias

import numpy as np

from merkit import _core
from merkit.errors import DataError, FitError
from merkit.model.arguments import Floats, one_of, positive_number
from merkit.model.links import LINK_NAMES, BuiltinLink, Link, array_function, as_link


class Family:
    """An exponential dispersion family with a link. Subclass it for your own.

    A subclass gives `variance` and `log_density`, and `simulate` if its fits are to be simulated or
    bootstrapped. Derivatives are found numerically. The methods take and return arrays, and must treat each
    element alone. Outside the mean's domain, return NaN.

    Parameters
    ----------
    link : str or Link, optional

    Attributes
    ----------
    name : str
        By default, the class's name.
    link : Link
    default_link : str
    has_dispersion : bool
        Whether a scale ``phi``, with variance ``phi * variance(mu) / weights``, is to be estimated.
    """

    name: str = "Family"
    default_link: str = "identity"
    has_dispersion: bool = False
    _links: tuple[str, ...] = LINK_NAMES

    def __init_subclass__(cls) -> None:
        if cls.name in (base.__name__ for base in cls.__mro__[1:]):
            cls.name = cls.__name__

    def __init__(self, link: str | Link | type[Link] | None = None) -> None:
        self.link = as_link(self.default_link if link is None else link, self._links, self.name)

    def __repr__(self) -> str:
        return f"{self.name}(link={self.link.name!r})"

    def variance(self, mu: Any) -> Any:
        """Return the variance function at each mean."""
        raise DataError(f"The family {self.name} must define variance(mu).")

    def log_density(self, y: Any, mu: Any, weights: Any, dispersion: float) -> Any:
        """Return each row's log-density, constants included. `dispersion` is ``phi``, or 1."""
        raise DataError(f"The family {self.name} must define log_density(y, mu, weights, dispersion).")

    def start_mean(self, y: Any, weights: Any) -> Any:
        """Return means close to `y` and inside the domain."""
        return 0.9 * y + 0.1 * np.average(y, weights=weights)

    def simulate(self, rng: np.random.Generator, mu: Any, weights: Any, dispersion: float) -> Any:
        """Draw a response for each mean."""
        raise FitError(
            f"To simulate, the family {self.name} must define simulate(rng, mu, weights, dispersion)."
        )

    def _to_core(self) -> _core.glmFamily:
        return _core.python_family(
            self.name,
            self.has_dispersion,
            array_function(self.variance),
            array_function(self.log_density),
            array_function(self.start_mean),
        )


class BuiltinFamily(Family):
    """A family whose kernel is in the core, unless a subclass has changed its mathematics."""

    _kernel: str

    def variance(self, mu: Any) -> Any:
        """Return the variance function at each mean."""
        mu = np.asarray(mu, dtype=float)
        return self._own_core().variance(mu.ravel(), 1.0).reshape(mu.shape)

    def log_density(self, y: Any, mu: Any, weights: Any = 1.0, dispersion: float = 1.0) -> Any:
        """Return each row's log-density, constants included."""
        arrays = np.broadcast_arrays(*(np.asarray(array, dtype=float) for array in (y, mu, weights)))
        flat_y, flat_mu, flat_weights = (array.ravel() for array in arrays)
        return (
            self._own_core().log_density(flat_y, flat_mu, flat_weights, dispersion).reshape(arrays[0].shape)
        )

    def _own_core(self) -> _core.glmFamily:
        return _core.builtin_family(self._kernel)

    def _is_unchanged(self) -> bool:
        kind = type(self)
        return kind.variance is BuiltinFamily.variance and kind.log_density is BuiltinFamily.log_density

    def _to_core(self) -> _core.glmFamily:
        return self._own_core() if self._is_unchanged() else super()._to_core()


class binomial(BuiltinFamily):
    """Successes among trials, with the logit (default), probit, cloglog, cauchit or log link.

    The response may be ``cbind(successes, failures)``, a proportion with the trials as weights, 0 and 1,
    logical, or a factor or text with two levels, the first of which is failure.
    """

    _kernel = "binomial"
    default_link = "logit"
    _links = ("logit", "probit", "cloglog", "cauchit", "log")

    def simulate(self, rng: np.random.Generator, mu: Any, weights: Any, dispersion: float) -> Floats:
        """Draw a proportion for each mean, from `weights` trials."""
        trials = np.rint(weights)
        if np.any(np.abs(trials - weights) > 1e-6):
            raise FitError(
                "Binomial weights are numbers of trials, so to simulate they must be whole numbers."
            )
        return np.asarray(rng.binomial(trials.astype(np.int64), np.minimum(mu, 1.0)) / np.maximum(trials, 1))


class poisson(BuiltinFamily):
    """Counts, with the log (default), sqrt or identity link. Weights multiply the log-density."""

    _kernel = "poisson"
    default_link = "log"
    _links = ("log", "sqrt", "identity")

    def simulate(self, rng: np.random.Generator, mu: Any, weights: Any, dispersion: float) -> Floats:
        """Draw a count for each mean."""
        return _draw_counts(rng, mu)


class negative_binomial(BuiltinFamily):
    """Counts with variance ``mu + mu**2 / theta``. Weights multiply the log-density.

    Parameters
    ----------
    theta : float, optional
        By default it is estimated with the other parameters, and a fit's ``family.theta`` is the estimate.
    link : str or Link, optional
        ``"log"`` (default), ``"sqrt"`` or ``"identity"``.
    """

    default_link = "log"
    _links = poisson._links

    def __init__(self, theta: float | None = None, link: str | Link | type[Link] | None = None) -> None:
        super().__init__(link)
        what = "The negative binomial's theta"
        self.theta = None if theta is None else positive_number(theta, what, may_be_infinite=True)

    def __repr__(self) -> str:
        return f"{self.name}(theta={self.theta}, link={self.link.name!r})"

    def simulate(self, rng: np.random.Generator, mu: Any, weights: Any, dispersion: float) -> Floats:
        """Draw a count for each mean."""
        theta = self._known_theta()
        return _draw_counts(rng, mu if math.isinf(theta) else rng.gamma(theta, np.asarray(mu) / theta))

    def _known_theta(self) -> float:
        if self.theta is None:
            raise DataError("This negative binomial has no theta yet. Give one, or use a fit's family.")
        return self.theta

    def _with_theta(self, theta: float) -> negative_binomial:
        known = copy.copy(self)
        known.theta = theta
        return known

    def _own_core(self) -> _core.glmFamily:
        return _core.negative_binomial(self._known_theta())

    def _to_core(self) -> _core.glmFamily:
        return (
            _core.negative_binomial(None)
            if self.theta is None and self._is_unchanged()
            else super()._to_core()
        )


class gaussian(BuiltinFamily):
    """A normal response, with the identity (default), log or inverse link. Weights are precisions."""

    _kernel = "gaussian"
    has_dispersion = True
    _links = ("identity", "log", "inverse")

    def simulate(self, rng: np.random.Generator, mu: Any, weights: Any, dispersion: float) -> Floats:
        """Draw a value for each mean."""
        return np.asarray(rng.normal(mu, np.sqrt(dispersion / weights)))


class Gamma(BuiltinFamily):
    """A positive response, with the inverse (default), log or identity link. Weights are precisions."""

    _kernel = "Gamma"
    default_link = "inverse"
    has_dispersion = True
    _links = ("inverse", "log", "identity")

    def simulate(self, rng: np.random.Generator, mu: Any, weights: Any, dispersion: float) -> Floats:
        """Draw a value for each mean."""
        shape = weights / dispersion
        return np.asarray(np.maximum(rng.gamma(shape, mu / shape), np.finfo(float).tiny))


class inverse_gaussian(BuiltinFamily):
    """A positive response: 1/mu^2 (default), inverse, log or identity link. Weights are precisions."""

    _kernel = "inverse_gaussian"
    default_link = "1/mu^2"
    has_dispersion = True
    _links = ("1/mu^2", *Gamma._links)

    def simulate(self, rng: np.random.Generator, mu: Any, weights: Any, dispersion: float) -> Floats:
        """Draw a value for each mean."""
        return np.asarray(rng.wald(mu, weights / dispersion))


FamilyLike: TypeAlias = str | Family | type[Family]

FAMILIES: dict[str, type[BuiltinFamily]] = {
    family.name: family
    for family in (binomial, poisson, negative_binomial, gaussian, Gamma, inverse_gaussian)
}
_SPELLINGS = {
    "gamma": "Gamma",
    "inverse.gaussian": "inverse_gaussian",
    "negative.binomial": "negative_binomial",
}


def as_family(family: FamilyLike) -> Family:
    """Return a private copy of the family that an argument stands for."""
    if isinstance(family, type) and issubclass(family, Family):
        family = family()
    if not isinstance(family, Family):
        name = _SPELLINGS.get(family, family) if isinstance(family, str) else family
        return FAMILIES[one_of(name, FAMILIES, "family, unless it is a merkit.Family,")]()
    if not hasattr(family, "link"):
        raise DataError(
            f"The family {family.name} has no link. Its __init__ must call super().__init__(link)."
        )
    private = copy.copy(family)
    private.link = copy.copy(as_link(family.link, family._links, family.name))
    return private


def is_linear(family: Family) -> bool:
    """Whether this is the Gaussian family with the identity link."""
    return type(family) is gaussian and type(family.link) is BuiltinLink and family.link == "identity"


def estimates_theta(family: Family) -> bool:
    """Whether this is a negative binomial whose theta is a parameter of the model."""
    return isinstance(family, negative_binomial) and family.theta is None


def _draw_counts(rng: np.random.Generator, mu: Any) -> Floats:
    # NumPy refuses means past 2^63, where a count equals its mean to nine digits anyway.
    mu = np.asarray(mu, dtype=float)
    return np.asarray(np.where(mu < 1e18, rng.poisson(np.minimum(mu, 1e18)), mu), dtype=float)
