"""Predicted means along one variable: the population's, and each group's."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from merkit.diagnostics import canvas
from merkit.diagnostics.observations import data_used, weighted
from merkit.errors import DataError
from merkit.fit.mermod import MerMod
from merkit.fit.rows import new_rows
from merkit.formula import as_table
from merkit.model.arguments import Floats, flag, one_of
from merkit.model.families import binomial

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 60
_MAX_GROUPS = 300
_MAX_PANELS = 25
_RESULTS = ("group", "fit", "lower", "upper")


class PredictionCurves:
    """The curves of `MerMod.plot_predictions`.

    Attributes
    ----------
    frame : pandas.DataFrame
        The varied columns, then ``group`` (missing for the population), ``fit``, ``lower`` and ``upper``.
    """

    def __init__(
        self,
        fit: MerMod,
        x: str,
        by: str | None,
        panels: str | None,
        groups: str | bool,
        at: Mapping[str, Any] | None,
        kind: str,
        level: float,
    ) -> None:
        fit._problem.require_formula_matrices("draw prediction curves")
        self._fit, self._x, self._by, self._panels, self._kind = fit, x, by, panels, kind
        self._data, self._level = data_used(fit)[weighted(fit)].reset_index(drop=True), level
        self._values = self._choose_values(at)
        varied = [name for name in (panels, by, x) if name is not None]
        grid = pd.DataFrame(product(*self._values.values()), columns=list(self._values))
        argument = fit._problem.design._offset_argument
        self._offset = None if argument is None else float(argument[weighted(fit)].mean())
        limits = fit.predict(grid, kind, "~0", interval="confidence", level=level, offset=self._offset)
        # A variable named like a result keeps its values under a longer name.
        self._column = {name: f"{name}_" if name in _RESULTS else name for name in varied}
        parts = [grid[varied].rename(columns=self._column).assign(group=None).join(limits)]
        self._group = self._choose_group(groups)
        if self._group is not None:
            parts.append(self._group_curves(grid, varied))
        self.frame = pd.concat(parts, ignore_index=True)

    def _choose_values(self, at: Mapping[str, Any] | None) -> dict[str, list[Any]]:
        """Return each predictor's values: several if it is varied, and otherwise a typical one."""
        problem = self._fit._problem
        nodes = (*problem.design.formula.predictors.values(), *problem.design.formula.terms.offsets)
        names = [name.name for node in nodes for name in node.names() if name.name in problem.design.table]
        names = list(dict.fromkeys([*names, *filter(None, [problem.family.link.covariate])]))
        if not names:
            raise DataError("This model has no predictor to plot against.")
        if at is not None and not isinstance(at, Mapping):
            raise DataError(f"at must be a dict of predictors' values, not {at!r:.60}.")
        roles = {"panels": self._panels, "by": self._by}
        varied = [one_of(name, names, role) for role, name in roles.items() if name is not None]
        varied.append(one_of(self._x, names, "x"))
        if len(set(varied)) < len(varied):
            raise DataError("x, by and panels must name different variables.")
        values = {name: self._default_values(name, name in varied) for name in (*varied, *names)}
        for name, given in (at or {}).items():
            values[one_of(name, names, "A key of at")] = np.atleast_1d(np.array(given, dtype=object)).tolist()
            if not values[name] or (name not in varied and len(values[name]) > 1):
                raise DataError(f"at[{name!r}] must be one value, or for x, by and panels, one or more.")
        limits = {"by": len(canvas.COLOURS), "panels": _MAX_PANELS}
        for role, column in roles.items():
            if column is not None and len(values[column]) > limits[role]:
                raise DataError(
                    f"{role}={column!r} has {len(values[column])} values, and at most {limits[role]} can be "
                    f"told apart. Choose some with at={{{column!r}: [...]}}."
                )
        return values

    def _is_factor(self, name: str) -> bool:
        return (
            name in self._fit._problem.design.spec.factor_levels or self._data[name].dtype.kind not in "iuf"
        )

    def _default_values(self, name: str, is_varied: bool) -> list[Any]:
        column = self._data[name]
        if self._is_factor(name):
            known = self._fit._problem.design.spec.factor_levels
            levels = known[name] if name in known else column.drop_duplicates().sort_values().tolist()
            return levels if is_varied else levels[:1]
        if name == self._x:
            return list(np.linspace(column.min(), column.max(), _POINTS))
        if not is_varied:
            return [column.mean()]
        few = column if column.nunique() <= 5 else column.quantile([0.1, 0.5, 0.9], interpolation="nearest")
        return sorted(few.unique())

    def _grouping_columns(self) -> list[set[str]]:
        """Return, for each random term, the columns of the data that define its groups."""
        terms = self._fit._problem.design.spec.terms
        return [
            {name.name for node in trained.term.factors for name in node.names() if name.name in self._data}
            for trained in terms
        ]

    def _choose_group(self, groups: str | bool) -> int | None:
        """Return the number of a term whose grouping factor gets a curve for each level."""
        terms, varied = self._fit._problem.random.terms, {self._x, self._by, self._panels}
        if isinstance(groups, str):
            names = [term.group for term in terms]
            number = names.index(one_of(groups, list(dict.fromkeys(names)), "groups"))
            if self._grouping_columns()[number] <= varied:
                raise DataError(f"groups={groups!r} is already shown by x, by or panels.")
            return number
        usable = [
            number
            for number, columns in enumerate(self._grouping_columns())
            if columns - varied and len(terms[number].levels) < len(self._data)
        ]
        if not (flag(groups, "groups, unless it names a grouping factor,") and usable):
            return None
        return min(usable, key=lambda number: len(terms[number].levels))

    def _group_curves(self, grid: pd.DataFrame, varied: list[str]) -> pd.DataFrame:
        assert self._group is not None
        fit, needs = self._fit, self._grouping_columns()
        own = sorted(needs[self._group] - set(varied))
        # A group is drawn only with the levels of `by` and `panels` that it has.
        shared = [name for name in varied[:-1] if self._is_factor(name)]
        members = self._data[own].drop_duplicates()
        self._groups_in_all = len(members)
        members = members.iloc[:: -(-len(members) // _MAX_GROUPS)]
        cells = members.merge(self._data[own + shared].drop_duplicates())
        rest = grid.drop(columns=own, errors="ignore")
        rows = cells.merge(rest, on=shared) if shared else cells.merge(rest, how="cross")
        chosen = [number for number, columns in enumerate(needs) if columns <= {*own, *varied}]
        design = new_rows(fit._problem, as_table(rows), chosen, True, self._offset, "nothing")
        eta = design.X @ fit._estimates.beta + design.offset + design.known_Z @ fit._b
        means = design.through_link(fit.family.link.linkinv, eta) if self._kind == "response" else eta
        if (
            self._kind == "response" and not fit.isLMM()
        ):  # beyond its data a group may leave the family's domain
            with np.errstate(all="ignore"):
                means = np.where(
                    np.isfinite(fit.family.log_density(*self._typical_row(means))), means, np.nan
                )
        labels = rows[own[0]].astype(str)
        for name in own[1:]:
            labels = labels + ":" + rows[name].astype(str)
        self._group_name = ":".join(own)
        return rows[varied].rename(columns=self._column).assign(group=labels, fit=means)

    def _typical_row(self, means: Floats) -> tuple[Floats, Floats, Floats, float]:
        """Return the arguments of the log-density of the first response at each of these means."""
        data, first = self._fit._problem.response, int(weighted(self._fit).argmax())
        y, weight = (np.full(len(means), values[first]) for values in (data.y, data.full_weights()))
        return y, means, weight, self._fit.sigma() ** 2

    def _limit_height(self, ax: Axes) -> None:
        """Keep curves that soar past all the data, as near the pole of a link, from flattening the rest."""
        population = self.frame.loc[self.frame["group"].isna(), "fit"].to_numpy(float)
        shown = np.r_[self._fit._problem.response.y[weighted(self._fit)], population[np.isfinite(population)]]
        top = shown.max() + 0.5 * np.ptp(shown)
        if self._kind == "response" and self.frame["fit"].max() > top:
            ax.set_ylim(min(shown.min(), self.frame["fit"].min()) - 0.05 * np.ptp(shown), top)

    def plot(self, ax: Any) -> Any:
        """Draw the curves and return their figure."""
        facets = [None] if self._panels is None else self._values[self._panels]
        width, height = (5.0, 3.6) if len(facets) == 1 else (3.6, 3.2)
        figure, axes = canvas.panels(len(facets), ax, width, height, share=True)
        series = [None] if self._by is None else self._values[self._by]
        for panel, facet in zip(axes, facets, strict=True):
            in_panel = self._where(self.frame, self._panels, facet)
            for number, value in enumerate(series):
                label = (
                    f"Population, {100 * self._level:g}% limits"
                    if self._by is None
                    else _describe(self._by, value)
                )
                self._draw(panel, self._where(in_panel, self._by, value), number, len(series), label)
            if self._panels is not None:
                canvas.title(panel, _describe(self._panels, facet))
            self._limit_height(panel)
        if self._group is not None:
            shown = self.frame["group"].nunique()
            share = "Each" if self._groups_in_all <= _MAX_GROUPS else f"{shown} of {self._groups_in_all:,}:"
            axes[-1].plot(
                [], [], color=canvas.GREY, linewidth=0.6, label=canvas.literal(f"{share} {self._group_name}")
            )
        canvas.shared_labels(figure, axes, ax is None, canvas.literal(self._x), self._outcome())
        canvas.shared_legend(figure, axes, ax is None)
        return figure

    def _where(self, frame: pd.DataFrame, name: str | None, value: Any) -> pd.DataFrame:
        return frame if name is None else frame[frame[self._column[name]] == value]

    def _outcome(self) -> str:
        problem = self._fit._problem
        assert problem.design.response is not None
        if self._kind == "link" and not problem.is_lmm:
            return f"Linear predictor ({problem.family.link.name})"
        is_binomial = isinstance(problem.family, binomial)
        return canvas.literal(f"Predicted {'probability' if is_binomial else problem.design.response.name}")

    def _draw(self, ax: Axes, frame: pd.DataFrame, number: int, count: int, label: str) -> None:
        colour, values, is_factor = canvas.COLOURS[number], self._values[self._x], self._is_factor(self._x)
        x = (
            np.arange(len(values)) + 0.3 * (number - (count - 1) / 2) / count
            if is_factor
            else np.array(values)
        )
        curves = frame.loc[frame["group"].notna(), "fit"].to_numpy().reshape(-1, len(values))
        if len(curves):
            alpha = float(np.clip(2 / len(curves) ** 0.5, 0.15, 0.5))
            ax.plot(x, curves.T, color=colour, linewidth=0.5, alpha=alpha)
        mean, lower, upper = frame.loc[frame["group"].isna(), ["fit", "lower", "upper"]].to_numpy(float).T
        style: dict[str, Any] = {"color": colour, "linewidth": 2.4, "zorder": 3}
        if is_factor:
            ax.vlines(x, lower, upper, **style)
            ax.plot(x, mean, canvas.MARKERS[number], markersize=7, label=canvas.literal(label), **style)
            ax.set_xticks(range(len(values)), canvas.literals(values))
            if sum(len(str(value)) + 2 for value in values) > 45:
                ax.tick_params(axis="x", labelrotation=90)
        else:
            # Limits on both sides of a link's pole enclose nothing.
            encloses: Any = (lower <= mean) & (mean <= upper)
            ax.fill_between(x, lower, upper, where=encloses, color=colour, alpha=0.25, linewidth=0)
            ax.locator_params(axis="x", nbins=6)
            ax.plot(x, mean, linestyle=canvas.DASHES[number % 4], label=canvas.literal(label), **style)


def _describe(name: str, value: Any) -> str:
    return f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}"
