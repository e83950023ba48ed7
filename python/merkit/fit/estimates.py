"""The numbers that a fit found."""

from __future__ import annotations

from dataclasses import dataclass

from merkit.model.arguments import Floats

SINGULAR_TOLERANCE = 1e-4


@dataclass(frozen=True)
class OptInfo:
    """How the search for a fit ended.

    Attributes
    ----------
    optimizer : str
    converged : bool
    feval : int
        The number of evaluations of the deviance.
    message : str
    decrement : float
        The decrease in the deviance that a further Newton step promises.
    separated : tuple of str
        The parameters that have no finite estimate.
    identified : bool
        False if the likelihood is flat along some combination of the covariance parameters.
    """

    optimizer: str
    converged: bool
    feval: int
    message: str
    decrement: float
    separated: tuple[str, ...]
    identified: bool


@dataclass(frozen=True, eq=False)
class Estimates:
    """A model's optimum. None of the arrays may be written to.

    Attributes
    ----------
    par : numpy.ndarray
        The deviance function's parameters.
    theta : numpy.ndarray
        The covariance parameters among them; in an LMM, relative to sigma.
    beta, u : numpy.ndarray
    dispersion : float
        ``sigma**2``, or the negative binomial's estimated ``1 / theta``, or else 1.
    eta : numpy.ndarray
        The linear predictor, offset included.
    criterion : float
        Minus twice the log-likelihood, or the REML criterion.
    vcov : numpy.ndarray
        Of beta.
    covariance : numpy.ndarray
        Of `par`, with standard deviations and correlations in the place of `theta`. Parameters on the
        boundary are held fixed.
    singular : tuple of bool
        For each term, or for all at once under a hand-made Lambda.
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
