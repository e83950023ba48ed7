"""A DataFrame that prints whole, with the sentences that its reader needs."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape

import pandas as pd

_MOST_ROWS = 500


class ResultTable(pd.DataFrame):
    """A result, whose ``attrs`` hold its ``heading`` and ``notes``. What is derived from it is plain."""

    def __repr__(self) -> str:
        heading, notes = self.attrs.get("heading", ()), self.attrs.get("notes", ())
        body = self.to_string(max_rows=_MOST_ROWS, index=self._is_labelled())
        return "\n".join([*heading, body, *[""] * bool(notes), *notes])

    def _repr_html_(self) -> str:
        heading, notes = (
            "".join(f"<p>{escape(line)}</p>" for line in self.attrs.get(part, ()))
            for part in ("heading", "notes")
        )
        return f"<div>{heading}{self.to_html(max_rows=_MOST_ROWS, index=self._is_labelled())}{notes}</div>"

    def _is_labelled(self) -> bool:
        return not isinstance(self.index, pd.RangeIndex)


def result_table(frame: pd.DataFrame, notes: Iterable[str] = (), heading: Iterable[str] = ()) -> pd.DataFrame:
    """Return the frame with lines to print below and above it. Empty lines are left out."""
    table = ResultTable(frame)
    table.attrs = {"heading": tuple(filter(None, heading)), "notes": tuple(filter(None, notes))}
    return table
