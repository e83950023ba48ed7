"""Predictions, with their standard errors and intervals."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np

from merkit.errors import DataError
from merkit.estimands.estimate import Estimate, estimate
from merkit.estimands.population import residual_shares
from merkit.estimands.rows import row_weights, select_rows
from merkit.estimands.scales import Scale
from merkit.estimands.uncertainty import Uncertainty
from merkit.fit.record import Fit
from merkit.inference.simulation import draw_responses
from merkit.model.arguments import Floats, Seed, confidence_level, flag, one_of, random_generator

_DRAWS = 4000


def predict(
    fit: Fit,
    uncertainty: Uncertainty,
    *,
    newdata: Any,
    kind: str,
    re_form: Any,
    allow_new_levels: bool,
    se_fit: bool,
    interval: str | None,
    level: float,
    population_average: bool,
    offset: Any,
    weights: Any,
    seed: Seed,
) -> Any:
    """Do the work of `MerMod.predict`."""
    scale, level, se_fit = Scale.of(fit, kind), confidence_level(level), flag(se_fit, "se_fit")
    asked: Any = interval
    interval = (
        None if asked is None or asked is False else one_of(asked, ("confidence", "prediction"), "interval")
    )
    is_averaged = flag(population_average, "population_average")
    needs_others = is_averaged or interval == "prediction"
    if needs_others and kind.casefold() == "link" and not fit.is_lmm:
        raise DataError(
            "Prediction intervals and population averages are on the response's scale. Pass type='response'."
        )
    re_form = "~0" if is_averaged and re_form is None else re_form
    rows = select_rows(
        fit, newdata, re_form, allow_new_levels, offset, "values" if needs_others else "nothing"
    )
    covariate, free = rows.known.covariate, np.zeros(len(rows.known))  # the variance of effects not known
    if needs_others or (newdata is not None and (se_fit or interval)):
        free = fit.effect_scale**2 * rows.free_variances(fit.problem, fit.estimates.theta)
    sizes, mean_scale = partial(row_weights, fit.problem, newdata, weights), scale
    if is_averaged:
        mean_scale = scale.averaged(np.sqrt(free + fit.phi * residual_shares(fit, scale, sizes)))
    elif kind.casefold() != "link":
        mean_scale = scale.stopping_at_edges(fit)
    if not (se_fit or interval):
        return rows.label(mean_scale.value(rows.known.at(fit.estimates.beta, fit.b), covariate), None)

    known = estimate(fit, rows.known, uncertainty)
    whole = replace(known, error=np.sqrt(known.error**2 + free))
    mean = known if needs_others else whole
    shown = mean_scale.show(mean, mean.margin(level), covariate)
    columns = {"fit": shown.value, "se": shown.error} if se_fit else {"fit": shown.value}
    if interval == "confidence":
        columns["lower"], columns["upper"] = shown.lower, shown.upper
    elif interval:
        limits = _prediction_limits(fit, whole, covariate, sizes(), level, seed)
        centre = whole.value if fit.is_lmm else limits.mean(axis=0)
        columns["lower"], columns["upper"] = scale.after_link().limits(centre, *limits)
    return rows.label(np.column_stack(list(columns.values())), list(columns))


def _prediction_limits(
    fit: Fit, eta: Estimate, covariate: Floats | None, weights: Floats, level: float, seed: Seed
) -> Floats:
    """Return the limits for a new response: exact for an LMM, and otherwise by simulation."""
    if fit.is_lmm:
        with np.errstate(divide="ignore"):
            margin = replace(eta, error=np.sqrt(eta.error**2 + fit.phi / weights)).margin(level)
        return np.array([eta.value - margin, eta.value + margin])
    scores = np.array([NormalDist().inv_cdf(p) for p in (np.arange(_DRAWS) + 0.5) / _DRAWS])
    rng, tails = random_generator(seed), np.array([1 - level, 1 + level]) / 2
    start = rng.bit_generator.state

    def limits(value: float, error: float, weight: float, *own: float) -> Floats:
        rng.bit_generator.state = start  # so that a row's limits do not depend on its place, or on the others
        extra = np.full(_DRAWS, own[0]) if own else None
        draws = draw_responses(
            fit.family,
            rng,
            fit.family._inside(value + error * scores),
            extra,
            np.full(_DRAWS, weight),
            fit.phi,
        )
        ordered = np.sort(draws[~np.isnan(draws)])  # a draw outside the domain is NaN
        return ordered[np.ceil(tails * len(ordered)).astype(int) - 1] if len(ordered) else np.full(2, np.nan)

    cases = np.column_stack([eta.value, eta.error, weights, *([] if covariate is None else [covariate])])
    is_usable, result = ~np.isnan(cases).any(axis=1), np.full((len(cases), 2), np.nan)
    distinct, which = np.unique(cases[is_usable], axis=0, return_inverse=True)
    result[is_usable] = np.reshape([limits(*case) for case in distinct.tolist()], (-1, 2))[which.ravel()]
    return result.T
