"""The words of a printed fit: what was fitted and how, what each component models, and the notes."""

from __future__ import annotations

import numpy as np

from merkit.fit.concerns import concerns, rows_left_out
from merkit.fit.record import Fit

_ROUNDING = 1e-9
_RELMATS = {"pedigree": "pedigree", "covariance": "covariance matrix", "precision": "precision matrix"}


def heading(fit: Fit, wrap: bool = True) -> list[str]:
    """Return the title, and a line for each part of the model."""
    problem, call, family = fit.problem, fit.problem.call, fit.family
    lines, entries = _title(fit, wrap), {}
    if not problem.is_lmm:
        entries["Family"] = f"{_family_name(fit)}  ( {family.link.name} )"
        if problem.success is not None:
            entries["Success"] = f"{problem.response_name} = {problem.success}"
    entries["Formula"] = fit.formula
    entries |= {component_name(part): part.formula for part in fit.parts[1:]}
    if residual := describe_residual(fit):
        entries["Residual"] = residual
    if related := related_groups(fit):
        entries["Related"] = "; ".join(f"{group}, by {source}" for group, source in related.items())
    if problem.priors is not None and fit.is_penalized:
        entries["Priors"] = problem.priors.describe()
    if solver := describe_solver(fit):
        entries["Solver"] = solver
    given = {"Data": call.data_name, "Weights": call.weights, "Offset": call.offset, "Subset": call.subset}
    for label, value in given.items():
        if value is not None:
            entries[label] = str(value) if np.isscalar(value) else "(an array)"
    width = max(map(len, entries))
    return lines + [f"{label:>{width}}: {text}" for label, text in entries.items()]


def describe_residual(fit: Fit) -> str:
    """Say what the residual is, unless it is independent noise whose size is estimated."""
    random, sigma = fit.problem.random, fit.problem.known_sigma
    if random.residual is not None:
        term = random.terms[random.residual]
        return f"{term.structure}({term.label})"
    return "" if sigma is None else f"known SD, {sigma:g}"


def describe_solver(fit: Fit) -> str:
    """Say that the solver was the iterative one, if it was, and how precise logLik is."""
    info = fit.optinfo
    if not info.probes:
        return ""
    if info.logLik_error < _ROUNDING:
        return "iterative; logLik has no Monte Carlo error in this model"
    return f"iterative, {info.probes:,} probes; Monte Carlo SE of logLik {info.logLik_error:.2g}"


def related_groups(fit: Fit) -> dict[str, str]:
    """Say what relates the levels of each grouping factor that has a ``relmat``."""
    return {
        term.group: f"a {_RELMATS[term.relation.name]} of {len(term.levels):,} levels"
        for term in fit.problem.all_random.terms
        if term.relation is not None and term.positions is None
    }


def _family_name(fit: Fit) -> str:
    """Name the family, with any parameter that was held fixed unless its title has that already."""
    family = fit.family
    held = [
        f"{name} = {value:g}" for name, value in fit.problem.family._settings.items() if value is not None
    ]
    return f"{family.name}({', '.join(held)})" if held and family._title == family.name else family._title


def _title(fit: Fit, wrap: bool) -> list[str]:
    problem = fit.problem
    criterion = "penalized " * fit.is_penalized + ("REML" if problem.REML else "maximum likelihood")
    kind = (
        "Linear" if problem.is_lmm else "Cumulative link" if fit.family._is_ordinal else "Generalized linear"
    )
    if not problem.has_random_terms:
        return [f"{kind} model fit by {criterion}"]
    if problem.is_lmm:
        return [f"{kind} mixed model fit by {criterion} ['lmerMod']"]
    method = (
        "Laplace Approximation"
        if problem.nAGQ == 1
        else f"Adaptive Gauss-Hermite Quadrature, nAGQ = {problem.nAGQ}"
    )
    title = f"{kind} mixed model fit by {criterion} ({method}) [glmerMod]"
    cut = title.rindex(" ", 0, 72)
    return [title[:cut], " " + title[cut:]] if wrap else [title]


def component_name(part: Fit) -> str:
    """Name the component zi or disp."""
    if part.component == "disp":
        return "Dispersion"
    return "Zero inflation" if part.whole.family._support.has_zeros else "Hurdle"


def component_quantity(part: Fit) -> str:
    """Say what the linear predictor of zi or disp is."""
    family = part.whole.family
    if part.component == "disp":
        return f"log({family._dispersion_title})"
    return "logit(P(structural zero))" if family._support.has_zeros else "logit(P(zero))"


def group_counts(fit: Fit) -> dict[str, int]:
    """Return the number of levels of each grouping factor of any component. ``| 1`` is no factor."""
    return {group: count for part in fit.parts for group, count in part.ngrps.items() if group != "1"}


def counts(fit: Fit) -> str:
    """Say how many rows and groups there are."""
    groups = "; ".join(f"{group}, {count}" for group, count in group_counts(fit).items())
    return f"Number of obs: {fit.nobs}" + f", groups:  {groups}" * bool(groups)


def notes(fit: Fit) -> list[str]:
    """Return the sentences at the foot."""
    problem = fit.problem
    found = [rows_left_out(fit)]
    aliased = [
        own.prefix + name for own in problem.submodels if own.own_X is None for name in own.design.dropped
    ]
    if aliased:
        found.append(f"Aliased columns dropped: {', '.join(aliased)}.")
    if (
        not problem.has_random_terms
        and fit.family.has_dispersion
        and not fit.is_REML
        and problem.known_sigma is None
    ):
        remedy = " REML=True gives those of least squares." * problem.is_profiled
        found.append(f"sigma is by maximum likelihood, so with few rows the errors are too small.{remedy}")
    if fit.is_penalized:
        found.append(
            "Penalized fit: the estimates and their errors depend on the priors. The criteria above are at "
            f"those estimates, and leave out the priors' penalty of {fit.estimates.penalty:.4g}."
        )
    return [*filter(None, found), *(concern.message for concern in concerns(fit))]
