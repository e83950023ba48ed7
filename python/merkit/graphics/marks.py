"""The palette, and the points and lines that several plots draw."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from merkit.model.arguments import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"
GREY = "#777777"
COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
DASHES = ("-", "--", "-.", ":")
DIVERGING = "RdBu_r"


def reference(ax: Axes, *, x: float | None = None, y: float | None = None) -> None:
    """Draw a faint line behind the points."""
    style: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "linestyle": "--", "zorder": 1.5}
    if x is not None:
        ax.axvline(x, **style)
    if y is not None:
        ax.axhline(y, **style)


def scatter(ax: Axes, x: Any, y: Any, colour: str = BLUE) -> None:
    """Draw points that get smaller and fainter as they get more numerous."""
    crowding = max(1.0, len(x) / 100)
    ax.plot(
        np.asarray(x),
        np.asarray(y),
        "o",
        color=colour,
        markersize=max(1.5, 4.5 * crowding**-0.2),
        markeredgewidth=0,
        alpha=max(0.15, 0.8 * crowding**-0.2),
        rasterized=len(x) > 5000,
    )


def thin_lines(ax: Axes, lines: Sequence[Floats], colour: str) -> None:
    """Draw lines, each a row for each point, that get fainter as they get more numerous."""
    from matplotlib.collections import LineCollection

    if lines:
        alpha = float(np.clip(2 / len(lines) ** 0.5, 0.15, 0.5))
        ax.add_collection(LineCollection(lines, colors=colour, linewidths=0.5, alpha=alpha))


def colour_bar(ax: Axes, coloured: Any, title: str) -> None:
    """Put the key to a panel's colours beside it."""
    bar = ax.figure.colorbar(coloured, cax=ax.inset_axes((1.03, 0.0, 0.04, 1.0)))
    bar.set_label(title, size=9)
    bar.ax.tick_params(labelsize=8)


def edges(values: Any) -> tuple[float, float]:
    """Return the limits of an axis that holds all the finite values."""
    values = np.asarray(values, dtype=float)
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    margin = 0.08 * float(np.ptp(finite)) or 0.05 * abs(float(finite[0])) or 0.5
    return float(finite.min()) - margin, float(finite.max()) + margin


def intervals(
    ax: Axes, rows: Any, values: Floats, series: int = 0, size: float = 5.0, label: str | None = None
) -> None:
    """Draw estimates and their lower and upper limits, the columns of `values`, across a panel.

    The panel's limits must be set. A bar that passes them ends in an arrow.
    """
    rows, (left, right), colour = np.asarray(rows), ax.get_xlim(), COLOURS[series]
    estimate, (lower, upper) = values[:, 0], values[:, 1:].clip(left, right).T
    ax.hlines(rows, lower, upper, color=colour, linewidth=1.4)
    ax.plot(estimate, rows, MARKERS[series], color=colour, markersize=size, label=label)
    for edge, passes, arrow in ((left, values[:, 1] < left, "<"), (right, values[:, 2] > right, ">")):
        if passes.any():
            ax.plot([edge] * passes.sum(), rows[passes], arrow, color=colour, markersize=size, clip_on=False)


def not_estimable(ax: Axes, rows: Any) -> None:
    """Say so in these rows of a panel."""
    style: dict[str, Any] = {"color": GREY, "size": 7.5, "style": "italic", "ha": "center", "va": "center"}
    for row in rows:
        ax.text(0.5, row, "not estimable", transform=ax.get_yaxis_transform(), **style)
