"""Zero probabilities and dispersions that run to a limit, and so take their coefficients to infinity."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from merkit.fit.record import Fit
from merkit.model.arguments import Floats
from merkit.model.submodel import Submodel, prefix_of
from merkit.stages.directions import private_columns, private_rows
from merkit.stages.unbounded import (
    SPENT,
    SPENT_IN_ALL,
    Unbounded,
    change_after,
    chosen,
    free_columns,
    is_well_determined,
    row_errors,
    separation,
    whole_cells,
)

_FLAT_ERROR = 100.0  # of a logit or a logarithm
_UNITLESS = ("log", "logit", "probit", "cloglog")
_HELD_ERROR = 1e-3  # below this, the core may have held the coefficient fixed
_REMOTE = 5.0  # the logarithm of a latent scale
_EXACT_FIT = 1e-12  # a row's variance over the response's


def find_boundaries(fit: Fit, separated: tuple[str, ...]) -> list[Unbounded]:
    """Return the limits that the components zi and disp, and the family's parameters, have run to."""
    problem, found = fit.problem, [_undetermined_means(fit, separated)]
    for own in problem.further:
        if not is_well_determined(fit.part(own.component)):
            found.append(_zero_limit(fit, own) if own.component == "zi" else _dispersion_limit(fit, own))
    y = problem.response.y[problem.informative_rows]
    if limit := problem.family._runaway(y, fit.parameters.family):
        names = [name for name in limit.parameters if name in problem.layout.names]
        found.append(_boundary(limit.cause, names, limit.advice))
    return list(filter(None, found))


def find_exact_fit(fit: Fit) -> str | None:
    """Say where a ``dispformula`` has let a variance vanish, so that the likelihood has no maximum."""
    problem, used = fit.problem, fit.problem.informative_rows
    if "disp" not in problem.components or problem.family._support.is_discrete is not False:
        return None
    disp, spread = problem.submodel("disp"), fit.distribution().conditional.spread
    is_exact = used & (spread**2 < _EXACT_FIT * problem.response.y[used].var())
    if len(rows := private_rows(free_columns(problem, disp, used)[0], np.flatnonzero(is_exact))) == 0:
        return None
    return (
        f"found no maximum: the model fits the response exactly in {_place(disp, rows, used)[0]}, and "
        "dispformula lets the variance there run to 0"
    )


def find_remote_scale(fit: Fit) -> str | None:
    """Say so if an ordinal model's latent scale is 1 only far from the data.

    All of cond's parameters then change by orders of magnitude along a curved ridge, where a search stalls.
    """
    if not fit.problem.family._is_ordinal or "disp" not in fit.problem.components:
        return None
    disp = fit.part("disp")
    if np.abs(disp.problem.X @ disp.estimates.beta)[fit.problem.response.counted].min() < _REMOTE:
        return None
    return (
        "cannot confirm an optimum: the latent scale is 1 where the predictors of dispformula are 0, and is "
        "far from 1 in every row. Centre them, as with scale()"
    )


def _zero_limit(fit: Fit, zi: Submodel) -> Unbounded | None:
    problem, used = fit.problem, fit.problem.response.counted
    X, names = free_columns(problem, zi, used)
    if len(rows := _flat_rows(fit, "zi", X, used)) == 0:
        return None
    names = _lost(fit.part("zi"), X, names, rows)
    if len(rows) == fit.nobs:  # its random effects have nothing left to change
        names += [zi.prefix + name for name in zi.random.reported_names()]
    chance = fit.distribution().zero_probability[rows]
    never, always = rows[chance < SPENT], rows[chance > 1 - SPENT]
    if len(never) == fit.nobs:
        cause = "the probability of a structural zero runs to 0, as the data have no excess zeros"
        return _boundary(cause, names, "The fit is that of the model without ziformula.")
    idle = np.setdiff1d(rows, np.concatenate([never, always]))  # whose other component explains their zeros
    kinds = [("runs to 0", never), ("runs to 1", always), ("is not determined", idle)]
    places = [(verb, *_place(zi, own, used)) for verb, own in kinds if len(own)]
    cause = "the probability of a structural zero " + " and ".join(
        f"{verb} in {at}" for verb, at, _ in places
    )
    for other in problem.submodels:  # rows that are surely structural zeros say nothing of these
        if other.component != "zi" and len(always) and problem.family._support.has_zeros:
            other_X, other_names = free_columns(problem, other, used)
            names += chosen(other_names, private_columns(other_X, always))
    if len(always) and not all(are_cells for _, _, are_cells in places):
        return separation(cause, names)
    return _boundary(cause, names, "Simplify ziformula, or add priors=merkit.priors(fixef_sd=3).")


def _dispersion_limit(fit: Fit, disp: Submodel) -> Unbounded | None:
    problem, used = fit.problem, fit.problem.informative_rows
    X, names = free_columns(problem, disp, used)
    title = problem.family._dispersion_title
    if len(rows := _flat_rows(fit, "disp", X, used)) == 0:
        return None
    cause = f"the {title} runs to a limit, or is not determined, in {_place(disp, rows, used)[0]}"
    return _boundary(cause, _lost(fit.part("disp"), X, names, rows), "Consider a simpler dispformula.")


def _flat_rows(fit: Fit, component: str, X: Floats, used: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Return the rows that the coefficients can move either way with next to no change in the likelihood."""
    changes = np.maximum(*(change_after(fit, fit.etas, component, step) for step in (-1, 1)))
    rows = private_rows(X, np.flatnonzero(used & (changes < SPENT)))
    # Two components can also make up for each other, or a random effect for a vanishing residual.
    is_vague = used & (row_errors(fit.part(component)) > _FLAT_ERROR) & fit.converged
    return private_rows(
        X, np.union1d(rows if changes[rows].sum() < SPENT_IN_ALL else rows[:0], np.flatnonzero(is_vague))
    )


def _undetermined_means(fit: Fit, separated: tuple[str, ...]) -> Unbounded | None:
    """Look for rows whose means the data leave free, since another component can explain them as well."""
    problem, cond = fit.problem, fit.problem.submodels[0]
    if not (problem.further and fit.converged) or problem.family.link.name not in _UNITLESS:
        return None
    used = problem.informative_rows
    X, names = free_columns(problem, cond, used)
    if len(rows := private_rows(X, np.flatnonzero(used & (row_errors(fit) > _FLAT_ERROR)))) == 0:
        return None
    if not (lost := [name for name in _lost(fit, X, names, rows) if name not in separated]):
        return None
    cause = f"the conditional mean is not determined in {_place(cond, rows, used)[0]}"
    return _boundary(cause, lost, "Simplify the model.")


def _lost(part: Fit, X: Floats, names: list[str], rows: NDArray[np.intp]) -> list[str]:
    """Name the coefficients that move these rows alone, less any that are well determined all the same."""
    with np.errstate(invalid="ignore"):
        errors = np.sqrt(part.estimates.vcov.diagonal()) * np.abs(part.problem.X).max(axis=0)
    own = [prefix_of(part.component) + name for name in part.problem.x_names]
    known = chosen(own, (errors > _HELD_ERROR) & (errors < _FLAT_ERROR / 10))
    moving = chosen(names, private_columns(X, rows))
    return [name for name in moving if name not in known] or moving


def _place(own: Submodel, rows: NDArray[np.intp], used: NDArray[np.bool_]) -> tuple[str, bool]:
    """Say where some rows are, and whether they are whole levels or cells."""
    if len(rows) == np.count_nonzero(used):
        return "every row", True
    cells, is_all = whole_cells(own, rows, used)
    return (cells, True) if is_all else (f"{len(rows):,} of the rows", False)


def _boundary(cause: str, names: list[str], advice: str) -> Unbounded:
    message = (
        f"Boundary fit: {cause}. So there is no finite estimate of {', '.join(names)!s:.300}, whose values "
        f"are only where the search stopped; the other estimates hold. {advice}"
    )
    return Unbounded(tuple(names), message, is_boundary=True)
