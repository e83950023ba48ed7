"""What a model is: what the user asked for, and the numbers that it came to."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from merkit.errors import FitError
from merkit.formula import Design
from merkit.lazy import cached_property
from merkit.model.arguments import Floats, one_of
from merkit.model.call import Call
from merkit.model.control import Control
from merkit.model.distribution import Distribution
from merkit.model.family import Family
from merkit.model.layout import ParameterLayout
from merkit.model.priors import Priors
from merkit.model.random_effects import RandomEffects
from merkit.model.response import ResponseData
from merkit.model.submodel import COMPONENTS, FixedMatrix, Submodel


@dataclass(frozen=True, eq=False)
class Specification:
    """Everything that defines a criterion. `design`, `X` and `random` are those of the component cond.

    Attributes
    ----------
    REML : bool or None
        None for a generalized model.
    own_X : FixedMatrix or None
        What stands in the place of the design's X.
    further : tuple of Submodel
        The components zi and disp, if the model has them.
    """

    call: Call
    design: Design
    family: Family
    response: ResponseData
    random: RandomEffects
    control: Control
    REML: bool | None
    nAGQ: int = 0
    own_X: FixedMatrix | None = None
    further: tuple[Submodel, ...] = ()
    priors: Priors | None = None

    @property
    def is_lmm(self) -> bool:
        """Whether this is a linear mixed model, whose criterion has beta profiled out."""
        return self.REML is not None

    @property
    def is_profiled(self) -> bool:
        """Whether sigma is profiled out too, and theta is relative to it."""
        return (
            self.REML is not None
            and not self.further
            and self.known_sigma is None
            and (self.priors is None or self.prior_precisions is None)
        )

    @property
    def known_sigma(self) -> float | None:
        """The residual SD, if it is not estimated: ``sigma=``, or 0 where a term is the residual."""
        return self.call.sigma if self.random.residual is None else 0.0

    @property
    def is_plain(self) -> bool:
        """Whether there is one predictor and an exponential family, with a deviance and expected weights."""
        return not self.further and self.family._is_exponential

    @property
    def is_penalized(self) -> bool:
        """Whether some parameter has a prior."""
        return self.priors is not None and self.priors.acting_on(self.submodels)

    @property
    def submodels(self) -> tuple[Submodel, ...]:
        """All the components, with cond first."""
        return Submodel("cond", self.design, self.random, self.own_X), *self.further

    @property
    def components(self) -> tuple[str, ...]:
        """Their names."""
        return "cond", *[submodel.component for submodel in self.further]

    def submodel(self, component: str) -> Submodel:
        """Return one component, or refuse one that the model lacks."""
        component = one_of(component, COMPONENTS, "component")
        if component not in self.components:
            raise FitError(f"This model has no {component}formula, and so no component {component!r}.")
        return self.submodels[self.components.index(component)]

    @property
    def has_random_terms(self) -> bool:
        """Whether any component has a random term."""
        return bool(self.random.terms) or any(submodel.random.terms for submodel in self.further)

    @property
    def has_dispersion_to_estimate(self) -> bool:
        """Whether the family has a dispersion that an offset alone does not fix."""
        if "disp" in self.components:
            return bool(self.further[-1].x_names)
        return self.family._dispersion is not None and self.known_sigma is None

    @property
    def informative_rows(self) -> NDArray[np.bool_]:
        """The rows that bear on cond and disp: those of positive weight, less a hurdle model's zeros."""
        is_hurdle = "zi" in self.components and not self.family._support.has_zeros
        return self.response.counted & (self.response.y != 0) if is_hurdle else self.response.counted

    @property
    def all_random(self) -> RandomEffects:
        """The random terms of all components, in the order of the joint theta and u."""
        if not self.further:
            return self.random
        parts = [submodel.random for submodel in self.submodels]
        terms = tuple(term for part in parts for term in part.terms)
        return RandomEffects(terms, [design for part in parts for design in part.designs], self.design.n)

    @property
    def all_X(self) -> Floats:
        """The fixed-effects matrices of all components, side by side."""
        return np.asfortranarray(np.hstack([own.X for own in self.submodels])) if self.further else self.X

    def stacked_offset(self) -> Floats:
        """Return the offsets of all components, one after another, with zeros where there is none."""
        others = [np.zeros(self.design.n) if own.offset is None else own.offset for own in self.further]
        return np.concatenate([self.response.full_offset(), *others])

    @property
    def prior_precisions(self) -> Floats | None:
        """The prior's ``1 / sd**2`` for each column of `all_X`, unless none has a prior."""
        if self.priors is None:
            return None
        precisions = np.concatenate([self.priors.precisions(own) for own in self.submodels])
        return precisions if precisions.any() else None

    @property
    def X(self) -> Floats:
        """The fixed-effects matrix."""
        return self.design.X if self.own_X is None else self.own_X.values

    @property
    def x_names(self) -> tuple[str, ...]:
        """The names of its columns."""
        return self.design.x_names if self.own_X is None else self.own_X.names

    @property
    def response_name(self) -> str:
        """The left side of the formula."""
        assert self.design.response is not None
        return self.design.response.name

    @property
    def success(self) -> str | None:
        """The level whose probability is modelled, if the response is a factor or text."""
        levels = self.design.response and self.design.response.levels
        return levels[-1] if levels and not self.family._is_ordinal else None

    @cached_property
    def curvature(self) -> str:
        """The weights of the log-determinant: "expected" or "observed"."""
        return (self.control.curvature or self.family._default_curvature) if self.is_plain else "observed"

    @property
    def is_exact(self) -> bool:
        """Whether the likelihood needs no approximation."""
        return self.is_lmm or not self.has_random_terms

    @property
    def depends_on_curvature(self) -> bool:
        """Whether the expected and observed weights give different criteria."""
        is_canonical = self.family.link.name == self.family._canonical_link and not self.further
        return not (is_canonical or self.is_exact)

    @cached_property
    def layout(self) -> ParameterLayout:
        """Where each parameter stands."""
        is_modelled = bool(self.further) and self.further[-1].component == "disp"
        is_estimated = not is_modelled and self.known_sigma is None
        own = self.family._parameters if is_estimated else self.family._shape_parameters
        return ParameterLayout(self.submodels, own, self.nAGQ > 0, not self.is_profiled)

    def require_random_terms(self, what: str) -> None:
        """Refuse what only a mixed model has."""
        if self.random.terms:
            return
        for other in self.further:
            if other.random.terms:
                raise FitError(
                    f"This model's formula has no random term, and so no {what}. Its random terms are in the "
                    f"component {other.component!r}."
                )
        raise FitError(f"This model has no random term, and so no {what}.")

    def require_formula_X(self, action: str) -> None:
        """Refuse to go back to the fixed terms when X no longer comes from them."""
        if self.own_X is not None:
            raise FitError(f"Cannot {action}: X was replaced between the stages, so it has no terms.")

    def require_formula_matrices(self, action: str) -> None:
        """Refuse to go back to the formula when the matrices no longer come from it."""
        if self.own_X is not None or self.random.is_hand_made:
            raise FitError(
                f"Cannot {action}: this model's matrices were replaced between the stages, "
                "so the formula no longer describes them."
            )

    def distribution(
        self,
        etas: Mapping[str, Floats],
        family_values: Mapping[str, float],
        *,
        weights: Any = None,
        covariate: Floats | None = None,
        trials: Floats | None = None,
    ) -> Distribution:
        """Return the response's law, given each component's predictor and the family's working values."""
        own = {component: etas[component] for component in self.components}
        if (sigma := self.known_sigma) is not None:
            family_values = {"sigma": sigma, **family_values}
        return Distribution(self.family, own, family_values, weights, covariate, trials)
