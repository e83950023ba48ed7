"""A model ready to fit: what the user asked for, and the numbers that it came to."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from merkit import _core
from merkit.errors import FitError
from merkit.formula import Design, Formula, Table, build_design
from merkit.model.arguments import Floats
from merkit.model.control import Control
from merkit.model.families import Family, estimates_theta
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
    contrasts: Mapping[str, Any] | None = None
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


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything that defines a criterion.

    Attributes
    ----------
    X : numpy.ndarray
        `design.X`, unless the user has replaced it.
    REML : bool or None
        None for a generalized model.
    """

    call: Call
    design: Design
    family: Family
    response: ResponseData
    X: Floats
    x_names: tuple[str, ...]
    random: RandomEffects
    control: Control
    REML: bool | None
    nAGQ: int = 0

    @property
    def is_lmm(self) -> bool:
        """Whether beta and sigma are profiled out, and theta is relative to sigma."""
        return self.REML is not None

    @property
    def has_own_X(self) -> bool:
        """Whether the user has replaced X."""
        return self.X is not self.design.X

    @property
    def dispersion_name(self) -> str | None:
        """The name of the dispersion parameter, if the model has one to estimate."""
        if estimates_theta(self.family):
            return "nb_theta"
        return "sigma" if self.family.has_dispersion else None

    @property
    def searches_dispersion(self) -> bool:
        """Whether the dispersion is the last of the criterion's parameters."""
        return self.dispersion_name is not None and not self.is_lmm

    @property
    def beta_slice(self) -> slice:
        """Where beta stands among the criterion's parameters; empty if it is profiled out."""
        start = self.random.n_theta
        return slice(start, start + (len(self.x_names) if self.nAGQ > 0 else 0))

    def require_formula_matrices(self, action: str) -> None:
        """Refuse to go back to the formula when the matrices no longer come from it."""
        if self.has_own_X or self.random.own_Z is not None:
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
        return _core.glmer_criterion(
            pp, resp, self.nAGQ, self.control.curvature == "observed", self.control.tolPwrss
        )

    def pirls_weights(self, resp: _core.glmResp) -> Floats:
        """Return the weights that the criterion's log-determinant uses, at the response's current means."""
        if self.is_lmm:
            return self.response.full_weights()
        return resp.workingWeights(self.control.curvature == "observed")
