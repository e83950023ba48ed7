"""Predicted means along one variable: the population's, and each group's."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit.errors import DataError
from merkit.estimands.differences import jumps
from merkit.estimands.estimate import estimate
from merkit.estimands.grid import Margins, ReferenceGrid, in_own_zone
from merkit.estimands.rows import new_rows, whole_terms
from merkit.estimands.scales import Scale
from merkit.estimands.uncertainty import Uncertainty
from merkit.fit.record import Fit
from merkit.formula.data.factors import Factor
from merkit.formula.data.levels import Levels
from merkit.formula.data.values import as_factor
from merkit.formula.matrices.spec import TrainedTerm
from merkit.formula.text.recoding import recoded_columns
from merkit.graphics.canvas import MAX_PANELS
from merkit.graphics.marks import COLOURS
from merkit.model.arguments import flag, name_among

_MAX_GROUPS = 300
_POINTS = 60
_LIMITS = {"by": len(COLOURS), "panels": MAX_PANELS}
_CELL, _MARGIN = "\0curve cell", "\0curve margin"  # labels that no variable has
_RESULTS = ("group", "fit", "lower", "upper")


class RoleLevels(NamedTuple):
    """The values along the axis, or of the colours or panels, and which of them each row has."""

    values: pd.DataFrame
    codes: NDArray[np.intp]


class PredictionCurves:
    """The curves of `MerMod.plot_predictions`. The population's are marginal means.

    Attributes
    ----------
    frame : pandas.DataFrame
        The varied columns, then ``group`` (missing for the population), ``fit``, ``lower`` and ``upper``.
        A variable that is named like one of those takes a longer name.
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
        self.fit, self.x, self.scale, self.level = fit, x, scale, level
        design = fit.problem.design
        if not (design.formula.predictors or design.spec.variables or fit.family.link.covariate):
            raise DataError("This model has no predictor to plot against.")
        self.grid, self._chosen = ReferenceGrid(fit, at), set(at or ())
        self._roles = self._vary({"x": x, "by": by, "panels": panels})
        self._varied = self.grid.with_parents(self._roles.values())
        self._cells = self.grid.cells(self._varied)
        labels, function = self._margins(self._varied)
        result = estimate(fit, function, uncertainty)
        shown = scale.show(result, result.margin(level), function.covariate)
        self._labels = labels
        for role in _LIMITS:
            self._require_few(role)
        population = {"group": None, "fit": shown.value, "lower": shown.lower, "upper": shown.upper}
        parts = [pd.DataFrame({_CELL: range(len(labels)), **population})]
        self.group_name: str | None = None
        self.group_count = 0
        if own := self._choose_group(groups):
            parts.append(self._group_curves(own))
        results = pd.concat(parts, ignore_index=True)
        self._cell_of_row = results.pop(_CELL).to_numpy()
        varied = labels[self._varied[::-1]].iloc[self._cell_of_row].reset_index(drop=True)
        self.frame = varied.rename(columns={name: f"{name}_" for name in _RESULTS}).join(results)

    def levels(self, role: str) -> RoleLevels:
        """Return the levels of "x", "by" or "panels", and the one of each row of `frame`."""
        values, codes = self._levels_of_cells(role)
        return RoleLevels(values, codes[self._cell_of_row])

    def _levels_of_cells(self, role: str) -> RoleLevels:
        if role not in self._roles:
            return RoleLevels(pd.DataFrame(index=range(1)), np.zeros(len(self._cells), dtype=np.intp))
        name, shown = self._roles[role], list(self._roles.values())
        outer = [other for other in self.grid.parents.get(name, ()) if other not in shown]
        # Nested levels are ordered by their parents, which also name them if the labels recur.
        _, firsts, codes = np.unique(self._cells[[*outer, name]], True, True, axis=0)
        recur = len(firsts) > self._cells[name].nunique()
        named = self._labels.iloc[firsts][[*outer, name] if recur else [name]]
        values = pd.DataFrame({each: in_own_zone(self.fit, each, named[each]) for each in named.columns})
        return RoleLevels(values, codes.ravel())

    def _vary(self, given: Mapping[str, str | None]) -> dict[str, str]:
        """Give `x`, `by` and `panels` their values in the grid, and return those that there are."""
        grid, spec = self.grid, self.fit.problem.design.spec
        roles = {
            role: name_among(name, grid.values, role)
            for role, name in given.items()
            if name is not None or role == "x"
        }
        if len(set(roles.values())) < len(roles):
            raise DataError("x, by and panels must name different variables.")
        for role, name in roles.items():
            if name in spec.binned_columns and len(grid.values[name]) > 2:
                grid.treat_as_number(name)
            if name not in self._chosen and name not in grid.discrete:
                column = pd.Series(grid.column(name))
                has_modes = role == "x" and any(name in _levels_read(trained) for trained in spec.terms)
                grid.hold(name, sorted(column.unique()) if has_modes else _spread(column, role == "x"))
        return roles

    def _require_few(self, role: str) -> None:
        if (count := len(self._levels_of_cells(role).values)) > _LIMITS[role]:
            name = self._roles[role]
            raise DataError(
                f"{role}={name!r} has {count} values, and at most {_LIMITS[role]} can be told apart. "
                f"Choose some with at={{{name!r}: [...]}}."
            )

    def _margins(self, kept: list[str]) -> Margins:
        """Return marginal means. A number that was dropped as aliased moves with those that it copies."""
        design, grid = self.fit.problem.design, self.grid
        labels, function = grid.margins(kept)
        columns = [set(), *(set(grid.columns_in(term)) for term in design.formula.terms.fixed)]
        pinned = self._chosen.union(kept, grid.discrete, *(columns[term] for term in design.assign))
        matters = [columns[design.spec.fixed.assign[place]] <= pinned for place in design.spec.aliased]
        return Margins(
            labels, replace(function, aliasing=function.aliasing[:, np.array(matters, dtype=bool)])
        )

    def _grouping_columns(self) -> dict[int, set[str]]:
        """Return the columns of the data that define each random term's groups.

        A term is left out if it has no modes here: it is grouped by a number that varies smoothly, or has an
        effect for each value of a number that is held between them.
        """
        grid, found = self.grid, {}
        smooth = set(self._varied) - set(grid.discrete)
        for number, trained in enumerate(self.fit.problem.design.spec.terms):
            own, numbers = (
                set(grid.columns_in(trained.term.factors)),
                _levels_read(trained) - set(grid.discrete),
            )
            is_observed = (pd.Series(grid.values[name]).isin(grid.column(name)).all() for name in numbers)
            if not own & smooth and all(is_observed):
                found[number] = own
        return found

    def _choose_group(self, groups: str | bool) -> list[str]:
        """Return the columns whose combinations get a curve each, apart from those that are varied."""
        terms = self.fit.problem.random.terms
        unshown = {number: own - set(self._varied) for number, own in self._grouping_columns().items()}
        if isinstance(groups, str):
            names = [term.group for term in terms]
            if not (
                own := unshown.get(names.index(name_among(groups, list(dict.fromkeys(names)), "groups")))
            ):
                raise DataError(
                    f"groups={groups!r} is already shown by x, by or panels, or has no modes at their values."
                )
            return sorted(own)
        sizes = {number: len(terms[number].levels) for number, own in unshown.items() if own}
        usable = [number for number, size in sizes.items() if size < self.fit.nobs]
        if not (flag(groups, "groups, unless it names a grouping factor,") and usable):
            return []
        return sorted(unshown[min(usable, key=sizes.__getitem__)])

    def _group_curves(self, own: list[str]) -> pd.DataFrame:
        """Add each group's modes to the marginal means at its own levels of `by`, `panels` and itself."""
        fit, grid = self.fit, self.grid
        # A grouping factor may be a fixed one too, and a group's curve then has its own fixed effect.
        kept = grid.with_parents([*self._varied, *(name for name in own if name in grid.discrete)])
        factors = {name: as_factor(grid.column(name)) for name in own}
        members = self._members(factors, [name for name in kept if name in grid.discrete])
        cells = grid.cells(kept).rename_axis(_MARGIN).reset_index()
        cells = cells.merge(self._cells.rename_axis(_CELL).reset_index())
        shared = [name for name in kept if name in members]
        rows = members.merge(cells, on=shared) if shared else members.merge(cells, how="cross")

        function, places = self._margins(kept).function, rows[_MARGIN].to_numpy()
        values = {
            name: factor.levels.take(rows[_code_of(name)].to_numpy()) for name, factor in factors.items()
        }
        eta = function.at(fit.estimates.beta)[places] + self._deviations(rows[kept], values)
        covariate = None if function.covariate is None else function.covariate[places]
        means = self.scale.value(eta, covariate)
        if self.scale.steps:  # beyond its data a group may leave the family's domain
            means = np.where(fit.family._admits(Scale.of(fit, "unlink").value(eta, covariate)), means, np.nan)
        names = zip(*(levels.labels for levels in values.values()), strict=True)
        return pd.DataFrame({_CELL: rows[_CELL], "group": list(map(":".join, names)), "fit": means})

    def _members(self, factors: Mapping[str, Factor], discrete: list[str]) -> pd.DataFrame:
        """Return the codes of the groups to draw, with the positions that each has in some factors.

        A group is drawn all along `x`, unless `x` defines groups that it lies within.
        """
        if not any(self.x in own for own in self._grouping_columns().values()):
            along = set(self.grid.with_parents([self.x])) - {self._roles.get("by"), self._roles.get("panels")}
            discrete = [name for name in discrete if name not in along]
        data = pd.DataFrame({_code_of(name): factor.codes for name, factor in factors.items()})
        members = data.drop_duplicates()
        self.group_name, self.group_count = ":".join(factors), len(members)
        present = data.join(self.grid.positions_in_data(discrete), how="inner").drop_duplicates()
        members = present[data.columns].drop_duplicates()
        return members.iloc[:: max(1, -(-len(members) // _MAX_GROUPS))].merge(present)

    def _deviations(self, rows: pd.DataFrame, groups: Mapping[str, Levels]) -> Any:
        """Return what each row's group adds to the linear predictor, averaged as the population's is."""
        fit, grid = self.fit, self.grid
        chosen = [number for number, own in self._grouping_columns().items() if own <= {*groups, *rows}]
        slopes = (
            node for number in chosen for node in fit.problem.design.spec.terms[number].term.effects.variables
        )
        averaged = [name for name in grid.columns_in(slopes) if name not in {*groups, *rows}]
        cells = grid.divided(rows.assign(**{_MARGIN: range(len(rows))}), averaged)
        table = grid.table(cells.positions)
        for name, levels in groups.items():
            table = table.with_column(name, levels.own_labels()[cells.positions[_MARGIN].to_numpy()])
        modes = new_rows(fit, table, whole_terms(fit.problem, chosen), True, 0.0, "nothing").known.Z @ fit.b
        return cells.weights @ modes


def _code_of(name: str) -> str:
    """Label a grouping column's codes, which differ from its positions in the grid if it has those too."""
    return f"\0code of {name}"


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


def _levels_read(trained: TrainedTerm) -> set[str]:
    """Return the columns for each of whose values a random term has an effect."""
    nodes = trained.term.effects.variables
    return {name for node in nodes for name in recoded_columns(node) if jumps([node], name)}
