"""Numbers and tables as R prints them."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Sequence
from html import escape

WIDTH = 80


def format_numbers(values: Iterable[float], digits: int) -> list[str]:
    """Format values alike, with the fewest decimals that show each to `digits` significant digits."""
    numbers = [float(value) + 0.0 for value in values]
    decimals, significant, widest = 0, 1, 1
    for number in filter(math.isfinite, numbers):
        mantissa, exponent = f"{abs(number):.{digits - 1}e}".split("e")
        needed = max(1, len(mantissa.replace(".", "").rstrip("0")))
        significant = max(significant, needed)
        decimals = max(decimals, needed - int(exponent) - 1)
        widest = max(widest, int(exponent) + 1)
    is_fixed = widest + decimals + (decimals > 0) <= significant + (significant > 1) + 4
    layout = f".{decimals}f" if is_fixed else f".{significant - 1}e"
    return [format(number, layout) if math.isfinite(number) else _special(number) for number in numbers]


def format_p_values(values: Iterable[float], digits: int = 3) -> list[str]:
    """Format p-values, the small ones apart from the rest."""
    numbers = list(values)
    texts = ["< 2e-16" if number < 2e-16 else "NaN" for number in numbers]
    for low, high in ((2e-16, 1e-4), (1e-4, 2.0)):
        places = [place for place, number in enumerate(numbers) if low <= number < high]
        for place, text in zip(
            places, format_numbers((numbers[place] for place in places), digits), strict=True
        ):
            texts[place] = text
    return texts


def wrapped(text: str) -> list[str]:
    """Break sentences into lines that fit the page."""
    return textwrap.wrap(text, WIDTH, break_long_words=False, break_on_hyphens=False)


def text_table(rows: Sequence[Sequence[str]], alignment: str) -> list[str]:
    """Lay out cells, with ``<`` or ``>`` for each column in `alignment`; the last one repeats."""
    widths = [max(len(row[column]) for row in rows) for column in range(len(rows[0]))]
    sides = alignment.ljust(len(widths), alignment[-1])
    return [
        " ".join(f"{cell:{side}{width}}" for cell, side, width in zip(row, sides, widths, strict=True))
        for row in rows
    ]


def named_values(names: Sequence[str], texts: Sequence[str], gap: int = 1) -> list[str]:
    """Lay out values under their names, wrapped to the page."""
    width = max(map(len, (*names, *texts)))
    across = max(1, WIDTH // (width + gap))
    return [
        "".join(cell.rjust(width) + " " * gap for cell in cells[first : first + across])
        for first in range(0, len(names), across)
        for cells in (names, texts)
    ]


def html_table(rows: Sequence[Sequence[str]], caption: str = "") -> str:
    """Lay out cells as an HTML table whose first row is the header."""
    head, *body = (
        "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in zip(["th"] + ["td"] * len(rows), rows, strict=False)
    )
    style = "text-align:left;white-space:nowrap"  # or a narrow table would fold its caption
    title = f'<caption style="{style}">{escape(caption)}</caption>' if caption else ""
    return f"<table>{title}<thead>{head}</thead><tbody>{''.join(body)}</tbody></table>"


def abbreviate(names: Sequence[str], length: int) -> list[str]:
    """Shorten names from the right, vowels first, letting them grow where two would coincide."""
    short = [_shorten(name, length) for name in names]
    for longer in range(length + 1, max(map(len, names), default=0) + 1):
        clashes = {text for text in short if short.count(text) > 1}
        short = [
            _shorten(name, longer) if text in clashes else text
            for name, text in zip(names, short, strict=True)
        ]
    return short


def _shorten(name: str, length: int) -> str:
    letters = list(name.replace(" ", "") if len(name) > length else name)
    for is_dispensable in (lambda letter: letter in "aeiou", str.islower, bool):
        for place in range(len(letters) - 1, 0, -1):
            if len(letters) > length and is_dispensable(letters[place]):
                del letters[place]
    return "".join(letters)


def _special(number: float) -> str:
    return "NaN" if math.isnan(number) else "Inf" if number > 0 else "-Inf"
