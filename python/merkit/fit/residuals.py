"""Residuals and weights, with an entry for each row used."""

from __future__ import annotations

import numpy as np

from merkit.fit.record import Fit
from merkit.model.arguments import Floats, one_of

RESIDUAL_KINDS = ("deviance", "pearson", "response", "working")


def residuals(fit: Fit, kind: str | None) -> Floats:
    """Return residuals of one kind: by default, response for an LMM and otherwise deviance."""
    default = "response" if fit.is_lmm else "deviance"
    kind = one_of(default if kind is None else kind, RESIDUAL_KINDS, "type")
    data = fit.problem.response
    raw = data.y - fit.mu
    if kind == "response":
        return raw
    if kind == "pearson":
        weights = data.full_weights()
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
    if one_of(kind, ("prior", "working"), "type") == "prior" or fit.is_lmm:
        return fit.problem.response.full_weights()
    return fit.at_optimum[1].workingWeights() * fit.phi
