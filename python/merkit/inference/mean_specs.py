"""Which variables marginal means are to keep, from ``specs`` and ``by``."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from merkit.errors import DataError
from merkit.estimands.grid import ReferenceGrid
from merkit.model.arguments import as_list, name_among


def read_specs(
    grid: ReferenceGrid, specs: Any, by: Any, heading: str | None = None
) -> tuple[list[str], list[str]]:
    """Return all the variables to keep, and those of them to compare the others within.

    `heading` names one more variable, such as the category, which is never averaged over.
    """
    if heading in grid.fixed_variables:
        raise DataError(
            f"These means are labelled by {heading!r}, which is a predictor's name too. Rename that."
        )
    variables, within = [*grid.fixed_variables, *filter(None, [heading])], ""
    if isinstance(specs, str) and specs not in variables:
        if re.match(r"\s*(pairwise|revpairwise|trt.vs.ctrl|consec|poly|eff)\s*~", specs):
            method = specs.split("~")[0].strip()
            raise DataError(
                f"Leave out {method!r}, and call .pairs() or .contrast({method!r}) on the result."
            )
        sides = re.fullmatch(r"((?:`[^`]*`|[^|])*)\|?(.*)", specs, re.DOTALL)
        assert sides is not None
        specs, within = sides.groups()
    compared, groups = names_in(specs, variables), names_in(within, variables) + names_in(by, variables)
    for name in compared + groups:
        name_among(name, variables, "A variable of emmeans, which must be among the fixed effects,")
    if len(set(compared + groups)) < len(compared + groups):
        raise DataError(f"emmeans was given a variable twice: {', '.join(compared + groups)}.")
    groups = grid.with_parents(groups) + (
        [] if heading is None or heading in compared + groups else [heading]
    )
    return [name for name in grid.with_parents(compared) if name not in groups] + groups, groups


def names_in(given: Any, variables: Sequence[str]) -> list[Any]:
    """Return the names in a list, or in a formula such as ``"a * b"``."""
    if isinstance(given, str) and given not in variables:
        pieces = re.findall(r"`[^`]*`|[^~*:+`]+", given)
        return [piece.strip().strip("`") for piece in pieces if piece.strip() not in ("", "1")]
    return [] if given is None else as_list(given)
