"""What a response distribution must say of itself. The rest of merkit asks it, and never tests its class."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from merkit import _core
from merkit.errors import DataError, FitError
from merkit.model.arguments import Floats, one_of
from merkit.model.keywords import explains_keywords
from merkit.model.links import LINK_NAMES, BuiltinLink, Link, array_function, as_link
from merkit.model.support import SUPPORTS, UNDECLARED, Support


@dataclass(frozen=True)
class FamilyParameter:
    """A parameter that a family estimates, with a working value from 0 up.

    Attributes
    ----------
    name : str
    is_inverted : bool
        Whether users see the reciprocal of the working value.
    power : float
        The core's dispersion is the working value to this power.
    at_zero : str
        What a working value of zero means, where the search can reach it exactly.
    """

    name: str
    is_inverted: bool = False
    power: float = 1.0
    at_zero: str = ""


SIGMA = FamilyParameter("sigma", power=2.0)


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
    response_kind : {"real", "positive", "counts", "trials"} or None
        What the response can be. It is then read and checked as by the built-in families of that kind.
    """

    name: str = "Family"
    default_link: str = "identity"
    has_dispersion: bool = False
    response_kind: str | None = None
    _links: tuple[str, ...] = LINK_NAMES
    _canonical_link: str | None = None
    # For each link that has one, the variance of the latent error whose distribution function it inverts.
    _latent_variances: Mapping[str, float] = {}

    def __init_subclass__(cls) -> None:
        if cls.name in (base.__name__ for base in cls.__mro__[1:]):
            cls.name = cls.__name__

    @explains_keywords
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

    @property
    def _support(self) -> Support:
        if self.response_kind is None:
            return UNDECLARED
        return SUPPORTS[one_of(self.response_kind, SUPPORTS, f"The response_kind of {self.name}")]

    @property
    def _parameters(self) -> tuple[FamilyParameter, ...]:
        """The parameters to estimate."""
        return (SIGMA,) if self.has_dispersion else ()

    def _given(self, values: Mapping[str, float]) -> tuple[Family, float]:
        """Return the family at these working values of its parameters, and its scale ``phi``."""
        return self, values.get(SIGMA.name, 1.0) ** 2

    @property
    def _settings(self) -> dict[str, float | None]:
        """The constructor's numbers, which a saved fit must keep. None stands for one to estimate."""
        return {}

    @property
    def _title(self) -> str:
        """The name in a printed fit."""
        return self.name

    @property
    def _is_linear(self) -> bool:
        """Whether a mixed model of this family is a linear one."""
        return False

    @property
    def _is_in_core(self) -> bool:
        """Whether the core has this family's kernel, so that no Python runs in a fit."""
        return False

    @property
    def _default_curvature(self) -> str:
        """The weights of the log-determinant, unless the control names them.

        Binomial and Poisson models keep lme4's. In the others those bias the fixed effects.
        """
        if self._parameters:
            return "observed"
        mu = 0.25
        is_classical = array_function(self.variance)(np.array([mu])).item() in (mu, mu * (1 - mu))
        return "expected" if is_classical else "observed"

    @property
    def _limits(self) -> tuple[float, ...]:
        """The responses that a mean can only approach, because the variance vanishes there."""
        if (declared := self._support.limits) is not None:
            return declared
        ends = np.array([0.0, 1.0])
        return tuple(ends[array_function(self.variance)(ends) == 0].tolist())

    @property
    def _edges(self) -> tuple[float, float] | None:
        """The range of eta, if the core lets effects pass its ends while the mean rests on them."""
        return (
            self._support.edges.get(self.link.name)
            if self._is_in_core and type(self.link) is BuiltinLink
            else None
        )

    def _inside(self, eta: Floats) -> Floats:
        """Put linear predictors that have passed an edge back on it."""
        return eta if self._edges is None else eta.clip(*self._edges)

    def _admits(self, mu: Floats) -> Any:
        """Return which of these means the family can have."""
        with np.errstate(all="ignore"):
            return np.isfinite(mu) & self._support.admits(mu) & (self.variance(mu) >= 0)

    def _copy(self) -> Family:
        """Return a family that no later change to this one can reach."""
        try:
            return copy.deepcopy(self)
        except (TypeError, copy.Error):  # it holds something like a module or a lock, which must be shared
            private = copy.copy(self)
            private.link = copy.copy(self.link)
            return private

    def _to_core(self) -> _core.glmFamily:
        return _core.python_family(
            self.name,
            self.has_dispersion,
            array_function(self.variance),
            array_function(self.log_density),
            array_function(self.start_mean),
        )


def reciprocal(value: float) -> float:
    """Return ``1 / value``, which is infinite at zero."""
    return 1 / value if value else math.inf
