"""Which fixed factors are nested in which, so that a grid holds only the cells that can exist."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from merkit.formula import DesignSpec

Codes = NDArray[np.intp]
_FIRST_ROWS = 1000  # enough to show that most pairs are crossed


def find_nesting(spec: DesignSpec, codes: Mapping[str, Codes]) -> dict[str, list[str]]:
    """Return the factors that each nested one lies within, given every factor's level in each row.

    As in emmeans, the data may show it, with each level inside a single level of the other, or the formula,
    as ``a / b`` does.
    """
    parents: dict[str, list[str]] = {}
    for name in codes:
        others = (other for other in codes if other != name and name not in parents.get(other, ()))
        parents[name] = [other for other in others if _lies_within(codes[name], codes[other])]
    for name, outer in _nesting_of_terms(spec, set(codes)).items():
        parents[name] += [other for other in codes if other in outer and other not in parents[name]]
    for own in parents.values():
        for other in own:  # which grows, until it holds the parents' parents too
            own += [further for further in parents[other] if further not in own]
    # Factors that come out nested in each other, as in ``0 + a:b``, are crossed.
    return {name: own for name, own in parents.items() if own and name not in own}


def _lies_within(inner: Codes, outer: Codes) -> bool:
    for rows in (slice(_FIRST_ROWS), slice(None)):
        home = np.zeros(inner.max() + 1, dtype=outer.dtype)
        home[inner[rows]] = outer[rows]
        if not np.array_equal(home[inner[rows]], outer[rows]):
            return False
    return True


def _nesting_of_terms(spec: DesignSpec, factors: set[str]) -> dict[str, set[str]]:
    """For a factor with no term of its own, return those coded by indicators where it first appears."""
    terms, found = spec.formula.terms, dict[str, set[str]]()
    for term, flags in zip(terms.fixed, terms.contrasted, strict=True):  # main effects come first
        columns = [{name.name for name in node.names()} & factors for node in term]
        uncontrasted = set().union(
            *(own for own, is_contrasted in zip(columns, flags, strict=True) if not is_contrasted)
        )
        for own in columns:
            for name in own:
                found.setdefault(name, uncontrasted - own)
    return found
