"""A model ready to fit: what the user asked for, and the numbers that it came to."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from merkit import _core
from merkit.errors import FitError
from merkit.formula import Design, Formula, Table, build_design
from merkit.model.arguments import Floats
from merkit.model.control import Control
from merkit.model.family import Family
from merkit.model.layout import ParameterLayout
from merkit.model.random_effects import RandomEffects
from merkit.model.response import ResponseData


@dataclass(frozen=True, eq=False)
class Call:
    """Private copies of the arguments from which a design was built, for building it again.

    Attributes
    ----------
    new_response : numpy.ndarray or None
        After ``refit``, what stands in for the formula's left side, with a row for each of the table's.
    """

    table: Table
    weights: Any = None
    offset: Any = None
    subset: Any = None
    contrasts: Mapping[str, Any] | str | None = None
    na_action: str = "omit"
    data_name: str | None = None
    new_response: Floats | None = None

    def design(self, formula: str | Formula) -> Design:
        """Build the design of a formula from these arguments."""
        return build_design(
            formula,
            self.table,
            weights=self.weights,
            offset=self.offset,
            subset=self.subset,
            contrasts=self.contrasts,
            na_action=self.na_action,
        )


class FixedMatrix(NamedTuple):
    """A fixed-effects matrix that does not come from the formula."""

    values: Floats
    names: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything that defines a criterion.

    Attributes
    ----------
    REML : bool or None
        None for a generalized model.
    own_X : FixedMatrix or None
        What stands in the place of the design's X.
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

    @property
    def is_lmm(self) -> bool:
        """Whether beta and sigma are profiled out, and theta is relative to sigma."""
        return self.REML is not None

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
        return levels[-1] if levels else None

    @cached_property
    def curvature(self) -> str:
        """The weights of the log-determinant: "expected" or "observed"."""
        return self.control.curvature or self.family._default_curvature

    @property
    def is_exact(self) -> bool:
        """Whether the likelihood needs no approximation."""
        return self.is_lmm or not self.random.terms

    @property
    def depends_on_curvature(self) -> bool:
        """Whether the expected and observed weights give different criteria."""
        return not self.is_exact and self.family.link.name != self.family._canonical_link

    @cached_property
    def layout(self) -> ParameterLayout:
        """Where each parameter stands."""
        return ParameterLayout(
            self.random, self.x_names, self.family._parameters, self.nAGQ > 0, not self.is_lmm
        )

    def with_X(self, values: Floats, names: tuple[str, ...]) -> Problem:
        """Return the model with another fixed-effects matrix."""
        return replace(self, own_X=FixedMatrix(values, names))

    def with_control(self, **changes: Any) -> Problem:
        """Return the model with some other settings."""
        return replace(self, control=replace(self.control, **changes))

    def require_random_terms(self, what: str) -> None:
        """Refuse what only a mixed model has."""
        if not self.random.terms:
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

    def predictor(self) -> _core.merPredictor:
        """Build a new predictor, with its symbolic analysis."""
        return self.random.predictor(self.X, self.control.threads or 0)

    def core_response(self) -> _core.glmResp:
        """Build a new response."""
        data = self.response
        if self.REML is not None:
            return _core.lmerResp(data.y, self.REML, data.weights, data.offset)
        family, link = self.family._to_core(), self.family.link._to_core()
        return _core.glmResp(data.y, family, link, data.weights, data.offset, data.trials, data.covariate)

    def criterion(self, pp: _core.merPredictor, resp: _core.glmResp) -> _core.Criterion:
        """Build the criterion over a predictor and a response of this problem."""
        if isinstance(resp, _core.lmerResp):
            return _core.lmer_criterion(pp, resp)
        is_observed = self.depends_on_curvature and self.curvature == "observed"
        return _core.glmer_criterion(pp, resp, self.nAGQ, is_observed, self.control.tolPwrss)

    def pirls_weights(self, resp: _core.glmResp) -> Floats:
        """Return the weights that the criterion's log-determinant uses, at the response's current means."""
        if self.is_lmm:
            return self.response.full_weights()
        return resp.workingWeights(self.curvature == "observed")
