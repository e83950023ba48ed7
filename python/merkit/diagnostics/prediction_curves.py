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
from merkit.estimands.grid import Cells, Margins, ReferenceGrid, in_own_zone
from merkit.estimands.quantities import Feature, Quantity
from merkit.estimands.rows import new_rows, whole_terms
from merkit.estimands.scales import Scale
from merkit.estimands.tangent import predictor_values
from merkit.estimands.uncertainty import model_based
from merkit.fit.record import Fit
from merkit.formula.data.factors import Factor
from merkit.formula.data.levels import Levels
from merkit.formula.data.values import as_factor
from merkit.formula.matrices.random_terms import TrainedTerm
from merkit.formula.text.recoding import recoded_columns
from merkit.graphics.canvas import MAX_PANELS
from merkit.graphics.marks import COLOURS
from merkit.model.arguments import Floats, flag, name_among
from merkit.reports.mode_layout import group_terms

_MAX_GROUPS = 300
_POINTS = 60
_LIMITS = {"by": len(COLOURS), "panels": MAX_PANELS}
_CELL, _MARGIN = "\0curve cell", "\0curve margin"  # labels that no variable has
_RESULTS = ("group", "fit", "lower", "upper")


class RoleLevels(NamedTuple):
    """The values along the axis, or of the colours or panels, and which of them each row has."""

    values: pd.DataFrame
    codes: NDArray[np.intp]


class _Term(NamedTuple):
    """A random term of one component."""

    part: Fit
    number: int

    @property
    def trained(self) -> TrainedTerm:
        return self.part.problem.design.spec.terms[self.number]


class PredictionCurves:
    """The curves of `MerMod.plot_predictions`. The population's are marginal means.

    Attributes
    ----------
    frame : pandas.DataFrame
        The varied columns, then ``group`` (missing for the population), ``fit``, ``lower`` and ``upper``.
        A variable that is named like one of those takes a longer name. The probabilities of categories
        have a column for the response too.
    is_mean : bool
        Whether the curves are on the scale of the response.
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
        kind: str,
        ddf: str | None,
        level: float,
    ) -> None:
        fit, self._feature, self.scale = _subject(fit, kind)
        self.fit, self.x, self.level = fit, x, level
        self.is_mean = fit is fit.whole and kind in ("response", "unlink", "conditional")
        fit.problem.require_formula_matrices("draw prediction curves")
        is_whole = self._feature is not None
        if not any(map(_has_predictor, fit.parts if is_whole else [fit])):
            raise DataError("This model has no predictor to plot against.")
        self.grid, self._chosen = ReferenceGrid(fit, at, is_whole=is_whole), set(at or ())
        self._terms = [
            _Term(part, number)
            for part in self.grid.parts
            for number in group_terms(part)
            if self._feature is None or part.component in self._feature.reads
        ]
        self._roles = self._vary({"x": x, "by": by, "panels": panels})
        self._varied = self.grid.with_parents(self._roles.values())
        self._cells = self.grid.cells(self._varied)
        self._labels, function = self._margins(self._varied)
        for role in _LIMITS:
            self._require_few(role)
        self._categories = () if self._feature is None else self._feature.columns
        self._role_of_categories = self._free_role() if self._categories else None

        result = estimate(fit, function, model_based(fit, ddf))
        shown = self.scale.show(result, result.margin(level), function.covariate)
        population = {"group": None, "fit": shown.value, "lower": shown.lower, "upper": shown.upper}
        parts = [pd.DataFrame({_CELL: np.arange(len(function)) % len(self._cells), **population})]
        self.group_name: str | None = None
        self.group_count = 0
        if own := self._choose_group(groups):
            parts.append(self._group_curves(own))
        results = pd.concat(parts, ignore_index=True)
        self._cell_of_row = results.pop(_CELL).to_numpy()
        varied = self._labels[self._varied[::-1]].iloc[self._cell_of_row].reset_index(drop=True)
        if self._categories:
            varied.insert(0, fit.problem.response_name, np.repeat(self._categories, len(self._cells)))
        self.frame = varied.rename(columns={name: f"{name}_" for name in _RESULTS}).join(results)

    @property
    def is_typical(self) -> bool:
        """Whether the scale is curved, so that effects of zero give a typical group and not the average."""
        return bool(self._terms) and (self._feature is not None or not self.scale.is_straight)

    def levels(self, role: str) -> RoleLevels:
        """Return the levels of "x", "by" or "panels", and the one of each row of `frame`."""
        if role == self._role_of_categories:
            categories = pd.DataFrame({self.fit.problem.response_name: self._categories})
            return RoleLevels(categories, np.arange(len(self.frame)) // len(self._cells))
        values, codes = self._levels_of_cells(role)
        return RoleLevels(values, codes[self._cell_of_row])

    def _free_role(self) -> str:
        """Return the role in which an ordinal response's categories are told apart."""
        for role, most in _LIMITS.items():
            if role not in self._roles and len(self._categories) <= most:
                return role
        raise DataError(
            f"The {len(self._categories)} categories need the colours, of which there are {_LIMITS['by']}, "
            f"or up to {_LIMITS['panels']} panels. Leave out by= or panels=, or plot type='response'."
        )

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
        grid = self.grid
        roles = {
            role: name_among(name, grid.values, role)
            for role, name in given.items()
            if name is not None or role == "x"
        }
        if len(set(roles.values())) < len(roles):
            raise DataError("x, by and panels must name different variables.")
        for role, name in roles.items():
            if name in grid.binned_columns and len(grid.values[name]) > 2:
                grid.treat_as_number(name)
            if name not in self._chosen and name not in grid.discrete:
                column = pd.Series(grid.column(name))
                has_modes = role == "x" and any(name in _levels_read(term.trained) for term in self._terms)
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
        if self._feature is not None:
            labels, function = grid.averages(self._feature, kept)
            return Margins(labels, self._feature.on_link(function))
        labels, function = grid.margins(kept)
        columns = [set(), *(set(grid.columns_in(term)) for term in design.formula.terms.fixed)]
        pinned = self._chosen.union(kept, grid.discrete, *(columns[term] for term in design.assign))
        matters = [columns[design.spec.fixed.assign[place]] <= pinned for place in design.spec.aliased]
        return Margins(
            labels, replace(function, aliasing=function.aliasing[:, np.array(matters, dtype=bool)])
        )

    def _grouping_columns(self) -> dict[_Term, set[str]]:
        """Return the columns of the data that define each random term's groups.

        A term is left out if it has no modes here: it is grouped by a number that varies smoothly, or has an
        effect for each value of a number that is held between them. So is a series or field, unless its time
        or place is varied or chosen.
        """
        grid, found = self.grid, {}
        smooth = set(self._varied) - set(grid.discrete)
        for term in self._terms:
            own = set(grid.columns_in(term.trained.term.factors))
            numbers = _levels_read(term.trained) - set(grid.discrete)
            is_observed = (pd.Series(grid.values[name]).isin(grid.column(name)).all() for name in numbers)
            if not own & smooth and all(is_observed) and self._is_placed(term):
                found[term] = own
        return found

    def _is_placed(self, term: _Term) -> bool:
        if term.part.problem.random.terms[term.number].in_columns.positions is None:
            return True
        parsed = term.trained.term
        axes = self.grid.columns_in([*parsed.coordinates, *parsed.effects.variables])
        return self._chosen.union(self._varied).issuperset(axes)

    def _choose_group(self, groups: str | bool) -> list[str]:
        """Return the columns whose combinations get a curve each, apart from those that are varied."""
        terms = {term: term.part.problem.random.terms[term.number] for term in self._terms}
        unshown = {term: own - set(self._varied) for term, own in self._grouping_columns().items()}
        if isinstance(groups, str):
            name = name_among(groups, list(dict.fromkeys(each.group for each in terms.values())), "groups")
            if self._categories:
                raise DataError(
                    "The probabilities of categories are drawn without groups. Use type='response'."
                )
            if not (own := unshown.get(next(term for term in terms if terms[term].group == name))):
                raise DataError(
                    f"groups={groups!r} is already shown by x, by or panels, or has no modes at their values."
                )
            return sorted(own)
        sizes = {
            term: term.part.problem.design.random[term.number].n_levels
            for term, own in unshown.items()
            if own
        }
        usable = [term for term, size in sizes.items() if size < self.fit.nobs]
        if not (flag(groups, "groups, unless it names a grouping factor,") and usable) or self._categories:
            return []
        return sorted(unshown[min(usable, key=sizes.__getitem__)])

    def _group_curves(self, own: list[str]) -> pd.DataFrame:
        """Add each group's modes to the marginal means at its own levels of `by`, `panels` and itself."""
        grid = self.grid
        # A grouping factor may be a fixed one too, and a group's curve then has its own fixed effect.
        kept = grid.with_parents([*self._varied, *(name for name in own if name in grid.discrete)])
        factors = {name: as_factor(grid.column(name)) for name in own}
        members = self._members(factors, [name for name in kept if name in grid.discrete])
        cells = grid.cells(kept).rename_axis(_MARGIN).reset_index()
        cells = cells.merge(self._cells.rename_axis(_CELL).reset_index())
        shared = [name for name in kept if name in members]
        rows = members.merge(cells, on=shared) if shared else members.merge(cells, how="cross")

        values = {
            name: factor.levels.take(rows[_code_of(name)].to_numpy()) for name, factor in factors.items()
        }
        if self._feature is None:
            means = self._linear_means(rows[kept], rows[_MARGIN].to_numpy(), values)
        else:
            means = self._feature_means(self._feature, rows[kept], values)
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

    def _linear_means(self, rows: pd.DataFrame, margins: Any, groups: Mapping[str, Levels]) -> Floats:
        """Add what each row's group adds to one predictor, averaged as the population's is."""
        fit, function = self.fit, self._margins(list(rows.columns)).function
        cells, modes = self._with_modes(rows, groups, [])
        eta = function.at(fit.estimates.beta)[margins] + cells.weights @ modes[fit.component]
        covariate = None if function.covariate is None else function.covariate[margins]
        means = self.scale.value(eta, covariate)
        if not self.scale.steps:
            return means
        # Beyond its data a group may leave the family's domain.
        return np.where(fit.family._admits(Scale.of(fit, "unlink").value(eta, covariate)), means, np.nan)

    def _feature_means(self, feature: Feature, rows: pd.DataFrame, groups: Mapping[str, Levels]) -> Floats:
        """Average a feature of the response's law over the cells of each row, at its group's modes."""
        cells, modes = self._with_modes(rows, groups, self.grid.fixed_variables)
        predictors = self.grid.predictors_at(cells.positions, list(rows.columns))
        etas = {name: eta + modes[name] for name, eta in predictor_values(self.fit, predictors).items()}
        smooth = feature.smooth(predictors["cond"].covariate)
        return np.asarray(cells.weights @ smooth(etas, self.fit.parameters.family))

    def _with_modes(
        self, rows: pd.DataFrame, groups: Mapping[str, Levels], fixed: list[str]
    ) -> tuple[Cells, dict[str, Floats]]:
        """Divide rows among the slopes' variables and `fixed`, and give each cell its group's effects."""
        grid = self.grid
        chosen = [term for term, own in self._grouping_columns().items() if own <= {*groups, *rows}]
        slopes = grid.columns_in(node for term in chosen for node in term.trained.term.effects.variables)
        averaged = [name for name in dict.fromkeys([*slopes, *fixed]) if name not in {*groups, *rows}]
        cells = grid.divided(rows.assign(**{_MARGIN: range(len(rows))}), averaged)
        table = grid.table(cells.positions)
        for name, levels in groups.items():
            table = table.with_column(name, levels.own_labels()[cells.positions[_MARGIN].to_numpy()])
        modes = {}
        for part in grid.parts:
            effects = whole_terms(part.problem, [term.number for term in chosen if term.part is part])
            found = new_rows(part, table, effects, True, 0.0, "nothing", with_smooths=False)
            modes[part.component] = found.known.Z @ part.b
        return cells, modes


def _subject(fit: Fit, kind: str) -> tuple[Fit, Feature | None, Scale]:
    """Return what ``type=`` asks for: one component on a scale, or a feature of the whole fit's law."""
    if fit is not fit.whole:
        return fit, None, Scale.of(fit, kind)
    quantity = Quantity.of(fit, kind)
    if isinstance(quantity, Feature):
        return fit, quantity, quantity.scale
    return fit.part(quantity.reads[0]), None, quantity.scale


def _has_predictor(fit: Fit) -> bool:
    design = fit.problem.design
    return bool(design.formula.predictors or design.spec.variables or fit.family.link.covariate)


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
