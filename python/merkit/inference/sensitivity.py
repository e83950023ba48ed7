"""How an LMM's estimates move with its variance parameters, for Satterthwaite's method and Wald intervals."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from merkit.fit.fitted_model import FittedModel
from merkit.inference.parameters import sds_and_correlations
from merkit.model.arguments import Floats

_STEP = 1e-3  # in standard errors
_FLAT = 1e-6  # a curvature, in the same units, that is rounding error


class Sensitivity(NamedTuple):
    """Derivatives along directions in which the variance parameters' errors are independent and of unit size.

    The first axis of each array runs over the directions, so a sum of squares along it is a variance.

    Attributes
    ----------
    vcov : numpy.ndarray
        Of the fixed effects' covariance matrix.
    spreads : numpy.ndarray
        Of the standard deviations and correlations, then sigma.
    """

    vcov: Floats
    spreads: Floats


def sensitivity(fit: FittedModel) -> Sensitivity:
    """Differentiate an LMM at its optimum, with the parameters on the boundary held there.

    The criterion is profiled over sigma. What is left of sigma's error, once theta is given, is independent
    of theta's, and log(sigma) has variance 1 / (2 df). So only theta needs differences.
    """
    problem, theta = fit._problem, fit._estimates.theta
    pp, resp = fit._new_predictor(), problem.core_response()
    criterion, weights = problem.criterion(pp, resp), problem.response.full_weights()

    def evaluate(at: Floats) -> tuple[Floats, Floats, Floats]:
        gradient = criterion.value_and_gradient(at)[1]
        sigma = np.sqrt(resp.dispersion)
        pp.updateDecomp(weights)
        return gradient, sigma**2 * pp.unsc(), np.append(sds_and_correlations(problem, at, sigma), sigma)

    lower, upper = problem.random.bounds()
    room = np.minimum(theta - lower, upper - theta)
    free = np.flatnonzero(room > 0)
    units = np.linalg.norm(criterion.scaling(theta), axis=1)[free]
    _, vcov, spreads = centre = evaluate(theta)
    slopes = [np.empty((len(free), *part.shape)) for part in centre]
    for number, (place, unit) in enumerate(zip(free, units, strict=True)):
        step = np.zeros(len(theta))
        step[place] = min(_STEP * unit, room[place])
        for slope, after, before in zip(slopes, evaluate(theta + step), evaluate(theta - step), strict=True):
            slope[number] = (after - before) * unit / (2 * step[place])

    hessian = slopes[0][:, free] * units
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    kept = curvatures > _FLAT
    directions = (axes[:, kept] * np.sqrt(2 / curvatures[kept])).T
    error = 1 / np.sqrt(2 * (fit.nobs() - len(problem.x_names) * fit.isREML()))
    in_data_units = [p.is_scale for term in problem.random.terms for p in term.parameters]
    if problem.random.pattern is not None:
        in_data_units = [False] * len(theta)
    return Sensitivity(
        np.concatenate([np.tensordot(directions, slopes[1], 1), [2 * error * vcov]]),
        np.vstack([directions @ slopes[2], error * spreads * np.append(in_data_units, True)]),
    )
