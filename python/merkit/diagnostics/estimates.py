"""All of a fit's estimates in one vector, for setting fits side by side."""

from __future__ import annotations

import pandas as pd

from merkit.fit.fitted_model import FittedModel
from merkit.inference.parameters import parameter_names, parameter_values, reciprocal, reciprocal_place


def labelled_estimates(fit: FittedModel) -> pd.Series[float]:
    """Return the estimates on the scales, and under the names, of ``confint``."""
    values = parameter_values(fit)
    if (place := reciprocal_place(fit._problem)) is not None:
        values[place] = reciprocal(values[place])
    return pd.Series(values, pd.Index(parameter_names(fit._problem), dtype=object))
