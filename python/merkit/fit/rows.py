"""The rows that a prediction or simulation is for: the fitted ones, or new data."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from operator import length_hint
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit.errors import DataError, FitError, FormulaError
from merkit.formula import Table, as_table
from merkit.formula.data.evaluator import Evaluator
from merkit.formula.data.rows import Part, numeric_argument, require_finite
from merkit.formula.text.syntax import Call
from merkit.model.arguments import Floats, flag
from merkit.model.families import negative_binomial, poisson
from merkit.model.problem import Problem
from merkit.model.random_effects import sparse_Z
from merkit.model.response import link_covariate


@dataclass(frozen=True, eq=False)
class Rows:
    """A model's matrices on some rows. The random effects are split by whether their modes are to be used.

    Attributes
    ----------
    known_Z : scipy.sparse.csr_matrix
        The part of Z whose effects are held at their modes, with a column for each of the model's effects.
    free_Z : scipy.sparse.csr_matrix
        The rest, for terms that are left out and for new levels, with columns of its own.
    free_blocks : list of tuple
        For each run of `free_Z`'s columns, its term's number and its count of levels. Empty where those
        columns are the model's own effects.
    missing : numpy.ndarray
        The rows that lack a needed value.
    label : callable
        Gives values the rows' index.
    """

    X: Floats
    offset: Floats
    covariate: Floats | None
    known_Z: Any
    free_Z: Any
    free_blocks: list[tuple[int, int]]
    missing: NDArray[np.bool_]
    label: Callable[[Any, Any], Any]

    def free_factor(self, problem: Problem, theta: Floats) -> Any:
        """Return the matrix that turns standard normal draws into the free effects' part of eta."""
        from scipy import sparse

        random = problem.random
        if not self.free_blocks:
            return self.free_Z @ random.Lambda(theta) if self.free_Z.shape[1] else self.free_Z
        templates = random.templates(theta)
        return self.free_Z @ sparse.block_diag(
            [sparse.kron(sparse.identity(count), templates[term]) for term, count in self.free_blocks]
        )

    def through_link(self, function: Callable[..., Any], eta: Floats) -> Floats:
        """Apply a link's method to values whose last axis runs over the rows."""
        extra = [] if self.covariate is None else [np.broadcast_to(self.covariate, eta.shape).ravel()]
        return np.asarray(function(eta.ravel(), *extra), dtype=float).reshape(eta.shape)


def chosen_terms(problem: Problem, re_form: Any) -> list[int]:
    """Return the numbers of the random terms that ``re_form`` names."""
    if re_form is None:
        return list(range(len(problem.random.terms)))
    if isinstance(re_form, str | float) and str(re_form) in ("NA", "nan"):  # R's NA
        return []
    if not isinstance(re_form, str):
        raise FormulaError(f"re_form must be None, '~0', or a formula such as '~(1 | g)', not {re_form!r}.")
    chosen = problem.design.spec.match_random(re_form)
    if chosen and len(problem.random.terms) != len(problem.random.designs):
        raise FitError(
            "This model's random terms were replaced between the stages, so re_form can only be None or '~0'."
        )
    return chosen


def fitted_rows(problem: Problem, chosen: Sequence[int]) -> Rows:
    """Describe the rows that the model was built on."""
    from scipy import sparse

    random, data, n = problem.random, problem.response, problem.design.n
    is_known = np.repeat(
        [number in chosen for number in range(len(random.terms))], [term.size for term in random.terms]
    )
    Z = random.Z()
    known, free = (sparse.csr_matrix(Z @ sparse.diags(mask.astype(float))) for mask in (is_known, ~is_known))
    offset = np.zeros(n) if data.offset is None else data.offset
    free = free[:, :0] if is_known.all() else free
    return Rows(
        problem.X, offset, data.covariate, known, free, [], np.zeros(n, dtype=bool), problem.design.label_rows
    )


def new_rows(
    problem: Problem, table: Table, chosen: Sequence[int], allow_new_levels: bool, offset: Any, others: str
) -> Rows:
    """Describe new data.

    `others` says what is needed of the terms not chosen: "nothing", "values", or their "groups" too.
    """
    from scipy import sparse

    random, spec, n = problem.random, problem.design.spec, table.n_rows
    rest = [number for number in range(len(random.terms)) if number not in chosen and others != "nothing"]
    if problem.has_own_X or chosen or rest:
        problem.require_formula_matrices("use new data")
    new = spec.evaluate(table, random=chosen, allow_new_levels=allow_new_levels)
    designs, missing = dict(zip(chosen, new.random, strict=True)), new.missing
    if rest:
        filled = table if others == "groups" else _with_any_groups(problem, table, rest)
        unknown = spec.evaluate(filled, random=rest, allow_new_levels=True)
        designs, missing = designs | dict(zip(rest, unknown.random, strict=True)), missing | unknown.missing

    known, free, blocks = [], [sparse.csr_matrix((n, 0))], []
    for number, term in enumerate(random.terms):
        design = designs.get(number)
        count = max(len(term.levels), int(design.codes.max(initial=0)) + 1) if design else 0
        Z = sparse_Z([design] if design else [], [count] if design else [], n)
        split = term.size if number in chosen else 0
        known.append(Z[:, :split] if split else sparse.csr_matrix((n, term.size)))
        if Z.shape[1] > split:
            free.append(Z[:, split:])
            blocks.append((number, (Z.shape[1] - split) // term.width))

    total = row_argument(table, offset, problem.call.offset, "offset", 0.0) + (
        0.0 if new.offset is None else new.offset
    )
    covariate = link_covariate(problem.family.link, table)
    missing = missing | np.isnan(total) | (False if covariate is None else np.isnan(covariate))

    def label(values: Any, name: Any) -> Any:
        return (
            pd.Series(values, new.index.copy(), name=name)
            if values.ndim == 1
            else pd.DataFrame(values, new.index.copy(), name)
        )

    known_Z, free_Z = (sparse.hstack(parts, format="csr") for parts in (known, free))
    return Rows(new.X, np.where(missing, 0, total), covariate, known_Z, free_Z, blocks, missing, label)


def select_rows(
    problem: Problem, newdata: Any, re_form: Any, allow_new_levels: bool, offset: Any, others: str
) -> Rows:
    """Describe the fitted rows, or new data if there are any."""
    chosen, allow_new_levels = chosen_terms(problem, re_form), flag(allow_new_levels, "allow_new_levels")
    if newdata is not None:
        return new_rows(problem, _new_table(newdata), chosen, allow_new_levels, offset, others)
    if offset is not None:
        raise DataError(
            "offset= goes with newdata. The fitted rows keep the offset that they were fitted with."
        )
    return fitted_rows(problem, chosen)


def row_weights(problem: Problem, newdata: Any, weights: Any) -> Floats:
    """Return the weights, or the binomial's trials, of the fitted rows or of new data."""
    data = problem.response
    if newdata is None:
        if weights is not None:
            raise DataError(
                "weights= goes with newdata. The fitted rows keep the weights that they were fitted with."
            )
        return data.full_weights() if data.trials is None else data.trials
    table = _new_table(newdata)
    if weights is None and isinstance(problem.family, poisson | negative_binomial):
        return np.ones(table.n_rows)  # their weights do not change a count's distribution
    if weights is not None or data.trials is None:
        values = row_argument(table, weights, problem.call.weights, "weights", 1.0)
    else:
        values = _trials_in(problem, table)
    if (values < 0).any():
        raise DataError(f"weights cannot be negative, as {values[values < 0][0]} is.")
    return values


def row_argument(table: Table, given: Any, fitted: Any, name: str, default: float) -> Floats:
    """Return an argument's values for new data: as given now, or else the fit's column or number."""
    carries_over = isinstance(fitted, numbers.Real) or (isinstance(fitted, str) and fitted in table)
    value = fitted if given is None and carries_over else given
    if value is None and fitted is not None:
        source = f"the column {fitted!r}, which the new data lack" if isinstance(fitted, str) else "an array"
        raise DataError(
            f"The model was fitted with {name}= from {source}. Give {name}= for the new rows too."
        )
    values = numeric_argument(default if value is None else value, name, table)
    require_finite(Part(name, values), np.arange(table.n_rows, dtype=np.int64), table)
    return values


def _new_table(newdata: Any) -> Table:
    """Read new data, which may also be one row as a Series, or a dict with single values for all rows."""
    if isinstance(newdata, pd.Series):
        newdata = newdata.to_dict()
    if isinstance(newdata, Mapping):
        single = {name for name, values in newdata.items() if pd.api.types.is_scalar(values)}
        n = max((length_hint(values) for name, values in newdata.items() if name not in single), default=1)
        newdata = {name: [values] * n if name in single else values for name, values in newdata.items()}
    return as_table(newdata)


def _trials_in(problem: Problem, table: Table) -> Floats:
    response = problem.design.formula.response
    assert response is not None
    if isinstance(response, Call) and all(name.name in table for name in response.names()):
        with np.errstate(all="ignore"):
            counts: Any = Evaluator(table, problem.design.spec.state).variable(response)
        return np.asarray(counts.values.sum(axis=1))
    raise DataError(
        f"The new data lack the columns of {response.text}. Give their numbers of trials as weights=."
    )


def _with_any_groups(problem: Problem, table: Table, terms: Sequence[int]) -> Table:
    """Fill in absent grouping columns, for terms whose variance is wanted but not their modes."""
    design = problem.design
    factors = (factor for number in terms for factor in design.spec.terms[number].term.factors)
    absent = {
        name.name
        for factor in factors
        for name in factor.names()
        if name.name not in table and name.name in design.table
    }
    first = np.full(table.n_rows, 0 if design.rows is None else design.rows[0])
    for name in absent:
        table = table.with_column(name, design.table._array(design.table.names.index(name))[first])
    return table
