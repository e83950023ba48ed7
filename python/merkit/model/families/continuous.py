"""Continuous families with a shape to estimate: Tweedie's and Student's."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np

from merkit import _core
from merkit.errors import DataError
from merkit.model.arguments import Floats, positive_number
from merkit.model.families.base import DensityFamily, flattened, row_blocks
from merkit.model.families.count_laws import draw_poisson
from merkit.model.family_parameters import FamilyParameter, reciprocal
from merkit.model.keywords import explains_keywords
from merkit.model.links import Link
from merkit.model.support import REAL_WITH_FREQUENCIES

_POWER = FamilyParameter(
    "power",
    lower=1.001,
    upper=1.999,
    at_lower="Tweedie's power is at its lower limit, 1.001, where the response is a multiple of a Poisson "
    "count. If it is a count, use a family for counts.",
    at_upper="Tweedie's power is at its upper limit, 1.999, which is all but the Gamma family. Consider "
    "Gamma(link='log') or inverse_gaussian(link='log').",
    is_dispersion=False,
)
_DF = FamilyParameter(
    "df",
    is_inverted=True,
    at_lower="The t distribution's df is unbounded: the tails are not heavy, and this is the Gaussian fit.",
    is_dispersion=False,
)


class tweedie(DensityFamily):
    """An amount that is zero or positive, with variance ``phi * mu**power``: a Poisson sum of Gamma terms.

    A fit's ``sigma()`` is ``phi``. Weights multiply the log-density.

    Parameters
    ----------
    power : float, optional
        From 1.001 to 1.999. By default it is estimated, and a fit's ``family.power`` is the estimate.
    link : str or Link, optional
        ``"log"`` (default), ``"sqrt"``, ``"identity"`` or ``"inverse"``.

    References
    ----------
    Dunn, P. K. and Smyth, G. K. (2005). Series evaluation of Tweedie exponential dispersion model densities.
    *Statistics and Computing* 15, 267-280.

    Examples
    --------
    >>> salamanders = mk.datasets.load("Salamanders")
    >>> fit = mk.glmer("count ~ mined + (1 | site)", salamanders, mk.tweedie(power=1.5))
    >>> round(fit.sigma(), 2)
    3.66
    """

    _slope, _dispersion, _dispersion_title = 1.0, FamilyParameter("phi"), "phi"
    default_link, _links = "log", ("log", "sqrt", "identity", "inverse")
    response_kind = "nonnegative"

    @explains_keywords
    def __init__(self, power: float | None = None, link: str | Link | type[Link] | None = None) -> None:
        super().__init__(link)
        if power is not None and not (
            isinstance(power, numbers.Real) and _POWER.lower <= float(power) <= _POWER.upper
        ):
            raise DataError(
                f"Tweedie's power must be from {_POWER.lower} to {_POWER.upper}, not {power!r}. For 1, 2 and "
                "3, use poisson, Gamma and inverse_gaussian."
            )
        self.power: float | None = None if power is None else float(power)

    def __repr__(self) -> str:
        return f"{self.name}(power={self.power}, link={self.link.name!r})"

    def simulate(self, rng: np.random.Generator, mu: Any, weights: Any, dispersion: Any) -> Floats:
        """Draw a response for each mean."""
        rate, shape, scale = self._terms(mu, dispersion)
        count = draw_poisson(rng, rate)
        return np.where(count > 0, np.maximum(rng.gamma(shape * count, scale), np.finfo(float).tiny), 0.0)

    def response_variance(self, mu: Any, weights: Any, dispersion: Any, *extra: Any) -> Any:
        """Return the variance of one response."""
        return dispersion * np.asarray(mu) ** self._known(self.power, "power")

    def response_cdf(self, y: Any, mu: Any, weights: Any, dispersion: Any, *extra: Any) -> Any:
        """Return the probability of a response no greater than `y`."""
        from scipy import special

        outline, (y, mu, dispersion) = flattened(y, mu, dispersion)
        rate, shape, scale = self._terms(mu, dispersion)
        reach, total = np.ceil(15 + 9 * np.sqrt(rate)), np.exp(-rate)
        first = np.maximum(np.floor(rate) - reach, 1)
        for rows, width in row_blocks(2 * reach + 1):
            at = rows[:, None]
            counts = first[at] + np.arange(width)
            chances = np.exp(special.xlogy(counts, rate[at]) - rate[at] - special.gammaln(counts + 1))
            total[rows] += (chances * special.gammainc(shape * counts, y[at].clip(min=0) / scale[at])).sum(
                axis=1
            )
        return np.where(y < 0, 0.0, total.clip(max=1)).reshape(outline)

    def _terms(self, mu: Any, phi: Any) -> tuple[Any, float, Any]:
        """Return the expected number of Gamma terms, and the shape and scale of each."""
        power, mu = self._known(self.power, "power"), np.asarray(mu, dtype=float)
        rate = mu ** (2 - power) / (phi * (2 - power))
        return rate, (2 - power) / (power - 1), phi * (power - 1) * mu ** (power - 1)

    @property
    def _shape_parameters(self) -> tuple[FamilyParameter, ...]:
        return (_POWER,) if self.power is None else ()

    def _set_shape(self, values: list[float]) -> None:
        self.power = values[0]

    @property
    def _settings(self) -> dict[str, float | None]:
        return {"power": self.power}

    def _own_core(self) -> _core.glmFamily:
        return _core.tweedie(self.power)

    def _row_core(self) -> _core.glmFamily:
        return _core.tweedie(self._known(self.power, "power"))


class t_family(DensityFamily):
    """Student's t, shifted by `mu` and scaled by ``sigma``, for a response with outliers.

    Weights multiply the log-density.

    Parameters
    ----------
    df : float, optional
        The degrees of freedom: the fewer, the less an outlier counts. By default they are estimated, and a
        fit's ``family.df`` is the estimate.
    link : str or Link, optional
        ``"identity"`` (default), ``"log"`` or ``"inverse"``.

    References
    ----------
    Lange, K. L., Little, R. J. A. and Taylor, J. M. G. (1989). Robust statistical modeling using the t
    distribution. *Journal of the American Statistical Association* 84, 881-896.

    Examples
    --------
    >>> fit = mk.glmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"), mk.t_family())
    >>> fit.family_params().round(1)
    df    2.9
    dtype: float64
    """

    _slope, has_dispersion = 2.0, True
    _links = ("identity", "log", "inverse")
    response_kind, _support = "real", REAL_WITH_FREQUENCIES

    @explains_keywords
    def __init__(self, df: float | None = None, link: str | Link | type[Link] | None = None) -> None:
        super().__init__(link)
        self.df = None if df is None else positive_number(df, "The t distribution's df", may_be_infinite=True)

    def __repr__(self) -> str:
        return f"{self.name}(df={self.df}, link={self.link.name!r})"

    def simulate(self, rng: np.random.Generator, mu: Any, weights: Any, dispersion: Any) -> Floats:
        """Draw a response for each mean."""
        df, size = self._known(self.df, "df"), np.broadcast(mu, dispersion).shape
        errors = rng.standard_normal(size) if math.isinf(df) else rng.standard_t(df, size)
        return np.asarray(mu + np.sqrt(dispersion) * errors)

    def response_variance(self, mu: Any, weights: Any, dispersion: Any, *extra: Any) -> Any:
        """Return the variance of one response."""
        df = self._known(self.df, "df")
        return np.full(np.shape(mu), dispersion / (1 - 2 / df) if df > 2 else math.inf)

    def response_cdf(self, y: Any, mu: Any, weights: Any, dispersion: Any, *extra: Any) -> Any:
        """Return the probability of a response no greater than `y`."""
        from scipy import special

        df, z = self._known(self.df, "df"), (y - mu) / np.sqrt(dispersion)
        return special.ndtr(z) if math.isinf(df) else special.stdtr(df, z)

    def _shown_dispersion(self, dispersion: Any) -> Any:
        return np.sqrt(dispersion)

    @property
    def _shape_parameters(self) -> tuple[FamilyParameter, ...]:
        return (_DF,) if self.df is None else ()

    def _set_shape(self, values: list[float]) -> None:
        self.df = reciprocal(values[0])

    @property
    def _settings(self) -> dict[str, float | None]:
        return {"df": self.df}

    def _own_core(self) -> _core.glmFamily:
        return _core.student(self.df)

    def _row_core(self) -> _core.glmFamily:
        return _core.student(self._known(self.df, "df"))
