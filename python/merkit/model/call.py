"""What the user asked for, from which a model's designs can be built again."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from merkit.errors import DataError, FitError
from merkit.formula import Design, Formula, Side, Table, build_designs, parse_formula
from merkit.model.arguments import Floats
from merkit.model.family import Family
from merkit.model.random_effects import RandomEffects
from merkit.model.relmat.matching import Relmat, with_related_levels
from merkit.model.residual_term import with_residual_term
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
    relmat: Relmat | None = None
    sigma: float | None = None

    @property
    def has_residual(self) -> bool:
        """False under ``dispformula="~ 0"``."""
        return self.dispformula is None or _constant(self.dispformula) != 0

    def submodels(
        self, formula: str | Formula, family: Family, bases: Mapping[str, Any] | None = None
    ) -> tuple[Submodel, ...]:
        """Build every component, with cond first. `bases` has those of each one's smooths, if known."""
        sides = {"cond": Side(formula, "formula", family._is_ordinal)}
        if self.ziformula is not None and _constant(self.ziformula) != 0:
            sides["zi"] = Side(self.ziformula, "ziformula")
        if self.dispformula is not None and _constant(self.dispformula) is None:
            sides["disp"] = Side(self.dispformula, "dispformula", family._is_ordinal)
        if len(sides) > 1:
            require_components(family, list(sides))
        if self.sigma is not None or not self.has_residual:
            self.require_known_residual(family)
        for component, known in (bases or {}).items():
            sides[component] = sides[component]._replace(bases=known)
        submodels = []
        for component, design in zip(sides, self._build(list(sides.values())), strict=True):
            random = RandomEffects.of(design.random, design.n, self.relmat)
            if component == "cond" and not self.has_residual:
                random = with_residual_term(random, design)
            submodels.append(Submodel(component, design, random))
        return tuple(submodels)

    def refuse_constant_dispersion(self, family: Family) -> None:
        """Explain why a ``dispformula`` that was given, but is a constant, makes no component."""
        if not self.has_residual:
            raise FitError("dispformula='~ 0' removes the residual, so there is no component 'disp'.")
        if self.dispformula is not None and family._dispersion_slope is not None:
            raise FitError(
                f"With dispformula={self.dispformula!r} the dispersion is one number, and no component "
                "'disp' with coefficients. summary() shows it, and predict(type='disp') returns it."
            )

    def require_known_residual(self, family: Family) -> None:
        """Refuse ``sigma=`` or ``dispformula="~ 0"`` where it has no meaning."""
        option = "dispformula='~ 0'" if self.sigma is None else "sigma="
        if not family._is_linear:
            raise DataError(
                f"{option} sets the residual of a linear mixed model, and this model's family is {family}. "
                "Leave it out."
            )
        if self.sigma is not None and self.dispformula is not None and _constant(self.dispformula) != 1:
            raise DataError(
                f"sigma={self.sigma:g} and dispformula={self.dispformula!r} both set the residual SD. Give "
                "one. Known variances that differ by row are weights: 1 / variance, with sigma=1."
            )

    def _build(self, sides: list[Side]) -> list[Design]:
        designs = build_designs(
            sides, self.table, self.weights, self.offset, self.subset, self.contrasts, self.na_action
        )
        return [with_related_levels(design, self.relmat) for design in designs] if self.relmat else designs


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
