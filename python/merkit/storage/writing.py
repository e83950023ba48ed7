"""From a fit to a description and arrays.

Every key is spelt out here, so that renaming something in the code cannot change the format.
"""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
import pandas as pd

from merkit import _core
from merkit.errors import DataError, FitError, MerkitWarning, warn
from merkit.fit.record import Fit
from merkit.formula.data.arguments import numeric_argument, subset_positions
from merkit.formula.data.levels import label_of
from merkit.model.builtin_families import FAMILIES
from merkit.model.control import DEFAULT_OPTIMIZER
from merkit.model.family import Family
from merkit.model.links import BuiltinLink
from merkit.model.priors import Priors
from merkit.model.problem import Call, Problem
from merkit.storage.archive import Arrays, Path, write_archive
from merkit.storage.random_terms import pack_random
from merkit.storage.reading import conditional_deviance, rebuild
from merkit.storage.relmat import pack_relation
from merkit.storage.versions import oldest_version


def save(fit: Fit, path: Path) -> None:
    """Write a fit to a file, which replaces any of that name only once it is complete."""
    writer = _Writer()
    description = writer.fit(fit)
    try:  # a file that will not load should fail now, while the fit still exists
        rebuild(description, writer.arrays, fit.problem.family)
    except (DataError, ValueError) as error:
        raise FitError(
            f"This fit cannot be saved, because its data would not come back the same ({error}). "
            "Convert the model's columns of Python objects to numbers, text or categories, and fit it again."
        ) from error
    if any(map(callable, fit.problem.control.optimizer)):
        warn(
            "A callable optimizer cannot be saved. The estimates are kept, but new fits made from the loaded "
            f"one will use {DEFAULT_OPTIMIZER} unless update() is given a control.",
            MerkitWarning,
        )
    write_archive(path, description, writer.arrays)


class _Writer:
    def __init__(self) -> None:
        self.arrays: Arrays = {}

    def fit(self, fit: Fit) -> dict[str, Any]:
        problem, info = fit.problem, fit.optinfo
        table, self.arrays = problem.call.table.to_state([fit.formula, *_texts(problem.call)])
        return {
            "version": oldest_version(fit),
            "merkit": _core.build_info()["version"],
            "formula": fit.formula,
            "family": _family(problem.family),
            "REML": problem.REML,
            "nAGQ": problem.nAGQ,
            "control": _control(problem),
            "data": table,
            "arguments": self._arguments(problem.call, problem.design.na_action),
            "response": self._response(problem),
            "fixed": self._fixed(problem),
            "random": pack_random(problem.random, self.arrays),
            "bases": self._bases(problem),
            "estimates": self._estimates(fit),
            "further": [self._further(part) for part in fit.parts[1:]],
            "priors": _priors(problem.priors),
            "optinfo": {
                "optimizer": info.optimizer,
                "converged": bool(info.converged),
                "feval": int(info.feval),
                "message": info.message,
                "decrement": _number(info.decrement),
                "separated": list(info.separated),
                "identified": info.identified,
                **({"logLik_error": _number(info.logLik_error)} if info.probes else {}),
            },
        }

    def _store(self, name: str, values: Any, dtype: Any = np.float64) -> str | None:
        if values is None:
            return None
        self.arrays[name] = np.asarray(values, dtype=dtype)
        return name

    def _arguments(self, call: Call, na_action: str) -> dict[str, Any]:
        contrasts: Any = call.contrasts or {}
        if not isinstance(contrasts, str):
            contrasts = {
                str(key): self._contrast(value, number)
                for number, (key, value) in enumerate(contrasts.items())
            }
        return {
            "weights": self._per_row(call, call.weights, "weights"),
            "offset": self._per_row(call, call.offset, "offset"),
            "subset": self._per_row(call, call.subset, "subset"),
            "contrasts": contrasts,
            "na_action": na_action,
            "data_name": call.data_name,
            "new_response": self._store("new_response", call.new_response),
            "ziformula": call.ziformula,
            "dispformula": call.dispformula,
            "relmat": self._relmat(call),
            "sigma": call.sigma,
        }

    def _per_row(self, call: Call, given: Any, role: str) -> dict[str, Any] | None:
        if given is None:
            return None
        if isinstance(given, str):
            return {"column" if given in call.table else "expression": given}
        if isinstance(given, numbers.Real):
            return {"number": int(given) if isinstance(given, numbers.Integral) else float(given)}
        if role != "subset":
            return {"array": self._store(f"{role}_argument", numeric_argument(given, role, call.table))}
        chosen: Any = subset_positions(given, call.table)
        if np.asarray(given).dtype.kind not in "iu":  # a mask stays one, so that it refuses other data
            chosen = np.isin(np.arange(call.table.n_rows), chosen)
        return {"array": self._store("subset_argument", chosen, None)}

    def _contrast(self, contrast: Any, number: int) -> dict[str, Any]:
        if isinstance(contrast, str):
            return {"name": contrast}
        contrast = contrast.to_frame() if isinstance(contrast, pd.Series) else contrast
        packed: dict[str, Any] = {"matrix": self._store(f"contrasts_{number}", contrast)}
        if isinstance(contrast, pd.DataFrame):
            packed |= {"rows": _labels(contrast.index), "columns": _labels(contrast.columns)}
        return packed

    def _response(self, problem: Problem) -> dict[str, Any]:
        data = problem.response
        return {
            "y": self._store("y", data.y),
            "weights": self._store("weights", data.weights),
            "trials": self._store("trials", data.trials),
            "offset": self._store("offset", data.offset),
            "covariate": self._store("covariate", data.covariate),
        }

    def _fixed(self, problem: Problem, prefix: str = "") -> dict[str, Any]:
        return {"names": list(problem.x_names), "X": self._store(f"{prefix}X", problem.own_X and problem.X)}

    def _bases(self, problem: Problem, prefix: str = "") -> dict[str, Any]:
        """Keep what each smooth learned, since another machine may find other eigenvectors."""
        return {
            smooth: {
                part: self._store(f"{prefix}basis_{number}_{part}", values) for part, values in parts.items()
            }
            for number, (smooth, parts) in enumerate(problem.design.spec.bases.items())
        }

    def _relmat(self, call: Call) -> dict[str, Any] | None:
        if call.relmat is None:
            return None
        return {
            group: pack_relation(relation, f"relmat_{number}_", self.arrays)
            for number, (group, relation) in enumerate(call.relmat.items())
        }

    def _further(self, part: Fit) -> dict[str, Any]:
        prefix = f"{part.component}_"
        return {
            "component": part.component,
            "formula": part.formula,
            "fixed": self._fixed(part.problem, prefix),
            "random": pack_random(part.problem.random, self.arrays),
            "bases": self._bases(part.problem, prefix),
            "estimates": self._own_estimates(part, prefix),
        }

    def _estimates(self, fit: Fit) -> dict[str, Any]:
        estimates = fit.estimates
        return {
            "par": self._store("par", estimates.par),
            **self._own_estimates(fit),
            "covariance": self._store("covariance", estimates.covariance),
            "dispersion": _number(estimates.dispersion),
            "criterion": _number(estimates.criterion),
            "penalty": _number(estimates.penalty),
            "conditional_deviance": _number(conditional_deviance(fit)),
        }

    def _own_estimates(self, part: Fit, prefix: str = "") -> dict[str, Any]:
        estimates = part.estimates
        return {
            "beta": self._store(f"{prefix}beta", estimates.beta),
            "u": self._store(f"{prefix}u", estimates.u),
            "b": self._store(f"{prefix}b", part.b),
            "eta": self._store(f"{prefix}eta", estimates.eta),
            "vcov": self._store(f"{prefix}vcov", estimates.vcov),
            "singular": list(map(bool, estimates.singular)),
        }


def _texts(call: Call) -> list[str]:
    """Return the arguments that may name levels of the data."""
    given = (call.weights, call.offset, call.subset, call.ziformula, call.dispformula)
    return [text for text in given if isinstance(text, str)]


def _family(family: Family) -> dict[str, Any]:
    link, settings = family.link, {"theta": None, **family._settings}
    described = {
        "name": family.name,
        "builtin": FAMILIES.get(family.name) is type(family),
        "link": link.name,
        "builtin_link": type(link) is BuiltinLink,
        "has_dispersion": bool(family.has_dispersion),
        **{name: None if value is None else _number(value) for name, value in settings.items()},
        "parameters": [parameter.name for parameter in family._shape_parameters],
    }
    if family._is_ordinal:
        ordinal: Any = family
        described |= {"categories": list(ordinal.categories), "scores": list(ordinal.scores)}
    return described


def _priors(priors: Priors | None) -> dict[str, Any] | None:
    if priors is None:
        return None
    return {"fixef_sd": priors.fixef_sd, "intercept_sd": priors.intercept_sd, "cov": priors.cov}


def _control(problem: Problem) -> dict[str, Any]:
    control, options = problem.control, problem.control.optCtrl
    return {
        "optimizer": [None if callable(optimizer) else optimizer for optimizer in control.optimizer],
        "nAGQ0initStep": control.nAGQ0initStep,
        "tolPwrss": _number(control.tolPwrss),
        "curvature": problem.curvature,
        "default_curvature": control.curvature is None,
        "threads": control.threads,
        "maxfun": options.get("maxfun"),
        "tol": _number(options["tol"]) if "tol" in options else None,
        **({"solver": control.solver, "probes": control.probes} if control.is_iterative else {}),
        **({} if control.progress is None else {"progress": control.progress}),
    }


def _labels(index: pd.Index) -> list[str] | None:
    return None if index.equals(pd.RangeIndex(len(index))) else list(map(label_of, index))


def _number(value: Any) -> float | str:
    """JSON has no infinity or NaN, so those are written as text."""
    return float(value) if math.isfinite(value) else str(float(value))
