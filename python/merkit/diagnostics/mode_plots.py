"""Plots of the conditional modes, with a panel for each effect."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit.diagnostics.position_plots import can_be_placed, draw_positions
from merkit.errors import DataError
from merkit.fit.record import Fit
from merkit.graphics import marks
from merkit.graphics.canvas import MAX_PANELS, Canvas
from merkit.graphics.labels import GivenLabels, Labels
from merkit.graphics.smoothing import normal_scores
from merkit.model.arguments import confidence_level, flag, name_among, one_of
from merkit.model.random_effects import make_unique
from merkit.model.term import Term
from merkit.reports.mode_layout import ModeTable, mode_tables, require_group_terms
from merkit.reports.modes import RanEf

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_NAMED_LEVELS = 60


class Effect(NamedTuple):
    """The modes of one panel: those of one column of ``ranef()``, or of a whole series or field.

    Attributes
    ----------
    frame : pandas.DataFrame
        Rows of ``ranef().to_frame()`` with limits and normal quantiles, sorted, and indexed by their levels.
    """

    term: Term
    name: str
    frame: pd.DataFrame

    @property
    def is_one_time(self) -> bool:
        """Whether this is one column of an ar1."""
        positions = self.term.positions
        return positions is not None and positions.is_grid and self.name != _whole_name(self.term)

    def heading(self, labels: Labels) -> str:
        """Return the panel's title."""
        return f"{labels.term(self.name)} | {labels.term(self.term.group)}"


def plot_modes(
    fit: Fit,
    kind: str | None,
    group: str | None,
    term: str | None,
    level: float,
    ax: Any,
    as_frame: bool,
    labels: GivenLabels,
) -> Any:
    """Do the work of `MerMod.plot_ranef`."""
    kind = None if kind is None else one_of(kind, ("caterpillar", "qq"), "kind")
    require_group_terms(fit, "modes to plot")
    if flag(as_frame, "as_frame"):
        return joined(effects_of(fit, level, group, term, by_time=True))
    effects = effects_of(fit, level, group, term)
    if ax is not None and np.size(ax) > len(effects):
        effects = effects_of(fit, level, group, term, by_time=True)
    if (count := sum(effect.term.rank > 0 for effect in effects)) > MAX_PANELS:
        raise DataError(
            f"The rr term has {count:,} effects, too many for a panel each. Choose one with term=, or use "
            "as_frame=True. VarCorr() has the loadings."
        )
    canvas = Canvas(ax, labels, len(effects), (3.9 if len(effects) == 1 else 2.9, 2.8))
    for panel, effect in zip(canvas.axes, effects, strict=True):
        positions = effect.term.positions
        if kind == "qq":
            draw_mode_qq(panel, effect.frame)
        elif kind is None and positions is not None and can_be_placed(positions) and not effect.is_one_time:
            draw_positions(canvas, panel, positions, effect.frame)
        else:
            _draw_caterpillar(canvas, panel, effect.frame)
        canvas.heading(panel, effect.heading(canvas.labels))
    return canvas.finish()


def effects_of(
    fit: Fit, level: float, group: str | None = None, name: str | None = None, *, by_time: bool = False
) -> list[Effect]:
    """Return the modes by panel: all, or those of one table, or of one column.

    With `by_time`, an ar1 in several groups has a panel for each time, if other tables show it so.
    """
    multiple = NormalDist().inv_cdf(0.5 + confidence_level(level) / 2)
    modes, tables = RanEf(fit), mode_tables(fit)
    if group is not None:
        for other in set(modes) - {name_among(group, list(modes), "group")}:
            del modes[other]
    for values in modes.values():
        if not values.columns.is_unique:
            values.columns = pd.Index(make_unique(values.columns))
    frame = modes.to_frame()
    margin = multiple * frame["condsd"]
    frame = frame.assign(lower=frame["condval"] - margin, upper=frame["condval"] + margin)
    if name is not None:
        name = name_among(name, list(frame["term"].unique()), "term")
    effects, start = [], 0
    for table in (tables[key] for key in modes):
        has_data = _has_data(table)
        for term in table.terms:
            own = frame.iloc[start : start + term.size]
            start += term.size
            # The frame runs by column, and a term's effects by level.
            places = np.arange(term.size).reshape(len(has_data), -1).ravel("F")
            is_kept = np.tile(has_data, term.size // len(has_data))
            if name is not None:
                is_kept &= (own["term"] == name).to_numpy()
            is_split = name is not None or (by_time and len(has_data) > 1 and term.in_columns is not term)
            effects += _panels(term, own.set_axis(places // term.width)[is_kept], is_split)
    return effects


def joined(effects: Sequence[Effect]) -> pd.DataFrame:
    """Return the rows of all panels."""
    empty = pd.DataFrame(columns=["grpvar", "term", "grp", "condval", "condsd", "lower", "upper"])
    return pd.concat([effect.frame for effect in effects] or [empty], ignore_index=True)


def _has_data(table: ModeTable) -> NDArray[np.bool_]:
    """Return the rows of a table that the data bear on. Related levels need no rows of their own."""
    fit = table.fit
    rows = fit.problem.response.counted if fit.component == "zi" else fit.whole.problem.informative_rows
    is_related = table.points is not None or table.terms[0].relation is not table.terms[0].positions
    if is_related or not fit.problem.random.grouped:
        return np.ones(len(table.levels), dtype=bool)
    return np.bincount(table.row_codes(), rows, len(table.levels)) > 0


def _whole_name(term: Term) -> str:
    assert term.positions is not None
    return f"{term.structure}({', '.join(term.positions.axes)})"


def _panels(term: Term, frame: pd.DataFrame, is_split: bool) -> list[Effect]:
    if term.positions is not None and not is_split:
        parts = [(_whole_name(term), frame)]
    else:
        parts = [(str(name), part) for name, part in frame.groupby("term", sort=False)]
    return [
        Effect(
            term, name, part.sort_values("condval", kind="stable").assign(quantile=normal_scores(len(part)))
        )
        for name, part in parts
    ]


def _draw_caterpillar(canvas: Canvas, ax: Axes, part: pd.DataFrame) -> None:
    is_named, group = len(part) <= _MAX_NAMED_LEVELS, canvas.labels.term(part["grpvar"].iloc[0])
    ranks = np.arange(len(part)) + (0 if is_named else 1)
    bars, points = _styles(len(part))
    marks.reference(ax, x=0)
    ax.plot(part["condval"].to_numpy(), ranks, **points)
    if is_named:
        ax.hlines(ranks, part["lower"], part["upper"], **bars)
        levels = [level if isinstance(level, tuple) else (level,) for level in part["grp"]]
        canvas.name_rows(ax, canvas.labels.combinations(pd.DataFrame(levels)), upward=True)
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
