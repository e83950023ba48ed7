"""Estimates and intervals side by side, across models and methods."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from merkit.errors import DataError
from merkit.fit.record import record_in
from merkit.graphics import marks
from merkit.graphics.canvas import Canvas, legend_entry
from merkit.graphics.labels import GivenLabels
from merkit.inference.intervals import METHODS, confint
from merkit.model.arguments import Seed, as_list, one_of, whole_number
from merkit.model.keywords import explains_keywords
from merkit.stages.refitting import maximum_likelihood_fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = ("model", "method", "parameter", "estimate", "lower", "upper")


@explains_keywords
def compare_intervals(
    fits: Any,
    methods: str | Sequence[str] = ("Wald", "profile"),
    *,
    level: float = 0.95,
    nsim: int = 500,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Collect the estimates and confidence intervals of several fits, by several methods.

    Parameters
    ----------
    fits : dict or MerMod
        The fits by name, or a single one.
    methods : str or sequence of str
        Any of ``"Wald"``, ``"profile"`` and ``"boot"``.
    level, nsim, seed, n_jobs, progress
        As in `MerMod.confint`.

    Returns
    -------
    pandas.DataFrame
        With ``model``, ``method``, ``parameter``, ``estimate``, ``lower`` and ``upper``, for
        `plot_intervals`. An REML fit's profile rows hold its ML estimates, which the profile surrounds.

    Examples
    --------
    >>> cbpp = mk.datasets.load("cbpp")
    >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
    >>> mk.diagnostics.compare_intervals(fit).query("parameter == 'period4'").round(2)
       model   method parameter  estimate  lower  upper
    4  model     Wald   period4     -1.58  -2.42  -0.74
    9  model  profile   period4     -1.58  -2.50  -0.80
    """
    given = fits if isinstance(fits, Mapping) else {"model": fits}
    named = {name: record for name, fit in given.items() if (record := record_in(fit))}
    if not named or len(named) < len(given):
        raise DataError(
            "fits must be a fit, or a dict of fits by name such as {'small': fit1, 'large': fit2}."
        )
    chosen = [one_of(method, METHODS, "Each method") for method in as_list(methods)]
    if not chosen:
        raise DataError("methods is empty. Give any of 'Wald', 'profile' and 'boot'.")
    parts = []
    for name, fit in named.items():
        for method in dict.fromkeys(chosen):
            limits = confint(fit, method, level, None, nsim, "percentile", None, seed, n_jobs, progress)
            estimates = (maximum_likelihood_fit(fit) if method == "profile" else fit).labelled
            columns = (name, method, limits.index, estimates.to_numpy(), *limits.to_numpy().T)
            parts.append(pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True))))
    return pd.concat(parts, ignore_index=True)


@explains_keywords
def plot_intervals(
    table: pd.DataFrame, *, columns: int | None = None, ax: Any = None, labels: GivenLabels = None
) -> Figure:
    """Draw a panel for each parameter, with a row for each model and a bar for each method.

    Parameters
    ----------
    table : pandas.DataFrame
        From `compare_intervals`, or any with its columns. Filter it to choose what is shown.
    columns : int, optional
        The number of panels side by side.
    ax, labels
        As in `MerMod.plot`.

    Returns
    -------
    matplotlib.figure.Figure
        An interval with a missing limit has no bar, and an infinite one runs to the panel's edge.

    Examples
    --------
    >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
    >>> table = mk.diagnostics.compare_intervals({"REML": fit, "ML": fit.refitML()}, "Wald")
    >>> len(mk.diagnostics.plot_intervals(table.query("parameter in ['Days', 'sigma']")).axes)
    2
    """
    if not isinstance(table, pd.DataFrame) or not set(_COLUMNS) <= set(table.columns) or table.empty:
        raise DataError(f"plot_intervals needs a table with rows, and the columns {', '.join(_COLUMNS)}.")
    models, methods, parameters = (list(table[name].unique()) for name in _COLUMNS[:3])
    parameters.sort(key=lambda name: "|" in str(name))  # the random effects' come last
    if len(methods) > len(marks.COLOURS):
        raise DataError(f"At most {len(marks.COLOURS)} methods can be told apart, not {len(methods)}.")
    across = min(len(parameters), 4 if len(parameters) > 6 or len(parameters) == 4 else 3)
    across = across if columns is None else whole_number(columns, "columns", 1)
    height = 0.2 + len(models) * (0.1 + 0.075 * len(methods))
    canvas = Canvas(ax, labels, len(parameters), (2.3, min(height, 8.0)), across)
    for panel, parameter in zip(canvas.axes, parameters, strict=True):
        rows = table[table["parameter"] == parameter]
        panel.set_xlim(marks.edges(rows[list(_COLUMNS[3:])]))
        for number, method in enumerate(methods):
            own, label = rows[rows["method"] == method], legend_entry(canvas.labels.name(method))
            y = pd.Index(models).get_indexer(own["model"]) + 0.75 * ((number + 0.5) / len(methods) - 0.5)
            marks.intervals(panel, y, own[list(_COLUMNS[3:])].to_numpy(float), number, 3.5, label)
        for row in range(1, len(models), 2):
            panel.axhspan(row - 0.5, row + 0.5, color="#F2F2F2", linewidth=0, zorder=0)
        marks.reference(panel, x=0)
        canvas.heading(panel, canvas.labels.term(parameter))
    canvas.name_rows_once([canvas.labels.name(model) for model in models])
    canvas.axis_titles("Estimate and interval")
    return canvas.finish(legend=True)
