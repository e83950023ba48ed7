"""The panels of a plot, and the fitting of all text around them.

A plot says how large its panels should be, draws on them, and calls `Canvas.finish`. A figure of our own then
grows around the panels to hold the text. In the user's figure the text alone gives way.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from merkit.errors import DataError, MerkitError
from merkit.graphics import text, ticks
from merkit.graphics.labels import GivenLabels, Labels
from merkit.graphics.notebook import show_once
from merkit.graphics.point_names import NamedPoints

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.legend import Legend
    from matplotlib.text import Text

MAX_PANELS = 25  # for the levels of a variable
_INCH = 72.0  # lengths are in points, except where a plot gives the size of its panels
_PAD = 5.0
_LAYOUT: dict[str, Any] = {"w_pad": _PAD / _INCH, "h_pad": _PAD / _INCH, "wspace": 0, "hspace": 0}
_MOST_STRETCHED = {"x": 18 * _INCH, "y": 40 * _INCH}  # of all the panels together
_HEADING_SIZE, _TITLE_SIZE = 10.0, 12.0


class MissingMatplotlibError(MerkitError, ImportError):
    """A plot was asked for where matplotlib is not installed."""


class Canvas:
    """The axes in `ax`, or else a new grid of `count` panels, each of `size` inches without its text.

    `share` is matplotlib's ``sharex`` and ``sharey``.

    Attributes
    ----------
    axes : list of matplotlib.axes.Axes
    labels : Labels
        Through which every name must pass before it is drawn.
    """

    def __init__(
        self,
        ax: Any,
        labels: GivenLabels,
        count: int = 1,
        size: tuple[float, float] = (4.6, 3.5),
        columns: int | None = None,
        share: tuple[bool | str, bool | str] = (False, False),
    ) -> None:
        self.labels, self._is_own = Labels(labels), ax is None
        self._size = {"x": size[0] * _INCH, "y": size[1] * _INCH}
        columns = min(count, columns or (count if count <= 3 else math.ceil(math.sqrt(count))))
        self._grid = {"x": columns, "y": math.ceil(count / columns)}
        self._figure, self.axes = self._new_panels(count, share) if ax is None else _given_panels(count, ax)
        self._ticks: list[ticks.NamedTicks] = []
        self._points: list[NamedPoints] = []
        self._headings: dict[Axes, Text] = {}
        self._shared: dict[str, str] = {}
        for panel in self.axes:
            panel.spines[["top", "right"]].set_visible(False)
            panel.tick_params(labelsize=ticks.SIZE)

    def remove(self, ax: Axes) -> None:
        """Leave a place in our own grid empty."""
        self.axes.remove(ax)
        ax.remove()

    def heading(self, ax: Axes, words: str) -> None:
        """Name a panel."""
        self._headings[ax] = ax.set_title(words, fontsize=_HEADING_SIZE, loc="left")

    def axis_titles(self, x: str, y: str = "") -> None:
        """Name the axes once for a grid of our own, and otherwise panel by panel."""
        if self._is_own and len(self.axes) > 1:
            self._shared = {"x": x, "y": y}
        else:
            for ax in self.axes:
                ax.set(xlabel=x, ylabel=y)

    def name_columns(self, ax: Axes, names: Sequence[str]) -> None:
        """Name the places 0, 1, 2 and so on from the left."""
        ax.set_xlim(-0.6, len(names) - 0.4)
        self._ticks.append(ticks.NamedTicks(ax, "x", names))

    def name_rows(self, ax: Axes, names: Sequence[str], upward: bool = False) -> None:
        """Name the places 0, 1, 2 and so on from the top, or from the bottom."""
        ax.set_ylim((-0.6, len(names) - 0.4) if upward else (len(names) - 0.4, -0.6))
        self._ticks.append(ticks.NamedTicks(ax, "y", names))

    def name_rows_once(self, names: Sequence[str]) -> None:
        """Give all panels the same rows. In a grid of our own, only those at the left name them."""
        for place, ax in enumerate(self.axes):
            self.name_rows(ax, names)
            ax.tick_params(axis="y", length=0, labelleft=not self._is_own or place % self._grid["x"] == 0)

    def name_points(self, ax: Axes, x: Iterable[float], y: Iterable[float], values: Iterable[object]) -> None:
        """Name points, in order of importance, as far as there is room."""
        self._points.append(NamedPoints(ax, list(zip(x, y, map(self.labels.name, values), strict=True))))

    def finish(self, legend: bool = False) -> Figure:
        """Fit the text, with one legend of all labelled artists if wanted, and return the figure."""
        self._use_own_axis_titles()
        self._fit_panels()
        entries = self._legend_entries() if legend else {}
        if self._is_own:
            self._fit_figure(entries)
        else:
            self._annotate_first_panel(entries)
        show_once(self._figure)
        return self._figure

    def _new_panels(self, count: int, share: Any) -> tuple[Figure, list[Axes]]:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise MissingMatplotlibError(
                "Plots need matplotlib, which is not installed. Run: pip install 'merkit[plot]'. "
                "The numbers behind a plot (as_frame=True, or to_frame()) do not need it."
            ) from error
        rows, columns = self._grid["y"], self._grid["x"]
        inches = [(self._size[axis] / _INCH + 0.6) * self._grid[axis] for axis in "xy"]
        figure = pyplot.figure(figsize=(inches[0], inches[1]))
        figure.set_layout_engine("constrained", **_LAYOUT)
        sharex, sharey = share
        axes = list(figure.subplots(rows, columns, sharex=sharex, sharey=sharey, squeeze=False).ravel())
        for place in range(count, len(axes)):
            axes[place].remove()
            axes[place - columns].tick_params(labelbottom=True)
        return figure, axes[:count]

    def _use_own_axis_titles(self) -> None:
        for axis in "xy":
            if (words := self.labels.heading(axis)) is None:
                continue
            if self._shared:
                self._shared[axis] = words
                continue
            titles = [getattr(ax, f"{axis}axis").label for ax in self.axes]
            for title in [title for title in titles if title.get_text()] or titles:
                title.set_text(words)

    def _room(self, ax: Axes) -> dict[str, float]:
        """Return the size that a panel will have."""
        if self._is_own:
            return self._size
        room = {"x": ax.bbox.width * _INCH / self._figure.dpi, "y": ax.bbox.height * _INCH / self._figure.dpi}
        if self._figure.get_layout_engine() is None:
            return room
        # The engine will take some of the panel for the text, and much of it for long names.
        names = {"x": ax.get_yticklabels(), "y": ax.get_xticklabels()}
        for axis, whole in room.items():
            boxes = [name.get_window_extent() for name in names[axis]]
            taken = max((box.width if axis == "x" else box.height for box in boxes), default=0.0)
            room[axis] = float(np.clip(whole - taken * _INCH / self._figure.dpi, 0.3 * whole, 0.8 * whole))
        return room

    def _fit_panels(self) -> None:
        usual, other = dict(self._size), {"x": "y", "y": "x"}
        for named in self._ticks if self._is_own else ():
            axis = named.axis
            wanted = named.length_wanted(usual[axis], usual[other[axis]])
            self._size[axis] = max(self._size[axis], min(wanted, _MOST_STRETCHED[axis] / self._grid[axis]))
        for named in self._ticks:
            room = self._room(named.ax)
            named.place(room[named.axis], (usual if self._is_own else room)[other[named.axis]])
        for points in self._points:
            points.place(*self._room(points.ax).values())
        for ax in self.axes:
            room = self._room(ax)
            ticks.space_numbers(ax, room["x"])
            _wrap(ax.xaxis.label, room["x"])
            _wrap(ax.yaxis.label, room["y"])
            if ax in self._headings:
                _wrap(self._headings[ax], room["x"])
            if _reaches_offset(ax, room["x"]):
                ax.xaxis.labelpad = _PAD + ticks.SIZE * text.LINE_HEIGHT

    def _legend_entries(self) -> dict[str, Artist]:
        entries: dict[str, Artist] = {}
        for ax in self.axes:
            handles, names = ax.get_legend_handles_labels()
            entries.update(zip(names, handles, strict=True))
        return entries

    def _fit_figure(self, entries: dict[str, Artist]) -> None:
        """Add the text that belongs to the whole figure, and make that as large as its contents."""
        figure, (width, height) = self._figure, self._extent_of_panels()
        if self._shared.get("y"):
            width += _add_title(figure.supylabel, self._shared["y"], height)
        if self._shared.get("x"):
            height += _add_title(figure.supxlabel, self._shared["x"], width)
        legend = self._add_legend(entries, width) if entries else None
        above = 0.0 if legend is None else legend.get_window_extent().height * _INCH / figure.dpi + 2 * _PAD
        height += above
        if title := self.labels.heading("title"):
            # The layout would give a title and a legend the same strip, so both are placed by hand.
            lines = text.wrap(title, width - 4 * _PAD, _TITLE_SIZE)
            strip = text.height(lines, _TITLE_SIZE) + _PAD
            height += strip
            figure.suptitle(lines, y=1 - _PAD / height, fontsize=_TITLE_SIZE)
            figure.set_layout_engine("constrained", rect=(0, 0, 1, 1 - (strip + above) / height), **_LAYOUT)
            if legend is not None:
                legend.set_bbox_to_anchor((0, 0, 1, 1 - strip / height))
        figure.set_size_inches(width / _INCH, height / _INCH)

    def _extent_of_panels(self) -> tuple[float, float]:
        """Return the width and height of the grid, with the text around each panel."""
        beside, over = np.zeros((self._grid["x"], 2)), np.zeros((self._grid["y"], 2))
        for ax in self.axes:
            place, inner, outer = ax.get_subplotspec(), ax.bbox, ax.get_tightbbox(for_layout_only=True)
            assert place is not None and outer is not None
            row, column = place.rowspan[0], place.colspan[0]
            beside[column] = np.maximum(beside[column], [inner.x0 - outer.x0, outer.x1 - inner.x1])
            over[row] = np.maximum(over[row], [inner.y0 - outer.y0, outer.y1 - inner.y1])
        width, height = (
            len(margins) * (self._size[axis] + 2 * _PAD) + margins.sum() * _INCH / self._figure.dpi
            for axis, margins in (("x", beside), ("y", over))
        )
        return width, height

    def _add_legend(self, entries: dict[str, Artist], width: float) -> Legend:
        """Put a legend above the panels, in as many columns as fit."""
        key = 5 * ticks.SIZE  # a sample of the line, and the gaps around it
        names = [legend_entry(text.wrap(name, width - key - 2 * _PAD, ticks.SIZE)) for name in entries]
        widest = max(text.width(name, ticks.SIZE) for name in names) + key
        rows = math.ceil(len(names) / max(1, width // widest))
        style: dict[str, Any] = {
            "ncols": math.ceil(len(names) / rows),
            "frameon": False,
            "fontsize": ticks.SIZE,
        }
        return self._figure.legend(entries.values(), names, loc="outside upper center", **style)

    def _annotate_first_panel(self, entries: dict[str, Artist]) -> None:
        """Give the title and the legend to the first of the user's axes, as the figure is not ours."""
        ax, room = self.axes[0], self._room(self.axes[0])["x"]
        if title := self.labels.heading("title"):
            lines = [
                text.wrap(title, room, _HEADING_SIZE),
                ax.get_title("left") if ax in self._headings else "",
            ]
            self.heading(ax, "\n".join(filter(None, lines)))
        if entries:
            names = [legend_entry(text.wrap(name, 0.7 * room, ticks.SIZE, 2)) for name in entries]
            ax.legend(entries.values(), names, frameon=False, fontsize=ticks.SIZE)


def legend_entry(words: str) -> str:
    """Return a label for an artist. Matplotlib would skip one that starts with an underscore."""
    return f" {words}" if words.startswith("_") else words


def _given_panels(count: int, ax: Any) -> tuple[Figure, list[Axes]]:
    axes = list(np.ravel(np.array(ax, dtype=object)))
    if not all(hasattr(panel, "set_xlabel") for panel in axes):
        raise DataError(f"ax must be matplotlib axes, not {ax!r:.60}.")
    if len(axes) != count:
        raise DataError(f"This plot has {count} panel{'s' * (count > 1)}, but ax holds {len(axes)}.")
    figure = axes[0].figure
    while figure.figure is not figure:  # a subfigure cannot be saved
        figure = figure.figure
    return figure, axes


def _add_title(add: Callable[..., Text], words: str, room: float) -> float:
    """Add an axis title for a whole grid, and return the thickness of the strip that it takes."""
    lines = text.wrap(words, room - 4 * _PAD, _HEADING_SIZE)
    add(lines, fontsize=_HEADING_SIZE, multialignment="center")
    return text.height(lines, _HEADING_SIZE) + 2 * _PAD


def _wrap(title: Text, room: float) -> None:
    title.set_text(text.wrap(title.get_text(), room, float(title.get_fontsize()), 6))


def _reaches_offset(ax: Axes, room: float) -> bool:
    """Whether the horizontal axis's title would run into the year or power of ten at its end."""
    formatter, title = ax.xaxis.get_major_formatter(), ax.xaxis.label
    formatter.format_ticks(list(ax.xaxis.get_majorticklocs()))
    offset = text.width(formatter.get_offset(), _HEADING_SIZE)
    return offset > 0 and text.width(title.get_text(), float(title.get_fontsize())) + 2 * offset > room - _PAD
