"""The parts that error messages share: a caret, the nearest name, a short list."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Sequence

from merkit.errors import DataError, FormulaError

_CONTEXT = 60


class MissingColumnError(FormulaError, DataError):
    """A name that the data lack. The fault may be the formula's or the data's, so it is both."""


class ArgumentError(FormulaError):
    """A bad argument to a function in a formula. The evaluator adds the place."""


def with_caret(message: str, source: str, position: int) -> str:
    """Follow a message with the formula and a caret under the place."""
    start = max(0, position - _CONTEXT)
    stop = position + _CONTEXT
    before = ("... " if start else "") + source[start:position]
    line = before + source[position:stop] + (" ..." if stop < len(source) else "")
    line = "".join(character if character.isprintable() else " " for character in line)
    return f"{message}\n    {line}\n    {' ' * len(before)}^"


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return " Did you mean ...?" with the nearest known name, or nothing if none is near."""
    folded = {candidate.casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.casefold(), folded, n=1)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def listing(items: Sequence[str], most: int = 8) -> str:
    """Quote the first few items."""
    shown = ", ".join(repr(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"
