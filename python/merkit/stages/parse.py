"""The first stage: from a formula and data to a model's matrices."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import DataError, FormulaError, silenced
from merkit.formula import Design, Formula, Response, as_table, own_argument
from merkit.lazy import cached_property
from merkit.model.arguments import Floats, flag, name_among, positive_number
from merkit.model.builtin_families import FamilyLike, as_family, gaussian
from merkit.model.call import Call
from merkit.model.control import Control
from merkit.model.family import Family
from merkit.model.identifiability import (
    warn_if_also_fixed,
)
from merkit.model.keywords import explains_keywords
from merkit.model.priors import Priors, as_priors
from merkit.model.problem import Problem
from merkit.model.random_effects import RandomEffects
from merkit.model.re_terms import ReTrms
from merkit.model.relmat.matching import read_relmat, require_factors
from merkit.model.response import ResponseData, family_for, read_response
from merkit.model.serial_order import warn_unless_serial
from merkit.model.submodel import FixedMatrix, Submodel
from merkit.model.suitability import require_fittable
from merkit.stages.caller import name_in_caller


class ParsedModel:
    """What `glFormula` and `lFormula` return. Its matrices may be changed before the next stage.

    They are those of the model's own formula. A ``ziformula`` or ``dispformula`` goes on as it was parsed.

    Attributes
    ----------
    fr : pandas.DataFrame
        The model frame. It is only for reading.
    X : pandas.DataFrame
        The matrix of the fixed effects. Change it in place, or assign a DataFrame or an array.
    reTrms : ReTrms
        The matrices of the random effects.
    family : Family
        The family and its link.
    formula : str
        The formula, as text.
    REML : bool or None
        Whether the criterion will be REML's. It is None after `glFormula`.
    """

    _call: Call
    _design: Design
    _further: tuple[Submodel, ...]
    _priors: Priors | None
    _family: Family
    _random: RandomEffects
    _response: ResponseData
    REML: bool | None

    def __init__(
        self, formula: str | Formula, call: Call, family: Family, REML: bool | None, priors: Priors | None
    ) -> None:
        submodels = call.submodels(formula, family)
        design, random, further = submodels[0].design, submodels[0].random, submodels[1:]
        if design.response is None:
            raise FormulaError(f"The formula {design.formula} has no response. Write it before the ~.")
        for submodel in submodels:
            warn_of_odd_terms(submodel.design, submodel.random)
        response = design.response
        if call.new_response is not None:
            values = call.new_response if design.rows is None else call.new_response[design.rows]
            if np.isnan(values).any():
                raise DataError(
                    "This model uses rows for which refit() gave no response. Put the response in the data."
                )
            response = response._replace(values=values, levels=None)
        family, checked = read_for_family(design, response, family, further)
        self.__dict__.update(
            _call=call,
            _design=design,
            _further=further,
            _priors=priors,
            _values=response,
            _response=checked,
            _family=family,
            _random=random,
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
    def family(self) -> Family:  # noqa: D102
        return self._family._copy()

    @cached_property
    def reTrms(self) -> ReTrms:  # noqa: D102
        return ReTrms(self._random)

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
        family, response = (
            self._changed_family() if "family" in self.__dict__ else (self._family, self._response)
        )
        if self.REML is not None and not family._is_linear:
            raise DataError(f"A model from lFormula is Gaussian. For {family}, start from glFormula.")
        if self.REML is None and not self._call.has_residual:
            raise DataError("dispformula='~ 0' makes a linear mixed model, so start from lFormula.")
        random, theta = self.reTrms._resolve() if "reTrms" in self.__dict__ else (self._random, None)
        REML = self.REML
        if REML is not None and self._further and self._has_random_dispersion:
            if REML:
                raise DataError(
                    "With random effects in dispformula the model is no longer linear, and has no REML "
                    "criterion. Pass REML=False."
                )
            REML, nAGQ = None, max(nAGQ, 1)
        own_X = self._replaced_X() if "X" in self.__dict__ else None
        if design.spec.smooths and (own_X is not None or random.is_hand_made):
            raise DataError(
                f"The smooth {design.spec.smooths[0].label} has columns in both X and Zt, so neither can be "
                "replaced. Write its basis as plain columns and a diag(..., hom = TRUE) term."
            )
        nAGQ = nAGQ if REML is None else 0
        problem = Problem(
            self._call,
            design,
            family,
            response,
            random,
            control,
            REML,
            nAGQ,
            own_X,
            self._further,
            self._priors,
        )
        require_fittable(problem)
        return problem, theta

    def _require_relmat_used(self) -> ParsedModel:
        """Refuse a ``relmat`` that has just been given in vain. One that ``update`` inherits may lie idle."""
        if self._call.relmat:
            require_factors(self._call.relmat, [self._design, *(own.design for own in self._further)])
        return self

    def _changed_family(self) -> tuple[Family, ResponseData]:
        """Read the response again, for a family that the user may have changed or replaced."""
        family = as_family(self.family)
        if family._is_ordinal != self._design.spec.omits_intercept:
            raise DataError(f"An ordinal model's X has no intercept. To change to {family}, parse it again.")
        is_alike = (type(family), family.link.name) == (type(self._family), self._family.link.name)
        with silenced() if is_alike else nullcontext():  # then its warnings have been given
            return read_for_family(self._design, self.__dict__["_values"], family, self._further)

    @property
    def _has_random_dispersion(self) -> bool:
        return any(own.component == "disp" and own.random.terms for own in self._further)

    @property
    def _is_mixed(self) -> bool:
        return bool(self._design.random) or any(own.random.terms for own in self._further)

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
    ziformula: str | None = None,
    dispformula: str | None = None,
    priors: Priors | None = None,
    relmat: Mapping[str, Any] | None = None,
) -> ParsedModel:
    """Build and check the matrices of a generalized linear mixed model. This is `glmer`'s first stage.

    Parameters
    ----------
    formula, data, family, weights, offset, subset, contrasts, na_action
        As in `glmer`.
    ziformula, dispformula, priors, relmat
        Likewise.

    Returns
    -------
    ParsedModel
        The matrices, for `mkGlmerDevfun`.

    Examples
    --------
    >>> cbpp = mk.datasets.load("cbpp")
    >>> parsed = mk.glFormula("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
    >>> parsed.X.shape, parsed.reTrms.Zt.shape
    ((56, 4), (15, 56))
    """
    call = make_call(data, weights, offset, subset, contrasts, na_action, ziformula, dispformula, relmat)
    return _mixed(parse(formula, call, as_family(family), None, priors))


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
    dispformula: str | None = None,
    priors: Priors | None = None,
    relmat: Mapping[str, Any] | None = None,
    sigma: float | None = None,
) -> ParsedModel:
    """Build and check the matrices of a linear mixed model. This is `lmer`'s first stage.

    Parameters
    ----------
    formula, data, REML, weights, offset, subset, contrasts, na_action, dispformula, priors, relmat, sigma
        As in `lmer`.

    Returns
    -------
    ParsedModel
        The matrices, for `mkLmerDevfun`.

    Examples
    --------
    >>> parsed = mk.lFormula("Reaction ~ Days + (1 | Subject)", mk.datasets.load("sleepstudy"))
    >>> parsed.reTrms.cnms
    {'Subject': ('(Intercept)',)}
    """
    call = make_call(data, weights, offset, subset, contrasts, na_action, None, dispformula, relmat, sigma)
    return _mixed(parse(formula, call, gaussian(), flag(REML, "REML"), priors))


def make_call(
    data: Any,
    weights: Any,
    offset: Any,
    subset: Any,
    contrasts: Any,
    na_action: str,
    ziformula: str | None = None,
    dispformula: str | None = None,
    relmat: Mapping[str, Any] | None = None,
    sigma: float | None = None,
) -> Call:
    """Take private copies of the arguments."""
    weights, offset = own_argument(weights, "weights"), own_argument(offset, "offset")
    subset = own_argument(subset, "subset")
    try:
        contrasts = None if contrasts is None else copy.deepcopy(contrasts)
    except TypeError:
        raise DataError(
            f"contrasts must be a scheme's name, or a dict of names or matrices, not {contrasts!r:.60}."
        ) from None
    return Call(
        as_table(data),
        weights,
        offset,
        subset,
        contrasts,
        na_action,
        name_in_caller(data),
        None,
        ziformula,
        dispformula,
        None if relmat is None else read_relmat(relmat),
        None if sigma is None else _known_sigma(sigma),
    )


def _known_sigma(sigma: Any) -> float:
    if isinstance(sigma, list | tuple) or np.ndim(sigma) > 0:
        raise DataError(
            "sigma must be one number. For an SD in each row, pass weights=1 / sd**2 and sigma=1."
        )
    if isinstance(sigma, int | float) and sigma == 0:
        raise DataError("sigma must be positive. For a model with no residual, pass dispformula='~ 0'.")
    return positive_number(sigma, "sigma")


def parse(
    formula: str | Formula, call: Call, family: Family, REML: bool | None, priors: Priors | None = None
) -> ParsedModel:
    """Parse a model from arguments that are already private."""
    return ParsedModel(formula, call, family, REML, as_priors(priors))


def warn_of_odd_terms(design: Design, random: RandomEffects) -> None:
    """Warn of random terms that are unlikely to be what was meant."""
    warn_if_also_fixed(design)
    for term in random.terms:
        if term.structure == "ar1" and term.positions is None:
            warn_unless_serial(term)


def read_for_family(
    design: Design, response: Response, family: Family, further: tuple[Submodel, ...]
) -> tuple[Family, ResponseData]:
    """Return the family with what it learns from the response, and the response as it models it."""
    family = family_for(design, response, family) if family._is_ordinal else family
    has_zi = bool(further) and further[0].component == "zi"
    return family, read_response(design, response, family, has_zi)


def _mixed(parsed: ParsedModel) -> ParsedModel:
    if not parsed._is_mixed:
        raise FormulaError(
            f"The formula {parsed.formula} has no random term. Add one, such as + (1 | group), or fit it "
            "with merkit.glm."
        )
    return parsed._require_relmat_used()
