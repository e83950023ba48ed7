"""Warnings for text columns that are probably not what was meant."""

from __future__ import annotations

import re

from merkit.errors import DataWarning, warn
from merkit.formula.data.factors import Factor
from merkit.formula.messages import listing

_NUMBER = re.compile(r"\s*[-+]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][-+]?\d+)?\s*%?\s*")
_MISSING_MARKS = {"", ".", "-", "--", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "missing"}
# Up to this many whole numbers, such as periods "1" to "4", are taken to be labels on purpose.
_FEW_LABELS = 12
# The labels of a larger categorical column are not read just for this check.
_MOST_CATEGORIES = 10_000


def warn_if_numbers(factor: Factor, name: str) -> None:
    """Warn if a text predictor looks like numbers that were not read as such."""
    labels = factor.levels.labels
    numbers = [label for label in labels if _NUMBER.fullmatch(label)]
    if len(numbers) < 2:
        return
    strays = sorted(set(labels) - set(numbers))
    words = [label for label in strays if label.strip().casefold() not in _MISSING_MARKS]
    fractions = [label for label in numbers if "." in label or "," in label]
    is_measured = bool(fractions) or len(numbers) > _FEW_LABELS
    if len(words) > max(1, len(numbers) // 10) or not (is_measured or (strays and not words)):
        return
    apart = f", apart from {listing(strays, 3)}" if strays else ""
    warn(
        f"{name!r} is text, so it enters as a factor of {len(labels):,} levels, but its values look like "
        f"numbers ({listing(fractions or numbers, 3)}){apart}. Convert it to numbers, or write "
        "factor() around it if a factor is meant.",
        DataWarning,
    )


def warn_if_lookalikes(factor: Factor, name: str) -> None:
    """Warn if two levels differ only in case or spaces."""
    levels = factor.levels
    if not levels.may_be_text or (factor.kind != "text" and len(levels) > _MOST_CATEGORIES):
        return
    joined = "\0".join(levels.labels)
    folded = "".join(joined.casefold().split())
    if folded == joined or len(set(folded.split("\0"))) >= len(levels):
        return
    seen: dict[str, str] = {}
    for label in levels:
        earlier = seen.setdefault("".join(label.casefold().split()), label)
        if earlier != label:
            warn(
                f"{name!r} has the levels {earlier!r} and {label!r}, which differ only in case or spaces "
                "and count as different. If they are the same, clean the column first.",
                DataWarning,
            )
            return
