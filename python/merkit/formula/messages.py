"""The parts that error messages share: a caret, the nearest name, a short list."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence

from merkit.errors import DataError, FormulaError

_CONTEXT = 60
_SEPARATORS = re.compile(r"[\s_.\-`\u200b-\u200f\ufeff]")
_DIGITS = re.compile(r"\d+")
_LONG_NAME = 8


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


def suggestion(name: str, known: Iterable[str], *, is_crowded: bool = False) -> str:
    """Return " Did you mean ...?" with the known name that `name` misspells, or nothing.

    A name that is merely similar, as ``nbinomial`` is to ``binomial``, means something else, and a hint
    would lead to another model. `is_crowded` says that short names one letter apart are apt to be real
    and different, as those of functions are.
    """
    typed = _skeleton(name)
    slips = {candidate: _slips(typed, _skeleton(candidate), is_crowded) for candidate in known}
    near = {candidate: count for candidate, count in slips.items() if count is not None}
    return f" Did you mean {min(near, key=near.__getitem__)!r}?" if near else ""


def _skeleton(name: str) -> str:
    """Drop what a reader overlooks: case, separators and accents."""
    letters = unicodedata.normalize("NFKD", name).casefold()
    return _SEPARATORS.sub("", re.sub("[\u0300-\u036f]", "", letters)) or name


def _slips(typed: str, meant: str, is_crowded: bool) -> int | None:
    """Count the slips of the hand that turn `meant` into `typed`, or return None if it is another word."""
    if typed == meant:
        return 0
    # Another number (log3, x12) or another beginning (loglog, cloglog) makes another name.
    begins_alike = typed[:1] == meant[:1] or typed[:2] == meant[1::-1]
    if not begins_alike or _DIGITS.findall(typed) != _DIGITS.findall(meant):
        return None
    shorter = min(len(typed), len(meant))
    if _is_within(typed, meant, 1):
        is_swapped = sorted(typed) == sorted(meant)
        is_doubled = any(typed == meant[: at + 1] + meant[at:] for at in range(len(meant)))
        is_omitted = len(typed) < len(meant) and (shorter >= 3 or not is_crowded)
        return 1 if is_swapped or is_doubled or is_omitted or shorter >= (6 if is_crowded else 4) else None
    is_extended = typed.startswith(meant) or meant.startswith(typed)
    return 2 if shorter >= _LONG_NAME and not is_extended and _is_within(typed, meant, 2) else None


def _is_within(one: str, other: str, edits: int) -> bool:
    """Tell whether so many insertions, deletions, replacements or swaps make two texts equal."""
    if one == other or not edits or abs(len(one) - len(other)) > edits:
        return one == other
    common = next((at for at, (a, b) in enumerate(zip(one + "\0", other + "\1", strict=False)) if a != b), 0)
    one, other = one[common:], other[common:]
    rests = [(one[1:], other), (one, other[1:]), (one[1:], other[1:])]
    if one[:2] == other[1::-1]:
        rests.append((one[2:], other[2:]))
    return any(_is_within(*rest, edits - 1) for rest in rests)


def listing(items: Sequence[str], most: int = 8) -> str:
    """Quote the first few items."""
    shown = ", ".join(repr(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"
