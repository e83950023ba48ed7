"""Drawing predicted means along one variable."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from merkit.diagnostics.prediction_curves import PredictionCurves
from merkit.graphics import marks
from merkit.graphics.canvas import Canvas, legend_entry
from merkit.graphics.labels import GivenLabels
from merkit.model.arguments import Floats, flag

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_curves(
    curves: PredictionCurves, ax: Any, as_frame: bool, labels: GivenLabels
) -> Figure | pd.DataFrame:
    """Draw the curves and return their figure, or else return their numbers."""
    if flag(as_frame, "as_frame"):
        return curves.frame
    x, by, panels = (curves.levels(role) for role in ("x", "by", "panels"))
    count = len(panels.values)
    size = (4.6, 3.1) if count == 1 else (3.2, 2.7) if count <= 9 else (2.4, 1.8)
    canvas = Canvas(ax, labels, count, size, share=(True, True))
    names, as_points = canvas.labels, curves.x in curves.grid.discrete or len(x.values) == 1
    entries = names.combinations(by.values, with_variables=True)
    headings = names.combinations(panels.values, with_variables=True)
    frame = curves.frame[["group", "fit", "lower", "upper"]].assign(by=by.codes)
    bottom, top = _height(curves)
    group = "group" if curves.group_name is None else names.term(curves.group_name)
    subject = f"Typical {group}" if curves.is_typical else "Population"
    for number, panel in enumerate(canvas.axes):
        places, unit = _lay_out(canvas, panel, x.values, as_points)
        in_panel = frame.assign(x=places[x.codes])[panels.codes == number].sort_values("x", kind="stable")
        panel.set_ylim(bottom, top)
        for series, entry in enumerate(entries):
            own = in_panel[in_panel["by"] == series]
            if as_points:
                own = own.assign(x=own["x"] + _dodge(series, len(entries)))
            label = legend_entry(entry or f"{subject}, {100 * curves.level:g}% limits")
            _draw_groups(panel, own[own["group"].notna()], series)
            (_draw_points if as_points else _draw_ribbon)(panel, own[own["group"].isna()], series, label)
        if headings[number]:
            canvas.heading(panel, headings[number])
    _explain(canvas, curves, as_points)
    across = ", ".join(map(names.name, x.values.columns)) + (f" ({unit})" if unit else "")
    canvas.axis_titles(across, f"Predicted {names.term(curves.scale.quantity)}")
    return canvas.finish(legend=True)


def _lay_out(canvas: Canvas, ax: Axes, values: pd.DataFrame, as_points: bool) -> tuple[Floats, str]:
    """Prepare the horizontal axis, and return each value's place on it and their unit."""
    from merkit.graphics import time_axis

    if not as_points:
        return time_axis.lay_out(ax, values.iloc[:, 0].tolist())
    canvas.name_columns(ax, canvas.labels.combinations(values))
    return np.arange(len(values), dtype=float), ""


def _dodge(series: int, count: int) -> float:
    """Return how far a series is moved aside, to keep it clear of the others."""
    return min(0.15, 0.7 / count) * (series - (count - 1) / 2)


def _height(curves: PredictionCurves) -> tuple[float, float]:
    """Return the vertical limits. Curves that soar past all the data, as near a link's pole, are cut off."""
    frame, data = curves.frame, curves.fit.problem.response
    drawn = frame[["fit", "lower", "upper"]].to_numpy(float)
    if not (curves.is_mean and curves.scale.steps):
        return marks.edges(drawn)
    observed = curves.scale.after_link().value(data.y[data.counted])
    usual = np.r_[observed, frame.loc[frame["group"].isna(), "fit"].to_numpy(float)]
    usual = usual[np.isfinite(usual)]
    return marks.edges(np.minimum(drawn, usual.max() + 0.5 * np.ptp(usual)))


def _draw_groups(ax: Axes, frame: pd.DataFrame, series: int) -> None:
    points = frame[["x", "fit"]].to_numpy(float)
    lines = [points[rows] for rows in frame.groupby("group", sort=False).indices.values()]
    marks.thin_lines(ax, [line for line in lines if len(line) > 1], marks.COLOURS[series])
    if alone := [line[0] for line in lines if len(line) == 1]:
        ax.plot(*np.transpose(alone), "_", color=marks.COLOURS[series], markeredgewidth=0.5, markersize=12)


def _columns(ax: Axes, frame: pd.DataFrame) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the places, means and limits. An infinite limit is brought to just beyond the panel."""
    x, mean, lower, upper = frame[["x", "fit", "lower", "upper"]].to_numpy(float).T
    bottom, top = ax.get_ylim()
    reach = 100 * (top - bottom)
    return x, mean, lower.clip(min=bottom - reach), upper.clip(max=top + reach)


def _draw_points(ax: Axes, frame: pd.DataFrame, series: int, label: str) -> None:
    (x, mean, lower, upper), colour = _columns(ax, frame), marks.COLOURS[series]
    scale = 1.0 if len(x) <= 15 else 0.55
    ax.vlines(x, lower, upper, color=colour, linewidth=2.4 * scale, zorder=3)
    ax.plot(x, mean, marks.MARKERS[series], color=colour, markersize=7 * scale, zorder=3, label=label)
    if len(lost := x[np.isnan(mean)]):
        ax.plot(lost, np.full(len(lost), 0.03), "x", color=colour, transform=ax.get_xaxis_transform())


def _draw_ribbon(ax: Axes, frame: pd.DataFrame, series: int, label: str) -> None:
    (x, mean, lower, upper), colour = _columns(ax, frame), marks.COLOURS[series]
    dashes = marks.DASHES[series % len(marks.DASHES)]
    ax.fill_between(x, lower, upper, color=colour, alpha=0.25, linewidth=0)
    ax.plot(x, mean, linestyle=dashes, color=colour, linewidth=2.4, zorder=3, label=label)


def _explain(canvas: Canvas, curves: PredictionCurves, as_points: bool) -> None:
    """Add the legend's entries for the thin lines, and for means that the data do not determine."""
    ax, frame = canvas.axes[-1], curves.frame
    if curves.group_name is not None:
        shown = frame["group"].nunique()
        share = "Each" if shown == curves.group_count else f"{shown} of {curves.group_count:,}:"
        label = f"{share} {canvas.labels.term(curves.group_name)}"
        ax.plot([], [], color=marks.GREY, linewidth=0.6, label=label)
    if frame.loc[frame["group"].isna(), "fit"].isna().any():
        marker, label = ("x", "Not estimable") if as_points else (" ", "Left blank where not estimable")
        ax.plot([], [], marker, color=marks.GREY, label=label)
