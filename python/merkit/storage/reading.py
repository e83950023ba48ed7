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
from merkit.fit.fitted_model import FittedModel
from merkit.fit.mermod import MerMod
from merkit.formula import Design, Table
from merkit.model.arguments import whole_number
from merkit.model.control import DEFAULT_OPTIMIZER, Control, glmerControl
from merkit.model.families import FAMILIES, Family, FamilyLike, as_family, is_linear, negative_binomial
from merkit.model.problem import Call, Problem
from merkit.model.quadrature import MAX_NODES
from merkit.model.random_effects import LambdaPattern, RandomEffects, Term
from merkit.model.response import ResponseData
from merkit.storage.archive import Arrays, Path, read_archive, reporting_damage

_AGREEMENT = 1e-6


def load(path: Path, *, family: FamilyLike | None = None) -> MerMod:
    """Read a fit that `MerMod.save` wrote. No code in the file is ever run.

    Parameters
    ----------
    path : str or path-like
    family : Family or its class, optional
        For a fit with a family or link of your own, the same ``family=`` that it was fitted with.

    Raises
    ------
    DataError
        If the file is damaged or in a newer format, or if `family` is needed or does not match.
    """
    description, arrays = read_archive(path)
    with reporting_damage(path):
        saved = description["family"]
        name = f"{_typed(saved['name'], str)}(link={_typed(saved['link'], str)!r})"
        is_builtin = _typed(saved["builtin"], bool) and _typed(saved["builtin_link"], bool)
        theta = None if saved["theta"] is None else float(saved["theta"])
        has_dispersion = _typed(saved["has_dispersion"], bool)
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
    if family is not None and known.has_dispersion != has_dispersion:
        raise mismatch
    with reporting_damage(path):
        if isinstance(known, negative_binomial):
            known.theta = negative_binomial(theta).theta  # the file says whether it was estimated
        expected = float(description["estimates"]["conditional_deviance"])
        fit = rebuild(description, arrays, known)
        if family is None and not _agree(conditional_deviance(fit), expected):
            raise ValueError("its response and family do not give the saved likelihood")
    if family is not None and not _agree(conditional_deviance(fit), expected):
        raise mismatch
    return fit


def rebuild(description: dict[str, Any], arrays: Arrays, family: Family) -> MerMod:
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
    fit = MerMod(problem, reader.estimates(description["estimates"], problem), optinfo)
    eta, offset = fit._estimates.eta, problem.response.offset
    with np.errstate(all="ignore"):
        error = np.abs(fit._new_predictor().linPred() + (0.0 if offset is None else offset) - eta).max()
        # Columns far from zero cancel, and leave rounding errors in proportion to their own size.
        rounding = 1e-12 * (np.abs(problem.X).max(axis=0) @ np.abs(fit._estimates.beta))
    if not error <= _AGREEMENT * np.abs(eta).max() + rounding:
        raise ValueError("its formula and data do not give the saved linear predictor")
    return fit


def conditional_deviance(fit: FittedModel) -> float:
    """Return -2 log p(y | b) at the estimates, which tells one family or link from another."""
    resp, offset = fit._problem.core_response(), fit._problem.response.offset
    resp.dispersion = fit._estimates.dispersion
    return resp.updateMu(fit._estimates.eta - (0.0 if offset is None else offset))


class _Reader:
    def __init__(self, arrays: Arrays) -> None:
        self._arrays = arrays

    def problem(self, saved: dict[str, Any], family: Family) -> Problem:
        call = self._call(Table.from_state(saved["data"], self._arrays), saved["arguments"])
        with silenced():  # the user had the warnings when the model was fitted
            design = call.design(_typed(saved["formula"], str))
        if design.response is None or not design.random:
            raise ValueError("its formula is not that of a mixed model")
        names = _texts(saved["fixed"]["names"])
        X = self._optional(saved["fixed"]["X"], design.n, len(names))
        if X is None and names != design.x_names:
            raise ValueError(f"its formula gives the columns {design.x_names}, and not {names}")
        REML = None if saved["REML"] is None else _typed(saved["REML"], bool)
        nAGQ = whole_number(saved["nAGQ"], "nAGQ", 0, MAX_NODES if REML is None else 0)
        if REML is not None and not is_linear(family):
            raise ValueError(f"it is a linear mixed model, but its family is {family}")
        return Problem(
            call,
            design,
            family,
            self._response(saved["response"], design.n),
            design.X if X is None else np.asfortranarray(X),
            names,
            self._random(saved["random"], design),
            _control(saved["control"]),
            REML,
            nAGQ,
        )

    def estimates(self, saved: dict[str, Any], problem: Problem) -> Estimates:
        random, p = problem.random, len(problem.x_names)
        size = problem.beta_slice.stop + (problem.dispersion_name is not None and not problem.is_lmm)
        par, dispersion = self._array(saved["par"], size), float(saved["dispersion"])
        eta, criterion = self._array(saved["eta"], problem.design.n), float(saved["criterion"])
        singular = tuple(_typed(entry, bool) for entry in saved["singular"])
        if not (np.isfinite(par).all() and np.isfinite(eta).all() and math.isfinite(criterion + dispersion)):
            raise ValueError("an estimate is not finite")
        if dispersion < 0 or (random.pattern is None and len(singular) != len(random.terms)):
            raise ValueError("its estimates do not suit its model")
        return Estimates(
            par=par,
            theta=par[: random.n_theta],
            beta=self._array(saved["beta"], p),
            dispersion=dispersion,
            u=self._array(saved["u"], random.q),
            eta=eta,
            criterion=criterion,
            vcov=self._array(saved["vcov"], p, p),
            covariance=self._array(saved["covariance"], size, size),
            singular=singular,
        )

    def _array(self, name: str, *shape: int, dtype: Any = np.float64) -> Any:
        """Return an array of this type and, if one is given, this shape."""
        array = self._arrays[name]
        if array.dtype != dtype or (shape and array.shape != shape):
            raise ValueError(f"the array {name} has type {array.dtype} and shape {array.shape}")
        return array

    def _optional(self, name: str | None, *shape: int) -> Any:
        return None if name is None else self._array(name, *shape)

    def _positions(self, name: str, count: int, limit: int) -> Any:
        positions = self._array(name, count, dtype=np.int64)
        if ((positions < 0) | (positions >= limit)).any():
            raise ValueError(f"the array {name} points outside its matrix")
        return positions.astype(np.int32)

    def _call(self, table: Table, saved: dict[str, Any]) -> Call:
        new_response = self._optional(saved["new_response"])
        if new_response is not None and new_response.shape not in ((table.n_rows,), (table.n_rows, 2)):
            raise ValueError(f"its new response has shape {new_response.shape}")
        return Call(
            table,
            self._per_row(saved["weights"]),
            self._per_row(saved["offset"]),
            self._per_row(saved["subset"]),
            {key: self._contrast(value) for key, value in saved["contrasts"].items()} or None,
            saved["na_action"],
            None if saved["data_name"] is None else _typed(saved["data_name"], str),
            new_response,
        )

    def _per_row(self, saved: dict[str, Any] | None) -> Any:
        if saved is None:
            return None
        if "column" in saved:
            return _typed(saved["column"], str)
        return _typed(saved["number"], int | float) if "number" in saved else self._arrays[saved["array"]]

    def _contrast(self, saved: dict[str, Any]) -> Any:
        if "name" in saved:
            return _typed(saved["name"], str)
        matrix = self._array(saved["matrix"])
        return pd.DataFrame(matrix, saved["rows"], saved["columns"]) if "rows" in saved else matrix

    def _response(self, saved: dict[str, Any], n: int) -> ResponseData:
        optional = (self._optional(saved[part], n) for part in ("weights", "trials", "offset", "covariate"))
        return ResponseData(self._array(saved["y"], n), *optional)

    def _random(self, saved: dict[str, Any], design: Design) -> RandomEffects:
        terms = tuple(map(_term, saved["terms"]))
        if saved["Z"] is None:
            random = RandomEffects.of(design.random)
            if list(map(_outline, terms)) != list(map(_outline, random.terms)):
                raise ValueError("its formula does not give the saved random terms")
            return random

        from scipy import sparse

        q, values = sum(term.size for term in terms), self._array(saved["Z"]["values"])
        rows = self._positions(saved["Z"]["rows"], len(values), design.n)
        columns = self._positions(saved["Z"]["columns"], len(values), q)
        Z = sparse.csr_matrix((values, (rows, columns)), shape=(design.n, q))
        pattern = None if saved["Lambda"] is None else self._pattern(saved["Lambda"], q)
        return RandomEffects(terms, design.random, Z, pattern)

    def _pattern(self, saved: dict[str, Any], q: int) -> LambdaPattern:
        lower, count = self._array(saved["lower"]), len(self._arrays[saved["rows"]])
        return LambdaPattern(
            self._positions(saved["rows"], count, q),
            self._positions(saved["columns"], count, q),
            self._positions(saved["parameters"], count, len(lower)),
            lower,
        )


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


def _control(saved: dict[str, Any]) -> Control:
    first, second = (DEFAULT_OPTIMIZER if name is None else name for name in saved["optimizer"])
    options = {"maxfun": saved["maxfun"], "tol": None if saved["tol"] is None else float(saved["tol"])}
    return glmerControl(
        (first, second),
        nAGQ0initStep=saved["nAGQ0initStep"],
        tolPwrss=float(saved["tolPwrss"]),
        curvature=saved["curvature"],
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
