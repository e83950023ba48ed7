"""Under ``dispformula="~ 0"``, finding the random term that stands in for the residual."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from merkit.errors import DataError, DataWarning, warn
from merkit.formula import Design, RandomDesign
from merkit.formula.data.rows import describe_rows
from merkit.model.arguments import Floats
from merkit.model.random_effects import RandomEffects
from merkit.model.term import Term

_NO_RESIDUAL = "dispformula='~ 0' leaves no residual"
_EXAMPLES = "such as us(0 + visit | subject) with visit a factor, or ou(time | subject)"


def with_residual_term(random: RandomEffects, design: Design) -> RandomEffects:
    """Mark the term that gives each row an effect of its own. Of several, that is one with no correlation."""
    weights = design.weights
    if weights is not None and len(odd := weights[(weights != 0) & (weights != 1)]):
        raise DataError(
            f"{_NO_RESIDUAL} for weights to scale, so they can only be 0 or 1, and one is {odd[0]:g}. For "
            "known precisions, pass sigma=1 instead."
        )
    faults = {
        number: _fault(term, own, design)
        for number, (term, own) in enumerate(random.grouped)
        if not term.is_smooth
    }
    if suitable := [number for number, fault in faults.items() if not fault]:
        return random.with_residual(min(suitable, key=lambda number: _is_correlated(random.terms[number])))
    # The term with the most effects is the one most likely to have been meant.
    meant = max(faults, key=lambda number: random.terms[number].size, default=None)
    raise DataError(
        f"{_NO_RESIDUAL}, so a random term must give each row an effect of its own, {_EXAMPLES}. "
        + ("This formula has no random term." if meant is None else faults[meant])
    )


def check_residual_term(random: RandomEffects, counted: NDArray[np.bool_]) -> None:
    """Refuse a term that the residual term absorbs, and warn of covariances that no pair of rows shows."""
    if random.is_hand_made:
        raise DataError("A hand-made Zt or Lambdat cannot be combined with dispformula='~ 0'.")
    assert random.residual is not None
    residual, own = random.grouped[random.residual]
    if residual.positions is not None:
        return
    codes, columns = own.codes[counted], effect_columns(own)[counted]
    for term, rows in random.grouped:
        is_beside = term is not residual and term.group == residual.group and term.relation is None
        if is_beside and _is_absorbed(
            residual, columns, None if rows.values is None else rows.values[counted]
        ):
            raise DataError(
                f"The term ({term.label}) cannot be told from {residual.structure}({residual.label}), whose "
                "covariance can already take any form that the two have together. Drop it."
            )
    if residual.structure in ("us", "toep") and residual.width > 1:
        _warn_of_unseen_pairs(residual, codes, columns)


def _is_absorbed(residual: Term, columns: NDArray[np.intp], values: Floats | None) -> bool:
    """Whether another term of the same factor, with these values, adds nothing to the residual term."""
    if residual.structure == "us" and not residual.hom:
        if values is None:
            return True
        by_column = np.zeros((residual.width, values.shape[1]))
        by_column[columns] = values
        return np.array_equal(by_column[columns], values)
    return values is None and residual.hom and residual.structure in ("us", "cs", "toep")


def _warn_of_unseen_pairs(term: Term, codes: NDArray[np.int32], columns: NDArray[np.intp]) -> None:
    is_seen = np.zeros((len(term.levels), term.width))
    is_seen[codes, columns] = 1.0
    together = is_seen.T @ is_seen
    if term.structure == "toep":
        unseen = [f"a lag of {lag}" for lag in range(1, term.width) if not together.diagonal(lag).any()]
    else:
        pairs = np.argwhere(np.triu(together == 0, 1))
        unseen = [f"both {term.names[one]} and {term.names[other]}" for one, other in pairs]
    if unseen:
        more = f" (and {len(unseen) - 3} more)" * (len(unseen) > 3)
        warn(
            f"No level of {term.group} has rows at {', or at '.join(unseen[:3])}{more}, so the data say "
            f"nothing of that correlation in {term.structure}({term.label}), and the value shown is "
            "arbitrary. A structure such as ar1() or cs() has no such gap.",
            DataWarning,
        )


def effect_columns(design: RandomDesign) -> NDArray[np.intp]:
    """Return the column in which each row of a term of indicators has its 1."""
    return np.zeros(len(design.codes), np.intp) if design.values is None else design.values.argmax(axis=1)


def _is_correlated(term: Term) -> bool:
    return not all(parameter.is_scale for parameter in term.parameters)


def _fault(term: Term, own: RandomDesign, design: Design) -> str:
    """Say why a term cannot be the residual, if it cannot."""
    subject = f"({term.label})" if term.structure == "us" else f"{term.structure}({term.label})"
    if term.relation is not None and term.positions is None:
        return f"{subject} cannot, since it has a relmat."
    if term.rank:
        return f"{subject} cannot, since its covariance is singular. Add diag({term.label})."
    values = own.values
    if values is not None and not ((np.count_nonzero(values, axis=1) == 1) & (values.sum(axis=1) == 1)).all():
        return f"The columns of {subject} are not the indicators of a factor. Write 0 + before a factor."
    effects = own.codes.astype(np.intp) * term.width + effect_columns(own)
    counts = np.bincount(effects)
    if counts.max() == 1:
        return ""
    shared = np.flatnonzero(effects == counts.argmax())
    where = describe_rows(design.table, shared if design.rows is None else design.rows[shared])
    code = own.codes[shared[0]]
    if term.positions is None and term.width == 1:
        return f"In {subject}, the level {term.levels[code]!r} has {len(shared):,} rows."
    if term.positions is None:
        group, place = term.levels[code], term.names[effect_columns(own)[shared[0]]]
    else:
        group = term.positions.group_levels[term.positions.groups[code]]
        place = "one place" if term.positions.is_field else "one time"
    return (
        f"In {subject}, {term.group} {group!r} is repeated at {place}: {where}. Keep one of those or their "
        "mean, or leave dispformula out, so that a residual tells them apart."
    )
