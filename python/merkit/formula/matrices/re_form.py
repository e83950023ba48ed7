"""Which of a model's random effects a formula such as ``~(1 | g)`` names."""

from __future__ import annotations

from collections.abc import Container, Sequence

import numpy as np

from merkit.errors import FormulaError
from merkit.formula.data.values import Mask
from merkit.formula.matrices.matrix import Layout, contrasted_factors
from merkit.formula.text.bars import RandomTerm
from merkit.formula.text.formula import Formula
from merkit.formula.text.terms import Terms

# A term's variables, and those of its factors that take contrasts. Together they fix its columns.
_Effect = tuple[frozenset[str], frozenset[str]]


def chosen_effects(
    formula: Formula, fitted: Sequence[tuple[RandomTerm, Layout]], factors: Container[str]
) -> dict[int, Mask]:
    """Mark the columns that a formula names, by the number of each fitted term that has any."""
    known = ", ".join(f"({term.label})" for term, _ in fitted)
    if formula.terms.fixed and not formula.random:
        raise FormulaError(f"re_form is {formula}, which names no random term. Use '~0' or some of {known}.")
    masks = [np.zeros(len(layout.names), dtype=bool) for _, layout in fitted]
    for wanted in formula.random:
        whole = [number for number, (term, _) in enumerate(fitted) if term.identity == wanted.identity]
        for number in whole:
            masks[number][:] = True
        if whole:
            continue
        effects, found = set(_effects(wanted.effects, factors).values()), set[_Effect]()
        for mask, (term, layout) in zip(masks, fitted, strict=True):
            if term.grouping == wanted.grouping:
                own = _effects(term.effects, factors)
                mask |= [own[number] in effects for number in layout.assign]
                found.update(own.values())
        if absent := effects - found:
            is_recoded = {variables for variables, _ in absent} <= {variables for variables, _ in found}
            reason = " A factor has other columns there than in the model." if is_recoded else ""
            raise FormulaError(
                f"The model has no random term ({wanted.label}), whole or as part of one.{reason} "
                f"Its terms are {known}."
            )
    return {number: mask for number, mask in enumerate(masks) if mask.any()}


def _effects(terms: Terms, factors: Container[str]) -> dict[int, _Effect]:
    """Describe each term, under the number that `Layout.assign` gives it."""
    effects: dict[int, _Effect] = {0: (frozenset(), frozenset())} if terms.intercept else {}
    pairs = zip(terms.fixed, contrasted_factors(terms, factors), strict=True)
    for number, (term, contrasted) in enumerate(pairs, start=1):
        effects[number] = frozenset(node.text for node in term), contrasted
    return effects
