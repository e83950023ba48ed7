"""Fitted values, residuals and weights, with an entry for each row used."""

from __future__ import annotations

import numpy as np

from merkit.errors import FitError
from merkit.fit.record import Fit
from merkit.model.arguments import Floats, one_of
from merkit.model.links import apply_link

RESIDUAL_KINDS = ("deviance", "pearson", "response", "working")
QUARTILES = (0, 0.25, 0.5, 0.75, 1)


def fitted_means(fit: Fit) -> Floats:
    """Return the response's means given the modes, with any truncation and structural zeros."""
    return fit.mu if fit.problem.is_plain else fit.distribution().mean


def residuals(fit: Fit, kind: str | None) -> Floats:
    """Return residuals of one kind: by default, deviance for a plain generalized model, and else response.

    Pearson and deviance residuals have about the SD ``fit.sigma``, which is 1 unless it is one number.
    """
    default = "response" if fit.is_lmm or not fit.problem.is_plain else "deviance"
    kind = one_of(default if kind is None else kind, RESIDUAL_KINDS, "type")
    return _plain_residuals(fit, kind) if fit.problem.is_plain else _general_residuals(fit.whole, kind)


def has_residuals(fit: Fit, kind: str) -> bool:
    """Whether the model has residuals of a kind."""
    try:
        residuals(fit, kind)
    except FitError:
        return False
    return True


def scaled_residuals(fit: Fit) -> Floats | None:
    """Return the counted rows' Pearson residuals over sigma, unless the response has no variance."""
    if fit.family._is_ordinal or not has_residuals(fit, "pearson"):
        return None
    return residuals(fit, "pearson")[fit.problem.response.counted] / fit.sigma


def _general_residuals(fit: Fit, kind: str) -> Floats:
    problem, data, law = fit.problem, fit.problem.response, fit.distribution()
    family, raw = problem.family, data.y - law.mean
    if kind == "response":
        return raw
    if kind == "pearson":
        if np.isinf(law.variance[data.counted]).any():
            raise FitError(
                f"Under {fit.family} the response's variance is infinite, so there are no Pearson residuals. "
                "Use type='response', or quantile residuals."
            )
        copies = law.weights if family._support.weights_are_frequencies else 1.0
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.where(data.counted & (raw != 0), fit.sigma * raw * np.sqrt(copies / law.variance), 0.0)
    is_defined = family._is_exponential if kind == "deviance" else family._mu_is_mean
    if not is_defined or "zi" in problem.components:
        model = "a ziformula" if is_defined else f"the {family.name} family"
        raise FitError(f"A model with {model} has no {kind} residuals. Use type='pearson' or 'response'.")
    if kind == "working":
        return raw / apply_link(family.link.mu_eta, fit.estimates.eta, data.covariate)
    return np.asarray(np.sign(raw) * np.sqrt(law.unit_deviance(data.y)))


def _plain_residuals(fit: Fit, kind: str) -> Floats:
    data = fit.problem.response
    raw, has_residual = data.y - fit.mu, fit.problem.random.residual is None
    if kind == "response":
        return raw
    if kind == "pearson" or (kind == "deviance" and not has_residual):
        weights = data.full_weights() if has_residual else 1 / fit.residual_variances
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.where(
                (weights > 0) & (raw != 0), raw * np.sqrt(weights / fit.family.variance(fit.mu)), 0.0
            )
    resp = fit.at_optimum[1]
    return (
        resp.wrkResids() if kind == "working" else np.asarray(np.sign(raw) * np.sqrt(resp.devResid().clip(0)))
    )


def weights(fit: Fit, kind: str) -> Floats:
    """Return the prior weights, or those of PIRLS for a dispersion of 1."""
    if one_of(kind, ("prior", "working"), "type") == "prior" or (fit.is_lmm and fit.problem.is_plain):
        return fit.problem.response.full_weights()
    if fit.is_lmm:
        return fit.precisions
    if not fit.problem.is_plain:
        raise FitError(
            "Only an exponential family with no ziformula or dispformula has one working weight for each row."
        )
    return fit.at_optimum[1].workingWeights() * fit.phi
