"""How an LMM's estimates move with its variance parameters, for Satterthwaite's method and Wald intervals."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from merkit import _core
from merkit.errors import FitError
from merkit.estimands.smooths import SmoothErrors, smoothing_parameters
from merkit.fit.record import Fit, once_per_fit
from merkit.model.arguments import Floats
from merkit.model.problem import Problem
from merkit.model.term import Term

STEP = 1e-3  # in standard errors
ILL_CONDITIONED = 1e-2
_RIDGE = 1e-13  # keeps a term with aliased columns factorable
_FLAT = 1e-6  # a curvature, in the same units, that is rounding error


class Sensitivity(NamedTuple):
    """Derivatives along directions in which the variance parameters' errors are independent and of unit size.

    The first axis of each array runs over the directions, so a sum of squares along it is a variance.

    Attributes
    ----------
    vcov : numpy.ndarray
        Of the covariance matrix of the fixed effects, followed by any smooths' coefficients. Their penalties
        are held, as in mgcv: those are known so poorly that a curve would have next to no degrees of freedom.
    spreads : numpy.ndarray
        Of the standard deviations and correlations, then sigma.
    parameters : numpy.ndarray
        Of theta, then sigma or the coefficients of the dispersion.
    """

    vcov: Floats
    spreads: Floats
    parameters: Floats


@once_per_fit
def sensitivity(fit: Fit) -> Sensitivity:
    """Differentiate an LMM at its optimum, with the parameters on the boundary held there.

    The criterion is usually profiled over sigma. What is left of sigma's error, once theta is given, is then
    independent of theta's, and log(sigma) has variance 1 / (2 df). So only the criterion's own parameters
    need differences.
    """
    if fit.totals is not None:
        return Sensitivity(*fit.totals.sensitivity)
    problem, par = fit.problem, fit.estimates.par
    pp, resp = fit.new_predictor(), problem.core_response()
    criterion, weights = problem.criterion(pp, resp), problem.response.full_weights()

    is_smoothing = np.isin(np.arange(len(par)), smoothing_parameters(problem.random))

    def fixed_covariance() -> Floats:
        if not problem.is_profiled:
            return criterion.profiled_covariance()
        pp.updateDecomp(weights)
        return resp.dispersion * pp.unsc()

    def evaluate(at: Floats) -> tuple[Floats, Floats, Floats]:
        gradient = criterion.value_and_gradient(at)[1]
        spreads = spreads_at(problem, at, resp.dispersion)
        if not problem.random.smooths:
            return gradient, fixed_covariance(), spreads
        criterion.value(at := np.where(is_smoothing, par, at))
        variance = resp.dispersion if problem.is_profiled else 1.0
        joint = _smooth_errors_at(fit, at, resp.dispersion).beside(fixed_covariance(), variance)
        return gradient, joint, spreads

    return differentiated(fit, criterion, evaluate)


def spreads_at(problem: Problem, par: Floats, dispersion: float) -> Floats:
    """Return the standard deviations and correlations, then sigma."""
    sigma, theta = np.sqrt(dispersion), par[problem.layout.theta.searched]
    return np.append(problem.random.reported(theta, sigma if problem.is_profiled else 1.0), sigma)


def differentiated(
    fit: Fit, criterion: _core.Criterion, evaluate: Callable[[Floats], tuple[Floats, Floats, Floats]]
) -> Sensitivity:
    """Take the differences. `evaluate` gives the criterion's gradient, beta's covariance and the spreads."""
    problem, par = fit.problem, fit.estimates.par
    room = np.minimum(par - criterion.lower(), criterion.upper() - par)
    free = room > 0
    _, vcov, spreads = centre = evaluate(par)

    def differentiate(basis: Floats) -> tuple[Floats, Floats, list[Floats]]:
        """Return the Hessian's eigenvalues and eigenvectors in a basis, and the slopes along the basis."""
        slopes = [np.zeros((len(basis), *part.shape)) for part in centre]
        for number, direction in enumerate(basis):
            step = 1 / max(1 / STEP, np.abs(direction[free] / room[free]).max())
            ends = evaluate(par + step * direction), evaluate(par - step * direction)
            for slope, after, before in zip(slopes, *ends, strict=True):
                slope[number] = (after - before) / (2 * step)
        hessian = slopes[0] @ basis.T
        if not np.isfinite(hessian).all():
            raise FitError(
                "The likelihood is undefined next to this fit's estimates, so Satterthwaite's method has no "
                "curvature to go by. Pass ddf=None."
            )
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        return curvatures, axes, slopes

    basis = _basis(fit.examples, np.linalg.norm(criterion.scaling(par), axis=1))[free]
    if fit.has_zero_residual and problem.is_profiled:
        # Theta is relative to sigma, so holding one of its scales holds sigma at zero.
        basis = np.delete(basis, _largest_scale(problem, par, free), axis=0)
    curvatures, axes, slopes = differentiate(basis)
    if (curvatures < ILL_CONDITIONED).any():
        # The differences' errors swamp the weak directions, so stretch those and try again.
        basis = (axes / np.sqrt(curvatures.clip(min=_FLAT))).T @ basis
        curvatures, axes, slopes = differentiate(basis)
    kept = curvatures > _FLAT
    directions = (axes[:, kept] * np.sqrt(2 / curvatures[kept])).T
    if not problem.is_profiled:
        return Sensitivity(np.tensordot(directions, slopes[1], 1), directions @ slopes[2], directions @ basis)
    error = 1 / np.sqrt(2 * (fit.nobs - len(problem.x_names) * fit.is_REML))
    has_units = np.append(problem.random.is_kind("sd", "loading"), True)
    moves = np.vstack([directions @ slopes[2], error * spreads * has_units])
    return Sensitivity(
        np.concatenate([np.tensordot(directions, slopes[1], 1), [2 * error * vcov]]),
        moves,
        np.column_stack([np.vstack([directions @ basis, np.zeros(len(par))]), moves[:, -1]]),
    )


def _smooth_errors_at(fit: Fit, par: Floats, dispersion: float) -> SmoothErrors:
    """Return the smooths' errors at other values of the criterion's parameters."""
    problem, pp = fit.problem, fit.at_optimum[0].copy()
    weights = problem.response.full_weights()
    if problem.further:
        change = (par - fit.estimates.par)[problem.layout.parts["disp"].beta.searched]
        weights = fit.precisions * np.exp(-2 * problem.submodel("disp").X @ change)
    elif not problem.is_profiled:
        weights = weights / dispersion
    pp.setTheta(par[problem.layout.theta.searched])
    pp.updateDecomp(weights)
    return SmoothErrors.of(problem, pp, weights)


def _largest_scale(problem: Problem, theta: Floats, free: Any) -> int:
    """Return the place, among the free elements of theta, of the largest that grows as sigma shrinks."""
    return int(np.argmax((np.abs(theta) * problem.random.is_relative())[free]))


def whiteners(fit: Fit) -> list[Floats]:
    """Return for each term a lower triangular B that makes a typical level's columns of Z orthonormal.

    An unstructured covariance is the same model in those columns, and there a slope on a date is no harder
    than one on a centred variable. For other structures B is the identity.
    """
    random, weights = fit.problem.random, fit.precisions
    result = [np.eye(term.width) for term in random.terms]
    wide = [k for k, (term, _) in enumerate(random.structured) if is_unstructured(term)]
    if not wide:
        return result
    Z = random.Z().tocsc()
    for number in wide:
        term, part = random.terms[number], random.effect_slices[number]
        columns = [Z[:, part.start + j : part.stop : term.width] for j in range(term.width)]
        gram = np.array([[(weights @ a.multiply(b)).sum() for a in columns] for b in columns])
        sizes = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        cosines = gram / np.outer(sizes, sizes) + _RIDGE * np.eye(term.width)
        root = np.linalg.cholesky(cosines[::-1, ::-1])[::-1, ::-1].T
        result[number] = np.tril(np.linalg.inv(root)) * np.sqrt(len(term.levels)) / sizes[:, None]
    return result


def is_unstructured(term: Term) -> bool:
    """Whether a term has several effects, which may have any covariance matrix."""
    return term.structure == "us" and term.width > 1 and not term.hom


def level_spread(B: Floats, template: Floats) -> Floats:
    """Return a lower triangular root of the covariance of one level's own estimates of its whitened effects.

    A covariance is known about equally well along each of its columns, however near it is to singular.
    """
    return np.asarray(np.linalg.qr(np.vstack([np.eye(len(B)), np.linalg.solve(B, template).T]), mode="r")).T


def _basis(fit: Fit, units: Floats) -> Floats:
    """Return a direction for each of the criterion's parameters, about one standard error long."""
    random, theta, basis = fit.problem.random, fit.estimates.theta, np.diag(units)
    for part in fit.parts[1:]:  # the information in the logarithm of an SD is 2 for each row
        own, X = part.problem.layout.beta.searched, part.problem.X[fit.problem.response.counted]
        basis[own, own] = np.linalg.inv(np.linalg.qr(X, mode="r")).T / np.sqrt(2)
    for (term, own), B in zip(random.structured, whiteners(fit), strict=False):
        if is_unstructured(term):
            rows, columns, _ = term.template_entries()
            errors = B @ level_spread(B, term.template(theta[own])) / np.sqrt(len(term.levels))
            basis[own, own] = errors[np.ix_(rows, rows)].T * (columns[:, None] == columns)
        else:  # whatever rounding has made of `units`, an SD is known no better than from observed effects
            least = theta[own] * random.is_sd()[own] / np.sqrt(2 * term.size)
            basis[own, own] = np.diag(np.maximum(units[own], least))
    return basis
