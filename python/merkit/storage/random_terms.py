"""A component's random terms, to and from a file. Unless they were replaced, the file only checks them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from merkit.model.describing import describe
from merkit.model.hand_made import HandMadeLambda, HandMadeZ, LambdaPattern
from merkit.model.random_effects import RandomEffects
from merkit.model.submodel import Submodel
from merkit.model.term import Term
from merkit.storage.archive import Arrays
from merkit.storage.checked import CheckedArrays, texts, typed


def pack_random(random: RandomEffects, arrays: Arrays) -> dict[str, Any]:
    """Describe the terms, and add to `arrays` any matrices that were replaced."""

    def stored(matrix: str, **parts: Any) -> dict[str, str]:
        for name, values in parts.items():
            arrays[f"{matrix}_{name}"] = values.astype(np.float64 if values.dtype.kind == "f" else np.int64)
        return {name: f"{matrix}_{name}" for name in parts}

    terms = [_packed_term(term.in_columns) for term in random.terms]
    packed: dict[str, Any] = {"terms": terms, "Z": None, "Lambda": None}
    if random.is_hand_made:
        entries = random.Z().tocoo()
        packed["Z"] = stored("Z", rows=entries.row, columns=entries.col, values=entries.data)
    if isinstance(random, HandMadeLambda):
        rows, columns, parameters, lower = random.pattern
        packed["Lambda"] = stored("Lambda", rows=rows, columns=columns, parameters=parameters, lower=lower)
    return packed


def _packed_term(term: Term) -> dict[str, Any]:
    packed: dict[str, Any] = {
        "group": str(term.group),
        "names": list(map(str, term.names)),
        "levels": list(term.levels) if term.relation is None else None,
        "structure": term.structure,
        "hom": term.hom,
        "label": term.label,
    }
    if term.rank:
        packed["rank"] = term.rank
    if term.relation is not None:
        packed["n_levels"] = len(term.levels)
    if term.positions is not None:
        packed["grid"] = term.positions.is_grid
    return packed


def unpack_random(saved: dict[str, Any], own: Submodel, arrays: CheckedArrays) -> RandomEffects:
    """Return the saved terms, given the component as its formula makes it."""
    entries, random = typed(saved["terms"], list), own.random
    if saved["Z"] is None:
        if len(entries) == len(random.terms):
            random = _with_saved_grids(entries, own)
            if all(map(_matches, entries, random.terms)):
                return random
        raise ValueError("its formula does not give the saved random terms")
    terms = tuple(_hand_made_term(entry, random) for entry in entries)
    q = sum(term.size for term in terms)
    Z = arrays.sparse(saved["Z"], random.n_rows, q).tocsr()
    if saved["Lambda"] is None:
        return HandMadeZ(terms, random.designs, random.n_rows, Z)
    return HandMadeLambda(terms, random.designs, random.n_rows, Z, _pattern(saved["Lambda"], q, arrays))


def _with_saved_grids(entries: list[Any], own: Submodel) -> RandomEffects:
    """Give each ar1 the levels that it was saved with: every time in every group, or those with rows."""
    terms, designs = list(own.random.terms), list(own.random.designs)
    for number, (entry, term) in enumerate(zip(entries, own.random.terms, strict=True)):
        if term.structure == "ar1" and term.positions is not None:
            is_grid = typed(entry.get("grid", True), bool)
            if is_grid != term.positions.is_grid:
                other, designs[number] = describe(own.design.random[number], None, is_grid)
                terms[number] = replace(other, is_residual=term.is_residual)
    return RandomEffects(tuple(terms), designs, own.random.n_rows)


def _matches(saved: dict[str, Any], term: Term) -> bool:
    names, count = term.names, len(term.levels)
    if saved["levels"] is not None and term.positions is not None:  # saved with a column for each time
        names, count = tuple(term.positions.time_names), len(term.positions.group_levels)
    saved_count = saved["n_levels"] if saved["levels"] is None else len(texts(saved["levels"]))
    found = saved["group"], texts(saved["names"]), saved_count, saved["structure"], saved["hom"]
    return found == (term.group, names, count, term.structure, term.hom) and saved.get("rank", 0) == term.rank


def _hand_made_term(saved: dict[str, Any], parsed: RandomEffects) -> Term:
    if saved["levels"] is None:  # a term with a relation cannot have been changed
        for term in parsed.terms:
            if term.label == saved["label"] and _matches(saved, term):
                return term
        raise ValueError("its formula does not give the saved random terms")
    return Term(
        typed(saved["group"], str),
        texts(saved["names"]),
        texts(saved["levels"]),
        typed(saved["structure"], str),
        typed(saved["hom"], bool),
        typed(saved["label"], str),
        typed(saved.get("rank", 0), int),
    )


def _pattern(saved: dict[str, Any], q: int, arrays: CheckedArrays) -> LambdaPattern:
    count = arrays.length(saved["rows"], q * q)
    lower = arrays.array(saved["lower"], arrays.length(saved["lower"], count))
    return LambdaPattern(
        arrays.positions(saved["rows"], count, q),
        arrays.positions(saved["columns"], count, q),
        arrays.positions(saved["parameters"], count, len(lower)),
        lower,
    )
