"""Link functions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from merkit import _core
from merkit.errors import DataError
from merkit.model.arguments import Floats, one_of

LINK_NAMES = ("logit", "probit", "cloglog", "cauchit", "log", "identity", "sqrt", "inverse", "1/mu^2")
_NO_COVARIATE = np.empty(0)


class Link:
    """A link function. Subclass it for your own, and give `linkfun` and `linkinv`.

    The methods take and return arrays, and must treat each element alone: they see the rows in batches
    and in no fixed order. Outside the link's domain, return NaN.

    Attributes
    ----------
    name : str
        By default, the class's name.
    covariate : str or None
        A column of the data on which the link depends, such as an exposure. If it is set, each method
        gets that column's values as a second argument.

    Examples
    --------
    >>> class LogLog(mk.Link):
    ...     def linkfun(self, mu):
    ...         return -np.log(-np.log(mu))
    ...
    ...     def linkinv(self, eta):
    ...         return np.exp(-np.exp(-eta))
    >>> women = mk.datasets.load("Contraception")
    >>> mk.glmer("use ~ urban + (1 | district)", women, mk.binomial(LogLog)).fixef().round(2)
    (Intercept)   -0.10
    urbanY         0.45
    dtype: float64
    """

    name: str = "Link"
    covariate: str | None = None

    def __init_subclass__(cls) -> None:
        if cls.name in (base.__name__ for base in cls.__mro__[1:]):
            cls.name = cls.__name__

    def __repr__(self) -> str:
        return f"<Link {self.name}>"

    def __str__(self) -> str:
        return self.name

    def linkfun(self, mu: Any, *covariate: Any) -> Any:
        """Return the linear predictor for each mean.

        Parameters
        ----------
        mu : numpy.ndarray
            The means.
        *covariate : numpy.ndarray
            Each row's value of the link's column, if it has one.

        Returns
        -------
        numpy.ndarray
            A value for each mean.

        Examples
        --------
        >>> mk.binomial().link.linkfun(np.array([0.5, 0.9])).round(2)
        array([0. , 2.2])
        """
        raise DataError(f"The link {self.name} must define linkfun(mu).")

    def linkinv(self, eta: Any, *covariate: Any) -> Any:
        """Return the mean for each linear predictor.

        Parameters
        ----------
        eta : numpy.ndarray
            The linear predictors.
        *covariate
            As in `linkfun`.

        Returns
        -------
        numpy.ndarray
            A mean for each.

        Examples
        --------
        >>> mk.binomial().link.linkinv(np.array([0.0, 2.0])).round(2)
        array([0.5 , 0.88])
        """
        raise DataError(f"The link {self.name} must define linkinv(eta).")

    def mu_eta(self, eta: Any, *covariate: Any) -> Any:
        """Return the derivative of `linkinv`. Unless overridden, it is found numerically.

        Parameters
        ----------
        eta : numpy.ndarray
            The linear predictors.
        *covariate
            As in `linkfun`.

        Returns
        -------
        numpy.ndarray
            The slope of the mean at each linear predictor.

        Examples
        --------
        >>> mk.binomial().link.mu_eta(np.array([0.0, 2.0])).round(2)
        array([0.25, 0.1 ])
        """
        return _elementwise(self._to_core(numeric_slope=True).mu_eta, eta, *covariate)

    def _to_core(self, numeric_slope: bool = False) -> _core.glmLink:
        def adapt(method: Callable[..., Any]) -> Callable[..., Floats]:
            call = array_function(method)
            return call if self.covariate is not None else lambda values, _: call(values)

        has_slope = not numeric_slope and type(self).mu_eta is not Link.mu_eta
        slope = adapt(self.mu_eta) if has_slope else None
        return _core.python_link(self.name, adapt(self.linkfun), adapt(self.linkinv), slope)


class BuiltinLink(Link):
    """One of the core's links. It compares equal to its name."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __eq__(self, other: object) -> bool:
        return self.name == (other.name if isinstance(other, BuiltinLink) else other)

    def __hash__(self) -> int:
        return hash(self.name)

    def linkfun(self, mu: Any, *covariate: Any) -> Any:
        """Return the linear predictor for each mean."""
        return _elementwise(self._to_core().linkfun, mu)

    def linkinv(self, eta: Any, *covariate: Any) -> Any:
        """Return the mean for each linear predictor."""
        return _elementwise(self._to_core().linkinv, eta)

    def _to_core(self, numeric_slope: bool = False) -> _core.glmLink:
        return _core.builtin_link(self.name)


def as_link(link: str | Link | type[Link], allowed: tuple[str, ...], family: str) -> Link:
    """Return the link that an argument stands for."""
    if type(link) is str and link in allowed:
        return BuiltinLink(link)
    if isinstance(link, type) and issubclass(link, Link):
        link = link()
    if isinstance(link, Link):
        return link
    if type(link).__module__.startswith("statsmodels"):
        raise DataError(f"{type(link).__name__} is statsmodels' link. Give a name: {', '.join(allowed)}.")
    return BuiltinLink(one_of(link, allowed, f"The link of the {family} family, unless it is a merkit.Link,"))


def require_consistent(link: Link, mean: float, covariate: Floats | None) -> None:
    """Refuse a user's link whose methods contradict each other near a typical mean."""
    extra = _NO_COVARIATE if covariate is None else np.array([np.median(covariate)])
    two = np.array([mean, mean / 2])
    for method in (link.linkfun, link.linkinv):
        with np.errstate(all="ignore"):
            result = method(two, *([] if covariate is None else [extra.repeat(2)]))
        if np.ndim(result) == 0:
            raise DataError(
                f"{link.name}.{method.__name__} must return an array with a value for each one that it is "
                f"given, not {result!r:.60}."
            )
    given, numeric = link._to_core(), link._to_core(numeric_slope=True)
    eta = given.linkfun([mean], extra)
    mu = given.linkinv(eta, extra)  # not always `mean`, which may lie outside the link's range
    checks = (
        ("linkinv(linkfun(mu))", given.linkinv(given.linkfun(mu, extra), extra), "mu", mu),
        ("mu_eta", given.mu_eta(eta, extra), "the slope of linkinv", numeric.mu_eta(eta, extra)),
    )
    for name, (found,), other, (expected,) in checks:
        if np.isfinite(found + expected) and abs(found - expected) > 1e-4 * abs(expected) + 1e-12:
            raise DataError(
                f"The link {link.name} contradicts itself: at eta = {eta[0]:.6g}, {name} is {found:.6g} "
                f"but {other} is {expected:.6g}."
            )


def array_function(method: Callable[..., Any]) -> Callable[..., Floats]:
    """Adapt a user's function for the core, which tries points outside its domain on purpose."""

    def call(first: Floats, *rest: Any) -> Floats:
        with np.errstate(all="ignore"):
            result = method(first, *rest)
        name = getattr(method, "__qualname__", method)
        try:
            values = np.asarray(result, dtype=float)
        except (TypeError, ValueError):
            raise DataError(f"{name} must return numbers, not {result!r:.60}.") from None
        if values.ndim and values.shape != first.shape:
            raise DataError(
                f"{name} was given {len(first)} values and returned shape "
                f"{values.shape}. It must treat each element alone; for per-row data, set Link.covariate."
            )
        return np.array(np.broadcast_to(values, first.shape)) if not values.ndim else values

    return call


def _elementwise(
    function: Callable[[Floats, Floats], Floats], values: ArrayLike, *covariate: ArrayLike
) -> Floats:
    first, second = np.asarray(values, dtype=float), _NO_COVARIATE
    if covariate:
        first, second = np.broadcast_arrays(first, np.asarray(covariate[0], dtype=float))
    return function(first.ravel(), second.ravel()).reshape(first.shape)


def apply_link(method: Callable[..., Any], values: Floats, covariate: Floats | None) -> Floats:
    """Apply a link's method to values whose last axis runs over the rows that `covariate` is for."""
    extra = [] if covariate is None else [np.broadcast_to(covariate, values.shape).ravel()]
    return array_function(method)(values.ravel(), *extra).reshape(values.shape)
