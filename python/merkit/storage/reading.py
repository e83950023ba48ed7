"""From a description and arrays back to a fit.

The matrices are built again from the formula and the data, and must reproduce the saved linear predictor.
"""

from __future__ import annotations

import math
import os
from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import DataError, silenced
from merkit.fit.estimates import Estimates, OptInfo
from merkit.fit.record import Fit
from merkit.formula import Design, Table
from merkit.formula.limits import MAX_COLUMNS
from merkit.model.arguments import positive_number, whole_number
from merkit.model.builtin_families import FAMILIES, FamilyLike, as_family
from merkit.model.control import DEFAULT_OPTIMIZER, Control, glmerControl
from merkit.model.family import Family
from merkit.model.hand_made import HandMadeLambda, HandMadeZ, LambdaPattern
from merkit.model.priors import Priors, priors
from merkit.model.problem import Call, FixedMatrix, Problem
from merkit.model.quadrature import MAX_NODES
from merkit.model.random_effects import RandomEffects, Term
from merkit.model.response import ResponseData
from merkit.model.submodel import Submodel
from merkit.storage.archive import Arrays, Path, StoredArrays, open_archive, reporting_damage

_AGREEMENT = 1e-6
_MOST_CATEGORIES = 1 << 28
_MOST_REPEATS = 1000  # of each row, in a subset of positions


def load(path: Path, family: FamilyLike | None) -> Fit:
    """Do the work of `merkit.load`."""
    with open_archive(path) as (description, arrays):
        return _read(path, description, arrays, family)


def _read(path: Path, description: dict[str, Any], arrays: StoredArrays, family: FamilyLike | None) -> Fit:
    with reporting_damage(path):
        saved = description["family"]
        name = f"{_typed(saved['name'], str)}(link={_typed(saved['link'], str)!r})"
        is_builtin = _typed(saved["builtin"], bool) and _typed(saved["builtin_link"], bool)
        known: Family | None = FAMILIES[saved["name"]](link=saved["link"]) if is_builtin else None
    if family is not None:
        known = as_family(family)
    if known is None:
        raise DataError(
            f"{os.fspath(path)} was fitted with {name}, whose code a file cannot hold. "
            "Give it again: load(path, family=...)."
        )
    mismatch = DataError(
        f"{os.fspath(path)} was fitted with {name}, and the family given, {known}, "
        "does not reproduce its likelihood. Give the one that it was fitted with."
    )
    if family is not None and not _has_outline(known, saved):
        raise mismatch
    with reporting_damage(path):
        known = _as_saved(known, saved)
        has_parameters = saved.get("parameters", []) == [own.name for own in known._shape_parameters]
    if family is not None and not has_parameters:
        raise mismatch
    with reporting_damage(path):
        expected = float(description["estimates"]["conditional_deviance"])
        fit = rebuild(description, arrays, known)
        if family is None and not _agree(conditional_deviance(fit), expected):
            raise ValueError("its response and family do not give the saved likelihood")
    if family is not None and not _agree(conditional_deviance(fit), expected):
        raise mismatch
    return fit


def _has_outline(family: Family, saved: dict[str, Any]) -> bool:
    """Whether a family has the kinds of parameters that the file describes."""
    return (
        family.has_dispersion == saved.get("has_dispersion")
        and family._is_ordinal == ("categories" in saved)
        and all(setting in saved for setting in family._settings)
    )


def _as_saved(family: Family, saved: dict[str, Any]) -> Family:
    """Give a family the settings that it had, and the categories that it learned from the response."""
    for setting in family._settings:  # the file says whether each was estimated
        value = None if saved[setting] is None else positive_number(float(saved[setting]), setting, True)
        setattr(family, setting, value)
    if not family._is_ordinal:
        return family
    labels, scores = _texts(saved["categories"]), [float(score) for score in _typed(saved["scores"], list)]
    if len(labels) != len(scores) or not (np.diff(scores) > 0).all():
        raise ValueError("its categories and their scores do not match")
    ordinal: Any = family
    bound: Family = ordinal._with_categories(labels, scores)
    return bound


def rebuild(description: dict[str, Any], arrays: Arrays | StoredArrays, family: Family) -> Fit:
    """Make the fit, and check that its matrices give the saved linear predictor."""
    reader, info = _Reader(arrays), description["optinfo"]
    problem = reader.problem(description, family)
    optinfo = OptInfo(
        _typed(info["optimizer"], str),
        _typed(info["converged"], bool),
        _typed(info["feval"], int),
        _typed(info["message"], str),
        float(info["decrement"]),
        _texts(info["separated"]),
        _typed(info["identified"], bool),
    )
    fit = Fit(problem, reader.estimates(description, problem), optinfo)
    eta = fit.estimates.joint("eta")
    with np.errstate(all="ignore"):
        error = np.abs(fit.new_predictor().linPred() + problem.stacked_offset() - eta).max()
        # Columns far from zero cancel, and leave rounding errors in proportion to their own size.
        rounding = 1e-12 * (np.abs(problem.all_X).max(axis=0) @ np.abs(fit.estimates.joint("beta")))
    if not error <= _AGREEMENT * np.abs(eta).max() + rounding:
        raise ValueError("its formula and data do not give the saved linear predictor")
    return fit


def conditional_deviance(fit: Fit) -> float:
    """Return -2 log p(y | b) at the estimates, which tells one family or link from another."""
    return fit.new_response().updateMu(fit.estimates.joint("eta") - fit.problem.stacked_offset())


class _Reader:
    def __init__(self, arrays: Arrays | StoredArrays) -> None:
        self._arrays = arrays

    def problem(self, saved: dict[str, Any], family: Family) -> Problem:
        call = self._call(self._table(saved["data"]), saved["arguments"])
        with silenced():  # the user had the warnings when the model was fitted
            design, further = call.designs(_typed(saved["formula"], str), family)
        if design.response is None:
            raise ValueError("its formula has no response")
        own_X, others = self._fixed(saved["fixed"], design), _typed(saved.get("further", []), list)
        if [own.component for own in further] != [other["component"] for other in others]:
            raise ValueError("its formulas do not give the saved components")
        further = tuple(
            own._replace(
                random=self._random(other["random"], own.design),
                own_X=self._fixed(other["fixed"], own.design),
            )
            for own, other in zip(further, others, strict=True)
        )
        curvature = "observed" if further else family._default_curvature
        REML = None if saved["REML"] is None else _typed(saved["REML"], bool)
        nAGQ = whole_number(saved["nAGQ"], "nAGQ", 0, MAX_NODES if REML is None else 0)
        if REML is not None and not family._is_linear:
            raise ValueError(f"it is a linear mixed model, but its family is {family}")
        return Problem(
            call,
            design,
            family,
            self._response(saved["response"], design.n),
            self._random(saved["random"], design),
            _control(saved["control"], curvature),
            REML,
            nAGQ,
            own_X,
            further,
            _priors(saved.get("priors")),
        )

    def estimates(self, description: dict[str, Any], problem: Problem) -> Estimates:
        saved, size = description["estimates"], problem.layout.n_searched
        entries = [saved, *(other["estimates"] for other in description.get("further", []))]
        beta, u, eta, vcov, singular = zip(*map(self._own_estimates, entries, problem.submodels), strict=True)
        estimates = Estimates.of_joint(
            problem.layout,
            par=self._array(saved["par"], size),
            beta=np.concatenate(beta),
            u=np.concatenate(u),
            eta=np.concatenate(eta),
            vcov=vcov,
            singular=[verdict for own in singular for verdict in own],
            dispersion=float(saved["dispersion"]),
            criterion=float(saved["criterion"]),
            covariance=self._array(saved["covariance"], size, size),
            penalty=float(saved.get("penalty", 0.0)),
        )
        numbers = estimates.criterion + estimates.dispersion + estimates.penalty
        if not (np.isfinite(estimates.par).all() and np.isfinite(eta).all() and math.isfinite(numbers)):
            raise ValueError("an estimate is not finite")
        if estimates.dispersion < 0:
            raise ValueError("its estimates do not suit its model")
        return estimates

    def _own_estimates(self, saved: dict[str, Any], own: Submodel) -> tuple[Any, ...]:
        """Return one component's beta, u, eta, vcov and verdicts of singularity."""
        p, singular = len(own.x_names), [_typed(entry, bool) for entry in saved["singular"]]
        if own.random.structured and len(singular) != len(own.random.terms):
            raise ValueError("its estimates do not suit its model")
        return (
            self._array(saved["beta"], p),
            self._array(saved["u"], own.random.q),
            self._array(saved["eta"], own.design.n),
            self._array(saved["vcov"], p, p),
            singular,
        )

    def _fixed(self, saved: dict[str, Any], design: Design) -> FixedMatrix | None:
        """Return what stands in the place of the design's X, if anything does."""
        names = _texts(saved["names"])
        X = self._optional(saved["X"], design.n, len(names))
        if X is None and names != design.x_names:
            raise ValueError(f"its formula gives the columns {design.x_names}, and not {names}")
        return None if X is None else FixedMatrix(np.asfortranarray(X), names)

    def _shape(self, name: str) -> tuple[int, ...]:
        arrays = self._arrays
        return arrays.shape(name) if isinstance(arrays, StoredArrays) else arrays[name].shape

    def _length(self, name: str, most: int) -> int:
        """Return the length of an array whose size the model only bounds."""
        if math.prod(shape := self._shape(name)) > most or not shape:
            raise ValueError(f"the array {name} has shape {shape}")
        return shape[0]

    def _array(self, name: str, *shape: int, dtype: Any = np.float64) -> Any:
        """Return an array of this type and shape. One of another shape is never inflated."""
        if (found := self._shape(name)) != shape:
            raise ValueError(f"the array {name} has shape {found}")
        if (array := self._arrays[name]).dtype != dtype:
            raise ValueError(f"the array {name} has type {array.dtype}")
        return array

    def _table(self, saved: dict[str, Any]) -> Table:
        for column in (*saved["columns"], *saved["index"].get("levels", ())):
            for name in _array_names(column):
                self._length(name, saved["n_rows"])
            categories = column.get("categories", {})
            for name in _array_names(categories):  # there may be more of them than rows
                self._length(name, max(saved["n_rows"], _MOST_CATEGORIES))
        return Table.from_state(saved, self._arrays)

    def _optional(self, name: str | None, *shape: int) -> Any:
        return None if name is None else self._array(name, *shape)

    def _positions(self, name: str, count: int, limit: int) -> Any:
        positions = self._array(name, count, dtype=np.int64)
        if ((positions < 0) | (positions >= limit)).any():
            raise ValueError(f"the array {name} points outside its matrix")
        return positions.astype(np.int32)

    def _call(self, table: Table, saved: dict[str, Any]) -> Call:
        n, name, contrasts = table.n_rows, saved["new_response"], saved["contrasts"]
        is_pair = name is not None and len(self._shape(name)) == 2
        if not isinstance(contrasts, str):
            contrasts = {key: self._contrast(value) for key, value in contrasts.items()} or None
        return Call(
            table,
            self._per_row(saved["weights"], n),
            self._per_row(saved["offset"], n),
            self._per_row(saved["subset"], _MOST_REPEATS * n),
            contrasts,
            saved["na_action"],
            None if saved["data_name"] is None else _typed(saved["data_name"], str),
            self._optional(name, n, 2) if is_pair else self._optional(name, n),
            _typed(saved.get("ziformula"), str | None),
            _typed(saved.get("dispformula"), str | None),
        )

    def _per_row(self, saved: dict[str, Any] | None, most: int) -> Any:
        if saved is None:
            return None
        for key in ("column", "expression"):
            if key in saved:
                return _typed(saved[key], str)
        if "number" in saved:
            return _typed(saved["number"], int | float)
        self._length(saved["array"], most)
        return self._arrays[saved["array"]]

    def _contrast(self, saved: dict[str, Any]) -> Any:
        if "name" in saved:
            return _typed(saved["name"], str)
        self._length(saved["matrix"], MAX_COLUMNS**2)
        matrix = self._array(saved["matrix"], *self._shape(saved["matrix"]))
        return pd.DataFrame(matrix, saved["rows"], saved["columns"]) if "rows" in saved else matrix

    def _response(self, saved: dict[str, Any], n: int) -> ResponseData:
        optional = (self._optional(saved[part], n) for part in ("weights", "trials", "offset", "covariate"))
        return ResponseData(self._array(saved["y"], n), *optional)

    def _random(self, saved: dict[str, Any], design: Design) -> RandomEffects:
        terms = tuple(map(_term, saved["terms"]))
        if saved["Z"] is None:
            random = RandomEffects.of(design.random, design.n)
            if list(map(_outline, terms)) != list(map(_outline, random.terms)):
                raise ValueError("its formula does not give the saved random terms")
            return random

        from scipy import sparse

        q = sum(term.size for term in terms)
        values = self._array(saved["Z"]["values"], self._length(saved["Z"]["values"], design.n * q))
        rows = self._positions(saved["Z"]["rows"], len(values), design.n)
        columns = self._positions(saved["Z"]["columns"], len(values), q)
        Z = sparse.csr_matrix((values, (rows, columns)), shape=(design.n, q))
        if saved["Lambda"] is None:
            return HandMadeZ(terms, design.random, design.n, Z)
        return HandMadeLambda(terms, design.random, design.n, Z, self._pattern(saved["Lambda"], q))

    def _pattern(self, saved: dict[str, Any], q: int) -> LambdaPattern:
        count = self._length(saved["rows"], q * q)
        lower = self._array(saved["lower"], self._length(saved["lower"], count))
        return LambdaPattern(
            self._positions(saved["rows"], count, q),
            self._positions(saved["columns"], count, q),
            self._positions(saved["parameters"], count, len(lower)),
            lower,
        )


def _array_names(column: dict[str, Any]) -> list[str]:
    """Return the arrays that have an entry for each of a saved column's."""
    sides = [name for side in ("left", "right") if side in column for name in _array_names(column[side])]
    return [column[part] for part in ("values", "missing", "codes") if part in column] + sides


def _term(saved: dict[str, Any]) -> Term:
    return Term(
        _typed(saved["group"], str),
        _texts(saved["names"]),
        _texts(saved["levels"]),
        _typed(saved["structure"], str),
        _typed(saved["hom"], bool),
        _typed(saved["label"], str),
    )


def _outline(term: Term) -> tuple[Any, ...]:
    return term.group, term.names, len(term.levels), term.structure, term.hom


def _priors(saved: dict[str, Any] | None) -> Priors | None:
    return None if saved is None else priors(saved["fixef_sd"], saved["intercept_sd"], saved["cov"])


def _control(saved: dict[str, Any], default_curvature: str) -> Control:
    first, second = (DEFAULT_OPTIMIZER if name is None else name for name in saved["optimizer"])
    options = {"maxfun": saved["maxfun"], "tol": None if saved["tol"] is None else float(saved["tol"])}
    # A fit keeps the curvature that it had. One that was never chosen follows the family in an update.
    is_default = saved.get("default_curvature") is True and saved["curvature"] == default_curvature
    return glmerControl(
        (first, second),
        nAGQ0initStep=saved["nAGQ0initStep"],
        tolPwrss=float(saved["tolPwrss"]),
        curvature=None if is_default else saved["curvature"],
        threads=saved["threads"],
        optCtrl={key: value for key, value in options.items() if value is not None},
    )


def _agree(found: float, expected: float) -> bool:
    return math.isclose(found, expected, rel_tol=_AGREEMENT, abs_tol=_AGREEMENT)


def _typed(value: Any, kind: Any) -> Any:
    if not isinstance(value, kind):
        raise ValueError(f"{value!r:.40} stands where there should be a {getattr(kind, '__name__', kind)}")
    return value


def _texts(values: Any) -> tuple[str, ...]:
    return tuple(_typed(value, str) for value in _typed(values, list))
