"""The user's own words for the names in a plot."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, TypeAlias

import pandas as pd

from merkit.errors import DataError
from merkit.formula.data.levels import label_of

GivenLabels: TypeAlias = Mapping[Any, str] | None


class Labels:
    """Turns names into the text to draw. Keys that match nothing are ignored, so plots can share a dict."""

    def __init__(self, given: GivenLabels) -> None:
        if given is not None and not isinstance(given, Mapping):
            raise DataError(f"labels must be a dict such as {{'age': 'Age (years)'}}, not {given!r:.60}.")
        self._texts: dict[str, str] = {}
        self._met: set[str] = set()
        for key, text in (given or {}).items():
            if not isinstance(text, str):
                raise DataError(
                    f"Each value of labels must be text, but {key!r} has {text!r:.60}. Variables and their "
                    "levels go side by side, as in {'sex': 'Sex', 'f': 'Female'}."
                )
            if self._texts.setdefault(label_of(key), text) != text:
                raise DataError(f"labels gives {label_of(key)!r} two different texts.")

    def name(self, value: object, default: str | None = None) -> str:
        """Return the text for a variable, level or row."""
        key = label_of(value)
        if isinstance(value, pd.Timestamp):  # as the clock showed it
            default = label_of(value.tz_localize(None))
        return _literal(self._use(key) if key in self._texts else default or key)

    def term(self, expression: object) -> str:
        """Return the text for the likes of ``a:b`` or ``log(y)``: its own, or else with its parts renamed."""
        whole = label_of(expression)
        # A level such as 2 is not the 2 of I(x^2).
        keys = [key for key in self._texts if key in whole and any(map(str.isalpha, key))]
        if whole in self._texts or not keys:
            return self.name(whole)
        choices = "|".join(map(re.escape, sorted(keys, key=len, reverse=True)))
        return _literal(
            re.sub(rf"(?<![\w.])(`?)({choices})\1(?![\w.])", lambda hit: self._use(hit[2]), whole)
        )

    def combinations(self, table: pd.DataFrame, with_variables: bool = False) -> list[str]:
        """Return the text for each row of a table of levels, such as ``a, 2`` or ``f = a, dose = 2``."""
        columns = []
        for variable, column in table.items():
            start, values = f"{self.name(variable)} = " if with_variables else "", column.tolist()
            rounded = _rounded({value for value in values if isinstance(value, float)})
            columns.append([start + self.name(value, rounded.get(value)) for value in values])
        return [", ".join(column[row] for column in columns) for row in range(len(table))]

    def heading(self, key: str) -> str | None:
        """Return the text for "x", "y" or "title", unless that has turned out to be a name in the plot."""
        return _literal(self._texts[key]) if key in self._texts and key not in self._met else None

    def _use(self, key: str) -> str:
        self._met.add(key)
        return self._texts[key]


def _rounded(numbers: set[float]) -> dict[float, str]:
    """Write the numbers that are not whole with the fewest digits, from four, that tell them all apart."""
    for digits in range(4, 18):
        texts = {number: float(f"{number:.{digits}g}") for number in numbers}
        if len(set(texts.values())) == len(numbers):
            break
    return {number: label_of(short) for number, short in texts.items() if not number.is_integer()}


def _literal(text: str) -> str:
    """Keep matplotlib from reading dollar signs as mathematics."""
    return text.replace("$", r"\$")
