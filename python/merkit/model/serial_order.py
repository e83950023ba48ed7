"""Checks that the columns of an ``ar1`` term are time points, in order."""

from __future__ import annotations

import re
from itertools import pairwise

from merkit.errors import DataWarning, warn
from merkit.formula.messages import listing
from merkit.model.random_effects import Term

_NUMBERED = re.compile(r"(\D*)(\d+)")


def warn_unless_serial(term: Term) -> None:
    """Warn where an ``ar1`` term is valid, but is not the autoregression that its writer will have meant."""
    source, example = f"ar1({term.label})", f"ar1(0 + factor(time) | {term.group})"
    if term.width == 1:
        warn(f"{source} has one column, so it has no correlation. Write it as {example}.", DataWarning)
    elif _are_numbers_sorted_as_text(term.names):
        warn(
            f"{source} takes its times in the order of text: {listing(term.names)}. Make them numbers "
            "and use factor(), or make them a Categorical with its categories in order of time.",
            DataWarning,
        )


def _are_numbers_sorted_as_text(names: tuple[str, ...]) -> bool:
    parts = [match.groups() for name in names if (match := _NUMBERED.fullmatch(name))]
    if len(parts) < len(names) or len({stem for stem, _ in parts}) > 1 or list(names) != sorted(names):
        return False
    return any(int(one) > int(other) for (_, one), (_, other) in pairwise(parts))
