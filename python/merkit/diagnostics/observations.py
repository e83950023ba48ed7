"""The rows that a fit learned from: those that it uses and that have a positive weight."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit.errors import DataError
from merkit.fit.record import Fit
from merkit.formula.data.values import as_factor, take_rows
from merkit.formula.messages import suggestion
from merkit.model.arguments import Floats
from merkit.model.distribution import Distribution


def weighted(fit: Fit) -> NDArray[np.bool_]:
    """Return which of the rows used have a positive weight."""
    return fit.problem.response.counted


def table(fit: Fit, **columns: Any) -> pd.DataFrame:
    """Label columns that have an entry for each row used, and leave out the rows of weight zero."""
    return pd.DataFrame(columns, index=fit.problem.design.index)[weighted(fit)]


def is_binary(fit: Fit) -> bool:
    """Whether each row is one binomial trial."""
    data = fit.problem.response
    trials = data.full_weights() if data.trials is None else data.trials
    return fit.problem.family._support.has_trials and bool((trials[weighted(fit)] <= 1).all())


def population_eta(fit: Fit) -> Floats:
    """Return one component's linear predictor with its smooths, and every other random effect at zero."""
    # Not a matrix product, whose rounding may differ between rows that are equal, and so break ties.
    eta = fit.problem.response.full_offset().copy()
    for column, coefficient in zip(fit.problem.X.T, fit.estimates.beta, strict=True):
        eta += coefficient * column
    return eta + smooth_part(fit)


def smooth_part(fit: Fit) -> Floats:
    """Return what the penalized coefficients of one component's smooths add to each row."""
    random = fit.problem.random
    if not random.smooths:
        return np.zeros(fit.problem.design.n)
    b = np.zeros(random.q)
    for number in random.smooths:
        b[random.effect_slices[number]] = fit.b[random.effect_slices[number]]
    return np.asarray(random.Z() @ b)


def population_mean(fit: Fit) -> Floats:
    """Return the mean response with every random effect at zero."""
    return law_at(fit, {part.component: population_eta(part) for part in fit.parts}).mean


def law_at(fit: Fit, etas: Mapping[str, Floats], weights: Floats | None = None) -> Distribution:
    """Return the response's law in the rows used at other predictors: by default, with the fit's weights."""
    data, etas = fit.problem.response, {**etas, "cond": fit.problem.family._inside(etas["cond"])}
    weights, trials = (data.weights, data.trials) if weights is None else (weights, None)
    return fit.distribution(etas, weights=weights, covariate=data.covariate, trials=trials)


def observed_weights(fit: Fit) -> Floats:
    """Return each row's information on one component's predictor, as the Laplace approximation has it."""
    problem, resp = fit.whole.problem, fit.new_response()
    resp.updateMu(fit.whole.estimates.joint("eta") - problem.stacked_offset())
    place = problem.components.index(fit.component)
    runs = problem.pirls_weights(resp).reshape(-1, problem.design.n)  # a lower triangle, by rows
    return np.asarray(runs[place * (place + 3) // 2])


def copies(fit: Fit) -> Floats:
    """Return how many times each row counts: its weight where that multiplies the log-density, or else 1."""
    data = fit.problem.response
    return (
        data.full_weights() if fit.problem.family._support.weights_are_frequencies else np.ones(len(data.y))
    )


def factor(fit: Fit, name: Any, argument: str) -> pd.Categorical[Any]:
    """Return a grouping factor of the model, or a column of its data, on the rows used."""
    design = fit.problem.design
    groups = {
        term.group: term for own in fit.problem.submodels for term in own.design.random if not term.is_smooth
    }
    if isinstance(name, str) and name in groups:
        return pd.Categorical.from_codes(groups[name].codes, pd.Index(list(groups[name].levels)))
    if not isinstance(name, str) or name not in design.table:
        hint = suggestion(name, [*groups, *design.table.names]) if isinstance(name, str) else ""
        raise DataError(
            f"{argument} must name a grouping factor ({', '.join(groups)}) or a column of the data, "
            f"not {name!r:.60}.{hint}"
        )
    column = design.table.column(name)
    levels = as_factor(column if design.rows is None else take_rows(column, design.rows))
    values = pd.Categorical.from_codes(levels.codes, levels.levels.own_labels())
    if (values.isna() & weighted(fit)).any():
        raise DataError(f"The column {name!r} has missing values in rows that the model uses.")
    return values.remove_unused_categories()
