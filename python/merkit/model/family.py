"""What a response distribution must say of itself. The rest of merkit asks it, and never tests its class."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from merkit import _core
from merkit.errors import DataError, FitError
from merkit.model.arguments import Floats, one_of
from merkit.model.family_parameters import (
    SIGMA,
    FamilyParameter,
    Runaway,
    declared_parameters,
    user_parameters,
)
from merkit.model.keywords import explains_keywords
from merkit.model.links import LINK_NAMES, BuiltinLink, Link, array_function, as_link
from merkit.model.support import SUPPORTS, UNDECLARED, Reading, ResponseCheck, Support

__all__ = ["SIGMA", "Family", "LinkOnly"]


class Family:
    """A response's distribution, with a link. Subclass it for your own.

    A subclass gives `log_density`, and `Family.simulate` if its fits are to be simulated or bootstrapped. One
    that gives `variance` too, and has no ``extra_parameters``, is taken to be an exponential dispersion
    family. Derivatives are found numerically. The methods take and return arrays, and must treat each element
    alone. Outside the mean's domain, they should return NaN.

    Parameters
    ----------
    link : str or Link, optional
        By default, the class's ``default_link``.

    Attributes
    ----------
    name : str
        By default, the class's name.
    link : Link
        The link in use.
    default_link : str
        The name of the link to use if none is given.
    has_dispersion : bool
        Whether a scale ``phi``, with variance ``phi * variance(mu) / weights``, is to be estimated.
    extra_parameters : dict
        Up to six more parameters to estimate, as ``{name: (start, lower, upper)}``. The methods get their
        values after `dispersion`, in this order.
    response_kind : {"real", "positive", "nonnegative", "unit", "counts", "trials"} or None
        What the response can be. It is then read and checked as by the built-in families of that kind.

    Examples
    --------
    >>> class Geometric(mk.Family):
    ...     default_link = "log"
    ...
    ...     def log_density(self, y, mu, weights, dispersion):
    ...         return weights * (y * np.log(mu) - (y + 1) * np.log1p(mu))
    >>> mk.glmer("count ~ mined + (1 | site)", mk.datasets.load("Salamanders"), Geometric).fixef().round(2)
    (Intercept)   -1.49
    minedno        2.26
    dtype: float64
    """

    name: str = "Family"
    default_link: str = "identity"
    has_dispersion: bool = False
    extra_parameters: Mapping[str, tuple[float, float, float]] = MappingProxyType({})
    response_kind: str | None = None
    _is_ordinal = False
    _draws_from_tables = False  # whether `simulate` is slow for each distinct mean and dispersion
    _dispersion_title = "sigma"  # what a dispformula models the logarithm of
    _extra_values: tuple[float, ...] = ()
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
        """Return the variance function, which only an exponential dispersion family has.

        Parameters
        ----------
        mu : numpy.ndarray
            The means.

        Returns
        -------
        numpy.ndarray
            The variance at each mean, for a weight and a dispersion of 1.

        Examples
        --------
        >>> mk.binomial().variance(np.array([0.1, 0.5])).round(2)
        array([0.09, 0.25])
        """
        raise DataError(f"The family {self.name} must define variance(mu).")

    def log_density(self, y: Any, mu: Any, weights: Any, dispersion: Any) -> Any:
        """Return the log-density of each response, with its constants. Every family defines this.

        Parameters
        ----------
        y : numpy.ndarray
            The responses. Successes among trials come as proportions.
        mu : numpy.ndarray
            The inverse link of each row's linear predictor.
        weights : numpy.ndarray
            The prior weights, which include any trials.
        dispersion : float or numpy.ndarray
            In your own family this is ``phi``, or 1 if it has none. The values of any ``extra_parameters``
            follow, as further arguments.

        Returns
        -------
        numpy.ndarray
            A value for each row.

        Examples
        --------
        >>> mk.poisson().log_density(np.array([0, 1, 2]), 2.0, 1.0, 1.0).round(2)
        array([-2.  , -1.31, -1.31])
        """
        raise DataError(f"The family {self.name} must define log_density(y, mu, weights, dispersion).")

    def start_mean(self, y: Any, weights: Any) -> Any:
        """Return means from which a fit can start.

        Parameters
        ----------
        y, weights
            As in `log_density`.

        Returns
        -------
        numpy.ndarray
            Values close to `y` and inside the domain. By default each is moved a tenth of the way from its
            response to the average response.

        Examples
        --------
        >>> mk.Family().start_mean(np.array([0.0, 10.0]), np.ones(2))
        array([0.5, 9.5])
        """
        return 0.9 * y + 0.1 * np.average(y, weights=weights)

    def simulate(self, rng: np.random.Generator, mu: Any, weights: Any, dispersion: Any) -> Any:
        """Draw a response for each mean. Simulation, prediction intervals and the bootstrap need this.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of all randomness.
        mu, weights, dispersion
            As in `log_density`.

        Returns
        -------
        numpy.ndarray
            A response for each row, on the scale of `y` in `log_density`.

        Examples
        --------
        >>> mk.poisson().simulate(np.random.default_rng(1), np.array([1.0, 10.0]), 1.0, 1.0)
        array([ 2., 17.])
        """
        raise FitError(
            f"To simulate, the family {self.name} must define simulate(rng, mu, weights, dispersion)."
        )

    def response_mean(self, mu: Any, dispersion: Any, *extra: Any) -> Any:
        """Return the response's expectation. Override it if that is not `mu`.

        Parameters
        ----------
        mu, dispersion
            As in `log_density`.
        *extra
            The values of any ``extra_parameters``.

        Returns
        -------
        numpy.ndarray
            The mean that fitted values and predictions report.

        Examples
        --------
        >>> mk.truncated_poisson().response_mean(np.array([0.5, 5.0]), 1.0).round(2)
        array([1.27, 5.03])
        """
        return mu

    def response_variance(self, mu: Any, weights: Any, dispersion: Any, *extra: Any) -> Any:
        """Return the variance of one response. Pearson residuals need this.

        Parameters
        ----------
        mu, weights, dispersion
            As in `log_density`.
        *extra
            As in `response_mean`.

        Returns
        -------
        numpy.ndarray
            By default, ``dispersion * variance(mu) / weights``.

        Examples
        --------
        >>> mk.negative_binomial(theta=2).response_variance(np.array([1.0, 4.0]), 1.0, 1.0)
        array([ 1.5, 12. ])
        """
        if type(self).variance is Family.variance:
            raise FitError(
                f"This needs the response's variance, so the family {self.name} must define "
                "response_variance(mu, weights, dispersion, ...)."
            )
        return dispersion * self.variance(mu) / weights

    def response_cdf(self, y: Any, mu: Any, weights: Any, dispersion: Any, *extra: Any) -> Any:
        """Return the distribution function. A family of your own need not define it.

        Parameters
        ----------
        y, mu, weights, dispersion
            As in `log_density`.
        *extra
            As in `response_mean`.

        Returns
        -------
        numpy.ndarray
            The probability of a response no greater than `y`.

        Examples
        --------
        >>> mk.poisson().response_cdf(np.array([0, 1, 2]), 2.0, 1.0, 1.0).round(2)
        array([0.14, 0.41, 0.68])
        """
        raise FitError(
            f"The family {self.name} does not define response_cdf(y, mu, weights, dispersion, ...)."
        )

    @property
    def _mu_is_mean(self) -> bool:
        """Whether the inverse link gives the response's expectation."""
        return type(self).response_mean is Family.response_mean

    @property
    def _is_exponential(self) -> bool:
        """Whether the family has a variance function, a deviance and expected weights."""
        return type(self).variance is not Family.variance and not self.extra_parameters

    @property
    def _support(self) -> Support:
        kind = self.response_kind
        if type(kind) is str and kind in SUPPORTS:
            return SUPPORTS[kind]
        return (
            UNDECLARED
            if kind is None
            else SUPPORTS[one_of(kind, SUPPORTS, f"The response_kind of {self.name}")]
        )

    @property
    def _dispersion(self) -> FamilyParameter | None:
        """The dispersion, if there is one to estimate."""
        return SIGMA if self.has_dispersion else None

    @property
    def _dispersion_slope(self) -> float | None:
        """Under a ``dispformula``, the core's dispersion is ``exp(slope * eta)``. None refuses one."""
        return 2.0 if self.has_dispersion else None

    @property
    def _why_no_dispersion(self) -> str:
        return f"the {self.name} family has no dispersion"

    @property
    def _shape_parameters(self) -> tuple[FamilyParameter, ...]:
        """The parameters to estimate, other than the dispersion."""
        return user_parameters(self.extra_parameters, self.name) if self.extra_parameters else ()

    @property
    def _parameters(self) -> tuple[FamilyParameter, ...]:
        """All the parameters to estimate."""
        dispersion = self._dispersion
        return self._shape_parameters if dispersion is None else (dispersion, *self._shape_parameters)

    def _given(self, values: Mapping[str, float]) -> tuple[Family, float]:
        """Return the family at these working values of its parameters, and the dispersion that it takes."""
        own = self._dispersion
        dispersion = 1.0 if own is None else values.get(own.name, 1.0) ** own.power
        if not (shape := self._shape_parameters):
            return self, dispersion
        known = copy.copy(self)
        known._set_shape([values[parameter.name] for parameter in shape])
        return known, dispersion

    def _set_shape(self, values: list[float]) -> None:
        """Take on working values of the `_shape_parameters`."""
        self._extra_values = tuple(values)

    def _shown_dispersion(self, dispersion: Any) -> Any:
        """Put the dispersion that the methods take on the scale of glmmTMB's ``sigma()``."""
        return np.sqrt(dispersion)

    def _sigma(self, dispersion: float) -> float:
        """Return a fit's ``sigma()``."""
        return float(self._shown_dispersion(dispersion))

    def _runaway(self, y: Floats, values: Mapping[str, float]) -> Runaway | None:
        """Say whether a fit with these working values has run to a limit that is no bound of theirs."""
        return None

    def _location(self, eta: Floats, mu: Floats) -> Floats:
        """Return what the methods take as `mu`."""
        return mu

    def _for_response(self, check: ResponseCheck) -> Family:
        """Return the family with whatever it must learn from the response."""
        return self

    def _read(self, check: ResponseCheck) -> Reading:
        """Check the response, and return it with its weights and trials."""
        return self._support.read(check)

    def _numbers_of(self, levels: tuple[str, ...]) -> dict[str, float]:
        """Return the number that stands for each level of a response."""
        return {label: float(code) for code, label in enumerate(levels)}

    def _core_values(self, y: Floats) -> Floats:
        """Return the response as the core takes it."""
        return y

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
        if self._parameters or not self._is_exponential:
            return "observed"
        mu = 0.25
        is_classical = array_function(self.variance)(np.array([mu])).item() in (mu, mu * (1 - mu))
        return "expected" if is_classical else "observed"

    @property
    def _limits(self) -> tuple[float, ...]:
        """The responses that a mean can only approach, because the variance vanishes there."""
        if (declared := self._support.limits) is not None:
            return declared
        if not self._is_exponential:
            return ()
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
            is_in_range = np.isfinite(mu) & self._support.admits(mu)
            has_variance = self._is_exponential and not self._is_in_core
            return is_in_range & (self.variance(mu) >= 0) if has_variance else is_in_range

    def _copy(self) -> Family:
        """Return a family that no later change to this one can reach."""
        try:
            return copy.deepcopy(self)
        except (TypeError, copy.Error):  # it holds something like a module or a lock, which must be shared
            private = copy.copy(self)
            private.link = copy.copy(self.link)
            return private

    def _to_core(self, has_zi: bool = False) -> _core.glmFamily:
        support, weights = self._support, "own"
        if has_zi:  # then the core must know whether a weight multiplies the structural zero's term too
            weights = (
                "frequency" if support.weights_are_frequencies else "trials" if support.has_trials else "own"
            )
        functions = array_function(self.log_density), array_function(self.start_mean)
        if self._is_exponential:
            variance = array_function(self.variance)
            return _core.python_family(
                self.name, self.has_dispersion, variance, *functions, support.has_zeros, weights
            )
        dispersion = "scale" if self.has_dispersion else "none"
        parameters = declared_parameters(self.extra_parameters, self.name)
        return _core.python_density(self.name, dispersion, support.has_zeros, parameters, *functions, weights)


class LinkOnly(Family):
    """What stands for the family where the component zi or disp is seen as a model."""

    def _admits(self, mu: Floats) -> Any:
        return np.isfinite(mu)
