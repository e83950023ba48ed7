"""Drawing marginal means with their limits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from merkit.errors import DataError
from merkit.graphics import marks
from merkit.graphics.canvas import MAX_PANELS, Canvas
from merkit.graphics.labels import GivenLabels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_means(
    table: pd.DataFrame,
    compared: Sequence[str],
    by: Sequence[str],
    estimate: str,
    quantity: str,
    ax: Any,
    labels: GivenLabels,
) -> Figure:
    """Draw a row for each combination of `compared`, in a panel for each combination of `by`.

    `table` starts with those variables, and has the columns `estimate`, ``lower.CL`` and ``upper.CL``.
    """
    # By position, because a variable may have the name of a result.
    variables, results = table.iloc[:, : len(compared) + len(by)], table.iloc[:, len(compared) + len(by) :]
    values = results[[estimate, "lower.CL", "upper.CL"]].to_numpy(float)
    panels = variables.groupby(list(by), sort=False, observed=True).ngroup() if by else np.zeros(len(table))
    members = [np.flatnonzero(panels == panel) for panel in pd.unique(panels)]
    if len(members) > MAX_PANELS:
        raise DataError(
            f"The means have {len(members)} levels of {', '.join(by)}, and at most {MAX_PANELS} get a panel "
            "each. Choose some with at=, or move the variable from by to specs."
        )
    height = min(0.7 + 0.3 * max(map(len, members)), 5.0)
    canvas = Canvas(
        ax, labels, len(members), (4.2 if len(members) == 1 else 2.8, height), share=(True, False)
    )
    rows = np.array(
        canvas.labels.combinations(variables[list(compared)]) if compared else ["overall"] * len(table)
    )
    headings = canvas.labels.combinations(variables[list(by)], with_variables=True)
    are_alike = all(np.array_equal(rows[own], rows[members[0]]) for own in members)
    for panel, own in zip(canvas.axes, members, strict=True):
        panel.set_xlim(marks.edges(values))
        marks.intervals(panel, range(len(own)), values[own])
        marks.not_estimable(panel, np.flatnonzero(np.isnan(values[own, 0])))
        if by:
            canvas.heading(panel, headings[own[0]])
        if not are_alike:
            canvas.name_rows(panel, rows[own].tolist())
    if are_alike:
        canvas.name_rows_once(rows[members[0]].tolist())
    canvas.axis_titles(canvas.labels.term(quantity), ", ".join(map(canvas.labels.name, compared)))
    return canvas.finish()
