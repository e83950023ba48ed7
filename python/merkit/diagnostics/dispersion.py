"""Pearson's test for overdispersion."""

from __future__ import annotations

from dataclasses import dataclass, field

from merkit.diagnostics import remedies
from merkit.diagnostics.observations import is_binary
from merkit.errors import FitError
from merkit.fit.record import Fit
from merkit.fit.residuals import residuals
from merkit.reports.formatting import wrapped


@dataclass(frozen=True)
class Overdispersion:
    """What `MerMod.overdispersion` returns.

    Attributes
    ----------
    chisq : float
        The sum of the squared Pearson residuals.
    df : int
        The residual degrees of freedom.
    ratio : float
        ``chisq / df``, which is about 1 if the family's variance is right.
    p_value : float
        The upper tail of the chi-squared distribution.
    advice : str
        What to change in the model, if the test rejects it.
    """

    chisq: float
    df: int
    ratio: float
    p_value: float
    advice: str = field(default="", compare=False)

    def __repr__(self) -> str:
        return (
            f"Dispersion ratio {self.ratio:.3f} "
            f"(Pearson chi-squared {self.chisq:.2f} on {self.df} df, p = {self.p_value:.3g})"
        ) + "".join(f"\n{line}" for line in wrapped(self.advice))


def overdispersion(fit: Fit) -> Overdispersion:
    """Test whether the responses vary more than their family allows."""
    from scipy.special import chdtrc

    family, df = fit.problem.family, fit.df_residual
    if fit.problem.random.residual is not None:
        raise FitError("This model estimates its residuals' covariance, so it cannot be overdispersed.")
    if fit.problem.known_sigma is not None:
        raise FitError(
            "With a known sigma, variation beyond it is what a random term with a level for each row "
            "estimates. Add one, and test it by ranova()."
        )
    if family.has_dispersion:
        raise FitError(
            f"The {family.name} family estimates its dispersion, sigma(), so it cannot be overdispersed."
        )
    if family._is_ordinal:
        raise FitError(
            "An ordinal response cannot be overdispersed: its thresholds fit any spread of categories."
        )
    if family._dispersion is not None and not fit.problem.is_plain:
        raise FitError(
            f"This {family.name} model estimates its dispersion, so Pearson's test does not apply. "
            "quantile_residuals() checks the spread."
        )
    if is_binary(fit):
        raise FitError("A binary response cannot be overdispersed: its mean fixes its variance.")
    if df <= 0:
        raise FitError("This model has no residual degrees of freedom with which to measure dispersion.")
    chisq = float((residuals(fit, "pearson") ** 2).sum())
    p_value = float(chdtrc(df, chisq))
    advice = remedies.for_overdispersion(fit) if p_value < remedies.SIGNIFICANT else ""
    return Overdispersion(chisq, df, chisq / df, p_value, advice)
