"""Times and places, read from numbers, dates, or the labels of a factor."""

from __future__ import annotations

import numpy as np

from merkit.errors import DataError
from merkit.formula.data.factors import Factor
from merkit.formula.data.levels import Levels
from merkit.formula.data.time_steps import as_dates
from merkit.formula.data.values import Floats, Matrix, Variable, as_numbers


def as_coordinates(value: Variable, name: str) -> Floats:
    """Return a column for each axis that a variable holds, with NaN where it is missing.

    A factor's labels must be numbers, dates, or points such as ``"(1,2.5)"``, as glmmTMB's numFactor has.
    """
    if not isinstance(value, Factor):
        return value.values if isinstance(value, Matrix) else value[:, None]
    factor = value.without_unused()
    by_level = _read(factor.levels, name)
    padded: Floats = np.vstack([by_level, np.full(by_level.shape[1], np.nan)])
    return padded[factor.codes]


def _read(levels: Levels, name: str) -> Floats:
    array = levels.array
    if array is None and len(levels) and (dates := as_dates(levels.labels)) is not None:
        array = dates.to_numpy()
    if array is not None:
        numbers: Floats = as_numbers(array)
        return numbers[:, None]
    points: list[list[float]] = []
    for label in levels:
        try:
            point = [float(part) for part in (label[1:-1].split(",") if label[:1] == "(" else [label])]
        except ValueError:
            point = []
        if not point or not np.isfinite(point).all() or (points and len(point) != len(points[0])):
            raise DataError(
                f"{name!r} holds {label!r}, where a coordinate is needed. Convert it to numbers or dates."
            )
        points.append(point)
    return np.array(points, dtype=np.float64).reshape(len(points), -1 if points else 1)
