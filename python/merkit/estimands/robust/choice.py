"""From the arguments ``ddf``, ``vcov`` and ``cluster`` to an uncertainty."""

from __future__ import annotations

from typing import Any

from merkit.errors import DataError, DataWarning, FitError, warn
from merkit.estimands.robust.clusters import find_clusters
from merkit.estimands.robust.linear import linear_sandwich
from merkit.estimands.robust.scores import score_sandwich
from merkit.estimands.uncertainty import KENWARD_ROGER, Uncertainty, model_based, read_ddf
from merkit.fit.record import Fit
from merkit.model.arguments import one_of

# For each kind, the number of clusters below which it is known to be unreliable.
_ENOUGH_CLUSTERS = {"CR0": 30, "CR1": 30, "CR2": 15}


def choose_uncertainty(fit: Fit, ddf: str | None, vcov: str | None, cluster: Any) -> Uncertainty:
    """Return the model's own uncertainty, or a cluster-robust one if `vcov` names its kind."""
    if vcov is None:
        if cluster is not None:
            raise DataError("cluster= goes with a robust covariance: 'CR0', 'CR1' or 'CR2'.")
        return model_based(fit, ddf)
    kind, ddf = one_of(vcov, _ENOUGH_CLUSTERS, "A robust covariance"), read_ddf(ddf)
    if ddf == KENWARD_ROGER:
        raise DataError(
            "Kenward-Roger tests trust the model's covariance, so they do not go with robust errors."
        )
    if fit.is_penalized:
        raise FitError(
            "A sandwich leaves out the bias that priors bring, so a penalized fit has no robust errors. Use "
            "update(priors=None)."
        )
    if fit is not fit.whole:
        return _of_component(fit, choose_uncertainty(fit.whole, ddf, vcov, cluster))
    if not fit.problem.x_names and (fit.is_lmm or fit.problem.is_plain):
        raise DataError("This model has no fixed effects to give robust errors for.")
    fit.require_digits_for("Robust errors")
    clusters = find_clusters(fit, cluster)
    source = f"Robust errors: {kind}, from {clusters.size:,} clusters by {clusters.name}."
    key = kind, clusters.name, clusters.rows.tobytes(), clusters.codes.tobytes()
    known, uncertainty = fit.memo.get(choose_uncertainty, (None, None))
    if known != key:  # the last one is kept, since a report asks for it many times
        uncertainty = (linear_sandwich if fit.is_lmm else score_sandwich)(fit, clusters, kind, source)
        fit.memo[choose_uncertainty] = key, uncertainty
    assert isinstance(uncertainty, Uncertainty)
    if clusters.size < _ENOUGH_CLUSTERS[kind]:
        advice = " 'CR2' corrects for that." if fit.is_lmm and kind != "CR2" else ""
        warn(
            f"With only {clusters.size} clusters, {kind} errors are imprecise, and tests may reject too "
            f"often.{advice}",
            DataWarning,
        )
    return uncertainty if ddf or not fit.is_lmm else uncertainty.as_known()


def _of_component(part: Fit, whole: Uncertainty) -> Uncertainty:
    if whole.joint is None:
        raise FitError(
            "An LMM's sandwich is of its fixed effects alone, so its dispersion has no robust errors."
        )
    own = part.problem.layout.beta.searched
    return Uncertainty(whole.joint[own, own], source=whole.source, joint=whole.joint)
