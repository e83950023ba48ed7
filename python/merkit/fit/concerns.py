"""What a user should be told about a fit: as warnings when it is made, and at the foot of its printout."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from merkit.errors import ConvergenceWarning, MerkitWarning, SeparationWarning, SingularFitWarning, warn
from merkit.fit.record import Fit
from merkit.model.submodel import prefix_of

_BLINDING = 1e-9  # rounding errors beyond this make the Hessian look flat
_NOTABLE_ERROR = 0.25  # of a log-likelihood
_MANY_RANGES = 7.0  # a correlation below 1e-3
_ZERO_RESIDUAL = "the residual variance is zero, since the random effects can fit every row"
_NOT_IDENTIFIED = (
    "The data do not identify every covariance parameter: other values fit equally well. Look for terms that "
    "group the rows alike, and for random slopes that are aliased or never vary within a group."
)


class Concern(NamedTuple):
    """A sentence or two, and the kind of warning that carries them."""

    message: str
    category: type[MerkitWarning]


def announce(fit: Fit) -> Fit:
    """Warn of all that the user should know of a new fit, and return it."""
    for message, category in concerns(fit):
        warn(message, category)
    return fit


def concerns(fit: Fit) -> list[Concern]:
    """Return all that the user should know."""
    found, error, probes = optimum_concerns(fit), fit.optinfo.logLik_error, fit.optinfo.probes
    if error > _NOTABLE_ERROR:
        message = (
            f"The iterative solver leaves logLik a Monte Carlo standard error of {error:.2f} with {probes:,} "
            "probes, which blurs likelihood-ratio tests and AIC. Four times as many would halve it: give "
            f"probes={4 * probes} in the control, or use solver='exact'."
        )
        found.append(Concern(message, MerkitWarning))
    return found


def optimum_concerns(fit: Fit) -> list[Concern]:
    """Return what keeps the estimates from being at an ordinary optimum."""
    problem, info = fit.problem, fit.optinfo
    if info.separated and not info.converged:
        return [Concern(info.message, SeparationWarning)]
    found = [Concern(info.message, SingularFitWarning)] if info.separated else []
    if not info.converged:
        advice = "See whether allFit() finds a better optimum, or simplify the model."
        found.append(
            Concern(
                f"The fit did not converge: {info.optimizer} {info.message}. {advice}", ConvergenceWarning
            )
        )
    limits = []
    for parameter in problem.layout.family_parameters:
        for message, bound in ((parameter.at_lower, parameter.lower), (parameter.at_upper, parameter.upper)):
            if message and abs(fit.parameters.family[parameter.name] - bound) <= parameter.slack:
                limits.append(Concern(message, SingularFitWarning))
    if fit.is_singular and (message := _singularity(fit)):
        found.append(Concern(message, SingularFitWarning))
    elif not (found or limits or info.identified or (fit.is_lmm and fit.rounding > _BLINDING)):
        found.append(Concern(_uncorrelated(fit) or _NOT_IDENTIFIED, SingularFitWarning))
    return found + limits


def _uncorrelated(fit: Fit) -> str:
    """Name a series or field whose rate has run off, and left even its nearest levels independent."""
    theta = fit.whole.estimates.joint("theta")
    for term, part in fit.whole.problem.all_random.structured:
        if term.positions is not None and term.structure != "ar1":
            rate = term.relation_values(theta[part])[0]
            if rate * term.positions.least_distance() > _MANY_RANGES:
                return (
                    f"The effects of {term.structure}({term.label}) are uncorrelated even at the nearest "
                    "positions, so its rate has no finite estimate, and they act as independent noise. "
                    "Consider a model without that term."
                )
    return ""


def _wishart_would_help(fit: Fit) -> bool:
    """The prior acts on templates alone, and is not defined for a reduced rank or for the residual term."""
    random, estimates = fit.problem.all_random, fit.whole.estimates
    if not random.structured or any(term.rank or term.is_residual for term in random.terms):
        return False
    theta = estimates.joint("theta")
    limits = (term.positions and term.positions.describe_limit(theta[own]) for term, own in random.structured)
    return not any(limits)


def _singularity(fit: Fit) -> str:
    """Say which variances and correlations are on their boundary, and how to keep them off it."""
    causes = []
    for part in fit.parts:
        random, own = part.problem.random, part.estimates
        if part.component == "cond":
            causes += random.describe_singular(own.theta, own.singular)
        elif not set(random.reported_names()) <= set(part.unbounded):
            causes += [
                f"in {part.component}formula, {cause}"
                for cause in random.describe_singular(own.theta, own.singular)
            ]
    has_prior = fit.problem.priors is not None and fit.problem.priors.cov is not None
    suits_prior = bool(causes) and not has_prior and _wishart_would_help(fit)
    advice = " priors=merkit.priors(cov='wishart') keeps covariances off it." * suits_prior
    causes += [_ZERO_RESIDUAL] * fit.has_zero_residual
    verdict = "This is the best fit, and it lies" if fit.converged else "The search ended"
    return f"Singular fit: {'; '.join(causes)}. {verdict} on the boundary.{advice}" if causes else ""


def rows_left_out(fit: Fit) -> str:
    """Say how many of the data's rows the fit did not use, and why; or nothing if it used all."""
    counts = zip(("with missing values", "outside the subset", "of weight zero"), _left_out(fit), strict=True)
    parts = [f"{count:,} row{'s' * (count > 1)} {cause}" for cause, count in counts if count]
    return f"Dropped: {', '.join(parts)}." if parts else ""


def _left_out(fit: Fit) -> tuple[int, int, int]:
    if (totals := fit.whole.totals) is not None:
        return totals.left_out
    design = fit.problem.design
    _, subset, complete = design._selection
    return (
        0 if complete is None else len(complete) - design.n,
        0 if subset is None else design.table.n_rows - len(np.unique(subset)),
        design.n - fit.nobs,
    )


def warn_if_separated(fit: Fit) -> None:
    """Say that Wald tests fail under separation, where they find nothing however strong the effect."""
    own = [prefix_of(fit.component) + name for name in fit.unbounded]
    if names := own if fit.converged else fit.optinfo.separated:
        warn(
            f"There is no finite estimate of {', '.join(names)}, so the standard errors and "
            "Wald tests concerned mean nothing. drop1() gives likelihood-ratio tests, which still hold.",
            SeparationWarning,
        )
