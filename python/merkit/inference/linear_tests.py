"""Tests of linear functions of the fixed effects: Wald's, Satterthwaite's, and Kenward and Roger's."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from merkit.model.arguments import Floats, one_of

if TYPE_CHECKING:
    from merkit.fit.inference_methods import InferenceMethods

SATTERTHWAITE, KENWARD_ROGER = "Satterthwaite", "Kenward-Roger"


@dataclass(frozen=True, eq=False)
class LinearTests:
    """The fixed effects, with what is known of their errors.

    Attributes
    ----------
    method : str or None
        None for Wald tests, whose degrees of freedom are infinite.
    vcov, adjusted : numpy.ndarray
        The fit's covariance matrix, and the one that standard errors come from.
    slopes : numpy.ndarray
        As `Sensitivity.vcov`.
    """

    method: str | None
    beta: Floats
    vcov: Floats
    adjusted: Floats
    slopes: Floats

    @classmethod
    def of(cls, fit: InferenceMethods, ddf: str | None) -> LinearTests:
        """Prepare the tests that ``ddf=`` names. A GLMM has Wald tests alone."""
        beta, vcov = fit._estimates.beta, fit._estimates.vcov
        if ddf is not None:
            one_of(ddf, (SATTERTHWAITE, KENWARD_ROGER, "lme4"), "ddf, unless it is None,")
        if ddf in (None, "lme4") or not fit.isLMM():
            return cls(None, beta, vcov, vcov, np.empty((0, *vcov.shape)))
        if ddf == SATTERTHWAITE:
            return cls(ddf, beta, vcov, vcov, fit._sensitivity.vcov)
        return cls(ddf, beta, vcov, *fit._kenward_roger)

    def errors(self, L: Floats) -> Floats:
        """Return the standard error of each row of ``L @ beta``."""
        return np.asarray(np.sqrt(_variances(L, self.adjusted).clip(min=0)))

    def df(self, L: Floats) -> Floats:
        """Return the degrees of freedom of each row's t test, on which the two methods' formulas agree."""
        if self.method is None:
            return np.full(len(L), np.inf)
        with np.errstate(divide="ignore", invalid="ignore"):
            variances = _variances(L, self.vcov)
            return np.asarray(2 / sum((_variances(L, slope) / variances) ** 2 for slope in self.slopes))

    def chi_squared(self, L: Floats) -> float:
        """Return Wald's statistic for ``L @ beta == 0``."""
        L = L / self.errors(L)[:, None]
        return float(L @ self.beta @ np.linalg.solve(L @ self.adjusted @ L.T, L @ self.beta))

    def f_test(self, L: Floats) -> tuple[float, float]:
        """Return the F statistic for ``L @ beta == 0``, and its denominator's degrees of freedom."""
        scale, df = self._kenward_roger(L) if self.method == KENWARD_ROGER else (1.0, self._satterthwaite(L))
        return scale * self.chi_squared(L) / len(L), df

    def _satterthwaite(self, L: Floats) -> float:
        """Match the mean of F to that of a sum of independent squared t statistics (Fai and Cornelius)."""
        df = self.df(np.linalg.eigh(L @ self.vcov @ L.T)[1].T @ L)
        if df.min() <= 2:  # F has no mean
            return float(df.min())
        return float(2 + len(L) / np.sum(1 / (df - 2)))

    def _kenward_roger(self, L: Floats) -> tuple[float, float]:
        """Return the multiplier of F and its degrees of freedom, in the symbols of the 1997 paper."""
        q, L = len(L), L / self.errors(L)[:, None]
        ratios = np.linalg.solve(L @ self.vcov @ L.T, L @ self.slopes @ L.T)
        A1, A2 = (
            float(np.sum(np.einsum("kii->k", ratios) ** 2)),
            float(np.einsum("kij,kji->", ratios, ratios)),
        )
        if q * A2 * (1 - 1e-9) < A1:  # an exact F test, where the general formula can be 0 / 0
            return 1.0, 2 * q / A2
        B, g = (A1 + 6 * A2) / (2 * q), ((q + 1) * A1 - (q + 4) * A2) / ((q + 2) * A2)
        c1, c2, c3 = (c / (3 * q + 2 * (1 - g)) for c in (g, q - g, q + 2 - g))
        rho = ((1 - A2 / q) / (1 - c2 * B)) ** 2 * (1 + c1 * B) / (1 - c3 * B) / q
        m = 4 + (q + 2) / (q * rho - 1)
        return m * (1 - A2 / q) / (m - 2), m


def _variances(L: Floats, covariance: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", L @ covariance, L))
