"""Residuals and weights, with an entry for each row used."""

from __future__ import annotations

import numpy as np

from merkit.fit.fitted_model import FittedModel
from merkit.model.arguments import Floats, one_of


def residuals(fit: FittedModel, kind: str | None) -> Floats:
    """Return residuals of one kind: by default, response for an LMM and otherwise deviance."""
    default = "response" if fit.isLMM() else "deviance"
    kind = one_of(default if kind is None else kind, ("deviance", "pearson", "response", "working"), "type")
    data = fit._problem.response
    raw = data.y - fit._mu
    if kind == "response":
        return raw
    if kind == "pearson":
        weights = data.full_weights()
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.where(
                (weights > 0) & (raw != 0), raw * np.sqrt(weights / fit.family.variance(fit._mu)), 0.0
            )
    resp = fit._at_optimum[1]
    return (
        resp.wrkResids() if kind == "working" else np.asarray(np.sign(raw) * np.sqrt(resp.devResid().clip(0)))
    )


def weights(fit: FittedModel, kind: str) -> Floats:
    """Return the prior weights, or those of PIRLS for a dispersion of 1."""
    if one_of(kind, ("prior", "working"), "type") == "prior" or fit.isLMM():
        return fit._problem.response.full_weights()
    return fit._at_optimum[1].workingWeights() * fit.sigma() ** 2
