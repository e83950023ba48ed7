"""Measuring text, and breaking it to fit. Lengths are in points."""

from __future__ import annotations

import re
from bisect import bisect_right
from functools import lru_cache

LINE_HEIGHT = 1.25  # in units of the font's size
_HINTING = 1.06  # letters that are snapped to pixels come out a little wider than their outlines
# A line may end after a space, or after the punctuation that joins the parts of a name.
_WORD = re.compile(r"[ :|_/-]*[^ :|_/-]+[:|_/-]* *|.+")
_LETTER = re.compile(r"\\\$|.")


def width(text: str, size: float) -> float:
    """Return the width of the longest line."""
    from matplotlib import rcParams

    family = tuple(rcParams["font.family"])
    lines = text.replace(r"\$", "$").split("\n")
    return size * _HINTING * max(sum(_advance(letter, family) for letter in line) for line in lines)


def height(text: str, size: float) -> float:
    """Return the height of all the lines."""
    return (text.count("\n") + 1) * size * LINE_HEIGHT


def longest_word(text: str, size: float) -> float:
    """Return the least width into which `wrap` fits the text without cutting a word."""
    return max((width(word.rstrip(), size) for word in _WORD.findall(text)), default=0.0)


def wrap(text: str, room: float, size: float, most_lines: int = 4) -> str:
    """Break text into lines. If they are too many, its middle gives way: names tend to differ at an end."""
    lines = [line for paragraph in text.split("\n") for line in _lines(paragraph, room, size)]
    if len(lines) <= most_lines:
        return "\n".join(lines)
    letters, room = _LETTER.findall(text.replace("\n", " ")), room - width("…", size)
    if most_lines > 1:
        return "\n".join([*lines[: most_lines - 1], "…" + _end(letters, room, size)])
    start = "".join(letters[: _fitting(letters, room / 2, size)])
    return f"{start}…{_end(letters, room / 2, size)}"


def _lines(paragraph: str, room: float, size: float) -> list[str]:
    lines = [""]
    for word in _WORD.findall(paragraph):
        if lines[-1] and width((lines[-1] + word).rstrip(), size) > room:
            lines.append("")
        lines[-1] += word
        while width(lines[-1].rstrip(), size) > room and len(letters := _LETTER.findall(lines[-1])) > 1:
            count = _fitting(letters, room, size)
            lines[-1:] = "".join(letters[:count]), "".join(letters[count:])
    return [line.rstrip() for line in lines]


def _end(letters: list[str], room: float, size: float) -> str:
    return "".join(letters[-_fitting(letters[::-1], room, size) :])


def _fitting(letters: list[str], room: float, size: float) -> int:
    """Return how many of the first letters fit, and at least 1."""
    counts = range(1, len(letters) + 1)
    return max(1, bisect_right(counts, room, key=lambda count: width("".join(letters[:count]), size)))


@lru_cache(maxsize=4096)
def _advance(letter: str, family: tuple[str, ...]) -> float:
    """Return the room that a letter takes, in units of the font's size. No backend is needed for this."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(family=list(family), size=1)
    between, bare = (
        text_to_path.get_text_width_height_descent(s, font, False)[0] for s in (f"|{letter}|", "||")
    )
    return float(between - bare)
