"""The last stage: from an optimum to a fitted model."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from merkit import _core
from merkit.errors import DataError, FitError
from merkit.fit.estimates import SINGULAR_TOLERANCE, Estimates, OptInfo
from merkit.fit.record import Fit
from merkit.model.arguments import Floats, float_vector
from merkit.model.control import Control
from merkit.model.problem import Problem
from merkit.stages.boundaries import find_boundaries, find_exact_fit, find_remote_scale
from merkit.stages.deviance import DevianceFunction, make_devfun
from merkit.stages.improper_prior import find_runaway_variance
from merkit.stages.infinite_variance import find_infinite_variance
from merkit.stages.optimize import judge, optimize_in_stages
from merkit.stages.parse import ParsedModel
from merkit.stages.result import OptResult, parameters_in
from merkit.stages.separation import find_separation
from merkit.stages.unbounded import Unbounded
from merkit.stages.zero_residual import (
    find_singular_residual,
    is_lost_in_rounding,
    require_residual_variation,
    require_variation_within_groups,
)


class Found(NamedTuple):
    """What the core holds at an optimum, for all components.

    Attributes
    ----------
    profiled : tuple or None
        If the criterion profiles cond's fixed effects out, all of beta and the covariance of those.
    """

    criterion: float
    u: Floats
    eta: Floats
    dispersion: float
    penalty: float
    singular: list[bool]
    profiled: tuple[Floats, Floats] | None


def fit_parsed(parsed: ParsedModel, nAGQ: int, start: Any, control: Control | None, verbose: int) -> Fit:
    """Take a parsed model through the remaining stages."""
    if parsed.REML is None and parsed._family._is_linear and not parsed._has_random_dispersion:
        parsed.REML = False  # the likelihood is known exactly, so every nAGQ gives the same fit
    if not parsed._is_mixed:
        nAGQ = 1  # likewise
    devfun = make_devfun(parsed, control, nAGQ)
    require_joint_search(devfun._problem)
    return make_fit(devfun, optimize_in_stages(devfun, start, verbose))


def make_fit(devfun: DevianceFunction, opt: Any) -> Fit:
    """Record an optimum. It gives no warnings, so workers may call it."""
    problem, criterion, pp, resp = devfun._problem, devfun._criterion, devfun.pp, devfun.resp
    require_joint_search(problem)
    opt = _judged(devfun, opt)
    assert opt._judged is not None
    optimum = opt._judged[1]
    value = criterion.value(opt.par)
    if not math.isfinite(value):
        require_variation_within_groups(problem)
        hint = " Look for a level of dispformula that the model fits exactly." * (
            "disp" in problem.components
        )
        raise FitError(
            "The deviance is undefined at the optimum found, which lies on the edge of the family's domain."
            + hint
        )
    profiled = None if problem.nAGQ > 0 else (pp.beta(), _profiled_covariance(devfun))
    penalty = 0.0 if problem.priors is None else criterion.penalty()
    singular = problem.singular_terms(criterion, opt.par, SINGULAR_TOLERANCE)
    found = Found(value, pp.u(), resp.eta, resp.dispersion, penalty, singular, profiled)
    info = OptInfo(
        opt.optimizer, opt.converged, opt.feval, opt.message, optimum.decrement, (), optimum.identified
    )
    if problem.control.is_iterative:
        pp.updateDecomp(problem.pirls_weights(resp))
        info = replace(info, probes=pp.probes, logLik_error=pp.ldL2Error() / 2)
        # Models made from this one start with its probes, so that most of the error cancels in a comparison.
        problem = problem.with_control(probes=pp.probes)
    return record_fit(problem, pp, optimum, info, found)


def record_fit(
    problem: Problem, pp: _core.merPredictor, optimum: _core.Optimum, info: OptInfo, found: Found
) -> Fit:
    """Make the record of an optimum, and judge it. `pp` may be in any state, and is left as it is."""
    layout, par, covariance = problem.layout, optimum.par, optimum.covariance
    vcov = [covariance[part.beta.searched, part.beta.searched] for part in layout.parts.values()]
    if found.profiled is None:
        beta = par[layout.all_beta.searched]
    else:
        beta, vcov[0] = found.profiled
    u, eta, dispersion = found.u, found.eta, found.dispersion
    if problem.random.residual is not None:
        u, dispersion = problem.random.without_residual(u), 0.0
        eta = _linear_predictor(problem, pp, par[layout.all_theta.searched], beta, u)
    estimates = Estimates.of_joint(
        layout,
        par=par,
        beta=beta,
        u=u,
        eta=eta,
        vcov=vcov,
        dispersion=dispersion,
        criterion=found.criterion,
        covariance=covariance,
        penalty=found.penalty,
        singular=found.singular,
    )
    return _with_verdict(Fit(problem, estimates, info, pp))


def _with_verdict(fit: Fit) -> Fit:
    """Look for what the optimizer cannot see, such as separation."""
    problem, info = fit.problem, fit.optinfo
    require_residual_variation(fit)
    cause = None if info.converged else find_exact_fit(fit)
    if (
        failure := cause
        or find_singular_residual(fit)
        or find_remote_scale(fit)
        or find_runaway_variance(fit)
    ):
        return replace(fit, optinfo=replace(info, converged=False, message=failure))
    found = _unbounded(fit)
    if found and (info.converged or not all(own.is_boundary for own in found)):
        names = tuple(dict.fromkeys(name for own in found for name in own.parameters))
        message, is_sound = " ".join(own.message for own in found), all(own.is_boundary for own in found)
        if not (info.converged or problem.is_plain):
            message += " The search stopped short, so the other estimates may be off too."
        return replace(fit, optinfo=replace(info, converged=is_sound, message=message, separated=names))
    if is_lost_in_rounding(fit):
        message = (
            "met rounding errors: the residual SD is too small beside the random effects' for any to be found"
        )
        return replace(fit, optinfo=replace(info, converged=False, message=message))
    return fit


def _linear_predictor(
    problem: Problem, pp: _core.merPredictor, theta: Floats, beta: Floats, u: Floats
) -> Floats:
    pp = pp.copy()
    pp.setTheta(theta)
    pp.setBeta(beta)
    pp.setU(u)
    return pp.linPred() + problem.response.full_offset()


def _unbounded(fit: Fit) -> list[Unbounded]:
    separation = None if fit.problem.is_lmm else find_separation(fit) or find_infinite_variance(fit)
    boundaries = (
        [] if fit.problem.is_plain else find_boundaries(fit, separation.parameters if separation else ())
    )
    return [separation, *boundaries] if separation else boundaries


def require_joint_search(problem: Problem) -> None:
    """Refuse ``nAGQ=0`` where its standard errors would be wrong."""
    if problem.nAGQ == 0 and not (problem.is_lmm or problem.is_plain):
        raise DataError(
            "nAGQ=0 is only for an exponential family with no ziformula or dispformula. Here its standard "
            "errors would ignore how the fixed effects depend on the other parameters. Use nAGQ=1; in the "
            "stages, call updateGlmerDevfun first."
        )


def _profiled_covariance(devfun: DevianceFunction) -> Floats:
    """Return the covariance of cond's fixed effects, where the criterion has profiled them out."""
    problem, pp, resp = devfun._problem, devfun.pp, devfun.resp
    if problem.is_lmm or problem.further or problem.prior_precisions is not None:
        return devfun._criterion.profiled_covariance()
    pp.updateDecomp(problem.pirls_weights(resp))  # which may be the expected ones, unlike the criterion's own
    return pp.unsc()


def _judged(devfun: DevianceFunction, opt: Any) -> OptResult:
    options = devfun._problem.control.optCtrl
    if not isinstance(opt, OptResult):
        calls = int(getattr(opt, "nfev", 0))
        return judge(devfun, float_vector(parameters_in(opt), None, "The optimum"), "user's", calls, options)
    if (
        opt._judged
        and opt._judged[0] is devfun._criterion
        and opt._judged[1].par.tolist() == np.asarray(opt.par).tolist()
    ):
        return opt
    return judge(devfun, opt.par, opt.optimizer, opt.feval, options)
