"""The rows that a fit learned from: those that it uses and that have a positive weight."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit.errors import DataError
from merkit.fit.record import Fit
from merkit.formula.data.values import as_factor, take_rows
from merkit.formula.messages import suggestion
from merkit.model.arguments import Floats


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
    """Return the linear predictor with every random effect at zero."""
    # Not a matrix product, whose rounding may differ between rows that are equal, and so break ties.
    eta = fit.problem.response.full_offset().copy()
    for column, coefficient in zip(fit.problem.X.T, fit.estimates.beta, strict=True):
        eta += coefficient * column
    return eta


def factor(fit: Fit, name: Any, argument: str) -> pd.Categorical[Any]:
    """Return a grouping factor of the model, or a column of its data, on the rows used."""
    design = fit.problem.design
    groups = {term.group: term for term in design.random}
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
