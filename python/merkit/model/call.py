"""What the user asked for, from which a model's designs can be built again."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from merkit.errors import DataError, FormulaError
from merkit.formula import Design, Formula, Side, Table, build_designs, parse_formula
from merkit.model.arguments import Floats
from merkit.model.family import Family
from merkit.model.random_effects import RandomEffects
from merkit.model.relations import Relation
from merkit.model.submodel import Submodel


@dataclass(frozen=True, eq=False)
class Call:
    """Private copies of the arguments from which a design was built.

    Attributes
    ----------
    new_response : numpy.ndarray or None
        After ``refit``, what stands in for the formula's left side, with a row for each of the table's.
    ziformula, dispformula : str or None
        As they were given.
    relmat : mapping or None
        The known relation among the levels of some grouping factors.
    sigma : float or None
        A residual SD that is known.
    """

    table: Table
    weights: Any = None
    offset: Any = None
    subset: Any = None
    contrasts: Mapping[str, Any] | str | None = None
    na_action: str = "omit"
    data_name: str | None = None
    new_response: Floats | None = None
    ziformula: str | None = None
    dispformula: str | None = None
    relmat: Mapping[str, Relation] | None = None
    sigma: float | None = None

    def design(self, formula: str | Formula) -> Design:
        """Build the design of one formula, as if the model had no other."""
        return self._build([Side(formula)])[0]

    def designs(self, formula: str | Formula, family: Family) -> tuple[Design, tuple[Submodel, ...]]:
        """Build the design of a formula, and the further components on the same rows."""
        sides = {"cond": Side(formula, "formula", family._is_ordinal)}
        if self.ziformula is not None and _constant(self.ziformula) != 0:
            sides["zi"] = Side(self.ziformula, "ziformula")
        if self.dispformula is not None and (constant := _constant(self.dispformula)) != 1:
            if constant == 0:
                raise FormulaError(
                    "dispformula='~0' would leave no residual variance, which merkit cannot fit yet. "
                    "For one dispersion in all rows, write '~1' or leave it out."
                )
            sides["disp"] = Side(self.dispformula, "dispformula", family._is_ordinal)
        if len(sides) > 1:
            require_components(family, list(sides))
        design, *others = self._build(list(sides.values()))
        further = [
            Submodel(component, other, RandomEffects.of(other.random, other.n))
            for component, other in zip(list(sides)[1:], others, strict=True)
        ]
        return design, tuple(further)

    def _build(self, sides: list[Side]) -> list[Design]:
        return build_designs(
            sides, self.table, self.weights, self.offset, self.subset, self.contrasts, self.na_action
        )


def require_components(family: Family, components: list[str]) -> None:
    """Refuse a further predictor that has no meaning for a family."""
    if "zi" in components and not family._support.may_inflate:
        raise DataError(
            f"ziformula does not apply to the {family.name} family, for which zero is nothing special. "
            "It suits counts, binomials, and positive responses or proportions that have zeros."
        )
    if "disp" in components and family._dispersion_slope is None:
        raise DataError(f"dispformula has nothing to model: {family._why_no_dispersion}.")


def _constant(text: Any) -> int | None:
    """Return 0 for a formula that comes to ``~0``, and 1 for ``~1``."""
    if not isinstance(text, str):
        return None
    formula = parse_formula(text)
    is_bare = formula.response is None and not formula.has_dot and not formula.terms.everything
    return int(formula.terms.intercept) if is_bare else None
