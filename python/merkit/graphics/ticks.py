"""Tick labels that do not touch, however many and long they are. Lengths are in points."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from merkit.graphics import text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SIZE = 9.0
_CROWDED_SIZE, _SMALLEST_SIZE = 7.5, 6.0
_MOST_LINES = 4
_MOST_NAMES = 250
_GAP = 2.0  # between names that are stacked
_SPACE = 9.0  # between names that are side by side


@dataclass(frozen=True)
class NamedTicks:
    """Names at 0, 1, 2 and so on along one axis of a panel."""

    ax: Axes
    axis: str
    names: Sequence[str]

    def length_wanted(self, length: float, across: float) -> float:
        """Return how long the axis must be to show every name, given the panel's usual size."""
        if len(self.names) > _MOST_NAMES:
            return length
        if self.axis == "x":
            for stretched in (length, 1.25 * length, 1.5 * length):
                if self._side_by_side(stretched):
                    return stretched
        size = self._size
        tallest = max(
            text.height(text.wrap(name, _reach(across), size, _MOST_LINES), size) for name in self.names
        )
        return max(length, (1.1 * tallest + _GAP) * self._span)

    def place(self, length: float, across: float) -> None:
        """Write the names. Where room is short they get smaller, then shorter, and at last fewer."""
        axis, places = self.ax.xaxis if self.axis == "x" else self.ax.yaxis, range(len(self.names))
        if self.axis == "x" and (level := self._side_by_side(length)):
            axis.set_ticks(places, level)
            return
        pitch = length / self._span
        size, every = min(self._size, (pitch - _GAP) / text.LINE_HEIGHT), 1
        if size < _SMALLEST_SIZE:
            size, every = self._size, math.ceil(2 * self._size / pitch)
        lines = int(np.clip((every * pitch - _GAP) // (size * text.LINE_HEIGHT), 1, _MOST_LINES))
        names = [text.wrap(name, _reach(across), size, lines) for name in self.names[::every]]
        axis.set_ticks(places[::every], names, multialignment="right")
        axis.set_tick_params(labelsize=size, labelrotation=90 if self.axis == "x" else 0)

    @property
    def _size(self) -> float:
        return SIZE if len(self.names) <= 20 else _CROWDED_SIZE

    @property
    def _span(self) -> float:
        low, high = self.ax.get_xlim() if self.axis == "x" else self.ax.get_ylim()
        return abs(high - low)

    def _side_by_side(self, length: float) -> list[str] | None:
        """Return the names as they fit along a horizontal axis with no word cut, if they do."""
        room = length / self._span - _SPACE
        if any(text.longest_word(name, SIZE) > room for name in self.names):
            return None
        names = [text.wrap(name, room, SIZE, _MOST_LINES + 1) for name in self.names]
        return names if all(name.count("\n") < _MOST_LINES for name in names) else None


def _reach(across: float) -> float:
    """Return how far names may stick out from a panel of this size."""
    return float(np.clip(0.7 * across, 70, 200))


def space_numbers(ax: Axes, length: float) -> None:
    """Limit the numbers on a horizontal axis to those that fit: matplotlib assumes that they are short."""
    from matplotlib.ticker import MaxNLocator

    if isinstance(locator := ax.xaxis.get_major_locator(), MaxNLocator):
        numbers = ax.xaxis.get_major_formatter().format_ticks(list(locator()))
        widest = max(text.width(number, SIZE) for number in numbers)
        locator.set_params(nbins=int(np.clip(length // (widest + 1.5 * _SPACE), 2, 8)))


def ratio_axis(ax: Axes, low: float, high: float) -> None:
    """Make the horizontal axis logarithmic between these limits, with plain numbers on it."""
    from matplotlib.ticker import LogLocator, MaxNLocator

    decades = math.log10(high) - math.log10(low)
    steps = (1, 2, 5) if decades < 2.5 else (1, 3) if decades < 3.5 else (1,)
    locator = MaxNLocator(7, steps=[1, 2, 5, 10]) if decades < 0.7 else LogLocator(subs=steps, numticks=6)
    ticks = [tick for tick in locator.tick_values(low, high) if low <= tick <= high]
    ax.set(xscale="log", xlim=(low, high))
    ax.set_xticks(ticks, [f"{tick:.10g}" if 1e-3 < tick < 1e4 else f"{tick:.0e}" for tick in ticks])
    ax.minorticks_off()
