"""Average marginal effects: how the population's mean response changes with a predictor."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from merkit.errors import DataError
from merkit.estimands.differences import jumps, nudged, step_sizes
from merkit.estimands.estimate import estimate
from merkit.estimands.grid import ReferenceGrid
from merkit.estimands.linear import LinearFunction
from merkit.estimands.quantities import Quantity, Spread, warn_if_wald_fails
from merkit.estimands.rows import Rows, free_variances, new_rows, placing_nodes
from merkit.estimands.scales import RATIO, UNCHANGED
from merkit.estimands.smooths import folded
from merkit.estimands.tangent import Smooth, predictor_values, tangent
from merkit.estimands.uncertainty import Uncertainty
from merkit.estimands.variance_errors import theta_slopes
from merkit.fit.concerns import rows_left_out
from merkit.fit.record import Fit
from merkit.formula import Table, argument_columns, as_table
from merkit.formula.data.factors import combine
from merkit.formula.data.levels import label_of
from merkit.formula.data.values import as_factor, as_numbers
from merkit.formula.text.syntax import Node
from merkit.inference.contrasts import estimate_columns
from merkit.model.arguments import Floats, as_list, name_among, one_of
from merkit.tables import result_table


class _Linearized(NamedTuple):
    """Some values, and their gradients in the fixed effects and in the other parameters."""

    value: Floats
    L: Floats
    G: Floats

    def minus(self, other: _Linearized) -> _Linearized:
        return _Linearized(self.value - other.value, self.L - other.L, self.G - other.G)

    def log(self) -> _Linearized:
        if (self.value <= 0).any():
            raise DataError("A ratio needs positive means. Use comparison='difference'.")
        return _Linearized(np.log(self.value), self.L / self.value[:, None], self.G / self.value[:, None])


def marginal_effects(
    fit: Fit, variables: Any, by: Any, comparison: str, kind: str, uncertainty: Uncertainty, level: float
) -> pd.DataFrame:
    """Do the work of `MerMod.marginal_effects`."""
    is_ratio = one_of(comparison, ("difference", "ratio"), "comparison") == "ratio"
    quantity = Quantity.of(fit, kind).for_population()
    population = _Population(quantity, [] if by is None else as_list(by))
    grid, parts = population.grid, []
    predictors = grid.columns_in(node for name in quantity.reads for node in _acting(fit.part(name)))
    names = [
        name_among(name, grid.values, "A variable")
        for name in as_list(predictors if variables is None else variables)
    ]
    if not names:
        raise DataError("There is no predictor whose effect could be given.")
    for name in names:
        for label, (value, L, G) in population.effects(name, is_ratio):
            function = LinearFunction(L, value - L @ fit.estimates.beta, np.empty((len(L), 0)), G=G)
            result = estimate(fit, function, uncertainty)
            shown_on = RATIO if is_ratio else UNCHANGED
            columns = estimate_columns(result, result.margin(level), shown_on, uncertainty, result.p_value)
            labels = pd.DataFrame({"term": name, "contrast": label}, population.labels.index)
            groups = population.labels.rename(columns={taken: f"{taken}_" for taken in (*labels, *columns)})
            parts.append(pd.concat([labels, groups, pd.DataFrame(columns)], axis=1))
    warn_if_wald_fails(fit, quantity.reads)
    held = f"{'Ratios of' if is_ratio else 'Changes in'} the mean of {quantity.scale.quantity}"
    notes = [
        f"{held}, over the rows and the random effects, with {100 * level:g}% limits.",
        "Each row counts once, whatever its trials or weight." * population.ignores_weights,
        uncertainty.note,
        rows_left_out(fit),
    ]
    return result_table(pd.concat(parts, ignore_index=True), notes)


def _acting(part: Fit) -> list[Node]:
    """Return a component's predictors, less those that only say where in a series or field a row lies."""
    problem, formula = part.problem, part.problem.design.formula
    fixed = {node.text for node in formula.terms.variables}
    placing = {
        node.text
        for number, design in enumerate(problem.design.random)
        if design.has_points
        for node in placing_nodes(problem, number)
    }
    return [node for node in formula.predictors.values() if node.text not in placing - fixed]


class _Population:
    """The fitted rows, in the groups that ``by`` makes, with any one variable changed in all of them."""

    def __init__(self, quantity: Quantity, by: list[Any]) -> None:
        from scipy import sparse

        fit = quantity.fit
        problem, design, counted = fit.problem, fit.problem.design, fit.problem.response.counted
        problem.require_formula_matrices("average over changed data")
        self._fit, self._quantity = fit, quantity
        self._parts = {component: fit.part(component) for component in quantity.reads}
        self.grid = ReferenceGrid(fit, None, nesting=False, is_whole=True)
        groups = (node for own in problem.submodels for node in own.design.formula.grouping_factors.values())
        columns = [*self.grid.values, *self.grid.columns_in(groups)]
        self._offset = None
        if isinstance(problem.call.offset, str):  # it follows the changed data, as in predict
            columns += argument_columns(problem.call.offset, design.table)
        elif design._offset_argument is not None:
            self._offset = design._offset_argument[counted]
        self._table = as_table({name: design.table.array(name)[self.grid.rows] for name in columns})
        weights = problem.response.full_weights()[counted]
        self._residual_weights = weights if quantity.is_transformed else None
        self.labels, codes = self._groups(by)
        counts = weights if problem.family._support.weights_are_frequencies else np.ones(len(codes))
        self.ignores_weights = bool(np.ptp(weights / counts))
        self._averages = sparse.csr_matrix(
            (counts / np.bincount(codes, counts)[codes], (codes, np.arange(len(codes))))
        )
        if quantity.columns:
            categories = pd.DataFrame({problem.response_name: quantity.columns})
            self.labels = categories.merge(self.labels, how="cross")

    def effects(self, name: str, is_ratio: bool) -> Iterator[tuple[str, _Linearized]]:
        """Yield each level against the first, or a number's slope. Ratios are given as their logarithms."""
        table, column = self._table, self.grid.column(name)
        if name in self.grid.discrete and not (
            name in self.grid.binned_columns and len(self.grid.values[name]) > 2
        ):
            values = self.grid.values[name]
            everywhere = (pd.Series([value]).repeat(table.n_rows) for value in values)
            means = [self._mean(table.with_column(name, own)) for own in everywhere]
            first, *others = [mean.log() for mean in means] if is_ratio else means
            for value, mean in zip(values[1:], others, strict=True):
                yield f"{label_of(value)} {'/' if is_ratio else '-'} {label_of(values[0])}", mean.minus(first)
            return
        self._require_smooth(name)
        held = self._table if self._is_factor_in_random_terms(name) else None
        if is_ratio:
            after = self._mean(table.with_column(name, nudged(column, 1.0)), held)
            yield f"({name} + 1) / {name}", after.log().minus(self._mean(table).log())
        else:
            ends = [nudged(column, sign * step_sizes(column, column)) for sign in (1, -1)]
            widths = as_numbers(ends[0]) - as_numbers(ends[1])
            after, before = (self._mean(table.with_column(name, end), held, 1 / widths) for end in ends)
            yield "slope", after.minus(before)

    def _require_smooth(self, name: str) -> None:
        if found := jumps(self.grid.fixed_nodes, name):
            raise DataError(
                f"{found[0].text} jumps as {name!r} changes, so an average slope would miss its effect. "
                f"Compare values with emmeans({name!r}, at=...), or make it a column of the data. Write a "
                "bend without a jump with pmax()."
            )

    def _is_factor_in_random_terms(self, name: str) -> bool:
        """Whether the random terms see a number only through its levels, so that each row keeps its own."""
        nodes: list[Node] = [
            node
            for part in self._parts.values()
            for trained in part.problem.design.spec.terms
            for node in trained.term.effects.variables
            if name in self.grid.columns_in([node])
        ]
        is_stepped = [bool(jumps([node], name)) for node in nodes]
        if any(is_stepped) and not all(is_stepped) and self._quantity.is_curved:
            raise DataError(
                f"The random terms have {name!r} both as a number and as a factor, so the population's "
                "mean has no slope in it. type='link' has one."
            )
        return any(is_stepped)

    def _groups(self, by: list[Any]) -> tuple[pd.DataFrame, Any]:
        names = self._fit.problem.design.table.names
        factors = {name: as_factor(self.grid.column(name_among(name, names, "by"))) for name in by}
        codes = (
            combine(list(factors.values()), ":", first_fastest=True).codes
            if by
            else np.zeros(len(self.grid.rows), int)
        )
        if (codes < 0).any():
            raise DataError(f"by has missing values in rows that the model uses: {', '.join(by)}.")
        firsts = np.unique(codes, return_index=True)[1]
        labels = {name: factor.levels.own_labels()[factor.codes[firsts]] for name, factor in factors.items()}
        return pd.DataFrame(labels, pd.RangeIndex(len(firsts))), codes

    def _mean(
        self, table: Table, held: Table | None = None, multipliers: Floats | float = 1.0
    ) -> _Linearized:
        """Return each group's average of the rows' means, which are integrated over the random effects.

        The random terms are evaluated on `held`, if it is given.
        """
        from scipy import sparse

        rows = self._rows(table, "values" if held is None else "nothing")
        predictors = {name: folded(self._parts[name], own.known) for name, own in rows.items()}
        if any(np.isnan(function.offset).any() for function in predictors.values()):
            raise DataError(
                "The model's terms are undefined next to some of the rows, so there is no slope there."
            )
        value, L, G = self._integrated(predictors, rows if held is None else self._rows(held, "values"))
        runs = sparse.identity(len(self._quantity.columns) or 1)
        averages = sparse.kron(runs, self._averages.multiply(multipliers), "csr")
        return _Linearized(averages @ value, averages @ L, averages @ G)

    def _rows(self, table: Table, others: str) -> dict[str, Rows]:
        return {
            name: new_rows(part, table, {}, True, self._offset, others) for name, part in self._parts.items()
        }

    def _integrated(self, predictors: dict[str, LinearFunction], effects: dict[str, Rows]) -> _Linearized:
        """Return each row's mean over the random effects, through whose variances it depends on theta."""
        fit, covariate = self._fit, next(iter(predictors.values())).covariate
        variances = {name: free_variances(part, effects[name]) for name, part in self._parts.items()}

        def smooth(**changed: Floats) -> Smooth:
            return self._quantity.smooth(covariate, Spread(variances | changed, self._residual_weights))

        linear, etas = tangent(fit, predictors, smooth()), predictor_values(fit, predictors)
        G = linear.function.G
        assert G is not None
        for name, part in self._parts.items():
            variance = variances[name]
            step = 1e-4 * (variance + 1e-2 * variance.max())
            ends = variance + step, np.maximum(variance - step, 0)
            above, below = (smooth(**{name: end})(etas, fit.parameters.family) for end in ends)
            by_variance = np.nan_to_num((above - below) / np.where(step > 0, ends[0] - ends[1], 1))
            slopes = part.effect_scale**2 * theta_slopes(
                part, partial(effects[name].free.variances, part.problem.random)
            )
            by_theta = np.atleast_2d(by_variance)[:, :, None] * slopes
            G[:, part.problem.layout.theta.searched] = by_theta.reshape(len(G), slopes.shape[1])
            if part.problem.is_profiled:  # theta is relative to sigma
                G[:, part.problem.layout.n_searched] += by_variance * 2 * variance / fit.sigma
        return _Linearized(linear.value.ravel(), linear.function.X, G)
