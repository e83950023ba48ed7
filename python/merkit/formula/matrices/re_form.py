"""Which of a model's random effects a formula such as ``~(1 | g)`` names."""

from __future__ import annotations

from collections.abc import Container, Sequence

import numpy as np

from merkit.errors import FormulaError
from merkit.formula.data.values import Mask
from merkit.formula.matrices.matrix import contrasted_factors
from merkit.formula.matrices.random_terms import TrainedTerm
from merkit.formula.text.bars import RandomTerm
from merkit.formula.text.formula import Formula
from merkit.formula.text.terms import Terms

# A term's variables, and those of its factors that take contrasts. Together they fix its columns.
_Effect = tuple[frozenset[str], frozenset[str]]


def chosen_effects(
    formula: Formula, fitted: Sequence[TrainedTerm], factors: Container[str]
) -> dict[int, Mask]:
    """Mark the columns that a formula names, and all of a smooth's, by the number of each term."""
    masks = [np.full(trained.width, trained.smooth is not None) for trained in fitted]
    bars = [(trained, mask) for trained, mask in zip(fitted, masks, strict=True) if trained.smooth is None]
    known = ", ".join(_written(trained.term) for trained, _ in bars) or "none"
    if len(formula.terms.fixed) > len(formula.smooths) and not formula.random:
        raise FormulaError(f"re_form is {formula}, which names no random term. Use '~0' or some of {known}.")
    for wanted in formula.random:
        whole = [mask for trained, mask in bars if trained.term.identity == wanted.identity]
        for mask in whole:
            mask[:] = True
        if whole:
            continue
        effects, found = set(_effects(wanted.effects, factors).values()), set[_Effect]()
        for trained, mask in bars:
            # The intercepts of a field are not those of (1 | g).
            term = trained.term
            if term.grouping == wanted.grouping and not (term.coordinates or wanted.coordinates):
                own = _effects(term.effects, factors)
                # A long ar1 is one effect, although its layout is an intercept's.
                assign = trained.layout.assign if trained.times is None else [1] * trained.width
                mask |= [own[number] in effects for number in assign]
                found.update(own.values())
        if absent := effects - found:
            is_recoded = {variables for variables, _ in absent} <= {variables for variables, _ in found}
            reason = " A factor has other columns there than in the model." if is_recoded else ""
            raise FormulaError(
                f"The model has no random term {_written(wanted)}, whole or as part of one.{reason} "
                f"Its terms are {known}."
            )
    return {number: mask for number, mask in enumerate(masks) if mask.any()}


def _written(term: RandomTerm) -> str:
    """Write a term as re_form needs it. Only coordinates need their structure."""
    return term.source if term.coordinates or not term.factors else f"({term.label})"


def _effects(terms: Terms, factors: Container[str]) -> dict[int, _Effect]:
    """Describe each term, under the number that `Layout.assign` gives it."""
    effects: dict[int, _Effect] = {0: (frozenset(), frozenset())} if terms.intercept else {}
    pairs = zip(terms.fixed, contrasted_factors(terms, factors), strict=True)
    for number, (term, contrasted) in enumerate(pairs, start=1):
        effects[number] = frozenset(node.text for node in term), contrasted
    return effects
