"""A linear function's value in a fit, with its standard error and degrees of freedom."""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from merkit.estimands.linear import LinearFunction
from merkit.estimands.uncertainty import Uncertainty, standard_errors
from merkit.fit.matrices import fixed_coupling, pirls_weights
from merkit.fit.record import Fit
from merkit.model.arguments import Floats, confidence_level

_VALUES_AT_ONCE = 4_000_000
_FEW_ROWS = 100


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

    Given beta, u has covariance inv(H), and its mode moves by -inv(H) U'WX as beta moves.
    """
    L, conditional, has_modes = (
        function.X,
        np.zeros(len(function)),
        function.Z is not None and function.Z.nnz > 0,
    )
    if has_modes:
        pp = fit.at_optimum[0]
        U = (function.Z @ fit.problem.random.Lambda(fit.estimates.theta)).tocsr()
        L = L - U @ pp.solveH(fixed_coupling(fit))
        spherical = pp.leverages() if function.is_fitted else _quadratic_forms(fit, function.Z, U)
        conditional = fit.effect_scale**2 * spherical
    value = function.at(fit.estimates.beta, fit.b if has_modes else None)
    error = standard_errors(np.where(np.isnan(value), np.nan, uncertainty.variances(L) + conditional))
    return Estimate(value, error, np.where(np.isnan(value), np.nan, uncertainty.df(L)))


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


def _quadratic_forms(fit: Fit, Z: Any, U: Any) -> Floats:
    """Return the diagonal of U inv(H) U'."""
    from scipy import sparse

    problem, (count, q) = fit.problem, U.shape
    if count <= _FEW_ROWS and count * q <= _VALUES_AT_ONCE:
        columns = U.toarray().T
        return np.asarray(np.einsum("ij,ij->j", columns, fit.at_optimum[0].solveH(columns)))
    # Rows of weight zero leave H as it is, and their leverages take one selected inverse, not a solve each.
    n, widened = problem.design.n, sparse.vstack([problem.random.Z(), Z], format="csr")
    pp = problem.random.predictor_for(widened, np.empty((n + count, 0)), problem.control.threads or 0)
    pp.setTheta(fit.estimates.theta)
    pp.updateDecomp(np.concatenate([pirls_weights(fit), np.zeros(count)]))
    return pp.leverages()[n:]
