"""A smooth's own curve, with its standard errors."""

from __future__ import annotations

import numpy as np
import pandas as pd

from merkit.estimands.estimate import estimate
from merkit.estimands.smooths import curve_at
from merkit.estimands.uncertainty import Uncertainty, model_based
from merkit.fit.record import Fit
from merkit.model.arguments import Floats


def smooth_curve(
    part: Fit,
    number: int,
    uncertainty: Uncertainty | None = None,
    points: int | Floats = 100,
    level: float = 0.95,
) -> pd.DataFrame:
    """Return the variables of the smooth that is a component's term `number`, then ``fit, se, lower, upper``.

    `points` has a row for each place to evaluate it at, or is how many values of each variable to spread over
    its range. In that grid the first variable runs fastest.
    """
    smooth = next(own for own in part.problem.design.spec.smooths if own.number == number)
    if isinstance(points, int):
        axes = np.linspace(smooth.points.min(axis=0), smooth.points.max(axis=0), points).T
        points = np.column_stack([own.ravel(order="F") for own in np.meshgrid(*axes, indexing="ij")])
    function = curve_at(part, smooth, *smooth.basis(points))
    curve = estimate(part, function, uncertainty or model_based(part, None))
    margin = np.where(curve.error == 0, 0.0, curve.margin(level))
    columns = [
        np.reshape(points, (len(function), -1)),
        curve.value,
        curve.error,
        curve.value - margin,
        curve.value + margin,
    ]
    return pd.DataFrame(np.column_stack(columns), columns=[*smooth.variables, "fit", "se", "lower", "upper"])
