"""The families that come with merkit, and what a ``family=`` argument stands for."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from merkit import _core
from merkit.errors import DataError, FitError
from merkit.model.arguments import Floats, one_of, positive_number
from merkit.model.family import Family, FamilyParameter, reciprocal
from merkit.model.foreign_names import require_own_family
from merkit.model.keywords import explains_keywords
from merkit.model.links import BuiltinLink, Link, as_link

NB_THETA = FamilyParameter(
    "nb_theta",
    is_inverted=True,
    at_zero="The negative binomial's theta is unbounded: the counts are not overdispersed, "
    "and this is the Poisson fit.",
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

    @property
    def _is_in_core(self) -> bool:
        kind = type(self)
        return kind.variance is BuiltinFamily.variance and kind.log_density is BuiltinFamily.log_density

    def _copy(self) -> Family:
        if FAMILIES.get(self.name) is not type(self) or type(self.link) is not BuiltinLink:
            return super()._copy()
        private = copy.copy(self)  # as good as a deep copy, whose cost would show in a small fit
        private.link = BuiltinLink(self.link.name)
        return private

    def _to_core(self) -> _core.glmFamily:
        return self._own_core() if self._is_in_core else super()._to_core()


class binomial(BuiltinFamily):
    """Successes among trials, with the logit (default), probit, cloglog, cauchit or log link.

    The response may be ``cbind(successes, failures)``, a proportion with the trials as weights, 0 and 1,
    logical, or a factor or text with two levels, the first of which is failure.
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
    default_link = _canonical_link = "log"
    response_kind = "counts"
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
    response_kind = "counts"
    _links = poisson._links

    @explains_keywords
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

    @property
    def _parameters(self) -> tuple[FamilyParameter, ...]:
        return (NB_THETA,) if self.theta is None else ()

    def _given(self, values: Mapping[str, float]) -> tuple[Family, float]:
        known = copy.copy(self)
        if self.theta is None:
            known.theta = reciprocal(values[NB_THETA.name])
        return known, 1.0

    @property
    def _settings(self) -> dict[str, float | None]:
        return {"theta": self.theta}

    @property
    def _title(self) -> str:
        return f"Negative Binomial({self._known_theta():.4g})".replace("inf", "Inf")

    @property
    def _default_curvature(self) -> str:
        return "observed"  # whatever theta is

    def _own_core(self) -> _core.glmFamily:
        return _core.negative_binomial(self._known_theta())

    def _to_core(self) -> _core.glmFamily:
        return (
            _core.negative_binomial(None) if self.theta is None and self._is_in_core else super()._to_core()
        )


class gaussian(BuiltinFamily):
    """A normal response, with the identity (default), log or inverse link. Weights are precisions."""

    _kernel = "gaussian"
    has_dispersion = True
    response_kind = "real"
    _canonical_link = "identity"
    _links = ("identity", "log", "inverse")

    @property
    def _is_linear(self) -> bool:
        return type(self) is gaussian and type(self.link) is BuiltinLink and self.link == "identity"

    def simulate(self, rng: np.random.Generator, mu: Any, weights: Any, dispersion: float) -> Floats:
        """Draw a value for each mean."""
        return np.asarray(rng.normal(mu, np.sqrt(dispersion / weights)))


class Gamma(BuiltinFamily):
    """A positive response, with the inverse (default), log or identity link. Weights are precisions."""

    _kernel = "Gamma"
    default_link = _canonical_link = "inverse"
    response_kind = "positive"
    has_dispersion = True
    _links = ("inverse", "log", "identity")

    def simulate(self, rng: np.random.Generator, mu: Any, weights: Any, dispersion: float) -> Floats:
        """Draw a value for each mean."""
        shape = weights / dispersion
        return np.asarray(np.maximum(rng.gamma(shape, mu / shape), np.finfo(float).tiny))


class inverse_gaussian(BuiltinFamily):
    """A positive response: 1/mu^2 (default), inverse, log or identity link. Weights are precisions."""

    _kernel = "inverse_gaussian"
    default_link = _canonical_link = "1/mu^2"
    response_kind = "positive"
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


def as_family(family: FamilyLike) -> Family:
    """Return a private copy of the family that an argument stands for."""
    if isinstance(family, type) and issubclass(family, Family):
        family = family()
    if not isinstance(family, Family):
        require_own_family(family)
        name = family.replace(".", "_").replace(" ", "_") if isinstance(family, str) else family
        return FAMILIES[one_of(name, FAMILIES, "family, unless it is a merkit.Family,")]()
    if not hasattr(family, "link"):
        raise DataError(
            f"The family {family.name} has no link. Its __init__ must call super().__init__(link)."
        )
    private = family._copy()
    private.link = as_link(private.link, family._links, family.name)
    return private


def _draw_counts(rng: np.random.Generator, mu: Any) -> Floats:
    # NumPy refuses means past 2^63, where a count equals its mean to nine digits anyway.
    mu = np.asarray(mu, dtype=float)
    return np.asarray(np.where(mu < 1e18, rng.poisson(np.minimum(mu, 1e18)), mu), dtype=float)
