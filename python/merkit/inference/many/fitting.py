"""Problems that differ only in their responses, fitted together by the core."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from merkit import _core
from merkit.errors import FitError, MerkitError
from merkit.fit.estimates import OptInfo
from merkit.fit.record import Fit
from merkit.model.control import DEFAULT_OPTIMIZER
from merkit.model.problem import Problem
from merkit.stages.deviance import DevianceFunction
from merkit.stages.make_fit import Found, make_fit, record_fit
from merkit.stages.optimize import optimize_in_stages, search_limits
from merkit.stages.zero_residual import require_variation_within_groups

# What one response's numbers can cause. Anything else is a fault of the whole call, or of merkit.
FAULTS = (MerkitError, np.linalg.LinAlgError, ArithmeticError)


def fit_together(problems: Sequence[Problem], pp: _core.merPredictor, start: Any = None) -> list[Fit | str]:
    """Return each problem's fit, just as `glmer` or `lmer` would find and judge it, or else its error."""
    if not problems:
        return []
    first, control = problems[0], problems[0].control
    if start is not None or control.optimizer != (DEFAULT_OPTIMIZER,) * 2 or control.is_iterative:
        return [_fit_alone(problem, pp, start) for problem in problems]
    outcomes: dict[int, Fit | str] = {}
    responses = {}
    for place, problem in enumerate(problems):
        try:
            responses[place] = problem.core_response()
        except FAULTS as error:
            outcomes[place] = str(error)
    results = _core.fit_many(
        pp,
        list(responses.values()),
        first.nAGQ,
        first.uses_observed_weights,
        control.tolPwrss,
        *first.penalties,
        first.is_staged,
        *search_limits(first, control.optCtrl),
    )
    for place, result in zip(responses, results, strict=True):
        try:
            outcomes[place] = _recorded(problems[place], pp, responses[place], result)
        except FAULTS as error:
            outcomes[place] = str(error)
    return [outcomes[place] for place in range(len(problems))]


def _fit_alone(problem: Problem, pp: _core.merPredictor, start: Any) -> Fit | str:
    """The core's batch knows only its own starts, its own optimizer and the exact solver."""
    try:
        own = problem.predictor() if problem.control.is_iterative else pp.copy()  # with its own probes
        devfun = DevianceFunction(problem, own, problem.core_response())
        return make_fit(devfun, optimize_in_stages(devfun, start))
    except FAULTS as error:
        return str(error)


def _recorded(
    problem: Problem, pp: _core.merPredictor, resp: _core.glmResp, result: _core.ResponseFit
) -> Fit:
    if error := result.error:
        require_variation_within_groups(problem)
        raise FitError(error)
    optimum, width = result.optimum, len(problem.x_names)
    info = OptInfo(
        DEFAULT_OPTIMIZER,
        optimum.converged,
        optimum.evaluations,
        optimum.message,
        optimum.decrement,
        (),
        optimum.identified,
    )
    found = Found(
        optimum.value,
        result.u,
        resp.eta,
        result.dispersion,
        result.penalty,
        problem.without_straight_smooths(result.singular),
        None if problem.nAGQ else (result.beta, result.vcov[:width, :width]),
    )
    return record_fit(problem, pp, optimum, info, found)
