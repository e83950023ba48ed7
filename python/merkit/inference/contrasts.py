"""Contrasts among marginal means, as a table."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from merkit.errors import DataError
from merkit.estimands.estimate import Estimate, estimate
from merkit.estimands.gradients import gradients
from merkit.estimands.grid import Margins
from merkit.estimands.scales import UNCHANGED, Scale
from merkit.estimands.uncertainty import Uncertainty
from merkit.fit.record import Fit
from merkit.formula.data.levels import label_of
from merkit.inference.contrast_weights import DEFAULT_ADJUSTMENTS, Level, contrast_weights, method_name
from merkit.inference.multiplicity import STEPWISE, TestFamily, adjustment
from merkit.model.arguments import Floats, as_list, confidence_level
from merkit.tables import result_table


class Request(NamedTuple):
    """Which contrasts to take. The fields are the arguments of ``MarginalMeans.contrast``."""

    method: Any
    compared: Sequence[str]
    by: Sequence[str]
    ref: Any
    interaction: Any
    adjust: str | None
    level: float | None


def contrast_table(
    fit: Fit, margins: Margins, uncertainty: Uncertainty, scale: Scale, request: Request
) -> pd.DataFrame:
    """Estimate and test contrasts, adjusting within each level of the ``by`` variables."""
    methods = _methods(request)
    ratios = scale.of_differences()
    labels, weights, families = _weights(margins.labels, request, methods, "/" if ratios else "-")
    if ratios and np.abs(weights.sum(axis=1)).max() > 1e-9:
        ratios = None  # weights that do not add up to zero make no ratio
        labels = _weights(margins.labels, request, methods, "-")[0]
    means = margins.function if ratios else scale.linearized(margins.function, fit.estimates.beta)
    function = means.combine(weights)
    result, adjust = estimate(fit, function, uncertainty), _adjustment(request, methods)

    p_values, multiples, largest = np.full(len(labels), np.nan), np.where(result.error == 0, 0, np.nan), 0
    L, covariance = gradients(fit, function, uncertainty)
    for rows in families:
        rows = rows[~np.isnan(result.ratio[rows] + np.minimum(result.df[rows], 1))]
        if len(rows):
            family, largest = (
                TestFamily(adjust, L[rows], covariance, result.df[rows]),
                max(largest, len(rows)),
            )
            p_values[rows] = family.p_values(result.ratio[rows])
            if request.level is not None:
                multiples[rows] = family.critical_values(confidence_level(request.level))

    columns = estimate_columns(result, result.error * multiples, ratios or UNCHANGED, uncertainty, p_values)
    if request.level is None:
        del columns["lower.CL"], columns["upper.CL"]
    held = f"Each estimate is a contrast of {scale.quantity}."
    if ratios:
        kind, _, of = ratios.quantity.partition(" of ")
        ratio = f"an odds ratio for {of}" if kind == "odds.ratio" else f"a {ratios.quantity}"
        held = f"Each estimate is {ratio}, tested on the scale of {scale.linear_quantity}."
    notes = [held, uncertainty.note, _describe(adjust if largest > 1 else "none", largest, request.level)]
    table = result_table(pd.concat([labels, pd.DataFrame(columns)], axis=1), notes)
    table.attrs |= {"estimate": ratios.quantity.split()[0] if ratios else "difference", "adjust": adjust}
    return table


def estimate_columns(
    result: Estimate, margin: Floats, scale: Scale, uncertainty: Uncertainty, p_values: Floats
) -> dict[str, Floats]:
    """Return the columns of a table of tests, under emmeans's names."""
    shown = scale.show(result, margin)
    return {
        "estimate": shown.value,
        "SE": shown.error,
        "df": result.df,
        "lower.CL": shown.lower,
        "upper.CL": shown.upper,
        f"{uncertainty.statistic}.ratio": result.ratio,
        "p.value": p_values,
    }


def _methods(request: Request) -> list[Any]:
    """Return the one method, or for interaction contrasts one for each variable."""
    interaction, count = request.interaction, len(request.compared)
    if isinstance(interaction, bool | None):
        methods = [request.method] * (count if interaction else 1)
    else:
        methods = [interaction] * count if isinstance(interaction, str | Mapping) else as_list(interaction)
        if len(methods) != count:
            raise DataError(
                f"interaction must give one method, or one for each of {', '.join(request.compared)}."
            )
    methods = [method if isinstance(method, Mapping) else method_name(method) for method in methods]
    if request.ref is not None and "trt.vs.ctrl" not in methods:
        raise DataError("ref= names the control of method='trt.vs.ctrl', and goes with no other.")
    return methods


def _adjustment(request: Request, methods: list[Any]) -> str:
    is_standard = not request.interaction and isinstance(methods[0], str)
    default = DEFAULT_ADJUSTMENTS[methods[0]] if is_standard else "none"
    adjust = default if request.adjust is None else adjustment(request.adjust)
    if adjust == "tukey" and default != "tukey":
        raise DataError(
            "Tukey's adjustment holds for all pairs of one set of means. Use adjust='mvt' or 'sidak'."
        )
    return adjust


def _weights(
    means: pd.DataFrame, request: Request, methods: list[Any], minus: str
) -> tuple[pd.DataFrame, Any, list[Any]]:
    """Return the contrasts' labels, their weights on all the means, and the rows of each family."""
    from scipy import sparse

    by, parts, matrices = list(request.by), [], []
    each = sparse.identity(len(means), format="csr")
    groups = means.groupby(by, sort=False, observed=True).ngroup().to_numpy() if by else np.zeros(len(means))
    for rows in (np.flatnonzero(groups == group) for group in np.unique(groups)):
        cells = means.iloc[rows][list(request.compared)]
        if request.interaction:
            labels, matrix = _crossed_weights(cells, methods, request.ref, minus)
        else:
            weights = contrast_weights(methods[0], _levels(cells), request.ref, minus)
            labels, matrix = pd.DataFrame({"contrast": weights.labels}, dtype=object), weights.matrix
        parts.append(
            pd.concat([labels, means.iloc[[rows[0]] * len(labels)][by].reset_index(drop=True)], axis=1)
        )
        matrices.append(matrix @ each[rows])
    ends = np.cumsum([len(part) for part in parts])
    if not ends[-1] or not request.compared:
        raise DataError("There is one mean, and so no pair. Give a covariate several values with at=.")
    labels = pd.concat([part for part in parts if len(part)], ignore_index=True).infer_objects()
    return labels, sparse.vstack(matrices, format="csr"), np.split(np.arange(ends[-1]), ends[:-1])


def _crossed_weights(
    cells: pd.DataFrame, methods: list[Any], ref: Any, minus: str
) -> tuple[pd.DataFrame, Any]:
    """Return contrasts of contrasts, with a column of labels for each variable, the first running fastest."""
    from scipy import sparse

    margins = [cells[[name]].drop_duplicates() for name in cells]
    if np.prod([len(margin) for margin in margins]) != len(cells):
        raise DataError("Interaction contrasts need every combination of the factors, and these are nested.")
    refs = as_list(ref) if isinstance(ref, list | tuple) else [ref] * len(methods)
    if len(refs) != len(methods):
        raise DataError(f"ref must give one control for each of {', '.join(cells.columns)}.")
    each = [
        contrast_weights(*arguments, minus)
        for arguments in zip(methods, map(_levels, margins), refs, strict=True)
    ]
    names = [
        f"{name}_{method if isinstance(method, str) else 'custom'}"
        for name, method in zip(cells, methods, strict=True)
    ]
    labels = [row[::-1] for row in product(*(weights.labels for weights in reversed(each)))]
    return pd.DataFrame(labels, columns=names), reduce(
        sparse.kron, (weights.matrix for weights in reversed(each))
    ).tocsr()


def _levels(cells: pd.DataFrame) -> list[Level]:
    """Label the means. A number takes its variable's name, so that "1 - 2" is never read as a sum."""
    bare = {name: [label_of(value) for value in cells[name].tolist()] for name in cells.columns}
    named = [
        [name + text for text in texts] if all(map(_is_number, texts)) else texts
        for name, texts in bare.items()
    ]
    return [
        Level(" ".join(column[row] for column in named), " ".join(column[row] for column in bare.values()))
        for row in range(len(cells))
    ]


def _is_number(text: str) -> bool:
    return re.fullmatch(r"-?[\d.]+(e[-+]?\d+)?", text) is not None


def _describe(adjust: str, count: int, level: float | None) -> str:
    tests = (
        "Adjustment: none." if adjust == "none" else f"Adjustment: {adjust}, for a family of {count} tests."
    )
    if level is None:
        return tests
    return f"{tests} Limits: {100 * level:g}%{', by Bonferroni' if adjust in STEPWISE else ''}."
