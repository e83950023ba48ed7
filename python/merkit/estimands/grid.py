"""The grid of predictor values over which marginal means and plotted curves are averaged."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from merkit.errors import DataError, FitError
from merkit.estimands.differences import RELATIVE_STEP, jumps, nudged, step_sizes
from merkit.estimands.linear import LinearFunction
from merkit.estimands.nesting import Codes, find_nesting
from merkit.estimands.quantities import Feature
from merkit.estimands.smooths import smooth_effects, with_smooths
from merkit.fit.record import Fit
from merkit.formula import Table, as_table
from merkit.formula.data.evaluator import Evaluator
from merkit.formula.data.factors import Factor
from merkit.formula.data.levels import Levels, label_of
from merkit.formula.data.values import as_factor, take_rows
from merkit.formula.text.syntax import Node
from merkit.model.arguments import Floats, as_list, flag, float_vector, name_among, one_of
from merkit.model.response import link_covariate

MAX_ENTRIES = 50_000_000  # of the model matrix of the cells
WEIGHTINGS = ("equal", "proportional", "cells")
_WEIGHT, _MARGIN, _COUNT = "\0weight", "\0margin", "\0count"  # labels that no variable has


class Margins(NamedTuple):
    """Averages over the grid, one for each combination of the kept variables' values in `labels`."""

    labels: pd.DataFrame
    function: LinearFunction


class Cells(NamedTuple):
    """Positions among the variables' values, and the SciPy matrix that averages over them."""

    positions: pd.DataFrame
    weights: Any


class ReferenceGrid:
    """Each factor at its levels, and so a number that is binned or has two values; others at their mean.

    The grid is never formed whole. Each term is averaged over its own variables alone, which comes to the
    same. With `is_whole` it has the variables of all components, and otherwise those of the fit's own.

    Attributes
    ----------
    rows : numpy.ndarray
        The places in the data of the rows that the model learned from.
    values : dict of list
        For each column of the data that the model reads, its values in the grid.
    discrete : dict of numpy.ndarray
        For the columns that act as factors, the level of each row of the data.
    parents : dict of list
        For each nested factor, those that it lies within.
    parts : list of Fit
        The components that it is for. `fixed_nodes`, `predictors` and the like are those of them all.
    """

    def __init__(
        self, fit: Fit, at: Mapping[str, Any] | None, nesting: bool = True, is_whole: bool = False
    ) -> None:
        self._totals, fit = fit.whole.totals, fit.examples
        problem, design = fit.problem, fit.problem.design
        if self._totals is not None and self._totals.frequencies is None:
            raise FitError(
                "A reference grid needs the table of the model's factors, and a fit over a cluster keeps "
                "none that is so large. A binned number counts as a factor with all its values."
            )
        self.parts = fit.parts if is_whole else [fit]
        for part in self.parts:
            part.problem.require_formula_X("average over a grid of predictors")
        specs = [part.problem.design.spec for part in self.parts]
        if at is not None and not isinstance(at, Mapping):
            raise DataError(f"at must be a dict such as {{'age': [20, 40]}}, not {at!r:.60}.")
        self._fit, self._chosen = fit, set(at or ())
        counted = problem.response.counted
        self.rows = np.flatnonzero(counted) if design.rows is None else design.rows[counted]
        linked = [] if problem.family.link.covariate is None else [problem.family.link.covariate]
        self.fixed_variables = list(dict.fromkeys([*(n for spec in specs for n in spec.variables), *linked]))
        self.factor_levels = {name: own for spec in specs[::-1] for name, own in spec.factor_levels.items()}
        self.binned_columns = set().union(*(spec.binned_columns for spec in specs)) - set(self.factor_levels)
        self.fixed_nodes = [n for s in specs for n in (*s.formula.terms.variables, *s.formula.terms.offsets)]
        self.predictors = self.columns_in(node for s in specs for node in s.formula.predictors.values())
        self.values: dict[str, list[Any]] = {}
        self.discrete: dict[str, Codes] = {}
        self._levels: dict[str, Levels] = {}
        for name in dict.fromkeys([*self.fixed_variables, *self.predictors]):
            self._add_variable(name)
        factors = (
            set(self.columns_in(n for spec in specs for n in spec.formula.terms.variables))
            - self.binned_columns
        )
        codes = {name: own for name, own in self.discrete.items() if name in factors and np.ptp(own)}
        self.parents = find_nesting(design.spec, codes) if flag(nesting, "nesting") else {}
        for name, given in (at or {}).items():
            self.hold(name_among(name, self.values, "A key of at"), given)

    def column(self, name: str) -> Any:
        """Return a column of the data, on the rows of positive weight."""
        return take_rows(self._fit.problem.design.table.column(name), self.rows)

    def columns_in(self, nodes: Iterable[Node]) -> list[str]:
        """Return the columns of the data that some expressions read."""
        table = self._fit.problem.design.table
        return list(dict.fromkeys(name.name for node in nodes for name in node.names() if name.name in table))

    def hold(self, name: str, given: Any) -> None:
        """Give a variable these values. A number at values that it never has no longer acts as a factor."""
        values = self.values[name] = as_list(given)
        if not values:
            raise DataError(f"at gives no value for {name!r}.")
        if len(set(map(str, values))) < len(values):
            raise DataError(f"at gives a value of {name!r} twice: {values}.")
        if name in self.discrete and (self._levels[name].locate(self._labels(name)) < 0).any():
            self.treat_as_number(name)

    def with_parents(self, names: Iterable[str]) -> list[str]:
        """Return the variables, and after them any that they are nested in."""
        names = list(names)
        return list(
            dict.fromkeys([*names, *(other for name in names for other in self.parents.get(name, ()))])
        )

    def table(self, cells: pd.DataFrame) -> Table:
        """Turn positions among the variables' values into data. Any not given takes its first value."""
        return as_table(self._frame(cells, self.values) if self.values else {"": np.zeros(len(cells))})

    def cells(self, names: Sequence[str]) -> pd.DataFrame:
        """Return the positions of every combination that can exist, the first variable running fastest."""
        cells = self._extended(pd.DataFrame({_WEIGHT: [1.0]}), names)
        order = np.lexsort([cells[name] for name in names]) if names else [0]
        return cells.iloc[order][list(names)].reset_index(drop=True)

    def margins(self, kept: Sequence[str], offset: Any = None, weighting: str = "equal") -> Margins:
        """Average over every variable but `kept`, which must include the factors that those are nested in."""
        fit, weighting = self._fit, one_of(weighting, WEIGHTINGS, "weights")
        spec, margins = replace(fit.problem.design.spec, aliased=[]), self.cells(kept)
        # The smooths' columns, the formula's offset and the link's covariate are averaged as X's are.
        link, labels, terms = (
            fit.problem.family.link,
            fit.problem.design.term_labels,
            fit.problem.random.terms,
        )
        owning = {smooth.number: labels.index(smooth.term) + 1 for smooth in spec.smooths}
        curves = [owning[number] for number in fit.problem.random.smooths for _ in terms[number].names]
        needs = [
            [],
            *map(self.columns_in, spec.formula.terms.fixed),
            self.columns_in(spec.formula.terms.offsets),
        ]
        needs.append([] if link.covariate is None else [link.covariate])
        owners = np.array([*spec.fixed.assign, *curves, len(needs) - 2, len(needs) - 1])
        sets = [self._averaged(names, kept) for names in needs]
        parts = {own: self.divided(margins, own, weighting) for own in dict.fromkeys(sets)}

        cells = pd.concat([part.positions for part in parts.values()], ignore_index=True)
        rows = self._evaluated(fit, cells)

        means, is_whole, first = np.zeros((len(margins), len(owners))), np.ones(len(margins), dtype=bool), 0
        for own, (part, weights) in parts.items():
            columns = np.isin(owners, [number for number, each in enumerate(sets) if each == own])
            means[:, columns] = weights @ rows[first : first + len(part), columns]
            is_whole &= np.isclose(weights @ np.ones(len(part)), 1)
            first += len(part)
        offsets = np.where(is_whole, self._offsets(fit, means[:, -2], kept, offset), np.nan)
        return Margins(self._frame(margins, kept), _function_of(fit, means, offsets))

    def averages(
        self, feature: Feature, kept: Sequence[str], offset: Any = None, weighting: str = "equal"
    ) -> Margins:
        """Average a feature of the response's law, which needs every cell. Its runs follow one another."""
        margins, weighting = self.cells(kept), one_of(weighting, WEIGHTINGS, "weights")
        cells, weights = self.divided(margins, self._averaged(self.fixed_variables, kept), weighting)
        weights.eliminate_zeros()
        function = feature.average(self.predictors_at(cells, kept, offset), weights)
        is_whole = np.resize(np.isclose(weights @ np.ones(len(cells)), 1), len(function))
        return Margins(
            self._frame(margins, kept), replace(function, offset=np.where(is_whole, function.offset, np.nan))
        )

    def predictors_at(
        self, cells: pd.DataFrame, kept: Sequence[str], offset: Any = None
    ) -> dict[str, LinearFunction]:
        """Return each component's predictor in some cells, which are positions among the values."""
        predictors = {}
        for part in self.parts:
            rows = self._evaluated(part, cells)
            offsets = self._offsets(part, rows[:, -2], kept, offset if part.component == "cond" else None)
            predictors[part.component] = _function_of(part, rows, offsets)
        return predictors

    def _evaluated(self, part: Fit, cells: pd.DataFrame) -> Floats:
        """Return a component's matrix with its aliased columns, then its smooths, offset and covariate."""
        self._require_room(len(cells))
        table = self.table(cells)
        new = replace(part.problem.design.spec, aliased=[]).evaluate(
            table, random=part.problem.random.smooths
        )
        if new.missing.any():
            point = self._frame(cells[new.missing][:1], self.fixed_variables).iloc[0].to_dict()
            raise DataError(f"The fixed terms are undefined at {point}. Choose other values with at=.")
        extra = new.offset, link_covariate(part.problem.family.link, table)
        curves = (design.values for design in new.random if design.values is not None)
        return np.column_stack(
            [new.X, *curves, *(np.zeros(len(cells)) if own is None else own for own in extra)]
        )

    def slopes(self, var: str, margins_of: Callable[[ReferenceGrid], Margins]) -> Margins:
        """Return the derivatives of some margins in a numeric variable."""
        values, column = pd.Series(self.values[var]).to_numpy(), self.column(var)
        if (values.dtype.kind in "iuf") != (column.dtype.kind in "iuf") or values.dtype == object:
            raise DataError(f"at must give {var!r} values of its own type, not {self.values[var]!r:.60}.")
        step = float(step_sizes(values, column).min())
        grids = [self._moved(var, nudged(values, sign * step)) for sign in (1, -1)]
        for part in jumps(self.fixed_nodes, var):
            if not np.array_equal(*(grid._labels_of(part) for grid in grids)):
                raise DataError(
                    f"{part.text} jumps at a value that {var!r} has in the grid, so there is no slope there. "
                    "Choose other values with at=."
                )
        after, before = (margins_of(grid).function for grid in grids)
        X, offset = (after.X - before.X) / (2 * step), (after.offset - before.offset) / (2 * step)
        aliasing = (after.aliasing - before.aliasing) / (2 * RELATIVE_STEP)
        G = None if after.G is None or before.G is None else (after.G - before.G) / (2 * step)
        return Margins(margins_of(self).labels, LinearFunction(X, offset, aliasing, G=G))

    def _moved(self, name: str, values: Any) -> ReferenceGrid:
        moved = copy.copy(self)
        moved.values, moved._chosen = {**self.values, name: list(values)}, self._chosen | {name}
        return moved

    def _labels_of(self, node: Node) -> Any:
        """Return an expression's value in each cell of its own variables, as text."""
        table = self.table(self.cells(self.columns_in([node])))
        state = {key: own for part in self.parts[::-1] for key, own in part.problem.design.spec.state.items()}
        with np.errstate(all="ignore"):
            factor = as_factor(Evaluator(table, state).variable(node))
        return factor.spread(np.array(factor.levels.labels, dtype=object), None)

    def treat_as_number(self, name: str) -> None:
        """Let a variable no longer act as a factor."""
        self.discrete.pop(name, None)
        self.parents = {
            child: [other for other in own if other != name]
            for child, own in self.parents.items()
            if child != name
        }

    def divided(self, margins: pd.DataFrame, names: Sequence[str], weighting: str = "equal") -> Cells:
        """Divide each margin among further variables. Its weights sum to 1, unless it lacks a cell."""
        from scipy import sparse

        start = pd.DataFrame({_WEIGHT: 1.0, _MARGIN: np.arange(len(margins))}, margins.index)
        cells = self._extended(pd.concat([margins, start], axis=1), names)
        weights, owners = cells.pop(_WEIGHT).to_numpy(), cells.pop(_MARGIN).to_numpy()
        if weighting != "equal":
            counts = self._counts(cells, list(margins.columns), names, weighting)
            weights = counts / np.bincount(owners, counts).clip(min=1)[owners]
        matrix = sparse.csr_matrix((weights, (owners, np.arange(len(cells)))), (len(margins), len(cells)))
        return Cells(cells, matrix)

    def _add_variable(self, name: str) -> None:
        column, levels = self.column(name), self.factor_levels.get(name)
        is_number = levels is None and not isinstance(column, Factor) and name not in self.binned_columns
        if is_number and _has_many_values(column):
            totals, stored = self._totals, self._fit.problem.design.table.stored_name(name)
            self.values[name] = [pd.Series(column).mean() if totals is None else totals.means[stored]]
            return
        factor = as_factor(column).without_unused()
        self.values[name] = factor.levels.values if levels is None else levels
        self.discrete[name], self._levels[name] = factor.codes.astype(np.intp), factor.levels

    def _labels(self, name: str) -> Levels:
        return Levels.from_labels([label_of(value) for value in self.values[name]])

    def _frame(self, cells: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
        frame = pd.DataFrame(index=pd.RangeIndex(len(cells)))
        positions = cells.reindex(columns=list(names)).fillna(0).astype(np.intp)
        columns = {
            name: pd.Series(self.values[name]).array.take(positions[name].to_numpy())
            for name in positions.columns
        }
        return pd.DataFrame(columns, frame.index)

    def positions_in_data(self, names: Iterable[str]) -> pd.DataFrame:
        """Return the rows of the data as positions among the grid's values, where those have them."""
        positions = {
            name: self._labels(name).locate(self._levels[name])[self.discrete[name]] for name in names
        }
        frame = pd.DataFrame(positions, pd.RangeIndex(len(self.rows)))
        return frame[(frame >= 0).all(axis=1)]

    def _averaged(self, names: Iterable[str], kept: Sequence[str]) -> tuple[str, ...]:
        """Return the variables to average a term over: its own, and all that nesting ties to them."""
        tied = set(names)
        for _ in self.parents:
            for child, own in self.parents.items():
                if tied & {child, *own} - set(kept):
                    tied |= {child, *own}
        return tuple(
            name for name in self.values if name in tied and name not in kept and len(self.values[name]) > 1
        )

    def _extended(self, cells: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
        """Divide each cell, and its weight, equally among the values that further variables have in it."""
        for name in sorted(names, key=lambda name: len(self.parents.get(name, ()))):
            outer = [other for other in self.parents.get(name, ()) if other in cells]
            relatives = [child for child, own in self.parents.items() if name in own]
            if name in self.parents or relatives:
                choices = self.positions_in_data([*self.with_parents([name]), *relatives])[
                    [name, *outer]
                ].drop_duplicates()
            else:
                choices = pd.DataFrame({name: range(len(self.values[name]))})
            self._require_room(len(cells) * (1 if outer else len(choices)))
            cells = cells.merge(choices, on=outer) if outer else cells.merge(choices, how="cross")
            shares = (
                cells[outer].merge(choices.value_counts(outer).rename(_COUNT).reset_index(), "left")[_COUNT]
                if outer
                else len(choices)
            )
            cells[_WEIGHT] /= shares
        if cells.empty:
            raise DataError(
                f"The values in at= leave no cell of the nested factors {', '.join(self.parents)}."
            )
        return cells

    def _counts(self, cells: pd.DataFrame, kept: Sequence[str], names: Sequence[str], weighting: str) -> Any:
        """Return how many rows of the data have each cell's values of the averaged variables."""
        outer = {other for own in self.parents.values() for other in own}
        given = [name for name in kept if weighting == "cells" or name in outer]
        keys = [name for name in (*names, *given) if name in self.discrete]
        rows = self.positions_in_data(name for name in self.fixed_variables if name in self.discrete)
        if not keys:
            return np.ones(len(cells))
        copies = None if self._totals is None else self._totals.frequencies
        rows = rows.assign(**{_WEIGHT: 1 if copies is None else copies[rows.index]})
        counts = rows.groupby(keys, as_index=False)[[_WEIGHT]].sum()
        return cells[keys].merge(counts, "left")[_WEIGHT].fillna(0).to_numpy()

    def _offsets(self, part: Fit, on_grid: Floats, kept: Sequence[str], given: Any) -> Floats:
        """Return the mean offset, unless the formula's depends on a variable whose values the user chose."""
        if given is not None:
            return np.repeat(float_vector(given, 1, "offset"), len(on_grid))
        problem, design = part.problem, part.problem.design
        follows_grid = not {*kept, *self._chosen}.isdisjoint(self.columns_in(design.formula.terms.offsets))
        if self._totals is not None:
            whole, argument = self._totals.offsets[part.component]
            return on_grid * follows_grid + (argument if follows_grid else whole)
        averaged = design._offset_argument if follows_grid else design.offset
        return on_grid * follows_grid + (
            0.0 if averaged is None else averaged[problem.response.counted].mean()
        )

    def _require_room(self, cells: int) -> None:
        width = sum(len(part.problem.design.spec.fixed.names) for part in self.parts)
        if cells * width > MAX_ENTRIES:
            raise FitError(
                f"The reference grid has {cells:,} cells of {width:,} columns, and the limit is "
                f"{MAX_ENTRIES:,} entries. Hold some factors at a few levels with at=."
            )


def _function_of(part: Fit, rows: Floats, offsets: Floats) -> LinearFunction:
    """Return the predictor at some rows, or averages of rows, from `ReferenceGrid._evaluated`."""
    problem = part.problem
    X, S = np.split(rows[:, :-2], [len(problem.design.spec.fixed.names)], axis=1)
    covariate = None if problem.family.link.covariate is None else rows[:, -1]
    function = LinearFunction.of_all_columns(part, X, offsets, covariate=covariate)
    return with_smooths(part, function, smooth_effects(problem.random), S)


def in_own_zone(fit: Fit, name: str | None, values: Any) -> pd.Index:
    """Return values of a column to show. The model reads times in UTC, and these get the data's zone back."""
    index: pd.Index = pd.Index(values)
    design = fit.examples.problem.design
    if not isinstance(index, pd.DatetimeIndex) or name is None or name not in design.table:
        return index
    zone = getattr(design.table.array(name)[0 if design.rows is None else design.rows[0]], "tzinfo", None)
    return index if zone is None else pd.to_datetime(index, utc=True).tz_convert(zone)


def _has_many_values(column: Any) -> bool:
    """Whether a number has more than two values, which its first few rows usually show."""
    return any(len(pd.unique(part)) > 2 for part in (column[:100], column))
