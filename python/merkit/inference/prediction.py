"""Predictions, with their standard errors and intervals."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import DataError
from merkit.estimands.estimate import estimate
from merkit.estimands.quantities import KINDS, Quantity, Spread
from merkit.estimands.rows import Rows, free_variances, new_table, row_argument, row_weights, select_rows
from merkit.estimands.tangent import predictor_values
from merkit.estimands.uncertainty import Uncertainty
from merkit.fit.record import Fit
from merkit.inference.prediction_limits import prediction_limits
from merkit.model.arguments import Floats, Seed, confidence_level, flag, one_of

_VALUES_AT_ONCE = 4_000_000


def predict(
    fit: Fit, uncertainty: Uncertainty, *, newdata: Any, offset: Any, weights: Any, **options: Any
) -> Any:
    """Do the work of `MerMod.predict`. A new place has a weight on all of its field, so many go in turns."""
    fields = (term.positions for term in fit.problem.all_random.terms)
    places = max((int(np.bincount(own.groups).max()) for own in fields if own and own.is_field), default=0)
    step = max(_VALUES_AT_ONCE // max(places, 1), places)
    if newdata is None or not places or (newdata := new_table(newdata)).n_rows <= step:
        return _predict(fit, uncertainty, newdata=newdata, offset=offset, weights=weights, **options)
    arguments = {
        name: None if given is None else row_argument(fit.problem, newdata, given, name, 0.0)
        for name, given in (("offset", offset), ("weights", weights))
    }
    frame, parts = newdata.to_frame(), []
    for rows in (slice(start, start + step) for start in range(0, len(frame), step)):
        options |= {name: None if values is None else values[rows] for name, values in arguments.items()}
        parts.append(_predict(fit, uncertainty, newdata=frame.iloc[rows], **options))
    return pd.concat(parts)


def _predict(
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
    kind, level, se_fit = (
        one_of(kind, (*KINDS, "class"), "type"),
        confidence_level(level),
        flag(se_fit, "se_fit"),
    )
    asked: Any = interval
    interval = (
        None if asked is None or asked is False else one_of(asked, ("confidence", "prediction"), "interval")
    )
    quantity = Quantity.of(fit, "prob" if kind == "class" else kind)
    is_averaged = flag(population_average, "population_average")
    _require_meaning(fit, kind, se_fit, interval, is_averaged)
    needs_others = is_averaged or interval == "prediction"
    if is_averaged:
        quantity, re_form = quantity.for_population(), "~0" if re_form is None else re_form
    rows = select_rows(
        fit,
        newdata,
        re_form,
        allow_new_levels,
        offset,
        "values" if needs_others else "nothing",
        None if interval == "prediction" else quantity.reads,
    )
    predictors, first = {name: rows[name].known for name in quantity.reads}, rows[quantity.reads[0]]
    etas, covariate = predictor_values(fit, predictors), first.known.covariate
    has_free = needs_others or (newdata is not None and (se_fit or interval))
    free = {name: free_variances(fit.part(name), own) for name, own in rows.items()} if has_free else {}
    spread = None
    if is_averaged:
        sizes = row_weights(fit.problem, newdata, weights) if quantity.is_transformed else None
        spread = Spread({name: free[name] for name in quantity.reads}, sizes)
    if not (se_fit or interval):
        values = quantity.smooth(covariate, spread)(etas, fit.parameters.family)
        if kind == "class":
            return _likeliest(fit, first.label(values.T, None))
        return first.label(values.T, list(quantity.columns) or None)

    function, scale, slopes = quantity.estimand(predictors, etas, spread)
    mean = estimate(fit, function, uncertainty)
    if kind == "disp":  # which has no error where it is held on its boundary
        mean = replace(mean, error=np.where(mean.error > 0, mean.error, np.nan))
    if free and not needs_others:  # the effects of new levels
        added = np.ravel(sum(slope**2 * free[name] for name, slope in slopes.items()))
        mean = replace(mean, error=np.sqrt(mean.error**2 + added))
    shown = scale.show(mean, mean.margin(level), covariate)
    columns = {"fit": shown.value, "se": shown.error} if se_fit else {"fit": shown.value}
    if interval == "confidence":
        columns["lower"], columns["upper"] = shown.lower, shown.upper
    elif interval:
        sizes = row_weights(fit.problem, newdata, weights)
        limits = prediction_limits(fit, uncertainty, rows, free, sizes, level, seed)
        columns["lower"], columns["upper"] = quantity.scale.after_link().limits(*limits)
    return _table(first, columns, quantity.columns)


def _require_meaning(fit: Fit, kind: str, se_fit: bool, interval: str | None, is_averaged: bool) -> None:
    if kind == "class" and (se_fit or interval):
        raise DataError(
            "A class has no standard error or interval. type='prob' has them for its probability."
        )
    if interval == "prediction" and fit.problem.family._is_ordinal:
        raise DataError(
            "An ordinal response has no prediction interval. type='prob' gives the chance of each category, "
            "and with population_average=True, that in a new group."
        )
    if kind == "link" and not fit.is_lmm and (is_averaged or interval == "prediction"):
        raise DataError(
            "Prediction intervals and population averages are on the response's scale. Pass type='response'."
        )
    if interval == "prediction" and kind not in ("link", "response", "unlink"):
        raise DataError(f"A prediction interval is for a new response, so it does not go with type={kind!r}.")


def _table(rows: Rows, columns: Mapping[str, Floats], categories: tuple[str, ...]) -> Any:
    """Label the results. Each has a column for every category, if there are any."""
    labels = pd.MultiIndex.from_product([list(columns), categories]) if categories else list(columns)
    return rows.label(np.reshape(list(columns.values()), (len(labels), len(rows.known))).T, labels)


def _likeliest(fit: Fit, chances: pd.DataFrame) -> pd.Series[Any]:
    """Return each row's most probable category, as the response had it: a whole number, or a label."""
    family: Any = fit.problem.family
    values, response = chances.to_numpy(), fit.problem.design.response
    codes = np.where(np.isnan(values[:, 0]), -1, values.argmax(axis=1))
    is_labelled = response is not None and response.levels is not None
    categories = list(family.categories) if is_labelled else [int(score) for score in family.scores]
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(categories), ordered=True), chances.index)
