"""Caterpillar and Q-Q plots of the conditional modes."""

from __future__ import annotations

from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from merkit.fit.record import Fit
from merkit.graphics import marks
from merkit.graphics.canvas import Canvas
from merkit.graphics.labels import GivenLabels, Labels
from merkit.graphics.smoothing import normal_scores
from merkit.model.arguments import confidence_level, flag, name_among, one_of
from merkit.model.random_effects import make_unique
from merkit.reports.modes import RanEf

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_NAMED_LEVELS = 60


def plot_modes(
    fit: Fit,
    kind: str,
    group: str | None,
    term: str | None,
    level: float,
    ax: Any,
    as_frame: bool,
    labels: GivenLabels,
) -> Any:
    """Do the work of `MerMod.plot_ranef`."""
    kind = one_of(kind, ("caterpillar", "qq"), "kind")
    fit.problem.require_random_terms("modes to plot")
    frame = mode_frame(fit, level)
    for column, wanted, argument in (("grpvar", group, "group"), ("term", term, "term")):
        if wanted is not None:
            frame = frame[frame[column] == name_among(wanted, list(frame[column].unique()), argument)]
    if flag(as_frame, "as_frame"):
        return frame.reset_index(drop=True)
    parts = effects_in(frame)
    canvas = Canvas(ax, labels, len(parts), (3.9 if len(parts) == 1 else 2.9, 2.8))
    for panel, part in zip(canvas.axes, parts, strict=True):
        if kind == "qq":
            draw_mode_qq(panel, part)
        else:
            _draw_caterpillar(canvas, panel, part)
        canvas.heading(panel, effect_name(part, canvas.labels))
    return canvas.finish()


def mode_frame(fit: Fit, level: float) -> pd.DataFrame:
    """Return ``ranef().to_frame()`` with limits and normal quantiles, sorted within each effect."""
    multiple = NormalDist().inv_cdf(0.5 + confidence_level(level) / 2)
    modes = RanEf(fit)
    for values in modes.values():
        values.columns = pd.Index(make_unique(values.columns))
    frame = modes.to_frame()
    rows = fit.problem.response.counted if fit.component == "zi" else fit.whole.problem.informative_rows
    if fit.problem.random.grouped and not rows.all():
        has_data = {
            design.group: np.bincount(design.codes, rows, design.n_levels) > 0
            for design in fit.problem.random.designs
        }
        frame = frame[np.concatenate([np.tile(has_data[name], modes[name].shape[1]) for name in modes])]
    margin = multiple * frame["condsd"]
    frame = frame.assign(lower=frame["condval"] - margin, upper=frame["condval"] + margin)
    parts = [
        part.sort_values("condval", kind="stable").assign(quantile=normal_scores(len(part)))
        for part in effects_in(frame)
    ]
    return pd.concat(parts, ignore_index=True) if parts else frame


def effects_in(frame: pd.DataFrame) -> list[pd.DataFrame]:
    """Split a table of modes by grouping factor and effect."""
    return [part for _, part in frame.groupby(["grpvar", "term"], sort=False)]


def effect_name(part: pd.DataFrame, labels: Labels) -> str:
    """Name one effect's modes."""
    return f"{labels.term(part['term'].iloc[0])} | {labels.term(part['grpvar'].iloc[0])}"


def _draw_caterpillar(canvas: Canvas, ax: Axes, part: pd.DataFrame) -> None:
    is_named, group = len(part) <= _MAX_NAMED_LEVELS, canvas.labels.term(part["grpvar"].iloc[0])
    ranks = np.arange(len(part)) + (0 if is_named else 1)
    bars, points = _styles(len(part))
    marks.reference(ax, x=0)
    ax.plot(part["condval"].to_numpy(), ranks, **points)
    if is_named:
        ax.hlines(ranks, part["lower"], part["upper"], **bars)
        canvas.name_rows(ax, [canvas.labels.name(level) for level in part["grp"]], upward=True)
        ax.set_ylabel(group)
    else:  # bars this close together would make a moiré pattern
        band = {"color": marks.SKY, "alpha": 0.45, "linewidth": 0, "rasterized": bars["rasterized"]}
        ax.fill_betweenx(ranks, part["lower"], part["upper"], step="mid", **band)
        ax.set_ylabel(f"Rank of {group}")
    ax.set_xlabel("Conditional mode")


def draw_mode_qq(ax: Axes, part: pd.DataFrame) -> None:
    """Draw one effect's modes against normal quantiles, with the least-squares line."""
    x, y = part["quantile"].to_numpy(), part["condval"].to_numpy()
    bars, points = _styles(len(part))
    ax.vlines(x, part["lower"], part["upper"], **bars)
    ax.plot(x, y, **points)
    if len(part) > 1:
        ax.plot(x[[0, -1]], y.mean() + x[[0, -1]] * (x @ y) / (x @ x), color=marks.VERMILION, linewidth=1.2)
    if not part["condsd"].any():
        ax.text(0.5, 0.75, "The variance is estimated as zero", transform=ax.transAxes, ha="center", size=9)
    ax.set(xlabel="Normal quantile", ylabel="Conditional mode")


def _styles(count: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the looks of intervals and modes. Many intervals merge into a pale band."""
    is_few, raster = count <= _MAX_NAMED_LEVELS, count > 1000
    bars = {"color": marks.SKY, "linewidth": 1.3 if count <= 30 else 0.7, "alpha": 0.4 if raster else 1.0}
    points = {
        "color": marks.BLUE,
        "marker": "o",
        "linestyle": "",
        "markersize": 4 if count <= 30 else 3 if is_few else 1.8,
    }
    return bars | {"rasterized": raster}, points | {"rasterized": raster}
