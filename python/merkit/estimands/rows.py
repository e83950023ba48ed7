"""The rows that a prediction or simulation is for: the fitted ones, or new data."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from operator import length_hint
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit.errors import DataError, FitError, FormulaError
from merkit.estimands.fixed_terms import FixedTerms
from merkit.estimands.free_effects import FreeEffects, FreeLevels
from merkit.estimands.kriging import krige
from merkit.estimands.linear import LinearFunction, aliasing_of
from merkit.fit.record import Fit
from merkit.formula import RandomDesign, Table, argument_columns, as_table, numeric_argument, parse_formula
from merkit.formula.data.evaluator import Evaluator
from merkit.formula.data.rows import Part, require_finite
from merkit.formula.text.syntax import Call, Node
from merkit.model.arguments import Floats, flag
from merkit.model.layout import Parameters
from merkit.model.problem import Problem
from merkit.model.random_effects import RandomEffects, sparse_Z
from merkit.model.response import link_covariate

Effects: TypeAlias = Mapping[int, NDArray[np.bool_]]
"""For the number of each random term that is in use, which of its columns are."""


@dataclass(frozen=True, eq=False)
class Rows:
    """A model's matrices on some rows. The random effects are split by whether their modes are to be used.

    Attributes
    ----------
    known : LinearFunction
        The fixed part, the smooths, and the effects that are held at their modes. A new time or place is a
        weighted sum of the fitted ones.
    free : FreeEffects
        The rest: effects that are left out, new levels, and what the fitted points leave open of new ones.
    label : callable
        Gives values the rows' index.
    """

    known: LinearFunction
    free: FreeEffects
    label: Callable[[Any, Any], Any]


def free_variances(part: Fit, rows: Rows) -> Floats:
    """Return the variance that the effects which are not known add to one component's predictor."""
    return part.effect_scale**2 * rows.free.variances(part.problem.random, part.estimates.theta)


def whole_terms(problem: Problem, numbers: Iterable[int]) -> Effects:
    """Choose every column of some terms."""
    return {number: np.ones(problem.random.terms[number].width, dtype=bool) for number in numbers}


def chosen_effects(problem: Problem, re_form: Any) -> dict[str, Effects]:
    """Return the random effects that ``re_form`` names, in each component that has them."""
    parts = {component: problem.part(component) for component in problem.components}
    if re_form is None:
        return {name: whole_terms(part, range(len(part.random.terms))) for name, part in parts.items()}
    if isinstance(re_form, str | float) and str(re_form).upper() in ("NA", "NAN"):  # R's NA
        return {name: {} for name in parts}
    if not isinstance(re_form, str):
        raise FormulaError(f"re_form must be None, '~0', or a formula such as '~(1 | g)', not {re_form!r}.")
    chosen = (
        _matched(parts, re_form) if problem.further else {"cond": problem.design.spec.match_effects(re_form)}
    )
    terms, designs = problem.random.terms, problem.random.designs
    if (residual := problem.random.residual) in chosen["cond"]:
        raise FormulaError(
            f"re_form names ({terms[residual].label}), which is this model's residual and has no modes."
        )
    if chosen["cond"] and [term.width for term in terms] != [len(design.names) for design in designs]:
        raise FitError(
            "This model's random terms were replaced between the stages, so re_form can only be None or '~0'."
        )
    return dict(chosen)


def _matched(parts: Mapping[str, Problem], re_form: str) -> dict[str, dict[int, NDArray[np.bool_]]]:
    """Look for each term of a formula in every component. It must be in at least one."""
    formula = parse_formula(re_form)
    chosen: dict[str, dict[int, NDArray[np.bool_]]] = {name: {} for name in parts}
    for alone in [replace(formula, random=(term,)) for term in formula.random] or [formula]:
        refusals = []
        for name, part in parts.items():
            try:
                masks = part.design.spec.match_effects(alone)
            except FormulaError as refusal:
                refusals.append(refusal)
                continue
            chosen[name] |= {number: mask | chosen[name].get(number, False) for number, mask in masks.items()}
        if len(refusals) == len(parts):
            raise FormulaError(f"{refusals[0]} No other component has it either.")
    return chosen


def _in_mean(problem: Problem, chosen: Effects, with_smooths: bool = True) -> Effects:
    """Whatever was chosen, a smooth is part of the mean, and a term that is the residual is not."""
    random = problem.random
    others = {n: mask for n, mask in chosen.items() if n != random.residual and n not in random.smooths}
    return {**others, **whole_terms(problem, random.smooths if with_smooths else ())}


def fitted_rows(problem: Problem, chosen: Effects) -> Rows:
    """Describe the rows that the model was built on."""
    random, data, chosen = problem.random, problem.response, _in_mean(problem, chosen)
    masks = [
        np.tile(chosen.get(number, np.zeros(term.width, dtype=bool)), len(term.levels))
        for number, term in enumerate(random.terms)
    ]
    Z, is_known = random.Z(), np.concatenate([np.empty(0, dtype=bool), *masks])
    is_whole, aliasing = bool(is_known.all()), np.empty((problem.design.n, 0))
    known = LinearFunction(
        problem.X, data.full_offset(), aliasing, _masked(Z, is_known), data.covariate, is_whole
    )
    levels = [FreeLevels(term, len(term.levels)) for term in random.terms] if random.has_relations else None
    free = FreeEffects(Z[:, :0], None) if is_whole else FreeEffects(_masked(Z, ~is_known), levels)
    return Rows(known, free, problem.design.label_rows)


def new_rows(
    fit: Fit,
    table: Table,
    chosen: Effects,
    allow_new_levels: bool,
    offset: Any,
    others: str,
    *,
    with_smooths: bool = True,
    theta: Floats | None = None,
) -> Rows:
    """Describe new data.

    `others` says what is needed of the effects not chosen: "nothing", "values", or their "groups" too.
    New times and places are weighted at `theta`, by default the estimate.
    """
    problem, chosen = fit.problem, _in_mean(fit.problem, chosen, with_smooths)
    terms, spec = problem.random.terms, replace(problem.design.spec, aliased=[])
    rest = [n for n, term in enumerate(terms) if not (n in chosen or term.is_smooth or others == "nothing")]
    if problem.own_X is not None or chosen or rest:
        problem.require_formula_matrices("use new data")
    new = spec.evaluate(table, random=list(chosen), allow_new_levels=allow_new_levels)
    designs, missing = dict(zip(chosen, new.random, strict=True)), new.missing
    if rest:
        filled = table if others == "groups" else _with_any_groups(problem, table, rest)
        unknown = spec.evaluate(filled, random=rest, allow_new_levels=True)
        designs, missing = designs | dict(zip(rest, unknown.random, strict=True)), missing | unknown.missing
    theta = fit.estimates.theta if theta is None else theta
    known_Z, free = _split_Z(problem.random, theta, designs, chosen, ~missing, others != "nothing")

    total = np.zeros(table.n_rows) + (0.0 if new.offset is None else new.offset)
    if fit.component == "cond":  # the only one that the argument applies to
        total += row_argument(problem, table, offset, "offset", 0.0)
    covariate = link_covariate(problem.family.link, table)
    total[missing if covariate is None else missing | np.isnan(covariate)] = np.nan

    def label(values: Any, name: Any) -> Any:
        index = new.index.copy()
        return pd.Series(values, index, name=name) if values.ndim == 1 else pd.DataFrame(values, index, name)

    known = LinearFunction.of_all_columns(fit, new.X, total, Z=known_Z, covariate=covariate)
    return Rows(known, free, label)


def select_rows(
    fit: Fit,
    newdata: Any,
    re_form: Any,
    allow_new_levels: bool,
    offset: Any,
    others: str,
    components: Iterable[str] | None = None,
    given: Parameters | None = None,
) -> dict[str, Rows]:
    """Describe the fitted rows, or new data if there are any, in some components or all.

    `given` has parameters to use in the place of the estimates.
    """
    chosen, allow_new_levels = (
        chosen_effects(fit.problem, re_form),
        flag(allow_new_levels, "allow_new_levels"),
    )
    parts = {name: fit.part(name) for name in (chosen if components is None else components)}
    if newdata is not None:
        table, given = new_table(newdata), given or Parameters()
        return {
            name: new_rows(
                part, table, chosen[name], allow_new_levels, offset, others, theta=given.of(name).theta
            )
            for name, part in parts.items()
        }
    if offset is not None:
        raise DataError(
            "offset= goes with newdata. The fitted rows keep the offset that they were fitted with."
        )
    return {name: _own_rows(part, chosen[name]) for name, part in parts.items()}


def _own_rows(fit: Fit, chosen: Effects) -> Rows:
    problem = fit.problem
    rows = fitted_rows(problem, chosen)
    if problem.design.dropped and problem.own_X is None and fit.nobs < problem.design.n:
        # A row of weight zero may lie in a cell that the others leave empty.
        aliasing = aliasing_of(fit, FixedTerms(problem, "predict").unreduced_X())
        return replace(rows, known=replace(rows.known, aliasing=aliasing))
    return rows


def _masked(Z: Any, is_kept: NDArray[np.bool_]) -> Any:
    """Return a matrix in compressed rows, with zeros in all but some columns."""
    kept = Z.copy()
    kept.data *= is_kept[kept.indices]
    kept.eliminate_zeros()
    return kept


def _split_Z(
    random: RandomEffects,
    theta: Floats,
    designs: Mapping[int, RandomDesign],
    chosen: Effects,
    is_complete: NDArray[np.bool_],
    wants_others: bool,
) -> tuple[Any, FreeEffects]:
    """Return the known part of Z on new rows, and the free effects."""
    from scipy import sparse

    n = len(is_complete)
    known, free, levels = [sparse.csr_matrix((n, 0))], [sparse.csr_matrix((n, 0))], []
    for number, term in enumerate(random.terms):
        if number not in designs:
            known.append(sparse.csr_matrix((n, term.size)))
            levels.append(FreeLevels(term, 0))
            continue
        grown, design = term.extended(designs[number], is_complete)
        count = max(len(grown.levels), int(design.codes.max(initial=0)) + 1)
        Z, mask = sparse_Z([design], [count], n), chosen.get(number, np.zeros(term.width, dtype=bool))
        is_chosen = np.tile(mask[: grown.width], count)
        is_known = is_chosen & (np.arange(len(is_chosen)) < term.size)
        own, kriging = _masked(Z, is_known)[:, : term.size], None
        if grown.positions is not None and grown.size > term.size and mask.all():
            values = grown.relation_values(theta[random.structured[number][1]])
            kriging = krige(grown.positions, term.size, values)
            own = own + Z[:, term.size :] @ kriging.weights
        known.append(own)
        first_free = term.size if mask.all() and grown.relation is None else 0
        free.append(_masked(Z, ~is_known & (is_chosen | wants_others))[:, first_free:])
        levels.append(FreeLevels(grown, free[-1].shape[1] // grown.width, kriging))
    return sparse.hstack(known, format="csr"), FreeEffects(sparse.hstack(free, format="csr"), levels)


def row_weights(problem: Problem, newdata: Any, weights: Any) -> Floats:
    """Return the weights, or the binomial's trials, of the fitted rows or of new data."""
    data = problem.response
    if newdata is None:
        if weights is not None:
            raise DataError(
                "weights= goes with newdata. The fitted rows keep the weights that they were fitted with."
            )
        return data.full_weights() if data.trials is None else data.trials
    table = new_table(newdata)
    if weights is None and problem.family._support.weights_are_frequencies:
        return np.ones(table.n_rows)
    if weights is not None or data.trials is None:
        values = row_argument(problem, table, weights, "weights", 1.0)
    else:
        values = _trials_in(problem, table)
    if (values < 0).any():
        raise DataError(f"weights cannot be negative, as {values[values < 0][0]} is.")
    if problem.random.residual is not None and ((values > 0) & (values != 1)).any():
        raise DataError(
            "dispformula='~ 0' leaves no residual for weights to scale, so they can only be 0 or 1."
        )
    return values


def row_argument(problem: Problem, table: Table, given: Any, name: str, default: float) -> Floats:
    """Return an argument's values for new data: as given now, or else the fit's column or number."""
    fitted = getattr(problem.call, name)
    columns = argument_columns(fitted, problem.call.table) if isinstance(fitted, str) else []
    absent = [column for column in columns if column not in table]
    if given is None and (absent or not isinstance(fitted, str | numbers.Real | None)):
        source = f"the column {absent[0]!r}, which the new data lack" if absent else "an array"
        raise DataError(
            f"The model was fitted with {name}= from {source}. Give {name}= for the new rows too."
        )
    value = next(each for each in (given, fitted, default) if each is not None)
    values = numeric_argument(value, name, table, problem.design.spec.state)
    require_finite(Part(name, values), np.arange(table.n_rows, dtype=np.int64), table)
    return values


def new_table(newdata: Any) -> Table:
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


def placing_nodes(problem: Problem, number: int) -> list[Node]:
    """Return the variables that say which effects of a term a row has, and leave their variance alone."""
    term = problem.design.spec.terms[number].term
    has_points = problem.design.random[number].has_points
    return [*term.factors, *term.coordinates, *(term.effects.variables if has_points else ())]


def _with_any_groups(problem: Problem, table: Table, terms: Sequence[int]) -> Table:
    """Fill in absent groups, times and places, for terms whose variance is wanted but not their modes."""
    design = problem.design
    factors = (node for number in terms for node in placing_nodes(problem, number))
    absent = {
        name.name
        for factor in factors
        for name in factor.names()
        if name.name not in table and name.name in design.table
    }
    first = np.full(table.n_rows, 0 if design.rows is None else design.rows[0])
    for name in absent:
        table = table.with_column(name, design.table.array(name)[first])
    return table
