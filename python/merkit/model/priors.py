"""Priors, which make a fit a penalized one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from merkit.errors import DataError
from merkit.model.arguments import Floats, one_of, positive_number
from merkit.model.keywords import explains_keywords
from merkit.model.submodel import Submodel


@dataclass(frozen=True)
class Priors:
    """What `priors` returns, for ``priors=``.

    Attributes
    ----------
    fixef_sd, intercept_sd, cov
        As they were given.
    """

    fixef_sd: float | None = None
    intercept_sd: float | None = None
    cov: str | None = None

    @property
    def on_coefficients(self) -> bool:
        """Whether any fixed effect may have a prior."""
        return self.fixef_sd is not None or self.intercept_sd is not None

    def describe(self) -> str:
        """Say what the priors are."""
        normal = (("intercepts", self.intercept_sd), ("other fixed effects", self.fixef_sd))
        if self.intercept_sd is None:
            normal = (normal[0], ("fixed effects but the intercept", self.fixef_sd))
        parts = [f"normal (SD {sd:g}) on {what}" for what, sd in normal if sd is not None]
        return "; ".join(parts + ["Wishart on covariances"] * (self.cov is not None))

    def precisions(self, submodel: Submodel) -> Floats:
        """Return ``1 / sd**2`` for each of a component's coefficients, and 0 for one with no prior."""
        if submodel.component == "disp":  # its zero depends on the response's units, and is no natural centre
            return np.zeros(len(submodel.x_names))
        sds = (self.intercept_sd if name == "(Intercept)" else self.fixef_sd for name in submodel.x_names)
        return np.array([0.0 if sd is None else sd**-2 for sd in sds])

    def acting_on(self, submodels: Sequence[Submodel]) -> bool:
        """Whether they penalize any parameter of a model."""
        return any(
            self.precisions(submodel).any() or (self.cov and submodel.random.terms) for submodel in submodels
        )


@explains_keywords
def priors(
    fixef_sd: float | None = None, intercept_sd: float | None = None, cov: str | None = None
) -> Priors:
    """Choose priors for ``priors=``. The fit then maximizes the likelihood times their density.

    Parameters
    ----------
    fixef_sd : float, optional
        The SD of a normal prior, centred on 0, on each coefficient of the formula and of `ziformula` but the
        intercepts. It is in the predictors' own units, and keeps estimates finite under separation.
    intercept_sd : float, optional
        The same for the intercepts.
    cov : {"wishart"}, optional
        Takes ``1.5 log det`` of each random term's covariance from the deviance, which keeps it from being
        singular. This is the default of R's blme.

    Returns
    -------
    Priors
        To pass as ``priors=``.

    References
    ----------
    Chung, Y., Gelman, A., Rabe-Hesketh, S., Liu, J. and Dorie, V. (2015). Weakly informative prior for point
    estimation of covariance matrices in hierarchical models. *Journal of Educational and Behavioral
    Statistics* 40, 136-157.

    Examples
    --------
    >>> cbpp = mk.datasets.load("cbpp")
    >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
    >>> fit.update(priors=mk.priors(fixef_sd=0.5)).fixef().round(2)
    (Intercept)   -1.64
    period2       -0.59
    period3       -0.67
    period4       -0.87
    dtype: float64
    """
    return Priors(
        None if fixef_sd is None else _sd(fixef_sd, "fixef_sd"),
        None if intercept_sd is None else _sd(intercept_sd, "intercept_sd"),
        None if cov is None else one_of(cov, ("wishart",), "cov"),
    )


def _sd(value: Any, name: str) -> float:
    if not 1e-150 < (sd := positive_number(value, name)) < 1e150:
        raise DataError(f"{name} is {sd:g}, whose square is out of range. For no prior, pass None.")
    return sd


def as_priors(given: Any) -> Priors | None:
    """Return what a ``priors=`` argument stands for: None unless it has some prior."""
    if given is not None and not isinstance(given, Priors):
        raise DataError(
            f"priors must come from merkit.priors(), as in priors(fixef_sd=3), not be {given!r:.60}."
        )
    return given if given is not None and (given.on_coefficients or given.cov) else None
