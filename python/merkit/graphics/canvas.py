"""What all plots share: matplotlib itself, the palette, and the layout of panels."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from merkit.errors import DataError, MerkitError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"
GREY = "#777777"
COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
DASHES = ("-", "--", "-.", ":")


class MissingMatplotlibError(MerkitError, ImportError):
    """A plot was asked for where matplotlib is not installed."""


def new_figure(width: float, height: float) -> Figure:
    """Return an empty figure of this size in inches, which ``pyplot.show`` knows about."""
    try:
        from matplotlib import pyplot
        from matplotlib.layout_engine import ConstrainedLayoutEngine
    except ImportError as error:
        raise MissingMatplotlibError(
            "Plots need matplotlib, which is not installed. Run: pip install 'merkit[plot]'. "
            "The numbers behind a plot (as_frame=True, or to_frame()) do not need it."
        ) from error
    return pyplot.figure(figsize=(width, height), layout=ConstrainedLayoutEngine(w_pad=0.08, h_pad=0.06))


def one_panel(ax: Axes | None, width: float = 5.0, height: float = 3.8) -> tuple[Figure, Axes]:
    """Return the user's axes and their figure, or else new ones."""
    figure, axes = panels(1, ax, width, height)
    return figure, axes[0]


def panels(
    count: int, ax: Any, width: float, height: float, columns: int | None = None, share: bool = False
) -> tuple[Figure, list[Axes]]:
    """Return `count` axes: those in `ax`, or a new grid of panels of the given size."""
    if ax is not None:
        return _given_panels(count, ax)
    columns = min(count, columns or (count if count <= 3 else math.ceil(math.sqrt(count))))
    rows = math.ceil(count / columns)
    figure = new_figure(width * columns + 0.4, height * rows + 0.4)
    axes = list(figure.subplots(rows, columns, sharex=share, sharey=share, squeeze=False).ravel())
    for place in range(count, len(axes)):
        axes[place].remove()
        axes[place - columns].tick_params(labelbottom=True)
    for panel in axes[:count]:
        tidy(panel)
    return figure, axes[:count]


def _given_panels(count: int, ax: Any) -> tuple[Figure, list[Axes]]:
    axes = list(np.ravel(np.array(ax, dtype=object)))
    if not all(hasattr(panel, "set_xlabel") for panel in axes):
        raise DataError(f"ax must be matplotlib axes, not {ax!r:.60}.")
    if len(axes) != count:
        raise DataError(f"This plot has {count} panel{'s' * (count > 1)}, but ax holds {len(axes)}.")
    for panel in axes:
        tidy(panel)
    figure = axes[0].figure
    while figure.figure is not figure:  # a subfigure cannot be saved
        figure = figure.figure
    return figure, axes


def tidy(ax: Axes) -> None:
    """Give axes the look that all panels share."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=9)


def title(ax: Axes, text: str) -> None:
    """Name a panel."""
    ax.set_title(literal(text), fontsize=10, loc="left")


def literal(text: object) -> str:
    """Keep matplotlib from reading a name with dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def literals(texts: Iterable[object]) -> list[str]:
    """Apply `literal` to each."""
    return [literal(text) for text in texts]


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


def name_points(ax: Axes, x: Sequence[float], y: Sequence[float], names: Sequence[object]) -> None:
    """Label points, in order of importance, leaving out any label that would touch an earlier one."""
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    taken: list[tuple[float, float]] = []
    for across, up, name in zip(x, y, names, strict=True):
        place = (across - left) / (right - left), (up - bottom) / (top - bottom)
        if all(abs(place[0] - a) > 0.15 or abs(place[1] - b) > 0.06 for a, b in taken):
            taken.append(place)
            side = -1 if place[0] > 0.8 else 1
            align = "right" if side < 0 else "left"
            offset = (5 * side, 2)
            ax.annotate(literal(name), (across, up), offset, textcoords="offset points", fontsize=8, ha=align)


def shared_legend(figure: Figure, axes: Sequence[Axes], is_own: bool, heading: str | None = None) -> None:
    """Put one legend above a figure of our own, or in the first of the user's axes."""
    entries: dict[str, Any] = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    style: dict[str, Any] = {"frameon": False, "fontsize": 9, "title": heading, "title_fontsize": 9}
    if is_own:
        columns = min(len(entries), max(2, int(figure.get_figwidth() / 1.8)))
        figure.legend(entries.values(), entries, loc="outside upper center", ncols=columns, **style)
    else:
        axes[0].legend(entries.values(), entries, **style)


def shared_labels(figure: Figure, axes: Sequence[Axes], is_own: bool, x: str, y: str) -> None:
    """Label the axes once for a grid of our own, and otherwise panel by panel."""
    if is_own and len(axes) > 1:
        figure.supxlabel(x, fontsize=10)
        if y:
            figure.supylabel(y, fontsize=10)
    else:
        for ax in axes:
            ax.set(xlabel=x, ylabel=y)
