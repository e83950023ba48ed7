"""One of a model's linear predictors: of the mean, of the chance of a zero, or of the dispersion."""

from __future__ import annotations

from typing import NamedTuple

from merkit.formula import Design
from merkit.model.arguments import Floats
from merkit.model.random_effects import RandomEffects

COMPONENTS = ("cond", "zi", "disp")


class FixedMatrix(NamedTuple):
    """A fixed-effects matrix that does not come from the formula."""

    values: Floats
    names: tuple[str, ...]


class Submodel(NamedTuple):
    """The matrices of one linear predictor.

    Attributes
    ----------
    component : {"cond", "zi", "disp"}
    design : Design
        All components' designs have the same rows. Only cond's has a response.
    random : RandomEffects
    own_X : FixedMatrix or None
        What stands in the place of the design's X.
    """

    component: str
    design: Design
    random: RandomEffects
    own_X: FixedMatrix | None = None

    @property
    def X(self) -> Floats:
        """The fixed-effects matrix."""
        return self.design.X if self.own_X is None else self.own_X.values

    @property
    def x_names(self) -> tuple[str, ...]:
        """The names of its columns."""
        return self.design.x_names if self.own_X is None else self.own_X.names

    @property
    def offset(self) -> Floats | None:
        """The offset, if there is one."""
        return self.design.offset

    @property
    def formula(self) -> str:
        """The formula, with any dot written out."""
        return str(self.design.formula)

    @property
    def prefix(self) -> str:
        """What comes before the names of its parameters, among all the model's."""
        return prefix_of(self.component)


def prefix_of(component: str) -> str:
    """Return what comes before the names of a component's parameters, among all the model's."""
    return "" if component == "cond" else f"{component}~"
