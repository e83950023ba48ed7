"""Plots of likelihood profiles. The methods of `Profile` call these."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from merkit.errors import DataError
from merkit.graphics import marks
from merkit.graphics.canvas import Canvas
from merkit.graphics.labels import GivenLabels
from merkit.inference.profiles.curves import ProfileCurves
from merkit.model.arguments import Floats, as_list, confidence_level, flag, name_among, one_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 201
_PANEL = (2.2, 1.8)  # in inches
_DENSITY_REACH = 3.3  # in zeta
_MAX_PAIRED = 10


def plot_zeta(
    profile: ProfileCurves,
    parm: str | Sequence[str] | None,
    levels: Sequence[float],
    absolute: bool,
    ax: Any,
    as_frame: bool,
    labels: GivenLabels,
) -> Any:
    """Plot zeta, or with `absolute` its size, against each parameter, with the intervals of `levels`."""
    names, cutoffs = _chosen(profile, parm), [NormalDist().inv_cdf(0.5 + p / 2) for p in _levels(levels)]
    reach, signs = max(cutoffs) + 0.3, np.abs if flag(absolute, "absolute") else np.positive
    curves = {name: _curve(profile, name, reach) for name in names}
    if flag(as_frame, "as_frame"):
        return pd.concat(curves.values(), ignore_index=True)
    canvas = Canvas(ax, labels, len(names), _PANEL)
    for panel, (name, curve) in zip(canvas.axes, curves.items(), strict=True):
        panel.plot(curve["value"].to_numpy(), signs(curve["zeta"].to_numpy()), color=marks.BLUE)
        ends = np.r_[cutoffs, np.negative(cutoffs)]
        values = profile.value(name, ends)
        found = np.isfinite(values)
        panel.vlines(values[found], 0, signs(ends[found]), color=marks.GREY, linewidth=0.6)
        marks.reference(panel, y=0)
        panel.set(ylim=(-0.1 if absolute else -reach, reach), ylabel="|ζ|" if absolute else "ζ")
        panel.set_xlabel(canvas.labels.term(name))
    return canvas.finish()


def plot_density(
    profile: ProfileCurves, parm: str | Sequence[str] | None, ax: Any, as_frame: bool, labels: GivenLabels
) -> Any:
    """Plot the density under which each parameter's zeta is standard normal."""
    curves = {name: _curve(profile, name, _DENSITY_REACH) for name in _chosen(profile, parm)}
    for curve in curves.values():
        zeta = curve["zeta"].to_numpy()
        slope = np.gradient(zeta, curve["value"].to_numpy()) if len(curve) else zeta
        curve["density"] = np.exp(-(zeta**2) / 2) / math.sqrt(2 * math.pi) * slope
    if flag(as_frame, "as_frame"):
        return pd.concat(curves.values(), ignore_index=True)
    canvas = Canvas(ax, labels, len(curves), _PANEL)
    for panel, (name, curve) in zip(canvas.axes, curves.items(), strict=True):
        x, y = curve["value"].to_numpy(), curve["density"].to_numpy()
        panel.fill_between(x, y, color=marks.SKY, alpha=0.3, linewidth=0)
        panel.plot(x, y, color=marks.BLUE)
        panel.set(ylabel="Density", ylim=(0, None))
        panel.set_xlabel(canvas.labels.term(name))
    return canvas.finish()


def plot_pairs(
    profile: ProfileCurves,
    parm: str | Sequence[str] | None,
    levels: Sequence[float],
    scale: str,
    as_frame: bool,
    labels: GivenLabels,
) -> Any:
    """Plot each pair's traces and joint confidence regions, on the ``"original"`` or ``"zeta"`` scale."""
    names, levels = _chosen(profile, parm), _levels(levels)
    on_zeta = one_of(scale, ("original", "zeta"), "scale") == "zeta"
    if not 2 <= len(names) <= _MAX_PAIRED:
        raise DataError(
            f"plot_pairs takes 2 to {_MAX_PAIRED} parameters, not {len(names)}. Choose them with parm=."
        )
    points = profile.to_frame()
    pairs = {pair: _pair_frame(profile, points, *pair, levels, on_zeta) for pair in combinations(names, 2)}
    if flag(as_frame, "as_frame"):
        return pd.concat(pairs.values(), ignore_index=True)
    side = len(names) - 1
    inches = max(1.7, 3.8 / side)
    canvas = Canvas(None, labels, side * side, (inches, inches), side, share=("col", "row"))
    grid = np.array(canvas.axes, dtype=object).reshape(side, side)
    for panel in grid[np.triu_indices(side, 1)]:
        canvas.remove(panel)
    for (across, up), frame in pairs.items():
        panel = grid[names.index(up) - 1, names.index(across)]
        _draw_pair(panel, frame, levels)
        panel.set_xlabel("ζ of " * on_zeta + canvas.labels.term(across), fontsize=9)
        panel.set_ylabel("ζ of " * on_zeta + canvas.labels.term(up), fontsize=9)
        panel.label_outer()
    figure = canvas.finish(legend=True)
    figure.align_labels()
    return figure


def _chosen(profile: ProfileCurves, parm: str | Sequence[str] | None) -> list[str]:
    profiled = list(profile.estimates.index)
    names = [name_among(name, profiled, "parm") for name in as_list(profiled if parm is None else parm)]
    if not names:
        raise DataError(f"parm is empty. The profiled parameters are {', '.join(profiled)}.")
    return list(dict.fromkeys(names))


def _levels(levels: Any) -> list[float]:
    checked = sorted(confidence_level(level) for level in as_list(levels))
    if not checked:
        raise DataError("levels is empty. Give at least one, such as 0.95.")
    return checked


def _curve(profile: ProfileCurves, name: str, reach: float) -> pd.DataFrame:
    """Return one profile on an even grid, out to `reach` or as far as it goes."""
    points = profile.to_frame()
    traced = points.loc[(points[".par"] == name) & np.isfinite(points[".focal"]), ".focal"]
    if len(traced) < 2:
        return pd.DataFrame({"parameter": name, "value": np.empty(0), "zeta": np.empty(0)})
    ends = profile.value(name, [-reach, reach])
    ends = np.where(np.isfinite(ends), ends, [traced.min(), traced.max()])
    if name in profile._inverted:  # it may run to infinity, so keep to where the curve still rises
        ends[1] = min(ends[1], 50 * ends[0])
    values = np.linspace(ends[0], ends[1], _POINTS)
    return pd.DataFrame({"parameter": name, "value": values, "zeta": profile.zeta(name, values)}).dropna()


def _pair_frame(
    profile: ProfileCurves, points: pd.DataFrame, across: str, up: str, levels: list[float], on_zeta: bool
) -> pd.DataFrame:
    """Return the two traces, named by the parameter that is profiled, and a contour for each level."""
    radii = [math.sqrt(-2 * math.log1p(-level)) for level in levels]  # from chi-squared on two df
    lines, traces, ends = {}, [], []
    for own, other, curve in ((across, up, "x_trace"), (up, across, "y_trace")):
        rows = points[points[".par"] == own]
        ends.append((rows[".zeta"].min(), rows[".zeta"].max()))
        zetas = np.array([rows[".zeta"], profile.zeta(other, rows[other])])
        traces.append(zetas[:, np.isfinite(zetas).all(axis=0)])
        line = (zetas if on_zeta else rows[[own, other]].to_numpy().T)[:, np.abs(zetas[0]) < radii[-1] + 0.4]
        lines[curve, math.nan] = line if own == across else line[::-1]
    for level, radius in zip(levels, radii, strict=True):
        x, y = _cut_at_ends(np.array(_contour(traces[0], traces[1], radius)), np.array(ends))
        contour = [x, y] if on_zeta else [profile.value(across, x), profile.value(up, y)]
        lines["contour", level] = np.array(contour)
    parts = [
        pd.DataFrame({"x_name": across, "y_name": up, "curve": curve, "level": level, "x": x, "y": y})
        for (curve, level), (x, y) in lines.items()
    ]
    return pd.concat(parts, ignore_index=True).replace([np.inf, -np.inf], np.nan)


def _contour(first: Floats, second: Floats, radius: float) -> tuple[Floats, Floats]:
    """Interpolate a contour through the points at which it touches the two traces (Bates and Watts, 1988).

    On the zeta scale an ellipse is ``radius * (cos a, cos b)`` with ``b - a`` constant. Here that difference
    varies smoothly with the mean of the two angles.
    """
    from scipy.interpolate import CubicSpline

    def angle(trace: Floats, at: float) -> float:
        other = np.interp(at, trace[0], trace[1], np.nan, np.nan) if trace.size else np.nan
        return float(np.arccos(np.clip(other / radius, -0.9999, 0.9999)))

    turn = 2 * math.pi
    angles = np.array(
        [
            (0, angle(first, radius)),
            (angle(second, -radius), math.pi),
            (math.pi, turn - angle(first, -radius)),
            (turn - angle(second, radius), turn),
        ]
    )
    a, b = angles[np.isfinite(angles).all(axis=1)].T
    if len(a) < 2:
        return np.empty(0), np.empty(0)
    means, gaps = (a + b) / 2, b - a
    spline = CubicSpline(np.r_[means, means[0] + turn], np.r_[gaps, gaps[0]], bc_type="periodic")
    around = np.linspace(0, turn, _POINTS)
    return radius * np.cos(around - spline(around) / 2), radius * np.cos(around + spline(around) / 2)


def _cut_at_ends(contour: Floats, ends: Floats) -> Floats:
    """Break a contour where it passes the end of either profile, as at a bound, having taken it that far."""
    clipped = np.clip(contour, ends[:, :1], ends[:, 1:])
    inside = (clipped == contour).all(axis=0)
    return np.where(inside | np.roll(inside, 1) | np.roll(inside, -1), clipped, np.nan)


def _draw_pair(ax: Axes, frame: pd.DataFrame, levels: list[float]) -> None:
    label = f"Joint {', '.join(f'{100 * level:g}' for level in levels)}%"
    for _, contour in frame.groupby("level"):
        ax.plot(*contour[["x", "y"]].to_numpy().T, color=marks.BLUE, linewidth=1, label=label)
    for curve, colour, dashes in (("x_trace", marks.VERMILION, "-"), ("y_trace", "black", "--")):
        trace = frame.loc[frame["curve"] == curve, ["x", "y"]].to_numpy().T
        ax.plot(*trace, dashes, color=colour, linewidth=1, label=f"Profile of {curve[0]}")
    ax.locator_params(axis="y", nbins=4)
