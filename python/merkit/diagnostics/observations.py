"""The rows that a fit learned from: those that it uses and that have a positive weight."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit.errors import DataError
from merkit.fit.fitted_model import FittedModel
from merkit.formula.messages import suggestion
from merkit.model.arguments import Floats
from merkit.model.families import binomial
from merkit.model.links import covariate_argument


def weighted(fit: FittedModel) -> NDArray[np.bool_]:
    """Return which of the rows used have a positive weight."""
    return fit._problem.response.full_weights() > 0


def table(fit: FittedModel, **columns: Any) -> pd.DataFrame:
    """Label columns that have an entry for each row used, and leave out the rows of weight zero."""
    return pd.DataFrame(columns, index=fit._problem.design.index)[weighted(fit)]


def is_binary(fit: FittedModel) -> bool:
    """Whether each row is one binomial trial."""
    data = fit._problem.response
    trials = data.full_weights() if data.trials is None else data.trials
    return isinstance(fit._problem.family, binomial) and bool((trials[weighted(fit)] <= 1).all())


def mean_at(fit: FittedModel, eta: Floats) -> Floats:
    """Return the means for a linear predictor with an entry for each row used."""
    covariate = fit._problem.response.covariate
    with np.errstate(all="ignore"):
        return np.asarray(fit._problem.family.link.linkinv(eta, *covariate_argument(covariate)))


def population_eta(fit: FittedModel) -> Floats:
    """Return the linear predictor with every random effect at zero."""
    offset = fit._problem.response.offset
    # Not a matrix product, whose rounding may differ between rows that are equal, and so break ties.
    eta = np.zeros(fit._problem.design.n) if offset is None else offset.copy()
    for column, coefficient in zip(fit._problem.X.T, fit._estimates.beta, strict=True):
        eta += coefficient * column
    return eta


def data_used(fit: FittedModel) -> pd.DataFrame:
    """Return the data's columns on the rows used."""
    design = fit._problem.design
    frame = design.table.to_frame()
    return frame if design.rows is None else frame.iloc[design.rows]


def factor(fit: FittedModel, name: Any, argument: str) -> pd.Categorical[Any]:
    """Return a grouping factor of the model, or a column of its data, on the rows used."""
    design = fit._problem.design
    groups = {term.group: term for term in design.random}
    if isinstance(name, str) and name in groups:
        return pd.Categorical.from_codes(groups[name].codes, pd.Index(list(groups[name].levels)))
    if not isinstance(name, str) or name not in design.table:
        hint = suggestion(name, [*groups, *design.table.names]) if isinstance(name, str) else ""
        raise DataError(
            f"{argument} must name a grouping factor ({', '.join(groups)}) or a column of the data, "
            f"not {name!r:.60}.{hint}"
        )
    values = pd.Categorical(data_used(fit)[name])
    if (values.isna() & weighted(fit)).any():
        raise DataError(f"The column {name!r} has missing values in rows that the model uses.")
    return values.remove_unused_categories()
