"""A DataFrame that prints whole, with the sentences that its reader needs."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape

import numpy as np
import pandas as pd

_MOST_ROWS = 500
_MOST_DECIMALS = 6
_PANDAS_PRECISION = 6


class ResultTable(pd.DataFrame):
    """A result, whose ``attrs`` hold its ``heading`` and ``notes``. What is derived from it is plain."""

    def __repr__(self) -> str:
        heading, notes = self.attrs.get("heading", ()), self.attrs.get("notes", ())
        shown = self._as_shown()
        # Names and labels may hold a space, so the columns are set two apart.
        widths = [
            1 + max(len(cell) for cell in (str(name), *column) if isinstance(cell, str))
            for name, column in shown.items()
        ]
        body = shown.to_string(max_rows=_MOST_ROWS, index=self._is_labelled(), col_space=widths)
        return "\n".join([*heading, body, *[""] * bool(notes), *notes])

    def _repr_html_(self) -> str:
        heading, notes = (
            "".join(f"<p>{escape(line)}</p>" for line in self.attrs.get(part, ()))
            for part in ("heading", "notes")
        )
        body = self._as_shown().to_html(max_rows=_MOST_ROWS, index=self._is_labelled())
        return f"<div>{heading}{body}{notes}</div>"

    def _as_shown(self) -> pd.DataFrame:
        """The table with its numbers as text, unless the user has told pandas how to show numbers."""
        shown = pd.DataFrame(self, copy=True)
        if pd.get_option("display.float_format") or pd.get_option("display.precision") != _PANDAS_PRECISION:
            return shown
        for position, (name, column) in enumerate(self.items()):
            if column.dtype == np.float64:
                shown.isetitem(position, np.array(_column_text(str(name), column.tolist()), dtype=object))
        return shown

    def _is_labelled(self) -> bool:
        return not isinstance(self.index, pd.RangeIndex)


def _column_text(name: str, values: list[float]) -> list[str]:
    """P-values to three significant digits, and other numbers to the same decimals as each other."""
    if name == "p.value" or name.startswith("Pr("):
        return ["NaN" if np.isnan(value) else f"{value:#.3g}" for value in values]
    sizes = np.abs(np.compress(np.isfinite(values), values))
    largest = sizes.max(initial=0)
    sizes = sizes[sizes > 1e-10 * largest]  # the rest are zeros, but for rounding
    decimals = 0
    if len(sizes):
        # Four digits of the largest and two of the smallest. Criteria are read by their differences, so
        # even large numbers keep two decimals. A column of exact values, such as Df, needs only its own.
        wanted = max(2, 3 - int(np.floor(np.log10(largest))), 1 - int(np.floor(np.log10(sizes.min()))))
        if wanted > _MOST_DECIMALS or largest >= 1e10:
            return ["NaN" if np.isnan(value) else f"{value:.4g}" for value in values]
        decimals = next((n for n in range(wanted) if np.array_equal(sizes.round(n), sizes)), wanted)
    return ["NaN" if np.isnan(value) else f"{round(value, decimals) + 0.0:.{decimals}f}" for value in values]


def result_table(frame: pd.DataFrame, notes: Iterable[str] = (), heading: Iterable[str] = ()) -> pd.DataFrame:
    """Return the frame with lines to print below and above it. Empty lines are left out."""
    table = ResultTable(frame)
    table.attrs = {"heading": tuple(filter(None, heading)), "notes": tuple(filter(None, notes))}
    return table
