"""The numbers that a fit found."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from merkit.model.arguments import Floats
from merkit.model.layout import ParameterLayout

SINGULAR_TOLERANCE = 1e-4


@dataclass(frozen=True)
class OptInfo:
    """How the search for a fit ended: what `MerMod.optinfo` holds.

    Attributes
    ----------
    optimizer : str
        The name of the optimizer.
    converged : bool
        Whether the search reached an optimum.
    feval : int
        The number of evaluations of the deviance.
    message : str
        Why it ended.
    decrement : float
        The decrease in the deviance that a further Newton step promises.
    separated : tuple of str
        The parameters that have no finite estimate. If the fit has converged all the same, they have run to
        a boundary, such as a zero probability of 0.
    identified : bool
        False if the likelihood is flat along some combination of the covariance parameters.
    probes : int
        The number of the iterative solver's random probes; 0 for the exact solver.
    logLik_error : float
        The Monte Carlo standard error that they leave in the log-likelihood.
    """

    optimizer: str
    converged: bool
    feval: int
    message: str
    decrement: float
    separated: tuple[str, ...]
    identified: bool
    probes: int = 0
    logLik_error: float = 0.0


class PartEstimates(NamedTuple):
    """The estimates of one component, as in `Estimates`."""

    theta: Floats
    beta: Floats
    u: Floats
    eta: Floats
    vcov: Floats
    singular: tuple[bool, ...]


@dataclass(frozen=True, eq=False)
class Estimates:
    """A model's optimum. None of the arrays may be written to.

    `theta`, `beta`, `u`, `eta`, `vcov` and `singular` are those of the component cond.

    Attributes
    ----------
    par : numpy.ndarray
        The deviance function's parameters.
    theta : numpy.ndarray
        The covariance parameters among them; in a profiled LMM, relative to sigma.
    beta, u : numpy.ndarray
    dispersion : float
        The core's, such as ``sigma**2`` or the negative binomial's ``1 / theta``. It is 1 unless it is one
        estimated number.
    eta : numpy.ndarray
        The linear predictor, offset included.
    criterion : float
        Minus twice the log-likelihood, or the REML criterion, plus `penalty`.
    vcov : numpy.ndarray
        Of beta.
    covariance : numpy.ndarray
        Of `par`, with standard deviations and correlations in the place of `theta`. Parameters on the
        boundary are held fixed.
    singular : tuple of bool
        For each term, or for all at once under a hand-made Lambda.
    further : dict of PartEstimates
        Those of the components zi and disp.
    penalty : float
        What priors add to the criterion.
    """

    par: Floats
    theta: Floats
    beta: Floats
    dispersion: float
    u: Floats
    eta: Floats
    criterion: float
    vcov: Floats
    covariance: Floats
    singular: tuple[bool, ...]
    further: dict[str, PartEstimates] = field(default_factory=dict)
    penalty: float = 0.0

    @classmethod
    def of_joint(
        cls,
        layout: ParameterLayout,
        *,
        par: Floats,
        beta: Floats,
        u: Floats,
        eta: Floats,
        vcov: Sequence[Floats],
        singular: Sequence[bool],
        dispersion: float,
        criterion: float,
        covariance: Floats,
        penalty: float = 0.0,
    ) -> Estimates:
        """Divide the core's joint arrays among the components. `vcov` has a matrix for each."""
        parts, n, first_term = {}, len(eta) // len(layout.parts), 0
        for place, (component, part) in enumerate(layout.parts.items()):
            # A hand-made Lambda has one verdict for all its terms, and its model has one component.
            n_terms = len(part.random.terms) if len(layout.parts) > 1 else len(singular)
            parts[component] = PartEstimates(
                par[part.theta.searched],
                beta[part.columns],
                u[part.effects],
                eta[place * n : (place + 1) * n],
                vcov[place],
                tuple(singular[first_term : first_term + n_terms]),
            )
            first_term += n_terms
        theta, beta, u, eta, own_vcov, singular = parts.pop("cond")
        return cls(
            par, theta, beta, dispersion, u, eta, criterion, own_vcov, covariance, singular, parts, penalty
        )

    def joint(self, name: str) -> Floats:
        """Return ``"theta"``, ``"beta"``, ``"u"`` or ``"eta"`` for all components, one after another."""
        own: Floats = getattr(self, name)
        return (
            np.concatenate([own, *(getattr(part, name) for part in self.further.values())])
            if self.further
            else own
        )
