"""A DataFrame that prints whole, with the sentences that its reader needs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

_MOST_ROWS = 500
_MOST_DECIMALS = 6
_PANDAS_PRECISION = 6


class ResultTable(pd.DataFrame):
    """A result, whose ``attrs`` hold its ``heading`` and ``notes``. Only rounding keeps them in print."""

    def round(self, decimals: Any = 0, *args: Any, **keywords: Any) -> ResultTable:
        """Round as pandas does, and keep the heading and notes."""
        table = ResultTable(pd.DataFrame(self).round(decimals, *args, **keywords))
        is_by_column = isinstance(decimals, Mapping | pd.Series)
        places = dict(self.attrs.get("decimals", {}))
        for name, count in (decimals if is_by_column else dict.fromkeys(self.columns, decimals)).items():
            places[name] = min(int(count), places.get(name, int(count)))
        for name, column in self.items():
            if column.dtype == np.float64 and name in ("npar", "Df") and (column.dropna() % 1 == 0).all():
                places[name] = 0  # a count, which is a float only for its NaNs
        table.attrs = {**self.attrs, "decimals": places}
        return table

    def __round__(self, decimals: int = 0) -> ResultTable:  # type: ignore[misc]
        return self.round(decimals)  # pandas' own would put the earlier attrs back

    def __repr__(self) -> str:
        heading, notes = self.attrs.get("heading", ()), self.attrs.get("notes", ())
        shown = self._as_shown()
        # Names and labels may hold a space, so the columns are set two apart.
        widths = [
            1 + max(len(cell) for cell in (str(name), *column) if isinstance(cell, str))
            for name, column in shown.items()
        ]
        body = shown.to_string(max_rows=_MOST_ROWS, index=self._is_labelled(), col_space=widths)
        return "\n".join([*heading, *map(str.rstrip, body.split("\n")), *[""] * bool(notes), *notes])

    def _repr_html_(self) -> str:
        heading, notes = (
            "".join(f"<p>{escape(line)}</p>" for line in self.attrs.get(part, ()))
            for part in ("heading", "notes")
        )
        body = self._as_shown().to_html(max_rows=_MOST_ROWS, index=self._is_labelled())
        return f"<div>{heading}{body}{notes}</div>"

    def _as_shown(self) -> pd.DataFrame:
        """The table with its numbers as text, unless the user has told pandas how to show numbers."""
        shown, places = pd.DataFrame(self, copy=True), self.attrs.get("decimals", {})
        blanks, empty = self.attrs.get("blanks", {}), []
        for position, (name, column) in enumerate(self.items()):
            if column.dtype != np.float64:
                continue
            values = column.to_numpy()
            is_blank = (np.isnan(values) | self.index.isin(blanks.get(name, ()))) & (name in blanks)
            if _is_left_to_pandas():
                if not is_blank.any():
                    continue
                texts = column.to_string(index=False).split("\n")
            else:
                kept = np.where(is_blank, np.nan, values)
                texts = _rounded_text(str(name), kept, places.get(name)) or _column_text(
                    str(name), kept.tolist()
                )
            shown.isetitem(position, np.where(is_blank, "", np.array(texts, dtype=object)))
            empty += [name] * bool(len(values) and is_blank.all())
        return shown.drop(columns=empty)

    def _is_labelled(self) -> bool:
        return not isinstance(self.index, pd.RangeIndex)


def _is_left_to_pandas() -> bool:
    has_format = pd.get_option("display.float_format") is not None
    return has_format or pd.get_option("display.precision") != _PANDAS_PRECISION


def _is_p_value(name: str) -> bool:
    return name == "p.value" or name.startswith("Pr(")


def _fixed_text(values: Iterable[float], decimals: int) -> list[str]:
    return ["NaN" if np.isnan(value) else f"{round(value, decimals) + 0.0:.{decimals}f}" for value in values]


def _rounded_text(name: str, values: NDArray[np.float64], places: int | None) -> list[str]:
    """Just the decimals that the user has rounded to, if any. A p-value that became 0 is shown as a bound."""
    if places is None or not np.array_equal(values.round(places), values, equal_nan=True):
        return []
    decimals = max(places, 0)
    if _is_p_value(name):
        bound = f"<{10.0**-decimals:.{decimals}f}"
        return [bound if float(text) == 0 else text for text in _fixed_text(values.tolist(), decimals)]
    return _fixed_text(values.tolist(), decimals)


def _column_text(name: str, values: list[float]) -> list[str]:
    """P-values to three significant digits, and other numbers to the same decimals as each other."""
    if _is_p_value(name):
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
    return _fixed_text(values, decimals)


def to_four_digits(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a copy to print, in which each column has the decimals that give its largest four digits."""
    shown = frame.copy()
    for position, (_, column) in enumerate(frame.items()):
        if column.dtype == np.float64 and not _is_left_to_pandas():
            largest = np.abs(column[np.isfinite(column)].to_numpy()).max(initial=0)
            decimals = max(0, 3 - int(np.floor(np.log10(largest)))) if largest else 0
            shown.isetitem(position, column.to_numpy().round(decimals) + 0.0)
    return shown


def result_table(
    frame: pd.DataFrame,
    notes: Iterable[str] = (),
    heading: Iterable[str] = (),
    blanks: Mapping[str, Sequence[str]] | None = None,
) -> ResultTable:
    """Return the frame with lines to print below and above it. Empty lines are left out.

    Each column in `blanks` prints as a blank where it is NaN, and in the rows given for it. One that would be
    all blanks is not printed.
    """
    table = ResultTable(frame)
    table.attrs = {"heading": tuple(filter(None, heading)), "notes": tuple(filter(None, notes))}
    if blanks:
        table.attrs["blanks"] = dict(blanks)
    return table
