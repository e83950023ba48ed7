"""What is known of the fixed effects' errors: by Wald's method, Satterthwaite's, or Kenward and Roger's."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from merkit.errors import ConvergenceWarning, warn
from merkit.estimands.kenward_roger import kenward_roger
from merkit.estimands.sensitivity import sensitivity
from merkit.estimands.smooths import smooth_errors
from merkit.fit.record import Fit
from merkit.model.arguments import Floats, one_of

SATTERTHWAITE, KENWARD_ROGER = "Satterthwaite", "Kenward-Roger"
PENALIZED = "The priors count as information: this comes from the penalized likelihood."


class JointTest(NamedTuple):
    """A test that several quantities are zero. With infinite `denominator_df`, ``df * F`` is chi-squared."""

    F: float
    df: int
    denominator_df: float

    @property
    def p_value(self) -> float:
        """The upper tail."""
        from scipy import special

        if np.isinf(self.denominator_df):
            return float(special.chdtrc(self.df, self.df * self.F))
        return float(special.fdtrc(self.df, self.denominator_df, self.F))


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """A covariance matrix of the fixed effects that is taken as known, which gives Wald's tests.

    Attributes
    ----------
    source : str
        A sentence on where it comes from, unless it is the model's own.
    joint : numpy.ndarray or None
        In that case, the covariance of all the criterion's parameters, if it is known.
    caveat : str
        A sentence on what priors do to it.
    with_smooths : Uncertainty or None
        In an LMM with smooths, the same for beta followed by their penalized coefficients.
    """

    vcov: Floats
    source: str = field(default="", kw_only=True)
    joint: Floats | None = field(default=None, kw_only=True)
    caveat: str = field(default="", kw_only=True)
    with_smooths: Uncertainty | None = field(default=None, kw_only=True)

    @property
    def method(self) -> str | None:
        """The name of the method for the degrees of freedom; None if they are infinite."""
        return None

    @property
    def statistic(self) -> str:
        """The letter of an estimate's ratio to its error."""
        return "t" if self.method else "z"

    @property
    def note(self) -> str:
        """A sentence for the foot of a table."""
        df = self.method and f"Degrees of freedom: {self.method}."
        return " ".join(filter(None, [self.source, df, self.caveat]))

    def of_fixed_effects(self, count: int) -> Uncertainty:
        """Return the uncertainty of the first coefficients, given that any others are those of smooths."""
        return self if count == len(self.vcov) else replace(self._leading(count), with_smooths=self)

    def as_known(self) -> Uncertainty:
        """Return the same covariance, without degrees of freedom."""
        widest = self.with_smooths or self
        return Uncertainty(widest.vcov, source=self.source).of_fixed_effects(len(self.vcov))

    def _leading(self, count: int) -> Uncertainty:
        return replace(self, vcov=self.vcov[:count, :count])

    def variances(self, L: Floats) -> Floats:
        """Return the variance of each row of ``L @ beta``."""
        return row_variances(L, self.vcov)

    def df(self, L: Floats) -> Floats:
        """Return the degrees of freedom of each row's test."""
        return np.full(len(L), np.inf)

    def joint_test(self, L: Floats, values: Floats) -> JointTest:
        """Test that quantities with these independent gradients and these estimates are all zero."""
        errors = standard_errors(self.variances(L))
        if not (errors > 0).all() or not len(L):
            return JointTest(np.nan, len(L), np.nan)
        unit, ratios = L / errors[:, None], values / errors
        correlation = unit @ self.vcov @ unit.T
        if np.linalg.eigvalsh(correlation)[0] < 1e-14:  # as with more quantities than clusters
            return JointTest(np.nan, len(L), np.nan)
        multiplier, df = self._small_sample(L, unit)
        return JointTest(
            multiplier * float(ratios @ np.linalg.solve(correlation, ratios)) / len(L), len(L), df
        )

    def correction(self, L: Floats) -> tuple[float, float]:
        """Return the multiplier of F and its denominator's df, in a test of these independent gradients."""
        return self._small_sample(L, L / standard_errors(self.variances(L))[:, None])

    def _small_sample(self, L: Floats, unit: Floats) -> tuple[float, float]:
        """Return the multiplier of F and its denominator's df. `unit` is L with standard errors of 1."""
        return 1.0, np.inf


@dataclass(frozen=True, eq=False)
class Satterthwaite(Uncertainty):
    """`plain` is the fit's own covariance matrix, and `slopes` its derivatives, as in `Sensitivity`."""

    plain: Floats
    slopes: Floats

    @property
    def method(self) -> str:
        """The name that tables give it."""
        return SATTERTHWAITE

    def df(self, L: Floats) -> Floats:
        """Return the degrees of freedom of each row of L."""
        with np.errstate(divide="ignore", invalid="ignore"):
            variances = row_variances(L, self.plain)
            squares = ((row_variances(L, slope) / variances) ** 2 for slope in self.slopes)
            return np.asarray(2 / sum(squares, np.zeros(len(L))))

    def _leading(self, count: int) -> Uncertainty:
        own = np.s_[..., :count, :count]
        return replace(self, vcov=self.vcov[own], plain=self.plain[own], slopes=self.slopes[own])

    def _small_sample(self, L: Floats, unit: Floats) -> tuple[float, float]:
        """Match the mean of F to that of a sum of independent squared t statistics (Fai and Cornelius)."""
        df = self.df(L if len(L) == 1 else np.linalg.eigh(L @ self.plain @ L.T)[1].T @ L)
        if not df.min() > 2:  # F has no mean
            return 1.0, float(df.min())
        return 1.0, float(2 + len(L) / np.sum(1 / (df - 2))) if df.min() < np.inf else np.inf


class _KenwardRoger(Satterthwaite):
    """For a single quantity, the two methods' formulas for the degrees of freedom agree."""

    @property
    def method(self) -> str:
        return KENWARD_ROGER

    def _small_sample(self, L: Floats, unit: Floats) -> tuple[float, float]:
        """The symbols are those of the 1997 paper."""
        q, ratios = len(L), np.linalg.solve(unit @ self.plain @ unit.T, unit @ self.slopes @ unit.T)
        A1 = float(np.sum(np.einsum("kii->k", ratios) ** 2))
        A2 = float(np.einsum("kij,kji->", ratios, ratios))
        if not A2:  # no variance was estimated
            return 1.0, np.inf
        if q * A2 * (1 - 1e-9) < A1:  # an exact F test, where the general formula can be 0 / 0
            return 1.0, 2 * q / A2
        B, g = (A1 + 6 * A2) / (2 * q), ((q + 1) * A1 - (q + 4) * A2) / ((q + 2) * A2)
        c1, c2, c3 = (c / (3 * q + 2 * (1 - g)) for c in (g, q - g, q + 2 - g))
        rho = ((1 - A2 / q) / (1 - c2 * B)) ** 2 * (1 + c1 * B) / (1 - c3 * B) / q
        m = 4 + (q + 2) / (q * rho - 1)
        return m * (1 - A2 / q) / (m - 2), m


def read_ddf(ddf: str | None) -> str | None:
    """Return the method that ``ddf=`` names, or None for no degrees of freedom."""
    if ddf is not None:
        ddf = one_of(ddf, (SATTERTHWAITE, KENWARD_ROGER, "lme4"), "ddf, unless it is None,")
    return None if ddf == "lme4" else ddf


def model_based(fit: Fit, ddf: str | None) -> Uncertainty:
    """Return the uncertainty that ``ddf=`` names. A GLMM has Wald's alone."""
    vcov, ddf = fit.estimates.vcov, read_ddf(ddf)
    caveat = PENALIZED if fit.is_penalized else ""
    if ddf is None or not fit.is_lmm:
        return Uncertainty(vcov, caveat=caveat)
    plain = vcov
    if fit.problem.random.smooths:
        plain = smooth_errors(fit).beside(vcov, fit.effect_scale**2)
    if ddf == SATTERTHWAITE:
        return Satterthwaite(plain, plain, sensitivity(fit).vcov, caveat=caveat).of_fixed_effects(len(vcov))
    adjusted, slopes = kenward_roger(fit)
    return _KenwardRoger(adjusted, plain, slopes).of_fixed_effects(len(vcov))


def standard_errors(variances: Floats) -> Floats:
    """Return the roots. A negative variance shows that a computation has failed, so it has none."""
    is_negative = variances < 0
    if is_negative.any():
        warn(
            f"{is_negative.sum():,} of the variances came out negative, so their standard errors are "
            "missing. Either the fit is not at an optimum, or rounding errors have swamped them: centre the "
            "predictors.",
            ConvergenceWarning,
        )
    return np.asarray(np.sqrt(np.where(is_negative, np.nan, variances)))


def row_variances(L: Floats, covariance: Floats) -> Floats:
    """Return the diagonal of ``L @ covariance @ L.T``."""
    return np.asarray(np.einsum("ij,ij->i", L @ covariance, L))
