"""The last stage: from an optimum to a fitted model."""

from __future__ import annotations

from typing import Any

import numpy as np

from merkit.errors import DataError, FitError, warn
from merkit.fit.estimates import SINGULAR_TOLERANCE, Estimates, OptInfo
from merkit.fit.mermod import MerMod
from merkit.model.arguments import float_vector
from merkit.model.keywords import explains_keywords
from merkit.stages.deviance import DevianceFunction
from merkit.stages.exact_fits import find_unanimous_groups, require_residual_variation
from merkit.stages.optimize import judge
from merkit.stages.result import OptResult, parameters_in
from merkit.stages.separation import find_separation


@explains_keywords
def mkMerMod(devfun: DevianceFunction, opt: Any) -> MerMod:
    """Make the fitted model, and warn of anything that its user should know.

    Parameters
    ----------
    devfun : DevianceFunction
        The fit does not depend on what is done with it afterwards.
    opt : OptResult, scipy.optimize.OptimizeResult or array_like
        The optimum of `devfun`. One from elsewhere is tested for convergence here, whatever it claims.
    """
    if not isinstance(devfun, DevianceFunction):
        raise DataError(f"mkMerMod needs a deviance function and then its optimum, not {devfun!r:.60}.")
    fit = make_fit(devfun, opt)
    for message, category in fit._concerns():
        warn(message, category)
    return fit


def make_fit(devfun: DevianceFunction, opt: Any) -> MerMod:
    """Make the fitted model in silence."""
    problem, criterion, pp, resp = devfun._problem, devfun._criterion, devfun.pp, devfun.resp
    opt = _judged(devfun, opt)
    assert opt._judged is not None
    optimum = opt._judged[1]
    value = criterion.value(opt.par)
    if not np.isfinite(value):
        raise FitError(
            "The deviance is undefined at the optimum found, which lies on the edge of the family's domain."
        )
    covariance, eta = optimum.covariance, resp.eta
    if problem.nAGQ > 0:
        vcov = covariance[problem.beta_slice, problem.beta_slice]
    else:
        pp.updateDecomp(resp.weights if problem.is_lmm else resp.workingWeights())
        vcov = pp.unsc() * (resp.dispersion if problem.is_lmm else 1.0)

    estimates = Estimates(
        par=optimum.par,
        theta=optimum.par[: problem.random.n_theta],
        beta=optimum.par[problem.beta_slice] if problem.nAGQ > 0 else pp.beta(),
        dispersion=resp.dispersion,
        u=pp.u(),
        eta=eta,
        criterion=value,
        vcov=vcov,
        covariance=covariance,
        singular=tuple(criterion.singular_terms(opt.par, SINGULAR_TOLERANCE)),
    )
    require_residual_variation(problem, estimates, opt.converged)
    separation = find_separation(problem, eta) or find_unanimous_groups(problem, estimates)
    info = OptInfo(
        opt.optimizer,
        opt.converged and separation is None,
        opt.feval,
        opt.message if separation is None else separation.message,
        optimum.decrement,
        () if separation is None else separation.coefficients,
        optimum.identified,
    )
    return MerMod(problem, estimates, info, pp)


def _judged(devfun: DevianceFunction, opt: Any) -> OptResult:
    options = devfun._problem.control.optCtrl
    if not isinstance(opt, OptResult):
        calls = int(getattr(opt, "nfev", 0))
        return judge(devfun, float_vector(parameters_in(opt), None, "The optimum"), "user's", calls, options)
    if opt._judged and opt._judged[0] is devfun._criterion and np.array_equal(opt._judged[1].par, opt.par):
        return opt
    return judge(devfun, opt.par, opt.optimizer, opt.feval, options)
