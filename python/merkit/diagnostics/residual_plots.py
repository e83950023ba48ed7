"""The classical plots of a fit's residuals. Each has one function for its numbers and one that draws them."""

from __future__ import annotations

import inspect
import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from merkit.diagnostics.leverage import cooks_distances, hat_values, standardized_residuals
from merkit.diagnostics.observations import copies, factor, population_mean, table
from merkit.errors import DataError, FitError
from merkit.estimands.grid import in_own_zone
from merkit.fit.record import Fit
from merkit.graphics import marks
from merkit.graphics.canvas import Canvas
from merkit.graphics.labels import GivenLabels
from merkit.graphics.smoothing import local_line, normal_scores
from merkit.model.arguments import Floats, flag, one_of
from merkit.reports.decorrelation import RESIDUAL_KINDS, residuals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KINDS = ("fitted", "scale_location", "qq", "box", "binned", "leverage")
_MAX_BOLD_BOXES = 60
_MAX_BOXES = 500


def plot_residuals(
    fit: Fit,
    kind: str | None,
    by: str | None,
    residual: str | None,
    ax: Any,
    as_frame: bool,
    labels: GivenLabels,
) -> Any:
    """Do the work of `MerMod.plot`."""
    kind = one_of(("fitted" if by is None else "box") if kind is None else kind, _KINDS, "kind")
    if (kind == "box") != (by is not None):
        raise DataError("by= and kind='box' go together: by names the factor whose levels get a box each.")
    if residual is not None and kind in ("binned", "leverage"):
        raise DataError(f"The {kind} plot has residuals of its own kind, so it takes no type=.")
    residual = one_of("pearson" if residual is None else residual, RESIDUAL_KINDS, "type")
    if kind == "box":
        frame = table(fit, level=factor(fit, by, "by"), residual=residuals(fit, residual))
    elif kind in ("binned", "leverage"):
        frame = binned_frame(fit) if kind == "binned" else leverage_frame(fit)
    else:
        frame = {"fitted": _fitted_frame, "scale_location": scale_frame, "qq": _qq_frame}[kind](fit, residual)
    if flag(as_frame, "as_frame"):
        return frame
    name = "Pearson" if residual == "pearson" else residual
    if kind == "box":
        return _plot_boxes(fit, ax, frame, name, str(by), labels)
    canvas = Canvas(ax, labels)
    (panel,) = canvas.axes
    if kind == "binned":
        draw_binned(panel, frame)
    elif kind == "leverage":
        draw_leverage(canvas, panel, frame)
    else:
        {"fitted": _draw_fitted, "scale_location": draw_scale, "qq": _draw_qq}[kind](panel, frame, name)
    return canvas.finish()


def _fitted_frame(fit: Fit, residual: str) -> pd.DataFrame:
    frame = table(fit, fitted=fit.distribution().mean, residual=residuals(fit, residual))
    return frame.assign(smooth=local_line(frame["fitted"].to_numpy(), frame["residual"].to_numpy()))


def _draw_fitted(ax: Axes, frame: pd.DataFrame, name: str) -> None:
    marks.reference(ax, y=0)
    _draw_with_smooth(ax, frame, "residual")
    ax.set_ylabel(f"{name.capitalize()} residual")


def scale_frame(fit: Fit, residual: str) -> pd.DataFrame:
    """Return the roots of the scaled residuals' sizes, and their trend over the fitted values."""
    sizes = np.abs(residuals(fit, residual, scaled=True))
    frame = table(fit, fitted=fit.distribution().mean, root_residual=np.sqrt(sizes))
    return frame.assign(smooth=local_line(frame["fitted"].to_numpy(), frame["root_residual"].to_numpy()))


def draw_scale(ax: Axes, frame: pd.DataFrame, name: str = "Pearson") -> None:
    """Draw the scale-location plot."""
    _draw_with_smooth(ax, frame, "root_residual")
    ax.set(ylabel=f"√|scaled {name} residual|", ylim=(0, None))


def _draw_with_smooth(ax: Axes, frame: pd.DataFrame, column: str) -> None:
    marks.scatter(ax, frame["fitted"], frame[column])
    ordered = frame.sort_values("fitted")
    ax.plot(ordered["fitted"].to_numpy(), ordered["smooth"].to_numpy(), color=marks.VERMILION)
    ax.set_xlabel("Fitted value")


def _qq_frame(fit: Fit, residual: str) -> pd.DataFrame:
    frame = table(fit, residual=residuals(fit, residual, scaled=True)).sort_values("residual", kind="stable")
    return frame.assign(quantile=normal_scores(len(frame)))


def _draw_qq(ax: Axes, frame: pd.DataFrame, name: str) -> None:
    marks.scatter(ax, frame["quantile"], frame["residual"])
    low, high = np.quantile(frame["residual"], [0.25, 0.75])
    ends, normal_range = frame["quantile"].to_numpy()[[0, -1]], 1.34898
    ax.plot(ends, (low + high) / 2 + ends * (high - low) / normal_range, color=marks.VERMILION)
    ax.set(xlabel="Normal quantile", ylabel=f"Scaled {name} residual")


def _plot_boxes(fit: Fit, ax: Any, frame: pd.DataFrame, name: str, by: str, labels: GivenLabels) -> Any:
    boxes = {level: part.to_numpy() for level, part in frame.groupby("level", observed=True)["residual"]}
    if len(boxes) > _MAX_BOXES:
        raise DataError(
            f"{by!r} has {len(boxes):,} levels, too many for a box each. Group them, or use as_frame=True."
        )
    canvas = Canvas(ax, labels, size=(4.6, float(np.clip(0.15 * len(boxes), 3.5, 8))))
    (panel,), is_bold = canvas.axes, len(boxes) <= _MAX_BOLD_BOXES
    line = {"color": marks.BLUE, "linewidth": 1.0 if is_bold else 0.5}
    # Matplotlib 3.10 renamed the keyword that lays boxes on their sides.
    takes_orientation = "orientation" in inspect.signature(panel.boxplot).parameters
    sideways: dict[str, Any] = {"orientation": "horizontal"} if takes_orientation else {"vert": False}
    panel.boxplot(
        list(boxes.values()),
        positions=range(len(boxes)),
        manage_ticks=False,
        widths=0.6,
        showcaps=False,
        boxprops=line,
        whiskerprops=line,
        medianprops={"color": marks.VERMILION, "linewidth": 1.5},
        flierprops={"markersize": 4 if is_bold else 2, "markeredgecolor": marks.BLUE},
        **sideways,
    )
    canvas.name_rows(panel, canvas.labels.combinations(pd.DataFrame({by: in_own_zone(fit, by, list(boxes))})))
    marks.reference(panel, x=0)
    panel.set(xlabel=f"{name.capitalize()} residual", ylabel=canvas.labels.term(by))
    return canvas.finish()


def binned_frame(fit: Fit) -> pd.DataFrame:
    """Return the mean response residual in bins, with the limits that should hold 95% of such means.

    The bins follow the fixed effects alone: by the fitted values, shrinkage would tilt the plot.
    """
    law, counts = fit.distribution(), copies(fit)
    if np.isinf(law.variance[fit.problem.response.counted]).any():
        raise FitError(f"Under {fit.family} the response's variance is infinite, so bins have no limits.")
    raw = fit.problem.response.y - law.mean
    frame = table(fit, predicted=population_mean(fit), residual=raw, variance=law.variance, count=counts)
    frame = frame.dropna()
    bins, counts = _bins(frame["predicted"].to_numpy()), frame.pop("count").to_numpy()
    totals = np.bincount(bins, counts)
    result = frame.mul(counts, axis=0).groupby(bins).sum().div(totals, axis=0).reset_index(drop=True)
    result["n"] = np.bincount(bins)
    variances = result.pop("variance").to_numpy() / totals
    if fit.problem.random.residual is not None:
        variances = _variances_of_sums(fit, bins) / totals**2
    result["limit"] = 1.96 * np.sqrt(variances)
    return result


def _variances_of_sums(fit: Fit, bins: Any) -> Floats:
    """Return the variance of the sum of each bin's residuals, which the residual term correlates."""
    random = fit.problem.random
    assert random.residual is not None
    term, part = random.structured[random.residual]
    Zt = random.Z()[fit.problem.response.counted][:, random.effect_slices[random.residual]].T
    sums = (Zt @ (bins == number).astype(float)[:, None] for number in range(bins.max() + 1))
    return np.array(
        [np.square(term.times_factor(fit.estimates.theta[part], own, True)).sum() for own in sums]
    )


def _bins(values: Floats) -> Any:
    """Number bins of about equal size, at most 50 of them, that keep equal values together."""
    ordered, size = np.sort(values), len(values) / min(len(values) ** 0.5, 50)
    tops, done = [], 0
    while done + 1.5 * size < len(values):
        tops.append(ordered[done + math.ceil(size) - 1])
        done = int(np.searchsorted(ordered, tops[-1], side="right"))
    return np.searchsorted(tops, values)


def draw_binned(ax: Axes, frame: pd.DataFrame) -> None:
    """Draw binned residuals, with a different mark for those beyond their limits."""
    x, y, limit = (frame[name].to_numpy() for name in ("predicted", "residual", "limit"))
    if len(x) > 1:
        ax.fill_between(x, -limit, limit, color=marks.GREY, alpha=0.2, linewidth=0)
    else:
        ax.vlines(x, -limit, limit, color=marks.GREY, alpha=0.2, linewidth=20)
    marks.reference(ax, y=0)
    beyond = np.abs(y) > limit
    marks.scatter(ax, x[~beyond], y[~beyond])
    ax.plot(x[beyond], y[beyond], "^", color=marks.VERMILION, markersize=5)
    ax.set(xlabel="Prediction from the fixed effects", ylabel="Mean residual in bin")


def leverage_frame(fit: Fit) -> pd.DataFrame:
    """Return each row's leverage, standardized residual and Cook's distance."""
    hat = hat_values(fit)
    return table(
        fit, leverage=hat, residual=standardized_residuals(fit, hat), cooks_distance=cooks_distances(fit, hat)
    )


def draw_leverage(canvas: Canvas, ax: Axes, frame: pd.DataFrame) -> None:
    """Draw residuals against leverages, with a contour of Cook's distance and the worst rows named."""
    frame = frame.dropna()
    marks.reference(ax, y=0)
    marks.scatter(ax, frame["leverage"], frame["residual"])
    ax.margins(0.08)
    ax.set(xlabel="Leverage", ylabel="Standardized residual", xlim=(0, ax.get_xlim()[1]), ylim=ax.get_ylim())
    worst = frame.nlargest(3, "cooks_distance")
    canvas.name_points(ax, worst["leverage"], worst["residual"], worst.index)
    if not (worst["cooks_distance"] > 0).any():
        return
    # The distance is proportional to r^2 h / (1 - h), and any row gives the constant.
    h, r, distance = worst.iloc[0]
    hat = np.linspace(1e-3, min(ax.get_xlim()[1], 0.999), 200)
    contour = np.sqrt(0.5 / distance * r**2 * h / (1 - h) * (1 - hat) / hat)
    if contour[-1] < np.abs(ax.get_ylim()).max():
        ax.plot(hat, contour, ":", hat, -contour, ":", color=marks.VERMILION)
        ax.set_xlabel("Leverage (dotted: Cook's distance 0.5)")
