"""The first stage: from a formula and data to a model's matrices."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import DataError, FormulaError
from merkit.formula import Design, Formula, as_table, own_argument
from merkit.model.arguments import Floats, flag, name_among
from merkit.model.builtin_families import FamilyLike, as_family, gaussian
from merkit.model.control import Control
from merkit.model.family import Family
from merkit.model.identifiability import (
    require_distinct_from_residual,
    require_two_weighted_levels,
    warn_if_also_fixed,
)
from merkit.model.keywords import explains_keywords
from merkit.model.problem import Call, FixedMatrix, Problem
from merkit.model.random_effects import RandomEffects
from merkit.model.re_terms import ReTrms
from merkit.model.response import read_response
from merkit.model.serial_order import warn_unless_serial
from merkit.stages.caller import name_in_caller


class ParsedModel:
    """What `glFormula` and `lFormula` return. Its `X` and `reTrms` may be changed before the next stage.

    Attributes
    ----------
    fr : pandas.DataFrame
        The model frame, for reading.
    X : pandas.DataFrame
        The fixed-effects matrix. An array may be assigned too.
    reTrms : ReTrms
    family : Family
    formula : str
    REML : bool or None
        None after `glFormula`.
    """

    _call: Call
    _design: Design
    family: Family
    reTrms: ReTrms
    REML: bool | None

    def __init__(self, call: Call, design: Design, family: Family, REML: bool | None) -> None:
        if design.response is None:
            raise FormulaError(f"The formula {design.formula} has no response. Write it before the ~.")
        warn_if_also_fixed(design)
        random = RandomEffects.of(design.random, design.n)
        for term in random.terms:
            if term.structure == "ar1":
                warn_unless_serial(term)
        response = design.response
        if call.new_response is not None:
            values = call.new_response if design.rows is None else call.new_response[design.rows]
            if np.isnan(values).any():
                raise DataError(
                    "This model uses rows for which refit() gave no response. Put the response in the data."
                )
            response = response._replace(values=values, levels=None)
        self.__dict__.update(
            _call=call,
            _design=design,
            _values=response,
            _checked=(family, family.link, read_response(design, response, family)),
            family=family,
            reTrms=ReTrms(random),
            REML=REML,
        )

    def __repr__(self) -> str:
        return f"<ParsedModel {self.formula}, {self.family}, on {self._design.n:,} rows>"

    def __setattr__(self, name: str, value: Any) -> None:
        self.__dict__[
            name_among(name, ("X", "reTrms", "family", "REML"), "What can be replaced in a parsed model")
        ] = value

    @property
    def formula(self) -> str:  # noqa: D102
        return str(self._design.formula)

    @cached_property
    def fr(self) -> pd.DataFrame:  # noqa: D102
        return self._design.frame()

    @cached_property
    def X(self) -> pd.DataFrame:  # noqa: D102
        design = self._design
        return pd.DataFrame(design.X, index=design.index.copy(), columns=list(design.x_names), copy=True)

    def _to_problem(self, control: Control, nAGQ: int) -> tuple[Problem, Floats | None]:
        """Return the model as it now stands, and the starting theta if the user has set one."""
        design = self._design
        if "fr" in self.__dict__ and not self.fr.equals(design.frame()):
            raise DataError(
                "The model frame was changed, which has no effect. Change the data and parse them again, "
                "or replace X or reTrms."
            )
        family, (checked_family, checked_link, response) = as_family(self.family), self.__dict__["_checked"]
        if self.family is not checked_family or self.family.link is not checked_link:
            response = read_response(design, self.__dict__["_values"], family)
        if self.REML is not None and not family._is_linear:
            raise DataError(f"A model from lFormula is Gaussian. For {family}, start from glFormula.")
        random, theta = self.reTrms._resolve()
        for term, rows in random.grouped:
            if response.nobs < design.n:
                require_two_weighted_levels(rows, response.counted)
            if family._is_linear:
                require_distinct_from_residual(term, rows, response.weights, response.nobs)
        own_X = self._replaced_X() if "X" in self.__dict__ else None
        return Problem(self._call, design, family, response, random, control, self.REML, nAGQ, own_X), theta

    def _replaced_X(self) -> FixedMatrix | None:
        design, given = self._design, self.__dict__["X"]
        try:
            X = np.array(given.toarray() if hasattr(given, "toarray") else given, dtype=float, order="F")
        except (TypeError, ValueError) as error:
            raise DataError(f"X must hold numbers alone: {error}") from None
        if X.ndim != 2 or len(X) != design.n:
            raise DataError(f"X has shape {X.shape}, but must be a matrix with the {design.n:,} rows used.")
        if isinstance(given, pd.DataFrame):
            names = tuple(map(str, given.columns))
            if not given.index.equals(design.index) and given.index.sort_values().equals(
                design.index.sort_values()
            ):
                raise DataError("X has the rows used, but in another order. Reindex it like parsed.fr.")
        else:
            names = (
                design.x_names if X.shape == design.X.shape else tuple(f"X{j + 1}" for j in range(X.shape[1]))
            )
        for column in np.flatnonzero(~np.isfinite(X).all(axis=0)):
            raise DataError(f"Column {names[column]!r} of X holds a missing or infinite value.")
        return None if names == design.x_names and np.array_equal(X, design.X) else FixedMatrix(X, names)


@explains_keywords
def glFormula(
    formula: str,
    data: Any,
    family: FamilyLike = "gaussian",
    *,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Mapping[str, Any] | str | None = None,
    na_action: str = "omit",
) -> ParsedModel:
    """Build and check the matrices of a generalized linear mixed model. The arguments are as in `glmer`."""
    call = make_call(data, weights, offset, subset, contrasts, na_action)
    return _mixed(parse(formula, call, as_family(family), None))


@explains_keywords
def lFormula(
    formula: str,
    data: Any,
    *,
    REML: bool = True,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Mapping[str, Any] | str | None = None,
    na_action: str = "omit",
) -> ParsedModel:
    """Build and check the matrices of a linear mixed model. The arguments are as in `lmer`."""
    call = make_call(data, weights, offset, subset, contrasts, na_action)
    return _mixed(parse(formula, call, gaussian(), flag(REML, "REML")))


def make_call(data: Any, weights: Any, offset: Any, subset: Any, contrasts: Any, na_action: str) -> Call:
    """Take private copies of the arguments."""
    given = {"weights": weights, "offset": offset, "subset": subset}
    weights, offset, subset = (own_argument(value, role) for role, value in given.items())
    try:
        contrasts = copy.deepcopy(contrasts)
    except TypeError:
        raise DataError(
            f"contrasts must be a scheme's name, or a dict of names or matrices, not {contrasts!r:.60}."
        ) from None
    return Call(as_table(data), weights, offset, subset, contrasts, na_action, name_in_caller(data))


def parse(formula: str | Formula, call: Call, family: Family, REML: bool | None) -> ParsedModel:
    """Parse a model from arguments that are already private."""
    return ParsedModel(call, call.design(formula), family, REML)


def _mixed(parsed: ParsedModel) -> ParsedModel:
    if not parsed._design.random:
        raise FormulaError(
            f"The formula {parsed.formula} has no random term. Add one, such as + (1 | group), or fit it "
            "with merkit.glm."
        )
    return parsed
