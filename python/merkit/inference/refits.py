"""The fits that inference makes for itself. They give no warnings, so workers may make them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from merkit import _core
from merkit.errors import FitError
from merkit.fit.mermod import MerMod
from merkit.model.arguments import Floats
from merkit.model.problem import Problem
from merkit.stages.deviance import DevianceFunction, updateGlmerDevfun
from merkit.stages.make_fit import make_fit
from merkit.stages.optimize import optimizeGlmer
from merkit.stages.refitting import run_refit, warm_start, with_response


def is_maximum(fit: MerMod) -> bool:
    """Whether the likelihood can rise no further. That holds under separation too."""
    return fit.converged or bool(fit.optinfo.separated)


def fit_from(fit: MerMod, problem: Problem) -> MerMod:
    """Fit a problem that has the fit's own X and Z, starting from the fit."""
    return make_fit(*run_refit(fit, problem, warm_start(fit)))


def fit_afresh(problem: Problem, pp: _core.merPredictor) -> MerMod:
    """Fit a problem from the data's own starting values, in the stages that `glmer` takes."""
    devfun, start = DevianceFunction(problem, pp, problem.core_response()), None
    if problem.nAGQ > 0 and problem.control.nAGQ0initStep:
        start = optimizeGlmer(updateGlmerDevfun(devfun, 0), rough=True)
    return make_fit(devfun, optimizeGlmer(devfun, start=start))


def maximum_likelihood_fit(fit: MerMod) -> MerMod:
    """Return the ML fit of an REML one, and any other as it is."""
    return fit_from(fit, replace(fit._problem, REML=False)) if fit.isREML() else fit


def refit_to_draw(fit: MerMod, y: Floats, threads: int | None) -> MerMod:
    """Refit to a `Simulator`'s draw, or raise if there is no optimum to be had."""
    trials = fit._problem.response.trials
    if trials is not None:
        successes = np.rint(y * trials)
        y = np.column_stack([successes, trials - successes])
    problem = with_response(fit._problem, y)
    if threads != problem.control.threads:
        problem = replace(problem, control=replace(problem.control, threads=threads))
    refit = fit_from(fit, problem)
    if not is_maximum(refit):
        raise FitError(f"The refit did not converge: {refit.optinfo.message}.")
    return refit
