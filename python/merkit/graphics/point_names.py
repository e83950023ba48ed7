"""Names beside the points of a panel. Lengths are in points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from merkit.graphics import text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIZE, _OFFSET = 8.0, 5.0


@dataclass(frozen=True)
class NamedPoints:
    """Points and their names, in order of importance."""

    ax: Axes
    points: Sequence[tuple[float, float, str]]

    def place(self, width: float, height: float) -> None:
        """Write the names inside a panel of this size, leaving out any that would touch an earlier one."""
        from matplotlib.transforms import Bbox

        (left, right), (bottom, top) = self.ax.get_xlim(), self.ax.get_ylim()
        taken: list[Bbox] = []
        for x, y, whole in self.points:
            across, up = width * (x - left) / (right - left), height * (y - bottom) / (top - bottom)
            name = text.wrap(whole, 0.45 * width, _SIZE, 2)
            wide, tall = text.width(name, _SIZE), text.height(name, _SIZE)
            shift = _OFFSET if across + _OFFSET + wide < width else -_OFFSET - wide
            rise = 0.0 if up + tall < height else -tall
            box = Bbox.from_bounds(across + shift, up + rise, wide, tall).padded(2)
            if not box.count_overlaps(taken):
                taken.append(box)
                self.ax.annotate(
                    name,
                    (x, y),
                    (_OFFSET if shift > 0 else -_OFFSET, rise),
                    textcoords="offset points",
                    fontsize=_SIZE,
                    ha="left" if shift > 0 else "right",
                    va="bottom",
                    in_layout=False,
                )
