"""A linear function's value in a fit, with its standard error and degrees of freedom."""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from merkit.estimands.gradients import gradients, holding_penalties
from merkit.estimands.linear import LinearFunction
from merkit.estimands.modes import through_modes
from merkit.estimands.smooths import all_smooth_effects, folded, n_parameters
from merkit.estimands.tangent import all_modes
from merkit.estimands.uncertainty import Uncertainty, row_variances, standard_errors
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
    function = folded(fit, function)
    moved, conditional, modes = function, np.zeros(len(function)), None
    if function.has_modes:
        assert fit is fit.whole
        (moved, conditional), modes = through_modes(fit, function), all_modes(fit)
        uncertainty = holding_penalties(fit, uncertainty)
    value = function.at(fit.estimates.beta, modes)
    variances = row_variances(*gradients(fit, moved, uncertainty)) + conditional
    error = standard_errors(np.where(np.isnan(value), np.nan, variances))
    df = _degrees_of_freedom(fit, function, moved, uncertainty)
    return Estimate(value, error, np.where(np.isnan(value), np.nan, df))


def _degrees_of_freedom(
    fit: Fit, function: LinearFunction, moved: LinearFunction, uncertainty: Uncertainty
) -> Floats:
    """Return those of the part that the mean's coefficients contribute."""
    L = moved.X
    if uncertainty.with_smooths is not None and (function.has_modes or function.G is not None):
        S = 0.0 if function.G is None else function.G[:, n_parameters(fit) :]
        S = S + (function.Z[:, all_smooth_effects(fit)].toarray() if function.has_modes else 0.0)
        L, uncertainty = np.hstack([function.X, S]), uncertainty.with_smooths
    df = uncertainty.df(L)
    if moved.G is not None:  # a function of the other parameters alone, such as sigma, has Wald's tests
        df = np.where(moved.G.any(axis=1) & ~L.any(axis=1), np.inf, df)
    if function.has_modes and uncertainty.method and (random := fit.problem.random).has_relations:
        # Such a prediction rests on its neighbours, and not on the level of the whole series or field, whose
        # few degrees of freedom would say nothing of it.
        is_related = np.repeat([t.relation is not None for t in random.terms], [t.size for t in random.terms])
        df = np.where(
            abs(function.Z) @ is_related > 0, (fit.totals or fit).nobs - len(fit.estimates.beta), df
        )
    return df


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
