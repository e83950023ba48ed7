"""A linear function's value in a fit, with its standard error and degrees of freedom."""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from merkit.estimands.linear import LinearFunction
from merkit.estimands.modes import through_modes
from merkit.estimands.tangent import all_modes
from merkit.estimands.uncertainty import Uncertainty, row_variances, standard_errors
from merkit.estimands.variance_errors import gradients
from merkit.fit.record import Fit
from merkit.model.arguments import Floats, confidence_level


@dataclass(frozen=True, eq=False)
class Estimate:
    """Some quantities on the scale where their errors are t or normal. All is NaN for one not estimable."""

    value: Floats
    error: Floats
    df: Floats

    @property
    def ratio(self) -> Floats:
        """The t or z statistics."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.value / self.error

    @property
    def p_value(self) -> Floats:
        """The two-sided p-values."""
        return two_sided_tail(self.ratio, self.df)

    def margin(self, level: float) -> Floats:
        """Return the distance from each value to its confidence limits."""
        return self.error * critical_value(1 - confidence_level(level), self.df)


def estimate(fit: Fit, function: LinearFunction, uncertainty: Uncertainty) -> Estimate:
    """Evaluate a function, with the variance that it has given the data.

    One that holds modes must be a function of the whole fit, which `tangent` makes of any component's.
    """
    moved, conditional, modes = function, np.zeros(len(function)), None
    if function.has_modes:
        assert fit is fit.whole
        (moved, conditional), modes = through_modes(fit, function), all_modes(fit)
    value = function.at(fit.estimates.beta, modes)
    variances = row_variances(*gradients(fit, moved, uncertainty)) + conditional
    error = standard_errors(np.where(np.isnan(value), np.nan, variances))
    df = uncertainty.df(moved.X)
    if moved.G is not None:  # a function of the other parameters alone, such as sigma, has Wald's tests
        df = np.where(moved.G.any(axis=1) & ~moved.X.any(axis=1), np.inf, df)
    return Estimate(value, error, np.where(np.isnan(value), np.nan, df))


def two_sided_tail(ratio: Floats, df: Floats) -> Floats:
    """Return the chance of a t statistic further from zero. Normal tails avoid loading SciPy."""
    if not np.isfinite(df).any():
        return np.where(np.isnan(df), np.nan, [math.erfc(abs(z) / math.sqrt(2)) for z in ratio.tolist()])
    from scipy import special

    return np.asarray(2 * special.stdtr(df, -np.abs(ratio)))


def critical_value(tail: float, df: Floats) -> Floats:
    """Invert `two_sided_tail`."""
    if not np.isfinite(df).any():
        return np.where(np.isnan(df), np.nan, -NormalDist().inv_cdf(tail / 2))
    from scipy import special

    return np.asarray(-special.stdtrit(df, tail / 2))
