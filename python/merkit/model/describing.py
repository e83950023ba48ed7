"""From a formula's random term to the model's."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from merkit.errors import DataError, FormulaError
from merkit.formula import RandomDesign
from merkit.formula.messages import suggestion
from merkit.model.positions import Positions
from merkit.model.relations import Relation
from merkit.model.term import Term

STRUCTURES = ("us", "diag", "cs", "ar1", "toep", "rr", "ou", "exp", "mat")
MOST_PLACES = 5000
# Structures that glmmTMB has, and what takes their place.
_IN_GLMMTMB = {
    **{f"hom{name}": f"Write {name}(..., hom = TRUE)." for name in ("diag", "cs", "toep")},
    "hetar1": "Write ar1(..., hom = FALSE).",
    "propto": "For a known matrix, write (1 | group) and pass relmat={'group': matrix}.",
}

# An ar1 has a level for every time in every group, unless that is far more than the rows.
_FEW_TIMES = 100
_LEVELS_PER_ROW = 4
_FEW_LEVELS = 20_000


def describe(
    design: RandomDesign, relation: Relation | None, is_grid: bool | None = None
) -> tuple[Term, RandomDesign]:
    """Return a term, and the design that gives each row one of its levels.

    `is_grid` says whether a long ar1 is to have every time in every group. By default its size decides.
    """
    if design.structure not in STRUCTURES:
        advice = f"The structures are {', '.join(STRUCTURES)}.{suggestion(design.structure, STRUCTURES)}"
        advice = _IN_GLMMTMB.get(design.structure, advice).replace("...", design.label)
        raise FormulaError(f"{design.structure}({design.label}) names no covariance structure. {advice}")
    hom = design.structure == "ar1" if design.hom is None else design.hom
    term = Term(
        design.group,
        design.names,
        design.levels,
        design.structure,
        hom,
        design.label,
        design.rank,
        relation,
        design.is_smooth,
    )
    if not design.has_points:
        return term, design
    if relation is not None:
        raise DataError(
            f"relmat cannot apply to {design.structure}({design.label}), which is a long series or a field. "
            f"For independent groups in that term, give it a copy of {design.group!r} under another name."
        )
    if design.times is not None and is_grid is None:
        is_grid = _suits_grid(design, len(design.times.levels))
    if design.times is not None and is_grid:
        positions = Positions.grid(design.levels, design.times.levels, design.times.variable)
        codes = design.codes.astype(np.intp) * len(design.times.levels) + design.times.steps
    else:
        positions, codes = Positions.of_rows(design)
    if positions.is_field and (count := int(np.bincount(positions.groups).max())) > MOST_PLACES:
        raise DataError(
            f"{design.structure}({design.label}) has a field of {count:,} places, and the limit is "
            f"{MOST_PLACES:,}, since the time grows as the cube of their number. Round the coordinates to a "
            "coarser grid, divide the places into independent groups, or use a smooth such as s(x, y)."
        )
    term = replace(term, levels=positions.levels, relation=positions)
    return term, term.coding(codes)


def _suits_grid(design: RandomDesign, times: int) -> bool:
    most = max(_LEVELS_PER_ROW * len(design.codes), _FEW_LEVELS)
    return times <= _FEW_TIMES or times * design.n_levels <= most
