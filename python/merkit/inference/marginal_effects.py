"""Average marginal effects: how the population's mean response changes with a predictor."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from merkit.errors import DataError
from merkit.estimands.differences import jumps, nudged, step_sizes
from merkit.estimands.estimate import estimate
from merkit.estimands.grid import ReferenceGrid
from merkit.estimands.linear import LinearFunction
from merkit.estimands.population import residual_shares
from merkit.estimands.rows import new_rows
from merkit.estimands.scales import RATIO, UNCHANGED, Scale
from merkit.estimands.uncertainty import Uncertainty, standard_errors
from merkit.estimands.variance_errors import added_variances, theta_slopes
from merkit.fit.concerns import rows_left_out, warn_if_separated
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
    """Some values, and their gradients in the fixed effects and in the variance parameters."""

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
    fit: Fit, variables: Any, by: Any, comparison: str, scale: Scale, uncertainty: Uncertainty, level: float
) -> pd.DataFrame:
    """Do the work of `MerMod.marginal_effects`."""
    is_ratio = one_of(comparison, ("difference", "ratio"), "comparison") == "ratio"
    population = _Population(fit, scale, [] if by is None else as_list(by))
    grid, parts = population.grid, []
    predictors = grid.columns_in(fit.problem.design.formula.predictors.values())
    names = [
        name_among(name, grid.values, "A variable")
        for name in as_list(predictors if variables is None else variables)
    ]
    if not names:
        raise DataError("There is no predictor whose effect could be given.")
    for name in names:
        for label, (value, L, G) in population.effects(name, is_ratio):
            function = LinearFunction(L, value - L @ fit.estimates.beta, np.empty((len(L), 0)))
            result = estimate(fit, function, uncertainty)
            result = replace(
                result, error=standard_errors(result.error**2 + added_variances(fit, uncertainty, L, G))
            )
            shown_on = RATIO if is_ratio else UNCHANGED
            columns = estimate_columns(result, result.margin(level), shown_on, uncertainty, result.p_value)
            labels = pd.DataFrame({"term": name, "contrast": label}, population.labels.index)
            groups = population.labels.rename(columns={taken: f"{taken}_" for taken in (*labels, *columns)})
            parts.append(pd.concat([labels, groups, pd.DataFrame(columns)], axis=1))
    warn_if_separated(fit)
    held = f"{'Ratios of' if is_ratio else 'Changes in'} the mean of {scale.quantity}"
    notes = [
        f"{held}, over the rows and the random effects, with {100 * level:g}% limits.",
        "Each row counts once, whatever its trials or weight." * population.ignores_weights,
        uncertainty.note,
        rows_left_out(fit),
    ]
    return result_table(pd.concat(parts, ignore_index=True), notes)


class _Population:
    """The fitted rows, in the groups that ``by`` makes, with any one variable changed in all of them."""

    def __init__(self, fit: Fit, scale: Scale, by: list[Any]) -> None:
        from scipy import sparse

        problem, design, counted = fit.problem, fit.problem.design, fit.problem.response.counted
        problem.require_formula_matrices("average over changed data")
        self._fit, self._scale, self.grid = fit, scale, ReferenceGrid(fit, None, nesting=False)
        columns = [*self.grid.values, *self.grid.columns_in(design.formula.grouping_factors.values())]
        self._offset = None
        if isinstance(problem.call.offset, str):  # it follows the changed data, as in predict
            columns += argument_columns(problem.call.offset, design.table)
        elif design._offset_argument is not None:
            self._offset = design._offset_argument[counted]
        self._table = as_table({name: design.table.array(name)[self.grid.rows] for name in columns})
        weights = problem.response.full_weights()[counted]
        self._residual_shares = residual_shares(fit, scale, lambda: weights)
        self.labels, codes = self._groups(by)
        counts = weights if problem.family._support.weights_are_frequencies else np.ones(len(codes))
        self.ignores_weights = bool(np.ptp(weights / counts))
        self._averages = sparse.csr_matrix(
            (counts / np.bincount(codes, counts)[codes], (codes, np.arange(len(codes))))
        )

    def effects(self, name: str, is_ratio: bool) -> Iterator[tuple[str, _Linearized]]:
        """Yield each level against the first, or a number's slope. Ratios are given as their logarithms."""
        table, column = self._table, self.grid.column(name)
        spec = self._fit.problem.design.spec
        if name in self.grid.discrete and not (
            name in spec.binned_columns and len(self.grid.values[name]) > 2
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
        terms = self._fit.problem.design.formula.terms
        if found := jumps([*terms.variables, *terms.offsets], name):
            raise DataError(
                f"{found[0].text} jumps as {name!r} changes, so an average slope would miss its effect. "
                f"Compare values with emmeans({name!r}, at=...), or make it a column of the data. Write a "
                "bend without a jump with pmax()."
            )

    def _is_factor_in_random_terms(self, name: str) -> bool:
        """Whether the random terms see a number only through its levels, so that each row keeps its own."""
        nodes: list[Node] = [
            node
            for trained in self._fit.problem.design.spec.terms
            for node in trained.term.effects.variables
            if name in self.grid.columns_in([node])
        ]
        is_stepped = [bool(jumps([node], name)) for node in nodes]
        if any(is_stepped) and not all(is_stepped) and self._scale.steps:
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
        fit, averages = self._fit, self._averages.multiply(multipliers).tocsr()
        rows = new_rows(fit, table, {}, True, self._offset, "values" if held is None else "nothing")
        spread = rows if held is None else new_rows(fit, held, {}, True, self._offset, "values")
        if np.isnan(rows.known.offset).any():
            raise DataError(
                "The model's terms are undefined next to some of the rows, so there is no slope there."
            )
        eta, covariate = rows.known.at(fit.estimates.beta), rows.known.covariate

        def variances(theta: Floats) -> Floats:
            return fit.effect_scale**2 * (spread.free_variances(fit.problem, theta) + self._residual_shares)

        variance = variances(fit.estimates.theta)
        scale, step = self._scale.averaged(np.sqrt(variance)), 1e-4 * (variance + 1e-2 * variance.max())
        ends = variance + step, np.maximum(variance - step, 0)
        above, below = (self._scale.averaged(np.sqrt(end)).value(eta, covariate) for end in ends)
        by_variance = np.nan_to_num((above - below) / np.where(step > 0, ends[0] - ends[1], 1))
        G = theta_slopes(fit, variances)
        if fit.is_lmm:
            G = np.column_stack([G, 2 * variance / fit.sigma])
        L = rows.known.X * np.nan_to_num(scale.slope(eta, covariate))[:, None]
        return _Linearized(
            averages @ scale.value(eta, covariate), averages @ L, averages @ (G * by_variance[:, None])
        )
