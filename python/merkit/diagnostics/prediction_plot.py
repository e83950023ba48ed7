"""Drawing predicted means along one variable."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from merkit.diagnostics.prediction_curves import MAX_GROUPS, PredictionCurves
from merkit.formula.data.levels import label_of
from merkit.graphics import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_curves(curves: PredictionCurves, ax: Any) -> Figure:
    """Draw the curves and return their figure."""
    facets, series = (
        [None] if name is None else curves.grid.values[name] for name in (curves.panels, curves.by)
    )
    width, height = (5.0, 3.6) if len(facets) == 1 else (3.6, 3.2)
    figure, axes = canvas.panels(len(facets), ax, width, height, share=True)
    for panel, facet in zip(axes, facets, strict=True):
        in_panel = _where(curves, curves.frame, curves.panels, facet)
        for number, value in enumerate(series):
            label = (
                f"Population, {100 * curves.level:g}% limits"
                if curves.by is None
                else _describe(curves.by, value)
            )
            _draw(panel, curves, _where(curves, in_panel, curves.by, value), number, len(series), label)
        if curves.panels is not None:
            canvas.title(panel, _describe(curves.panels, facet))
        _limit_height(panel, curves)
    if curves.group_name is not None:
        shown = curves.frame["group"].nunique()
        share = "Each" if curves.group_count <= MAX_GROUPS else f"{shown} of {curves.group_count:,}:"
        axes[-1].plot(
            [], [], color=canvas.GREY, linewidth=0.6, label=canvas.literal(f"{share} {curves.group_name}")
        )
    canvas.shared_labels(
        figure,
        axes,
        ax is None,
        canvas.literal(curves.x),
        canvas.literal(f"Predicted {curves.scale.quantity}"),
    )
    canvas.shared_legend(figure, axes, ax is None)
    return figure


def _where(curves: PredictionCurves, frame: pd.DataFrame, name: str | None, value: Any) -> pd.DataFrame:
    return frame if name is None else frame[frame[curves.columns[name]] == value]


def _limit_height(ax: Axes, curves: PredictionCurves) -> None:
    """Keep curves that soar past all the data, as near the pole of a link, from flattening the rest."""
    frame, data = curves.frame, curves.fit.problem.response
    if not curves.scale.steps:
        return
    population = frame.loc[frame["group"].isna(), "fit"].to_numpy(float)
    observed = curves.scale.after_link().value(data.y[data.counted])
    shown = np.r_[observed, population[np.isfinite(population)]]
    top = shown.max() + 0.5 * np.ptp(shown)
    if frame["fit"].max() > top:
        ax.set_ylim(min(shown.min(), frame["fit"].min()) - 0.05 * np.ptp(shown), top)


def _draw(
    ax: Axes, curves: PredictionCurves, frame: pd.DataFrame, number: int, count: int, label: str
) -> None:
    colour, values, is_factor = (
        canvas.COLOURS[number],
        curves.grid.values[curves.x],
        curves.x in curves.grid.discrete,
    )
    places = pd.Index(values).get_indexer(pd.Index(frame[curves.columns[curves.x]]))
    x = places + 0.3 * (number - (count - 1) / 2) / count if is_factor else _axis_values(values)[places]
    is_population, means = frame["group"].isna().to_numpy(), frame["fit"].to_numpy(float)
    members = frame[~is_population].groupby("group", sort=False).indices.values()
    alpha = float(np.clip(2 / max(len(members), 1) ** 0.5, 0.15, 0.5))
    for rows in members:
        ax.plot(
            x[~is_population][rows], means[~is_population][rows], color=colour, linewidth=0.5, alpha=alpha
        )
    x, (mean, lower, upper) = (
        x[is_population],
        frame.loc[is_population, ["fit", "lower", "upper"]].to_numpy(float).T,
    )
    style: dict[str, Any] = {"color": colour, "linewidth": 2.4, "zorder": 3}
    if is_factor:
        ax.vlines(x, lower, upper, **style)
        ax.plot(x, mean, canvas.MARKERS[number], markersize=7, label=canvas.literal(label), **style)
        ax.set_xticks(range(len(values)), canvas.literals(map(label_of, values)))
        if sum(len(str(value)) + 2 for value in values) > 45:
            ax.tick_params(axis="x", labelrotation=90)
    else:
        ax.fill_between(x, lower, upper, color=colour, alpha=0.25, linewidth=0)
        ax.plot(x, mean, linestyle=canvas.DASHES[number % 4], label=canvas.literal(label), **style)


def _axis_values(values: list[Any]) -> Any:
    """Return numbers or dates to draw along. A duration is in days, as in the model."""
    column = pd.Series(values).to_numpy()
    return column / np.timedelta64(1, "D") if column.dtype.kind == "m" else column


def _describe(name: str, value: Any) -> str:
    return f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {label_of(value)}"
