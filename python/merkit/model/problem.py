"""A model ready to fit: what the user asked for, and the numbers that it came to."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from merkit import _core
from merkit.errors import DataError, FitError
from merkit.formula import Design
from merkit.lazy import cached_property
from merkit.model.arguments import Floats, one_of
from merkit.model.call import Call
from merkit.model.control import Control
from merkit.model.distribution import Distribution
from merkit.model.family import Family, LinkOnly
from merkit.model.layout import ParameterLayout
from merkit.model.priors import Priors
from merkit.model.random_effects import RandomEffects
from merkit.model.response import ResponseData
from merkit.model.submodel import COMPONENTS, FixedMatrix, Submodel

__all__ = ["Call", "ComponentProblem", "FixedMatrix", "Problem"]


@dataclass(frozen=True, eq=False)
class Problem:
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

    def part(self, component: str) -> Problem:
        """Return one component, as if it were the model."""
        own = self.submodel(component)
        if own.component == "cond":
            return self
        return ComponentProblem(
            self.call,
            own.design,
            LinkOnly("logit" if own.component == "zi" else "log"),
            replace(self.response, trials=None, offset=own.offset, covariate=None),
            own.random,
            self.control,
            REML=None,
            nAGQ=max(self.nAGQ, 1),
            own_X=own.own_X,
            priors=self.priors,
            whole=self,
            component=own.component,
        )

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

    @property
    def uses_observed_weights(self) -> bool:
        """Whether the core must be asked for the observed curvature."""
        return not self.is_plain or (self.depends_on_curvature and self.curvature == "observed")

    @property
    def is_staged(self) -> bool:
        """Whether the search starts from a rough one with ``nAGQ=0``."""
        return self.nAGQ > 0 and self.control.nAGQ0initStep and self.is_plain

    @property
    def penalties(self) -> tuple[Floats | None, bool]:
        """The priors as the core takes them: `prior_precisions`, and whether there is a Wishart."""
        return self.prior_precisions, self.priors is not None and self.priors.cov is not None

    @cached_property
    def layout(self) -> ParameterLayout:
        """Where each parameter stands."""
        is_modelled = bool(self.further) and self.further[-1].component == "disp"
        is_estimated = not is_modelled and self.known_sigma is None
        own = self.family._parameters if is_estimated else self.family._shape_parameters
        return ParameterLayout(self.submodels, own, self.nAGQ > 0, not self.is_profiled)

    def with_X(self, values: Floats, names: tuple[str, ...], component: str = "cond") -> Problem:
        """Return the model with another fixed-effects matrix in one component."""
        changed = self.submodel(component)._replace(own_X=FixedMatrix(values, names))
        if changed.component == "cond":
            return replace(self, own_X=changed.own_X)
        further = (changed if own.component == changed.component else own for own in self.further)
        return replace(self, further=tuple(further))

    def with_terms(self, numbers: Iterable[int]) -> Problem:
        """Return the model with only some of cond's random terms. It can be fitted, but has no new data."""
        return replace(self, random=self.random.keeping(numbers))

    def with_nodes(self, nAGQ: int) -> Problem:
        """Return the model with another approximation. Every fit does this, and `replace` is slow."""
        return Problem(
            self.call,
            self.design,
            self.family,
            self.response,
            self.random,
            self.control,
            self.REML,
            nAGQ,
            self.own_X,
            self.further,
            self.priors,
        )

    def with_response(self, response: ResponseData, family: Family) -> Problem:
        """Return the model of a response that has been checked. It is quick enough to do by the thousand."""
        problem = Problem(
            self.call,
            self.design,
            family,
            response,
            self.random,
            self.control,
            self.REML,
            self.nAGQ,
            self.own_X,
            self.further,
            self.priors,
        )
        if family is self.family:
            vars(problem)["layout"] = self.layout
        return problem

    def with_control(self, **changes: Any) -> Problem:
        """Return the model with some other settings."""
        return replace(self, control=replace(self.control, **changes))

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

    @property
    def iterative_obstacle(self) -> str:
        """What rules out the iterative solver, if anything does."""
        return self.all_random.iterative_obstacle

    def predictor(self) -> _core.merPredictor:
        """Build a new predictor of all components, with its symbolic analysis."""
        if self.control.is_iterative and (obstacle := self.iterative_obstacle):
            raise DataError(
                f"solver='iterative' is for grouping factors with independent levels, and here {obstacle}. "
                "Use solver='exact'."
            )
        if not self.further:
            return self.random.predictor(self.X, self.control)
        submodels = self.submodels
        widths = [len(own.x_names) for own in submodels]
        owners = [place for place, own in enumerate(submodels) for _ in own.random.terms]
        return self.all_random.predictor(self.all_X, self.control, widths, owners)

    def core_response(self) -> _core.glmResp:
        """Build a new response."""
        data, family = self.response, self.family
        offset = self.stacked_offset() if self.further else data.offset
        components = list(self.components) if self.further else ["cond"]
        known = {} if (sigma := self.known_sigma) is None else {"sigma": sigma}
        if self.REML is not None:
            return _core.lmerResp(data.y, self.REML, data.weights, offset, components, **known)
        y, link = family._core_values(data.y), family.link._to_core()
        return _core.glmResp(
            y,
            family._to_core("zi" in components),
            link,
            data.weights,
            offset,
            data.trials,
            data.covariate,
            components,
            **known,
        )

    def criterion(self, pp: _core.merPredictor, resp: _core.glmResp) -> _core.Criterion:
        """Build the criterion over a predictor and a response of this problem."""
        penalties = () if self.priors is None else self.penalties
        if isinstance(resp, _core.lmerResp):
            return _core.lmer_criterion(pp, resp, *penalties)
        if self.nAGQ > 1:
            self._require_small_integrals()
        is_observed = self.uses_observed_weights
        return _core.glmer_criterion(pp, resp, self.nAGQ, is_observed, self.control.tolPwrss, *penalties)

    def _require_small_integrals(self) -> None:
        """Name a term that rules out quadrature. The core judges how the grouping factors lie."""
        terms = self.all_random.terms
        for term in terms:
            if term.relation is not None:
                cause = "correlates its levels"
            elif term.rank:
                cause = "has a reduced rank"
            elif term.is_smooth and len(terms) > 1:
                cause = "is a smooth, which ties all the groups together"
            else:
                continue
            raise DataError(
                f"nAGQ = {self.nAGQ} needs a likelihood that splits into small integrals, and the term "
                f"({term.label}) {cause}. Use nAGQ = 1, the Laplace approximation."
            )

    def singular_terms(self, criterion: _core.Criterion, par: Floats, tolerance: float) -> list[bool]:
        """Say which terms of all components are on their boundary. A smooth that is straight is not."""
        return self.without_straight_smooths(criterion.singular_terms(par, tolerance))

    def without_straight_smooths(self, singular: list[bool]) -> list[bool]:
        """Clear the core's verdict on each smooth."""
        if True in singular and (random := self.all_random).structured:
            for number in random.smooths:
                singular[number] = False
        return singular

    def pirls_weights(self, resp: _core.glmResp) -> Floats:
        """Return the weights that the criterion's log-determinant uses, at the response's current means."""
        if self.is_profiled:
            return self.response.full_weights()
        return resp.workingWeights(self.curvature == "observed")


@dataclass(frozen=True, eq=False)
class ComponentProblem(Problem):
    """The component zi or disp, seen as a model. It can be described, and only its `whole` can be fitted."""

    whole: Problem = field(kw_only=True)
    component: str = field(kw_only=True)

    _CANNOT_FIT: ClassVar[str] = "One component of a model cannot be fitted apart from the others."

    @property
    def is_plain(self) -> bool:
        """Never: a component has no deviance of its own."""
        return False

    @property
    def known_sigma(self) -> None:
        """None: a component has no residual."""

    @property
    def is_penalized(self) -> bool:
        """Whether the whole model is."""
        return self.whole.is_penalized

    @property
    def is_exact(self) -> bool:
        """Whether the whole model's likelihood is."""
        return self.whole.is_exact

    @property
    def prior_precisions(self) -> Floats | None:
        """Those of the whole model."""
        return self.whole.prior_precisions

    @property
    def response_name(self) -> str:
        """The left side of the model's formula."""
        return self.whole.response_name

    @cached_property
    def layout(self) -> ParameterLayout:
        """The whole model's layout, in which `theta` and `beta` are this component's."""
        return self.whole.layout.seen_from(self.component)

    def part(self, component: str) -> Problem:
        """Return a component of the whole model."""
        return self.whole.part(component)

    def require_random_terms(self, what: str) -> None:
        """Refuse what only a mixed model has."""
        if not self.random.terms:
            raise FitError(f"This model's {self.component}formula has no random term, and so no {what}.")

    def predictor(self) -> _core.merPredictor:
        """Refuse."""
        raise FitError(self._CANNOT_FIT)

    def core_response(self) -> _core.glmResp:
        """Refuse."""
        raise FitError(self._CANNOT_FIT)

    def criterion(self, pp: _core.merPredictor, resp: _core.glmResp) -> _core.Criterion:
        """Refuse."""
        raise FitError(self._CANNOT_FIT)
