"""From a description and arrays back to a fit.

The matrices are built again from the formula and the data, and must reproduce the saved linear predictor.
"""

from __future__ import annotations

import math
import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import DataError, silenced
from merkit.fit.estimates import Estimates, OptInfo
from merkit.fit.record import Fit
from merkit.formula import Design, Table
from merkit.formula.limits import MAX_COLUMNS
from merkit.formula.text.disjunctions import marked
from merkit.model.arguments import positive_number, whole_number
from merkit.model.builtin_families import FAMILIES, FamilyLike, as_family
from merkit.model.control import DEFAULT_OPTIMIZER, Control, glmerControl
from merkit.model.family import Family
from merkit.model.priors import Priors, priors
from merkit.model.problem import Call, FixedMatrix, Problem
from merkit.model.quadrature import MAX_NODES
from merkit.model.relmat.matching import Relmat
from merkit.model.response import ResponseData
from merkit.model.submodel import Submodel
from merkit.storage.archive import Arrays, Path, StoredArrays, open_archive, reporting_damage
from merkit.storage.checked import CheckedArrays, texts, typed
from merkit.storage.random_terms import unpack_random
from merkit.storage.relmat import unpack_relation

_AGREEMENT = 1e-6
_MOST_CATEGORIES = 1 << 28
_MOST_BASIS_ENTRIES = 1 << 28
_MOST_REPEATS = 1000  # of each row, in a subset of positions


def load(path: Path, family: FamilyLike | None) -> Fit:
    """Do the work of `merkit.load`."""
    with open_archive(path) as (description, arrays):
        return _read(path, description, arrays, family)


def _read(path: Path, description: dict[str, Any], arrays: StoredArrays, family: FamilyLike | None) -> Fit:
    with reporting_damage(path):
        saved = description["family"]
        name = f"{typed(saved['name'], str)}(link={typed(saved['link'], str)!r})"
        is_builtin = typed(saved["builtin"], bool) and typed(saved["builtin_link"], bool)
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
    labels, scores = texts(saved["categories"]), [float(score) for score in typed(saved["scores"], list)]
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
        typed(info["optimizer"], str),
        typed(info["converged"], bool),
        typed(info["feval"], int),
        typed(info["message"], str),
        float(info["decrement"]),
        texts(info["separated"]),
        typed(info["identified"], bool),
    )
    if problem.control.is_iterative:
        probes, error = typed(description["control"]["probes"], int), float(info["logLik_error"])
        if probes != problem.control.probes or error < 0:
            raise ValueError("its probes or their error are impossible")
        optinfo = replace(optinfo, probes=probes, logLik_error=error)
    fit = Fit(problem, reader.estimates(description, problem), optinfo)
    is_sound = _gives_predictor(fit)
    if not is_sound and problem.all_random.has_relations:
        fit = _with_modes_found_again(fit)
        is_sound = _gives_predictor(fit)
    if not is_sound:
        raise ValueError("its formula and data do not give the saved linear predictor")
    return fit


def _with_modes_found_again(fit: Fit) -> Fit:
    """A relation has many roots, and another machine may choose another. That changes u, but not b."""
    problem, estimates, pp = fit.problem, fit.estimates, fit.new_predictor()
    pp.setU(np.zeros(pp.q))
    problem.criterion(pp, problem.core_response()).value(estimates.par)
    u, parts = problem.all_random.without_residual(pp.u()), problem.layout.parts
    further = {name: own._replace(u=u[parts[name].effects]) for name, own in estimates.further.items()}
    return replace(
        fit, estimates=replace(estimates, u=u[parts["cond"].effects], further=further), prototype=pp
    )


def _gives_predictor(fit: Fit) -> bool:
    problem, eta = fit.problem, fit.estimates.joint("eta")
    with np.errstate(all="ignore"):
        error = np.abs(fit.new_predictor().linPred() + problem.stacked_offset() - eta).max()
        # Columns far from zero cancel, and leave rounding errors in proportion to their own size.
        rounding = 1e-12 * (np.abs(problem.all_X).max(axis=0) @ np.abs(fit.estimates.joint("beta")))
    return bool(error <= _AGREEMENT * np.abs(eta).max() + rounding)


def conditional_deviance(fit: Fit) -> float:
    """Return -2 log p(y | b) at the estimates, which tells one family or link from another."""
    if fit.problem.random.residual is not None:  # then each row is taken alone, with its own variance
        data = fit.problem.response
        return -2 * float(fit.distribution().log_density(data.y)[data.counted].sum())
    return fit.new_response().updateMu(fit.estimates.joint("eta") - fit.problem.stacked_offset())


class _Reader:
    def __init__(self, arrays: Arrays | StoredArrays) -> None:
        self._arrays = CheckedArrays(arrays)

    def problem(self, saved: dict[str, Any], family: Family) -> Problem:
        if saved["version"] < 3:
            saved = _without_fields(saved)
        call = self._call(self._table(saved["data"]), saved["arguments"])
        with silenced():  # the user had the warnings when the model was fitted
            submodels = call.submodels(typed(saved["formula"], str), family, self._bases(saved))
        design, further = submodels[0].design, submodels[1:]
        if design.response is None:
            raise ValueError("its formula has no response")
        own_X, others = self._fixed(saved["fixed"], design), typed(saved.get("further", []), list)
        if [own.component for own in further] != [other["component"] for other in others]:
            raise ValueError("its formulas do not give the saved components")
        further = tuple(
            own._replace(
                random=unpack_random(other["random"], own, self._arrays),
                own_X=self._fixed(other["fixed"], own.design),
            )
            for own, other in zip(further, others, strict=True)
        )
        curvature = "observed" if further else family._default_curvature
        REML = None if saved["REML"] is None else typed(saved["REML"], bool)
        nAGQ = whole_number(saved["nAGQ"], "nAGQ", 0, MAX_NODES if REML is None else 0)
        if REML is not None and not family._is_linear:
            raise ValueError(f"it is a linear mixed model, but its family is {family}")
        return Problem(
            call,
            design,
            family,
            self._response(saved["response"], design.n),
            unpack_random(saved["random"], submodels[0], self._arrays),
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
            par=self._arrays.array(saved["par"], size),
            beta=np.concatenate(beta),
            u=np.concatenate(u),
            eta=np.concatenate(eta),
            vcov=vcov,
            singular=[verdict for own in singular for verdict in own],
            dispersion=float(saved["dispersion"]),
            criterion=float(saved["criterion"]),
            covariance=self._arrays.array(saved["covariance"], size, size),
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
        p, singular = len(own.x_names), [typed(entry, bool) for entry in saved["singular"]]
        if own.random.structured and len(singular) != len(own.random.terms):
            raise ValueError("its estimates do not suit its model")
        return (
            self._arrays.array(saved["beta"], p),
            self._arrays.array(saved["u"], own.random.q),
            self._arrays.array(saved["eta"], own.design.n),
            self._arrays.array(saved["vcov"], p, p),
            singular,
        )

    def _fixed(self, saved: dict[str, Any], design: Design) -> FixedMatrix | None:
        """Return what stands in the place of the design's X, if anything does."""
        names = texts(saved["names"])
        X = self._arrays.optional(saved["X"], design.n, len(names))
        if X is None and names != design.x_names:
            raise ValueError(f"its formula gives the columns {design.x_names}, and not {names}")
        return None if X is None else FixedMatrix(np.asfortranarray(X), names)

    def _table(self, saved: dict[str, Any]) -> Table:
        for column in (*saved["columns"], *saved["index"].get("levels", ())):
            for name in _array_names(column):
                self._arrays.length(name, saved["n_rows"])
            categories = column.get("categories", {})
            for name in _array_names(categories):  # there may be more of them than rows
                self._arrays.length(name, max(saved["n_rows"], _MOST_CATEGORIES))
        return Table.from_state(saved, self._arrays.unchecked)

    def _call(self, table: Table, saved: dict[str, Any]) -> Call:
        n, name, contrasts = table.n_rows, saved["new_response"], saved["contrasts"]
        is_pair = name is not None and len(self._arrays.shape(name)) == 2
        if not isinstance(contrasts, str):
            contrasts = {key: self._contrast(value) for key, value in contrasts.items()} or None
        return Call(
            table,
            self._per_row(saved["weights"], n),
            self._per_row(saved["offset"], n),
            self._per_row(saved["subset"], _MOST_REPEATS * n),
            contrasts,
            saved["na_action"],
            None if saved["data_name"] is None else typed(saved["data_name"], str),
            self._arrays.optional(name, n, 2) if is_pair else self._arrays.optional(name, n),
            typed(saved.get("ziformula"), str | None),
            typed(saved.get("dispformula"), str | None),
            self._relmat(saved.get("relmat")),
            None if saved.get("sigma") is None else positive_number(saved["sigma"], "sigma"),
        )

    def _per_row(self, saved: dict[str, Any] | None, most: int) -> Any:
        if saved is None:
            return None
        for key in ("column", "expression"):
            if key in saved:
                return typed(saved[key], str)
        if "number" in saved:
            return typed(saved["number"], int | float)
        self._arrays.length(saved["array"], most)
        return self._arrays.unchecked[saved["array"]]

    def _contrast(self, saved: dict[str, Any]) -> Any:
        if "name" in saved:
            return typed(saved["name"], str)
        matrix = self._arrays.bounded(saved["matrix"], MAX_COLUMNS**2)
        return pd.DataFrame(matrix, saved["rows"], saved["columns"]) if "rows" in saved else matrix

    def _response(self, saved: dict[str, Any], n: int) -> ResponseData:
        optional = (
            self._arrays.optional(saved[part], n) for part in ("weights", "trials", "offset", "covariate")
        )
        return ResponseData(self._arrays.array(saved["y"], n), *optional)

    def _relmat(self, saved: dict[str, Any] | None) -> Relmat | None:
        if saved is None:
            return None
        return {group: unpack_relation(own, self._arrays) for group, own in typed(saved, dict).items()}

    def _bases(self, saved: dict[str, Any]) -> dict[str, Any]:
        """Return what each component's smooths learned from the data."""
        entries = {"cond": saved} | {other["component"]: other for other in saved.get("further", [])}
        return {
            component: {
                smooth: {
                    part: self._arrays.bounded(name, _MOST_BASIS_ENTRIES) for part, name in parts.items()
                }
                for smooth, parts in entry["bases"].items()
            }
            for component, entry in entries.items()
            if entry.get("bases")
        }


def _without_fields(saved: dict[str, Any]) -> dict[str, Any]:
    """Before version 3 there were no fields, and the bar of ``exp(a | b)`` meant "or" whatever the data."""

    def read(text: Any) -> Any:
        return marked(text, lambda *_: True) if isinstance(text, str) else text

    further = {key: read(saved["arguments"].get(key)) for key in ("ziformula", "dispformula")}
    return saved | {"formula": read(saved["formula"]), "arguments": saved["arguments"] | further}


def _array_names(column: dict[str, Any]) -> list[str]:
    """Return the arrays that have an entry for each of a saved column's."""
    sides = [name for side in ("left", "right") if side in column for name in _array_names(column[side])]
    return [column[part] for part in ("values", "missing", "codes") if part in column] + sides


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
        solver=saved.get("solver", "exact"),
        probes=saved.get("probes"),
        progress=saved.get("progress"),
    )


def _agree(found: float, expected: float) -> bool:
    return math.isclose(found, expected, rel_tol=_AGREEMENT, abs_tol=_AGREEMENT)
