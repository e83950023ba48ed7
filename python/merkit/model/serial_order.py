"""Checks that an ``ar1`` term has times to correlate. Their order and spacing are checked with the design."""

from __future__ import annotations

from merkit.errors import DataWarning, warn
from merkit.model.term import Term


def warn_unless_serial(term: Term) -> None:
    """Warn where an ``ar1`` term is valid, but is not the autoregression that its writer will have meant."""
    if term.width == 1:
        warn(
            f"ar1({term.label}) has one column, so it has no correlation. "
            f"Write it as ar1(0 + factor(time) | {term.group}).",
            DataWarning,
        )
