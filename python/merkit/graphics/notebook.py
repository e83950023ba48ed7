"""Showing a figure just once in a notebook."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def show_once(figure: Figure) -> None:
    """Have a figure that is displayed as a cell's value leave pyplot, whose open figures end every cell.

    The hook goes on the instance, because the figure may be the user's own.
    """
    vars(figure).setdefault("_repr_mimebundle_", partial(_on_display, figure))


def _on_display(figure: Figure, **_: Any) -> None:
    """Offer no formats, so that IPython goes on to draw the figure as it would any other."""
    from matplotlib import get_backend, pyplot

    if get_backend().endswith("inline"):
        pyplot.close(figure)
