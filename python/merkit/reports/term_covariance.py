"""The estimated covariance of one random term."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import DataError, FitError
from merkit.formula.data.levels import PrefixedLevels
from merkit.lazy import cached_property
from merkit.model.arguments import Floats, float_vector
from merkit.model.decay import correlation_at
from merkit.model.keywords import explains_methods
from merkit.model.term import Term

_MOST_TIMES = 10_000  # whose matrix takes 800 MB


@explains_methods
class TermCovariance:
    """One random term's covariance. Its matrices are built when they are first read.

    An ``ar1`` has an effect for each time. An ``ou``, ``exp`` or ``mat`` term, or a smooth, has one variance.

    Attributes
    ----------
    group : str
        The name of the grouping factor.
    structure : str
        ``"us"``, ``"diag"``, ``"cs"``, ``"ar1"``, ``"toep"``, ``"rr"``, ``"ou"``, ``"exp"``, ``"mat"``, or
        ``"smooth"``.
    hom : bool
        Whether its effects share one variance.
    """

    def __init__(self, term: Term, theta: Floats, template: Floats, scale: float) -> None:
        self.group, self.hom = term.group, term.hom
        self.structure = "smooth" if term.is_smooth else term.structure
        self._term, self._theta, self._scale = term, theta, scale
        self._template = template[:1, :1] if term.is_smooth else template
        self._times = None if term.positions is None else term.positions.times

    def __repr__(self) -> str:
        return f"<TermCovariance of {self.structure}({self._term.label})>"

    @cached_property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix. Under ``relmat`` it multiplies each entry of that."""
        if self._times is None:
            matrix = self._scale**2 * self._template @ self._template.T
        elif len(self._times) <= _MOST_TIMES:
            from scipy.linalg import toeplitz

            matrix = toeplitz(self._deviations[0] ** 2 * self._theta[1] ** np.arange(len(self._times)))
        else:
            raise FitError(
                f"ar1({self._term.label}) has {len(self._times):,} times, too many for a matrix. Its entry "
                "of VarCorr().terms has its parameters, and gives any correlations by correlation_at(lags)."
            )
        return pd.DataFrame(matrix, self._names(), self._names())

    @property
    def sd(self) -> pd.Series[float]:
        """The standard deviations."""
        names = self._names()
        return pd.Series(np.broadcast_to(self._deviations, len(names)), names, copy=True)

    @property
    def corr(self) -> pd.DataFrame:
        """The correlation matrix, with NaN beside a zero variance."""
        sd = np.sqrt(np.diag(self.cov))
        with np.errstate(invalid="ignore", divide="ignore"):
            values = np.clip(self.cov.to_numpy() / np.outer(sd, sd), -1, 1)
        np.fill_diagonal(values, 1)
        return pd.DataFrame(values, self.cov.index, self.cov.columns)

    @property
    def parameters(self) -> pd.Series[float]:
        """The estimates as ``confint`` names them, less the group. A ``rate`` comes with its ``range``."""
        if len(self._theta) != len(self._term.parameters):
            raise FitError("The parameters of a hand-made Lambda belong to no one term. See getME('theta').")
        names = (name.removesuffix(f"|{self.group}") for name in self._term.reported_names())
        values = dict(zip(names, self._term.reported(self._theta, self._scale), strict=True))
        if "rate" in values:
            with np.errstate(divide="ignore"):
                values["range"] = 1 / values["rate"]
        return pd.Series(values, dtype=float)

    @property
    def loadings(self) -> pd.DataFrame:
        """For an ``rr`` term, the matrix L of ``cov = L @ L.T``, with a column for each latent variable."""
        rank = self._term.rank
        if not rank:
            raise FitError(f"Only an rr term has loadings, and ({self._term.label}) is {self.structure}.")
        columns = [f"loading{number + 1}" for number in range(rank)]
        return pd.DataFrame(self._scale * self._template[:, :rank], self._names(), columns)

    def correlation_at(self, distances: Any) -> pd.Series[float]:
        """Return the correlation within a series or a field, at given distances.

        Parameters
        ----------
        distances : array_like
            In the units of the time or the coordinates. For ``ar1``, whole numbers of steps.

        Returns
        -------
        pandas.Series
            The correlations, by distance.

        Examples
        --------
        >>> fit = mk.lmer("follicles ~ ou(Time | Mare)", mk.datasets.load("Ovary"))
        >>> fit.VarCorr().terms[0].correlation_at([0.1, 0.5]).round(2)
        distance
        0.1    0.72
        0.5    0.20
        dtype: float64
        """
        name, given = self.structure, np.abs(float_vector(distances, None, "distances"))
        if self._term.positions is None and name != "ar1":
            raise FitError(f"Only ar1, ou, exp and mat correlate by distance, and not {name}. See corr.")
        if name == "ar1" and (given != np.rint(given)).any():
            raise DataError("The distances of an ar1 term must be whole numbers of steps.")
        values = self._theta[-1:] if name == "ar1" else self._term.relation_values(self._theta)
        found = correlation_at(name, values, given) if self._deviations.any() else np.nan
        return pd.Series(found, pd.Index(given, name="distance"), dtype=float)

    @cached_property
    def _deviations(self) -> Floats:
        """The standard deviations, of which a series has one for all its times."""
        return np.asarray(self._scale * np.sqrt(np.square(self._template).sum(axis=1)))

    @property
    def _is_long(self) -> bool:
        """Whether this is an ar1 with too many times for a table to list every pair."""
        return self._times is not None and self._term.in_columns.positions is not None

    def _names(self, most: int | None = None) -> list[str]:
        """Name the effects, or the first few without writing the labels of the rest."""
        term, times = self._term, self._times
        if times is None or term.positions is None:
            return ["(smooth)"] if term.is_smooth else list(term.names[:most])
        return list(PrefixedLevels(term.positions.axes[0], times.take(np.arange(len(times))[:most])))
