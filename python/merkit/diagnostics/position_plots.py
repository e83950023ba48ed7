"""The modes of a series along its time, and those of a field on a map."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from merkit.formula.data.values import days_as_dates
from merkit.graphics import marks
from merkit.graphics.canvas import Canvas, legend_entry
from merkit.model.arguments import Floats
from merkit.model.positions import Positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_COLOURED, _MAX_LINES = 4, 300
_MAX_BAND_POINTS = 2000


def can_be_placed(positions: Positions) -> bool:
    """Whether one panel can show where the modes lie. Several maps would hide each other."""
    return len(positions.axes) == 1 or (len(positions.axes) == 2 and len(positions.group_levels) == 1)


def draw_positions(canvas: Canvas, ax: Axes, positions: Positions, modes: pd.DataFrame) -> None:
    """Draw the modes of one term, which are indexed by their levels."""
    draw = _draw_series if len(positions.axes) == 1 else _draw_map
    draw(canvas, ax, positions, modes.sort_index())


def _draw_series(canvas: Canvas, ax: Axes, positions: Positions, modes: pd.DataFrame) -> None:
    levels = modes.index.to_numpy()
    x, unit = _lay_out(ax, positions, positions.coordinates[levels, 0])
    groups, starts = np.unique(positions.groups[levels], return_index=True)
    lines = np.split(np.column_stack([x, modes[["condval", "lower", "upper"]]]), starts[1:])
    marks.reference(ax, y=0)
    if len(lines) > _MAX_COLOURED:
        shown = lines[:: -(-len(lines) // _MAX_LINES)]
        marks.thin_lines(ax, [line[:, :2] for line in shown], marks.BLUE)
        ax.autoscale_view()
        if len(shown) < len(lines):
            ax.text(
                0.98, 0.98, f"{len(shown)} of {len(lines):,}", transform=ax.transAxes, ha="right", va="top"
            )
    else:
        for line, group, colour in zip(lines, groups, marks.COLOURS, strict=False):
            label = legend_entry(canvas.labels.name(positions.group_levels[group]))
            ax.fill_between(*_envelope(line), color=colour, alpha=0.2, linewidth=0)
            ax.plot(*line[:, :2].T, color=colour, linewidth=1.0, label=label, rasterized=len(line) > 5000)
        if len(lines) > 1:
            ax.legend(frameon=False, fontsize=8, ncols=2)
    ax.set(
        xlabel=canvas.labels.term(positions.axes[0]) + f" ({unit})" * bool(unit), ylabel="Conditional mode"
    )


def _lay_out(ax: Axes, positions: Positions, coordinates: Floats) -> tuple[Floats, str]:
    """Prepare the horizontal axis, in the data's own times where those are numbers or dates."""
    from merkit.graphics import time_axis

    times: Any
    if positions.times is None:
        times = days_as_dates(coordinates) if positions.are_dates[0] else coordinates
    elif (own := positions.times.own_labels()).dtype.kind in "iufmM" and own.is_monotonic_increasing:
        times = own[coordinates.astype(np.intp)]
    else:
        return coordinates + 1, "position"
    return time_axis.lay_out(ax, times)


def _envelope(line: Floats) -> tuple[Floats, Floats, Floats]:
    """Return a band's places and limits, over runs of points if there are more than a panel can resolve."""
    starts = np.arange(0, len(line), -(-len(line) // _MAX_BAND_POINTS))
    return line[starts, 0], np.minimum.reduceat(line[:, 2], starts), np.maximum.reduceat(line[:, 3], starts)


def _draw_map(canvas: Canvas, ax: Axes, positions: Positions, modes: pd.DataFrame) -> None:
    x, y = positions.coordinates[modes.index.to_numpy()].T
    reach, size = float(modes["condval"].abs().max()) or 1.0, float(np.clip(12_000 / len(x), 3, 60))
    style: dict[str, Any] = {"cmap": marks.DIVERGING, "edgecolors": marks.GREY, "linewidths": 0.2}
    points = ax.scatter(x, y, size, modes["condval"], vmin=-reach, vmax=reach, **style)
    marks.colour_bar(ax, points, "Conditional mode")
    ax.set(xlabel=canvas.labels.term(positions.axes[0]), ylabel=canvas.labels.term(positions.axes[1]))
