"""The fixed terms that ``terms=`` names."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from merkit.errors import DataError
from merkit.formula import Design
from merkit.model.arguments import as_list, name_among


def read_terms(terms: Any, design: Design) -> list[tuple[str, ...]]:
    """Return the labels in each test. An entry that is itself a list names terms to be tested together."""
    groups = [
        tuple(dict.fromkeys(name_among(label, design.term_labels, "A term") for label in as_list(entry)))
        for entry in as_list(terms)
    ]
    if () in groups:
        raise DataError(
            "terms holds an empty list. Each entry is a term, or a list of those to test together."
        )
    return list(dict.fromkeys(groups))


def title_of(group: Sequence[str]) -> str:
    """Name the test of some terms."""
    return " + ".join(group)


def coefficient_of(design: Design, numbers: Sequence[int]) -> int | None:
    """Return the column of X, if these terms come to just one and are no smooth."""
    columns = np.flatnonzero(np.isin(design.assign - 1, numbers)).tolist()
    is_smooth = any(smooth.term == design.term_labels[numbers[0]] for smooth in design.spec.smooths)
    return columns[0] if len(columns) == 1 and not is_smooth else None
