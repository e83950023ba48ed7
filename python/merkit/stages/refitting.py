"""New fits from an old one. They give no warnings about their outcome, so workers may make them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from merkit import _core
from merkit.errors import DataError, FitError, silenced
from merkit.fit.concerns import optimum_concerns
from merkit.fit.record import Fit
from merkit.formula import update_formula
from merkit.model.arguments import Floats, flag
from merkit.model.builtin_families import as_family
from merkit.model.keywords import require_keywords
from merkit.model.problem import Problem
from merkit.stages.deviance import DevianceFunction, check_nodes
from merkit.stages.make_fit import fit_parsed, make_fit
from merkit.stages.new_response import with_response
from merkit.stages.optimize import optimize_in_stages, optimizeGlmer
from merkit.stages.parse import make_call, parse

_DATA_KEYWORDS = ("weights", "offset", "subset", "contrasts", "na_action", "ziformula", "dispformula")
GLMER_KEYWORDS = (*_DATA_KEYWORDS, "relmat", "nAGQ", "start", "control", "verbose", "priors")


def update(fit: Fit, formula: str | None, changes: dict[str, Any]) -> Fit:
    """Fit again with another formula or other arguments."""
    old = fit.whole.problem
    require_keywords("update", changes, ("formula", "data", "family", "REML", "sigma", *GLMER_KEYWORDS))
    old.require_formula_matrices("update")
    new_formula = old.design.formula if formula is None else update_formula(old.design.formula, formula)
    arguments = (changes.get(name, getattr(old.call, name)) for name in (*_DATA_KEYWORDS, "relmat", "sigma"))
    call = make_call(changes.get("data", old.call.table), *arguments)
    if "data" not in changes:
        before, after = (side and side.text for side in (old.design.formula.response, new_formula.response))
        response = old.call.new_response if before == after else None
        call = replace(call, data_name=old.call.data_name, new_response=response)
    family = as_family(changes.get("family", old.family))
    if "REML" in changes and not family._is_linear:
        raise DataError(f"REML applies to linear mixed models alone, and this one's family is {family}.")
    REML = (flag(changes.get("REML", bool(old.REML)), "REML") or None) if family._is_linear else None
    nAGQ = check_nodes(changes.get("nAGQ", 1 if old.is_lmm else old.nAGQ))
    control, verbose = changes.get("control", old.control), changes.get("verbose", 0)
    parsed = parse(new_formula, call, family, REML, changes.get("priors", old.priors))
    if "relmat" in changes:
        parsed._require_relmat_used()
    return fit_parsed(parsed, nAGQ, changes.get("start"), control, verbose)


def fit_from(fit: Fit, problem: Problem) -> Fit:
    """Fit a problem that has the fit's own X and Z, reusing their symbolic analysis.

    It starts from the fit, unless that is on a boundary or at infinity, which a search leaves slowly.
    """
    pp = fit.new_predictor()
    pp.threads = problem.control.threads or 0
    devfun = DevianceFunction(problem, pp, problem.core_response())
    return make_fit(devfun, optimizeGlmer(devfun, start=None if optimum_concerns(fit) else fit))


def fit_afresh(problem: Problem, pp: _core.merPredictor | None = None) -> Fit:
    """Fit a problem from the data's own starting values, in the stages that `glmer` takes."""
    devfun = DevianceFunction(problem, problem.predictor() if pp is None else pp, problem.core_response())
    return make_fit(devfun, optimize_in_stages(devfun))


def refit(fit: Fit, y: Any) -> Fit:
    """Fit the same model to a new response."""
    return fit_from(fit, fit.problem if y is None else with_response(fit.problem, y))


def maximum_likelihood_fit(fit: Fit) -> Fit:
    """Return the ML fit of an REML one, and any other as it is."""
    return fit_from(fit, replace(fit.problem, REML=False)) if fit.is_REML else fit


def refit_to_draw(fit: Fit, y: Floats, threads: int | None) -> Fit:
    """Refit to a `Simulator`'s draw, or raise if there is no optimum to be had."""
    trials = fit.problem.response.trials
    if trials is not None:
        successes = np.rint(y * trials)
        y = np.column_stack([successes, trials - successes])
    with silenced():
        problem = with_response(fit.problem, y, is_drawn=True).with_control(threads=threads)
    result = fit_from(fit, problem)
    if not result.is_maximum:
        raise FitError(f"The refit did not converge: {result.optinfo.message}.")
    return result
