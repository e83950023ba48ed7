"""Plots of smooths: a curve in its band, or the map of a surface."""

from __future__ import annotations

from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from merkit.errors import DataError, FitError
from merkit.estimands.effective_df import effective_df
from merkit.estimands.uncertainty import model_based
from merkit.fit.concerns import warn_if_separated
from merkit.fit.record import Fit
from merkit.formula import Smooth
from merkit.formula.data.values import days_as_dates
from merkit.graphics import marks
from merkit.graphics.canvas import MAX_PANELS, Canvas
from merkit.graphics.labels import GivenLabels
from merkit.inference.smooth_curves import smooth_curve
from merkit.model.arguments import Floats, as_list, confidence_level, flag, name_among

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = {1: 200, 2: 40}  # along each axis, by the number of variables
_RESULTS = ("fit", "se", "lower", "upper")
_MAX_TICKS = 2000
_TOO_FAR = 0.1  # from any datum, as a share of each axis


def plot_smooths(
    fit: Fit, names: Any, level: float, ddf: str | None, ax: Any, as_frame: bool, labels: GivenLabels
) -> Any:
    """Do the work of `MerMod.plot_smooths`."""
    smooths, level, uncertainty = _chosen(fit, names), confidence_level(level), model_based(fit, ddf)
    warn_if_separated(fit)
    curves = [
        smooth_curve(fit, own.number, uncertainty, _POINTS[len(own.variables)], level) for own in smooths
    ]
    if flag(as_frame, "as_frame"):
        return _joined(smooths, curves)
    if len(smooths) > MAX_PANELS:
        raise DataError(
            f"There are {len(smooths)} smooths, and room for {MAX_PANELS}. Choose some with smooth=."
        )
    size = (4.6, 3.1) if len(smooths) == 1 else (3.0, 2.5) if len(smooths) <= 9 else (2.4, 1.8)
    canvas, sizes = Canvas(ax, labels, len(smooths), size), effective_df(fit)
    for panel, smooth, curve in zip(canvas.axes, smooths, curves, strict=True):
        if len(smooth.variables) == 1:
            # The curves of one by= factor share their axes, so that they can be compared.
            family = [own for other, own in zip(smooths, curves, strict=True) if other.term == smooth.term]
            _draw_curve(panel, smooth, curve, pd.concat(family), level)
        else:
            _draw_surface(panel, smooth, curve)
            panel.set_ylabel(canvas.labels.term(smooth.variables[1]))
        panel.set_xlabel(canvas.labels.term(smooth.variables[0]))
        canvas.heading(panel, f"{canvas.labels.term(smooth.label)}, edf {sizes[smooth.label]:.1f}")
    return canvas.finish()


def _chosen(fit: Fit, names: Any) -> list[Smooth]:
    """Return the smooths with these labels, or written so in the formula."""
    fit.problem.require_formula_matrices("draw smooths")
    smooths = list(fit.problem.design.spec.smooths)
    if not smooths:
        others = [part.component for part in fit.parts if part.problem.random.smooths]
        advice = f"Pass component={others[0]!r}." if others else "Write one as s(x)."
        raise FitError(f"This formula has no smooth to plot. {advice}")
    if names is not None:
        known = list(dict.fromkeys(name for own in smooths for name in (own.label, own.term)))
        wanted = {name_among(name, known, "smooth") for name in as_list(names)}
        if not wanted:
            raise DataError("smooth is empty. Name at least one, or leave it out.")
        smooths = [own for own in smooths if wanted & {own.label, own.term}]
    for own in smooths:
        if len(own.variables) not in _POINTS:
            raise FitError(
                f"{own.label} has {len(own.variables)} variables, and a panel can show two. Choose others "
                "with smooth=, or draw slices of it with plot_predictions()."
            )
    return smooths


def _joined(smooths: list[Smooth], curves: list[pd.DataFrame]) -> pd.DataFrame:
    """Stack the curves. A variable that is named like another column takes a longer name."""
    parts = []
    for smooth, curve in zip(smooths, curves, strict=True):
        names = [name + "_" * (name in ("smooth", *_RESULTS)) for name in smooth.variables]
        part = curve.set_axis([*names, *_RESULTS], axis=1).assign(smooth=smooth.label)
        for name in compress(names, smooth.are_dates):
            part[name] = days_as_dates(part[name].to_numpy())
        parts.append(part)
    frame = pd.concat(parts, ignore_index=True)
    return frame[["smooth", *frame.columns.drop(["smooth", *_RESULTS]), *_RESULTS]]


def _draw_curve(ax: Axes, smooth: Smooth, curve: pd.DataFrame, family: pd.DataFrame, level: float) -> None:
    from merkit.graphics import time_axis

    def placed(values: Any) -> Floats:
        shown: Any = days_as_dates(values) if smooth.are_dates[0] else values
        return time_axis.lay_out(ax, shown)[0]

    points, mean, _, lower, upper = curve.to_numpy().T
    x, family_x = placed(points), placed(family.iloc[:, 0].to_numpy())
    marks.reference(ax, y=0)
    ax.fill_between(x, lower, upper, color=marks.BLUE, alpha=0.25, linewidth=0)
    ax.plot(x, mean, color=marks.BLUE, linewidth=2)
    ticks = np.unique(smooth.points)
    ticks = placed(ticks[:: -(-len(ticks) // _MAX_TICKS)])
    ax.vlines(ticks, 0, 0.025, color="black", linewidth=0.5, alpha=0.6, transform=ax.get_xaxis_transform())
    ax.update_datalim([(family_x.min(), 0), (family_x.max(), 0)])
    quantity = "Effect" if smooth.by is None or smooth.level is not None else "Coefficient"
    ax.set(ylim=marks.edges(family.iloc[:, -2:]), ylabel=f"{quantity}, with {100 * level:g}% limits")


def _draw_surface(ax: Axes, smooth: Smooth, curve: pd.DataFrame) -> None:
    from scipy.spatial import KDTree

    grid, points = curve.iloc[:, :2].to_numpy(), np.unique(smooth.points, axis=0)
    spans = np.ptp(points, axis=0)
    is_far = KDTree(points / spans).query(grid / spans)[0] > _TOO_FAR
    x, y, height = (
        values.reshape(_POINTS[2], -1) for values in (*grid.T, np.ma.masked_array(curve.iloc[:, 2], is_far))
    )
    reach = float(np.abs(height).max()) or 1.0
    mesh = ax.pcolormesh(x, y, height, cmap=marks.DIVERGING, vmin=-reach, vmax=reach, rasterized=True)
    ax.contour(x, y, height, colors=marks.GREY, linewidths=0.6)
    ax.plot(*points[:: -(-len(points) // _MAX_TICKS)].T, ".", color="black", markersize=1.5)
    marks.colour_bar(ax, mesh, "Effect")
