"""New fits from an old one."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import DataError
from merkit.fit.mermod import MerMod
from merkit.formula import update_formula
from merkit.formula.data.levels import label_of
from merkit.formula.data.rows import require_same_order
from merkit.model.arguments import Floats, flag
from merkit.model.families import as_family, is_linear
from merkit.model.keywords import require_keywords
from merkit.model.problem import Problem
from merkit.model.response import read_response
from merkit.stages.deviance import DevianceFunction, check_nodes
from merkit.stages.fitting import GLMER_KEYWORDS, run_stages
from merkit.stages.make_fit import mkMerMod
from merkit.stages.optimize import optimizeGlmer
from merkit.stages.parse import make_call, parse
from merkit.stages.result import OptResult

_DATA_ARGUMENTS = ("data", "weights", "offset", "subset", "contrasts", "na_action")


def update(fit: MerMod, formula: str | None, changes: dict[str, Any]) -> MerMod:
    """Fit again with another formula or other arguments."""
    return mkMerMod(*run_update(fit, formula, changes))


def run_update(
    fit: MerMod, formula: str | None, changes: dict[str, Any]
) -> tuple[DevianceFunction, OptResult]:
    """Take the updated model to its optimum."""
    old = fit._problem
    require_keywords("update", changes, ("formula", "data", "family", "REML", *GLMER_KEYWORDS))
    old.require_formula_matrices("update")
    new_formula = old.design.formula if formula is None else update_formula(old.design.formula, formula)
    call = make_call(
        *(
            changes.get(name, getattr(old.call, "table" if name == "data" else name))
            for name in _DATA_ARGUMENTS
        )
    )
    if "data" not in changes:
        same_response = str(new_formula).partition("~")[0] == fit.formula.partition("~")[0]
        call = replace(
            call, data_name=old.call.data_name, new_response=old.call.new_response if same_response else None
        )

    family = as_family(changes.get("family", old.family))
    if "REML" in changes and not is_linear(family):
        raise DataError(f"REML applies to linear mixed models alone, and this one's family is {family}.")
    REML = flag(changes.get("REML", bool(old.REML)), "REML") if is_linear(family) else None
    nAGQ = check_nodes(changes.get("nAGQ", 1 if old.is_lmm else old.nAGQ))
    parsed = parse(new_formula, call, family, REML)
    return run_stages(
        parsed, nAGQ, changes.get("start"), changes.get("control", old.control), changes.get("verbose", 0)
    )


def run_refit(fit: MerMod, problem: Problem, start: Any = None) -> tuple[DevianceFunction, OptResult]:
    """Optimize a problem with the fit's own X and Z, reusing their symbolic analysis.

    The search starts from `start`; ``fit`` itself is the usual choice, and None starts from the data.
    """
    pp = fit._new_predictor()
    pp.threads = problem.control.threads or 0
    devfun = DevianceFunction(problem, pp, problem.core_response())
    return devfun, optimizeGlmer(devfun, start=start)


def warm_start(fit: MerMod) -> MerMod | None:
    """Return the fit as a start, unless it is on a boundary or at infinity, which a search leaves slowly."""
    return None if fit._concerns() else fit


def with_response(problem: Problem, y: Any) -> Problem:
    """Return the problem with a new response, in any form that `MerMod.refit` takes."""
    design = problem.design
    assert design.response is not None
    if isinstance(y, pd.Series | pd.DataFrame):
        require_same_order(
            y.index, design.index if len(y) == design.n else design.table.index, "The new response"
        )
    values = _on_rows_used(problem, _as_numbers(y, design.response.levels))
    trials = problem.response.trials
    if trials is None and values.ndim == 2:
        raise DataError(
            f"The new response has {values.shape[1]} columns, but {design.response.name!r} has one. "
            "To change its form, use update()."
        )
    if trials is not None and values.ndim == 1:
        are_proportions = values.max() <= 1 and (values != np.rint(values)).any()
        successes = values * trials if are_proportions else values
        values = np.column_stack([successes, trials - successes])
    response = read_response(design, design.response._replace(values=values, levels=None), problem.family)
    whole = values
    if design.rows is not None:  # a row that a subset repeats may have been given no single response
        whole = np.full((design.table.n_rows, *values.shape[1:]), np.nan)
        whole[design.rows] = values
        whole[design.rows[(whole[design.rows] != values).reshape(design.n, -1).any(axis=1)]] = np.nan
    return replace(problem, response=response, call=replace(problem.call, new_response=whole))


def refit(fit: MerMod, y: Any) -> MerMod:
    """Fit the same model to a new response."""
    problem = fit._problem if y is None else with_response(fit._problem, y)
    return mkMerMod(*run_refit(fit, problem, warm_start(fit)))


def refit_ml(fit: MerMod) -> MerMod:
    """Fit an REML model by maximum likelihood."""
    return (
        mkMerMod(*run_refit(fit, replace(fit._problem, REML=False), warm_start(fit))) if fit.isREML() else fit
    )


def _as_numbers(y: Any, levels: tuple[str, ...] | None) -> Floats:
    if isinstance(y, pd.DataFrame) and list(y.columns[:2]) == ["sim_1", "sim_2"]:
        raise DataError("refit takes one simulated response at a time. Choose a column, such as 'sim_1'.")
    values = np.array(y, dtype=object) if isinstance(y, list | tuple) else np.asarray(y)
    is_categorical = isinstance(getattr(y, "dtype", None), pd.CategoricalDtype)
    if levels is not None and (is_categorical or (values.dtype.kind in "OU" and _holds_text(values))):
        codes = {label: float(code) for code, label in enumerate(levels)}
        return np.array([codes.get(label_of(label), np.nan) for label in values.ravel()])
    try:
        numbers = np.array(
            np.where(pd.isna(values), np.nan, values) if values.dtype == object else values, float
        )
    except (TypeError, ValueError):
        raise DataError(
            f"The new response must hold numbers, not values such as {values.ravel()[:1].tolist()[0]!r:.60}."
        ) from None
    return numbers[:, 0] if numbers.ndim == 2 and numbers.shape[1] == 1 else numbers


def _holds_text(values: Any) -> bool:
    return any(isinstance(value, str) for value in values.flat)


def _on_rows_used(problem: Problem, values: Floats) -> Floats:
    design = problem.design
    if values.ndim not in (1, 2):
        raise DataError(f"The new response must have a value for each row, but its shape is {values.shape}.")
    complete = design._selection.complete
    if len(values) != design.n:
        if design.rows is not None and len(values) == design.table.n_rows:
            values = values[design.rows]
        elif complete is not None and len(values) == len(complete):
            values = values[complete]
        else:
            raise DataError(
                f"The new response has {len(values):,} values, but the fit uses {design.n:,} rows."
            )
    if design.weights is not None:  # simulate() has no draw for a row of weight zero
        values[design.weights == 0] = np.nan_to_num(values[design.weights == 0])
    for row in np.flatnonzero(~np.isfinite(values).reshape(design.n, -1).all(axis=1)).tolist():
        raise DataError(
            f"The new response is missing, infinite or an unknown level in row {design.index[row]}. "
            "To fit other rows, use update(data=...)."
        )
    return values
