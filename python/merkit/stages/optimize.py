"""The third stage: minimizing a deviance function."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from merkit import _core
from merkit.errors import DataError, FitError
from merkit.model.arguments import Floats, whole_number
from merkit.model.control import DEFAULT_OPTIMIZER, Optimizer, check_optimizer, check_options
from merkit.model.keywords import explains_keywords
from merkit.model.problem import Problem
from merkit.stages.deviance import DevianceFunction
from merkit.stages.optimizers import Recorder, run_optimizer
from merkit.stages.progress import Progress, Trace
from merkit.stages.result import OptResult
from merkit.stages.start import has_fixed_effects, starting_point

# Remaining decreases in the deviance: what the default optimizer must reach, and what any other must.
_TOLERANCE = 1e-5
FOREIGN_TOLERANCE = 1e-4
_MAX_EVALUATIONS = 10_000
_MANY_ROWS = 20_000
_MAX_FOREIGN_EVALUATIONS = 100_000


@explains_keywords
def optimizeGlmer(
    devfun: DevianceFunction,
    optimizer: Optimizer | None = None,
    *,
    start: Any = None,
    verbose: int = 0,
    optCtrl: Mapping[str, Any] | None = None,
    rough: bool = False,
) -> OptResult:
    """Minimize the deviance function of a GLMM.

    `glmer` does so twice: roughly for ``nAGQ=0``, and then from there for the ``nAGQ`` that it was given.

    Parameters
    ----------
    devfun : DevianceFunction
        From `mkGlmerDevfun` or `updateGlmerDevfun`.
    optimizer : str or callable, optional
        As in `glmerControl`. By default, the one that the function's control names for this stage.
    start : OptResult, MerMod, dict or array_like, optional
        The result of an earlier stage, a fit, a dict as in `glmer`, or the parameters themselves.
    verbose : int
        1 prints the outcome, and 2 each improvement as well.
    optCtrl : mapping, optional
        As in `glmerControl`.
    rough : bool
        Whether the result is only to start another stage. Then the search stops early and checks nothing.

    Returns
    -------
    OptResult
        The optimum, for `mkMerMod` or as the next stage's start.

    Examples
    --------
    >>> cbpp = mk.datasets.load("cbpp")
    >>> parsed = mk.glFormula("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
    >>> devfun = mk.mkGlmerDevfun(parsed)
    >>> first = mk.optimizeGlmer(devfun)
    >>> mk.optimizeGlmer(mk.updateGlmerDevfun(devfun), start=first).par.round(2)
    array([ 0.64, -1.4 , -0.99, -1.13, -1.58])
    """
    if not isinstance(devfun, DevianceFunction):
        raise DataError(
            f"The optimizer needs the result of mkGlmerDevfun or mkLmerDevfun, not {devfun!r:.60}."
        )
    problem = devfun._problem
    optimizer = (
        problem.control.optimizer[devfun.nAGQ > 0] if optimizer is None else check_optimizer(optimizer)
    )
    options = problem.control.optCtrl if optCtrl is None else check_options(optCtrl, callable(optimizer))
    with Progress(problem, devfun.pp, _level(verbose)) as progress:
        return _search(devfun, optimizer, starting_point(devfun, start), progress, options, rough)


def _level(verbose: int) -> int:
    return whole_number(int(verbose) if isinstance(verbose, bool) else verbose, "verbose", 0)


def search_limits(problem: Problem, options: Mapping[str, Any]) -> tuple[float, int]:
    """Return the default optimizer's tolerance, and its limit on evaluations."""
    return options.get("tol", _TOLERANCE), options.get("maxfun", _MAX_EVALUATIONS + 20 * len(problem.x_names))


def _search(
    devfun: DevianceFunction,
    optimizer: Optimizer,
    par: Floats | None,
    progress: Progress,
    options: Mapping[str, Any],
    rough: bool,
) -> OptResult:
    problem, trace = devfun._problem, progress.trace
    if optimizer == DEFAULT_OPTIMIZER or not problem.layout.n_searched:
        # A profiled LMM's errors need no Hessian, and with many rows it is most of the work.
        covariance = not problem.is_profiled or problem.design.n < _MANY_ROWS
        optimum = devfun._criterion.optimize(par, *search_limits(problem, options), rough, trace, covariance)
        result = _result_of(devfun, optimum, DEFAULT_OPTIMIZER, optimum.evaluations)
    else:
        par = devfun.start() if par is None else par
        if problem.control.is_iterative and not rough:
            # Only the default optimizer adds the probes that the criterion needs. Its optimum is not used.
            devfun._criterion.optimize(par, *search_limits(problem, options), False, trace)
        result = _run_foreign(devfun, optimizer, par, options, rough, trace)
    if rough:
        result._judged = None
        result._beta = devfun.pp.beta() if devfun.nAGQ == 0 else None
    if progress.verbose:
        stage = "" if problem.is_lmm else f"nAGQ = {devfun.nAGQ}, "
        print(
            f"{stage}{result.optimizer}: {result.fval:.6f} after {result.feval} evaluations; {result.message}"
        )
    return result


@explains_keywords
def optimizeLmer(
    devfun: DevianceFunction,
    optimizer: Optimizer | None = None,
    *,
    start: Any = None,
    verbose: int = 0,
    optCtrl: Mapping[str, Any] | None = None,
) -> OptResult:
    """Minimize the deviance function of an LMM. This is `lmer`'s third stage.

    Parameters
    ----------
    devfun : DevianceFunction
        From `mkLmerDevfun`.
    optimizer, start, verbose, optCtrl
        As in `optimizeGlmer`.

    Returns
    -------
    OptResult
        The optimum, for `mkMerMod`.

    Examples
    --------
    >>> parsed = mk.lFormula("Reaction ~ Days + (1 | Subject)", mk.datasets.load("sleepstudy"))
    >>> opt = mk.optimizeLmer(mk.mkLmerDevfun(parsed))
    >>> opt.par.round(2), round(opt.fval, 2), opt.converged
    (array([1.2]), 1786.47, True)
    """
    return optimizeGlmer(devfun, optimizer=optimizer, start=start, verbose=verbose, optCtrl=optCtrl)


def optimize_in_stages(devfun: DevianceFunction, start: Any = None, verbose: int = 0) -> OptResult:
    """Minimize a deviance function, after a rough search with ``nAGQ=0`` wherever that helps."""
    with Progress(devfun._problem, devfun.pp, _level(verbose)) as progress:
        return _search_in_stages(devfun, start, progress)


def _search_in_stages(devfun: DevianceFunction, start: Any, progress: Progress) -> OptResult:
    problem = devfun._problem
    (first, second), options = problem.control.optimizer, problem.control.optCtrl
    if not problem.is_staged or (start is not None and has_fixed_effects(start)):
        return _search(
            devfun, second if problem.nAGQ else first, starting_point(devfun, start), progress, options, False
        )
    profiled = DevianceFunction(problem.with_nodes(0), devfun.pp, devfun.resp, devfun._theta)
    rough = _search(profiled, first, starting_point(profiled, start), progress, options, True)
    if math.isfinite(rough.fval) and rough._beta is not None:
        par: Floats | None = problem.layout.with_beta(rough.par, rough._beta)
    else:
        par = starting_point(devfun, None)
    result = _search(devfun, second, par, progress, options, False)
    result.feval += rough.feval
    return result


def judge(
    devfun: DevianceFunction, par: Floats, name: str, calls: int, options: Mapping[str, Any]
) -> OptResult:
    """Hold another optimizer's parameters to the same test as the default one's."""
    optimum = devfun._criterion.assess(devfun._checked(par), options.get("tol", FOREIGN_TOLERANCE))
    return _result_of(devfun, optimum, name, calls)


def _run_foreign(
    devfun: DevianceFunction,
    optimizer: Optimizer,
    par: Floats,
    options: Mapping[str, Any],
    rough: bool,
    trace: Trace | None,
) -> OptResult:
    name = (
        optimizer if isinstance(optimizer, str) else getattr(optimizer, "__name__", type(optimizer).__name__)
    )
    function, limit = Recorder(devfun, par, trace), options.get("maxfun", _MAX_FOREIGN_EVALUATIONS)
    try:
        par = run_optimizer(optimizer, function, options, limit, rough)
    except FitError as error:
        if not rough:
            raise
        return OptResult(par, np.inf, False, function.calls, str(error), name)
    if rough:
        return OptResult(par, devfun(par), True, function.calls, "near enough to start the next stage", name)
    result = judge(devfun, par, name, function.calls, options)
    if function.calls >= limit and not result.converged:
        result.message = f"stopped at the limit of {limit} evaluations"
    return result


def _result_of(devfun: DevianceFunction, optimum: _core.Optimum, name: str, calls: int) -> OptResult:
    return OptResult(
        optimum.par,
        optimum.value,
        optimum.converged,
        calls,
        optimum.message,
        name,
        None,
        (devfun._criterion, optimum),
    )
