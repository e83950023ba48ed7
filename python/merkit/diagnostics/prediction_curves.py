"""Predicted means along one variable: the population's, and each group's."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import DataError
from merkit.estimands.estimate import estimate
from merkit.estimands.grid import Margins, ReferenceGrid
from merkit.estimands.rows import new_rows, whole_terms
from merkit.estimands.scales import Scale
from merkit.estimands.uncertainty import Uncertainty
from merkit.fit.record import Fit
from merkit.formula.data.values import as_factor
from merkit.graphics import canvas
from merkit.model.arguments import flag, name_among

MAX_GROUPS = 300
_POINTS = 60
_LIMITS = {"by": len(canvas.COLOURS), "panels": 25}
_RESULTS = ("group", "fit", "lower", "upper")


class PredictionCurves:
    """The curves of `MerMod.plot_predictions`. The population's are marginal means.

    Attributes
    ----------
    frame : pandas.DataFrame
        The varied columns, then ``group`` (missing for the population), ``fit``, ``lower`` and ``upper``.
    columns : dict
        For each varied variable, its column in `frame`: one named like a result takes a longer name.
    group_name : str or None
    group_count : int
        The number of groups in the data, of which `frame` may have only some.
    """

    def __init__(
        self,
        fit: Fit,
        x: str,
        by: str | None,
        panels: str | None,
        groups: str | bool,
        at: Mapping[str, Any] | None,
        scale: Scale,
        uncertainty: Uncertainty,
        level: float,
    ) -> None:
        fit.problem.require_formula_matrices("draw prediction curves")
        self.fit, self.x, self.by, self.panels, self.scale, self.level = fit, x, by, panels, scale, level
        design = fit.problem.design
        if not (design.formula.predictors or design.spec.variables or fit.family.link.covariate):
            raise DataError("This model has no predictor to plot against.")
        self.grid = ReferenceGrid(fit, at)
        self._varied = self.grid.with_parents(self._vary(at or {}))
        self.columns = {name: f"{name}_" if name in _RESULTS else name for name in self._varied}
        labels, function = self._margins = self._population(set(at or ()))
        result = estimate(fit, function, uncertainty)
        shown = scale.show(result, result.margin(level), function.covariate)
        population = labels[self._varied[::-1]].rename(columns=self.columns)
        parts = [population.assign(group=None, fit=shown.value, lower=shown.lower, upper=shown.upper)]
        self.group_name: str | None = None
        self.group_count = 0
        if own := self._choose_group(groups):
            parts.append(self._group_curves(own))
        self.frame = pd.concat(parts, ignore_index=True)

    def _vary(self, at: Mapping[str, Any]) -> list[str]:
        """Give `x`, `by` and `panels` their values in the grid, and return those that there are."""
        grid, roles = self.grid, {"x": self.x, "by": self.by, "panels": self.panels}
        varied = {
            role: name_among(name, grid.values, role)
            for role, name in roles.items()
            if name is not None or role == "x"
        }
        if len(set(varied.values())) < len(varied):
            raise DataError("x, by and panels must name different variables.")
        for role, name in varied.items():
            if name not in at and name not in grid.discrete:
                grid.hold(name, _spread(pd.Series(grid.column(name)), role == "x"))
            if len(grid.values[name]) > _LIMITS.get(role, np.inf):
                raise DataError(
                    f"{role}={name!r} has {len(grid.values[name])} values, and at most {_LIMITS[role]} can "
                    f"be told apart. Choose some with at={{{name!r}: [...]}}."
                )
        return list(varied.values())

    def _population(self, chosen: set[str]) -> Margins:
        """Return the marginal means. A number that was dropped as aliased moves with those that it copies."""
        design, grid = self.fit.problem.design, self.grid
        labels, function = grid.margins(self._varied)
        columns = [set(), *(set(grid.columns_in(term)) for term in design.formula.terms.fixed)]
        pinned = chosen.union(self._varied, grid.discrete, *(columns[term] for term in design.assign))
        matters = [columns[design.spec.fixed.assign[place]] <= pinned for place in design.spec.aliased]
        return Margins(
            labels, replace(function, aliasing=function.aliasing[:, np.array(matters, dtype=bool)])
        )

    def _grouping_columns(self) -> list[set[str]]:
        """Return, for each random term, the columns of the data that define its groups."""
        return [
            set(self.grid.columns_in(trained.term.factors)) for trained in self.fit.problem.design.spec.terms
        ]

    def _choose_group(self, groups: str | bool) -> list[str]:
        """Return the columns whose combinations get a curve each, apart from those that are varied."""
        terms, unshown = (
            self.fit.problem.random.terms,
            [own - set(self._varied) for own in self._grouping_columns()],
        )
        if isinstance(groups, str):
            names = [term.group for term in terms]
            if not (own := unshown[names.index(name_among(groups, list(dict.fromkeys(names)), "groups"))]):
                raise DataError(f"groups={groups!r} is already shown by x, by or panels.")
            return sorted(own)
        usable = [
            (len(term.levels), own)
            for term, own in zip(terms, unshown, strict=True)
            if own and len(term.levels) < self.fit.nobs
        ]
        if not (flag(groups, "groups, unless it names a grouping factor,") and usable):
            return []
        return sorted(min(usable, key=lambda entry: entry[0])[1])

    def _group_curves(self, own: list[str]) -> pd.DataFrame:
        """Add each group's modes to the population's curves, at its own levels of `by` and `panels`."""
        fit, grid = self.fit, self.grid
        shared = [name for name in self._varied if name != self.x and name in grid.discrete]
        factors = {name: as_factor(grid.column(name)) for name in own}
        data = pd.DataFrame({name: factor.codes for name, factor in factors.items()})
        members = data.drop_duplicates()
        self.group_name, self.group_count = ":".join(own), len(members)
        members = members.iloc[:: -(-len(members) // MAX_GROUPS)]
        members = members.merge(data.join(grid.positions_in_data(shared), how="inner").drop_duplicates())

        labels, function = self._margins
        cells = grid.cells(self._varied).rename_axis(-1).reset_index()
        rows = members.merge(cells, on=shared) if shared else members.merge(cells, how="cross")
        places = rows[-1].to_numpy()
        eta = function.at(fit.estimates.beta)[places] + self._deviations(rows, factors)
        covariate = None if function.covariate is None else function.covariate[places]
        means = self.scale.value(eta, covariate)
        if self.scale.steps:  # beyond its data a group may leave the family's domain
            means = np.where(fit.family._admits(Scale.of(fit, "unlink").value(eta, covariate)), means, np.nan)
        names = zip(
            *(factor.levels.take(rows[name].to_numpy()).labels for name, factor in factors.items()),
            strict=True,
        )
        table = labels.iloc[places][self._varied[::-1]].rename(columns=self.columns)
        return table.assign(group=list(map(":".join, names)), fit=means)

    def _deviations(self, rows: pd.DataFrame, factors: Mapping[str, Any]) -> Any:
        """Return what each row's group adds to the linear predictor, averaged as the population's is."""
        fit, grid = self.fit, self.grid
        chosen = [
            number for number, own in enumerate(self._grouping_columns()) if own <= {*factors, *self._varied}
        ]
        slopes = (
            node for number in chosen for node in fit.problem.design.spec.terms[number].term.effects.variables
        )
        cells = grid.divided(rows, [name for name in grid.columns_in(slopes) if name not in rows])
        table = grid.table(cells.positions.drop(columns=list(factors)))
        for name, factor in factors.items():
            table = table.with_column(name, factor.levels.own_labels()[cells.positions[name].to_numpy()])
        modes = new_rows(fit, table, whole_terms(fit.problem, chosen), True, 0.0, "nothing").known.Z @ fit.b
        return cells.weights @ modes


def _spread(column: pd.Series[Any], is_axis: bool) -> list[Any]:
    """Return the values at which to draw a number, date or duration: along its range, or a few of its own."""
    if is_axis:
        low, high = column.min(), column.max()
        low, high = (float(low), float(high)) if column.dtype.kind in "iuf" else (low, high)
        return list(
            dict.fromkeys(low + (high - low) * share for share in np.linspace(0, 1, _POINTS).tolist())
        )
    few = column if column.nunique() <= 5 else column.quantile([0.1, 0.5, 0.9], interpolation="nearest")
    return few.drop_duplicates().sort_values().tolist()
