"""A model ready to fit: the core's objects for a `Specification`, and the problems made from another."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from merkit import _core
from merkit.errors import DataError, FitError
from merkit.lazy import cached_property
from merkit.model.arguments import Floats
from merkit.model.call import Call
from merkit.model.family import Family, LinkOnly
from merkit.model.layout import ParameterLayout
from merkit.model.response import ResponseData
from merkit.model.specification import Specification
from merkit.model.submodel import FixedMatrix

__all__ = ["Call", "ComponentProblem", "FixedMatrix", "Problem"]


@dataclass(frozen=True, eq=False)
class Problem(Specification):
    """A specification that can build the core's predictor, response and criterion."""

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
        if family is not self.family:
            return replace(self, response=response, family=family)
        # A frozen class sets its fields slowly. What is cached, such as the layout, holds for any response.
        problem = object.__new__(Problem)
        vars(problem).update(vars(self), response=response, layout=self.layout)
        return problem

    def with_control(self, **changes: Any) -> Problem:
        """Return the model with some other settings."""
        return replace(self, control=replace(self.control, **changes))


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
