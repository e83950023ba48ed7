"""The built-in families by name, and what a ``family=`` argument stands for."""

from __future__ import annotations

from typing import TypeAlias

from merkit.errors import DataError
from merkit.model.arguments import one_of
from merkit.model.families.base import BuiltinFamily
from merkit.model.families.continuous import t_family, tweedie
from merkit.model.families.conway_maxwell import compois
from merkit.model.families.counts import nbinom1, truncated_nbinom1, truncated_nbinom2, truncated_poisson
from merkit.model.families.exponential import (
    Gamma,
    binomial,
    gaussian,
    inverse_gaussian,
    nbinom2,
    negative_binomial,
    poisson,
)
from merkit.model.families.ordinal import cumulative
from merkit.model.families.proportions import beta_family, betabinomial, ordbeta
from merkit.model.family import Family
from merkit.model.foreign_names import require_own_family
from merkit.model.links import as_link

__all__ = [
    "FAMILIES",
    "FamilyLike",
    "Gamma",
    "as_family",
    "beta_family",
    "betabinomial",
    "binomial",
    "compois",
    "cumulative",
    "gaussian",
    "inverse_gaussian",
    "nbinom1",
    "nbinom2",
    "negative_binomial",
    "ordbeta",
    "poisson",
    "t_family",
    "truncated_nbinom1",
    "truncated_nbinom2",
    "truncated_poisson",
    "tweedie",
]

FamilyLike: TypeAlias = str | Family | type[Family]

FAMILIES: dict[str, type[BuiltinFamily]] = {
    family.name: family
    for family in (
        binomial,
        poisson,
        negative_binomial,
        gaussian,
        Gamma,
        inverse_gaussian,
        nbinom1,
        nbinom2,
        compois,
        truncated_poisson,
        truncated_nbinom1,
        truncated_nbinom2,
        beta_family,
        ordbeta,
        betabinomial,
        tweedie,
        t_family,
        cumulative,
    )
}


def as_family(family: FamilyLike) -> Family:
    """Return a private copy of the family that an argument stands for."""
    if type(family) is str and family in FAMILIES:
        return FAMILIES[family]()
    if isinstance(family, type) and issubclass(family, Family):
        family = family()
    if not isinstance(family, Family):
        require_own_family(family)
        name = family.replace(".", "_").replace(" ", "_") if isinstance(family, str) else family
        return FAMILIES[one_of(name, FAMILIES, "family, unless it is a merkit.Family,")]()
    if not hasattr(family, "link"):
        raise DataError(
            f"The family {family.name} has no link. Its __init__ must call super().__init__(link)."
        )
    private = family._copy()
    private.link = as_link(private.link, family._links, family.name)
    return private
