"""From a formula and data to a design."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from merkit.errors import DataError, RankDeficiencyWarning, warn
from merkit.formula.data.factors import Factor
from merkit.formula.data.rows import describe_rows, na_action_of
from merkit.formula.data.schemes import named_contrast
from merkit.formula.data.table import Table, as_table
from merkit.formula.data.values import Floats, Mask, Matrix, Positions, Variable
from merkit.formula.matrices.checks import warn_of_lost_powers, warn_of_odd_data
from merkit.formula.matrices.conditions import with_conditions_marked
from merkit.formula.matrices.design import Design, Response
from merkit.formula.matrices.matrix import layout_of
from merkit.formula.matrices.model_frame import ModelFrame, model_frames
from merkit.formula.matrices.random_terms import TrainedTerm, random_terms
from merkit.formula.matrices.rank import aliased_columns, drop_columns
from merkit.formula.matrices.smooth import FrameSmooths, SavedBases, Smooth
from merkit.formula.matrices.spec import DesignSpec
from merkit.formula.messages import listing
from merkit.formula.text.formula import Formula, expand_dot, further_formula, parse_formula, with_intercept
from merkit.formula.text.syntax import Node


class Side(NamedTuple):
    """One of a model's formulas.

    Attributes
    ----------
    formula : str or Formula
    argument : str
        The argument that gave it, for messages.
    omits_intercept : bool
        Whether other parameters stand in for its intercept, whether or not the formula has one.
    bases : mapping, optional
        The `DesignSpec.bases` of the same formula on the same rows, which are then not learned again.
    """

    formula: str | Formula
    argument: str = "formula"
    omits_intercept: bool = False
    bases: SavedBases | None = None


def build_design(
    formula: str | Formula,
    data: Any,
    *,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Mapping[str, Any] | str | None = None,
    na_action: str = "omit",
) -> Design:
    """Make the response, the fixed-effects matrix and the random terms of a model.

    Parameters
    ----------
    formula : str or Formula
    data : data frame, mapping of arrays, or Table
    weights, offset : str or array_like, optional
        A column's name, an expression such as ``"log(n)"``, or a value for each row of `data`.
    subset : str or array_like, optional
        A boolean column's name, an expression such as ``"age > 18"``, a mask, or integer positions.
    contrasts : str or mapping, optional
        A name such as ``"sum"``, for every factor that ``C()`` gives no contrasts, in random terms too. Or,
        by factor of the fixed part, such a name or a matrix or DataFrame with a row for each level.
    na_action : {"omit", "exclude", "fail"}
        Whether to drop rows with missing values, drop them but pad results, or raise an error.

    Raises
    ------
    FormulaError, DataError
    """
    return build_designs([Side(formula)], data, weights, offset, subset, contrasts, na_action)[0]


def build_designs(
    sides: Sequence[Side],
    data: Any,
    weights: Any,
    offset: Any,
    subset: Any,
    contrasts: Mapping[str, Any] | str | None,
    na_action: str,
) -> list[Design]:
    """Make the designs of a formula and of further, one-sided ones, all on the same rows."""
    na_action = na_action_of(na_action)
    first, table = parse_formula(sides[0].formula), as_table(data)
    formulas = [expand_dot(first, table.names) if first.has_dot else first]
    powers = [first.idle_powers]  # which expanding the dot writes away
    for side in sides[1:]:
        formulas.append(further_formula(side.formula, formulas[0], side.argument))
        powers.append(formulas[-1].idle_powers)
    for place, side in enumerate(sides):
        formulas[place] = with_conditions_marked(formulas[place], table)
        if side.omits_intercept:
            formulas[place] = with_intercept(formulas[place])
    with np.errstate(all="ignore"):
        frames = model_frames(formulas, table, weights, offset, subset, na_action)
        response = None if first.response is None else response_of(first.response, frames[0].response)
        counted = _counted_rows(frames[0], response)
        chosen = {} if contrasts is None else _chosen_contrasts(contrasts, frames)
        in_random = chosen if isinstance(contrasts, str) else {}
        designs = []
        for side, frame, lost in zip(sides, frames, powers, strict=True):
            if lost:
                warn_of_lost_powers(lost, frame)
            designs.append(_assemble(side, frame, response, counted, chosen, in_random))
            response = None
    return designs


def _counted_rows(frame: ModelFrame, response: Response | None) -> Mask | None:
    """Mark the rows that count, if not all do."""
    weights = frame.arguments.get("weights")
    counted = None if weights is None else positive_weights(weights, frame.rows, frame.table)
    if response is not None and response.values.ndim == 2:
        has_trials = np.logical_or(response.values[:, 0], response.values[:, 1])
        if np.count_nonzero(has_trials) < frame.n:  # cbind(0, 0) is a weight of zero
            counted = has_trials if counted is None else counted & has_trials
    return counted


def _assemble(
    side: Side,
    frame: ModelFrame,
    response: Response | None,
    counted: Mask | None,
    contrasts: Mapping[str, Any],
    random_contrasts: Mapping[str, Any],
) -> Design:
    formula, variables = frame.formula, frame.variables
    weights, offset_argument = frame.arguments.get("weights"), frame.arguments.get("offset")
    offsets = frame.offsets if offset_argument is None else [*frame.offsets, offset_argument]

    title = "The fixed-effects matrix" + ("" if side.argument == "formula" else f" of {side.argument}")
    smooths = FrameSmooths(frame, counted, side.bases) if formula.smooths else None
    layout = layout_of(formula.terms, variables, contrasts, title, side.omits_intercept)
    trained, random = random_terms(frame, random_contrasts)
    X = layout.fill(variables, frame.n)
    warn_of_odd_data(frame)
    names, assign = tuple(layout.names), np.array(layout.assign, dtype=np.int64)
    disjoint = (
        layout.widest_disjoint_columns() if len(names) > 8 else slice(0, 0)
    )  # only wide ones gain by it
    aliased = aliased_columns(X, names, counted, disjoint, side.omits_intercept)
    dropped = tuple(names[position] for position in aliased)
    if aliased:
        X, assign = drop_columns(X, aliased), np.delete(assign, aliased)
        names = tuple(np.delete(np.array(names, dtype=object), aliased))
        warn(
            f"{title} is rank deficient, so {len(dropped):,} of its columns "
            f"{'was' if len(dropped) == 1 else 'were'} dropped: {listing(dropped)}. "
            "A dropped column is zero or a combination of the columns before it.",
            RankDeficiencyWarning,
        )

    described: tuple[Smooth, ...] = ()
    if smooths is not None:
        described = tuple(smooths.described(layout, aliased, len(random)))
        trained += [TrainedTerm.of_smooth(*curve) for curve in smooths.curves]
        random += [smooths.columns.design(*curve) for curve in smooths.curves]

    levels = {text: value.levels for text, value in variables.items() if isinstance(value, Factor)}
    return Design(
        formula=formula,
        table=frame.table,
        n=frame.n,
        na_action=frame.na_action,
        response=response,
        weights=weights,
        offset=sum(offsets, np.zeros(frame.n)) if offsets else None,
        X=X,
        x_names=names,
        assign=assign,
        term_labels=formula.terms.labels,
        dropped=dropped,
        random=random,
        spec=DesignSpec(
            formula,
            frame.evaluator.state,
            levels,
            layout,
            aliased,
            trained,
            frame.table,
            frame.rows,
            described,
        ),
        _selection=frame.selection,
        _offset_argument=offset_argument,
    )


def response_of(node: Node, value: Variable | None) -> Response:
    """Return the value of a left side as a response."""
    if isinstance(value, Factor):
        levels = None if value.kind == "logical" else tuple(value.levels)
        # Dropping unused levels has renumbered a logical column that is all true.
        is_all_true = value.kind == "logical" and value.levels[0] == "TRUE"
        return Response(
            node.title, value.codes.astype(np.float64) + is_all_true, levels, value.kind == "ordered"
        )
    if not isinstance(value, Matrix):
        return Response(node.title, np.asarray(value), None)
    width = len(value.suffixes)
    if width > 2:
        raise node.place.error(f"The response has {width} columns. Give one, or cbind(successes, failures).")
    return Response(node.title, np.asfortranarray(value.values if width == 2 else value.values[:, 0]), None)


def positive_weights(weights: Floats, rows: Positions | None, table: Table) -> Mask | None:
    """Check the weights, and mark the rows that count if not all do."""
    if weights.min() > 0:
        return None
    negative = np.flatnonzero(weights < 0)
    if len(negative):
        where = describe_rows(table, negative if rows is None else rows[negative])
        raise DataError(
            f"weights are negative ({weights[negative[0]]:g}) in {where}. They must be 0 or more."
        )
    if not weights.any():
        raise DataError("No rows are left: all weights are 0.")
    return weights > 0


def _chosen_contrasts(contrasts: Mapping[str, Any] | str, frames: Sequence[ModelFrame]) -> dict[str, Any]:
    if not isinstance(contrasts, str):
        return _contrasts_by_variable(contrasts, frames)
    return {text: chosen for frame in frames for text, chosen in _contrasts_for_all(contrasts, frame).items()}


def _contrasts_for_all(name: str, frame: ModelFrame) -> dict[str, Any]:
    contrast = named_contrast(name)
    factors = {text: value for text, value in frame.variables.items() if isinstance(value, Factor)}
    return {text: factor.contrast or contrast for text, factor in factors.items()}


def _contrasts_by_variable(contrasts: Mapping[str, Any], frames: Sequence[ModelFrame]) -> dict[str, Any]:
    """Find the variable that each key means: itself, or a factor made of that column alone."""
    if not isinstance(contrasts, Mapping):
        raise DataError(
            f"contrasts must be a dict such as {{'a': 'sum'}} or a name such as 'sum', not {contrasts!r}."
        )
    table = frames[0].table
    variables = {text: value for frame in frames for text, value in frame.variables.items()}
    nodes = [node for frame in frames for node in frame.formula.terms.variables]
    factors = [node for node in nodes if isinstance(variables[node.text], Factor)]
    chosen = {}
    for key, contrast in contrasts.items():
        key = str(key)
        column = table.stored_name(key)
        matches = [node for node in factors if key in (node.text, node.title)] or [
            node
            for node in factors
            if [table.stored_name(name.name) for name in node.names() if name.name in table] == [column]
        ]
        chosen.update({node.text: contrast for node in matches})
        if not matches and any(key == node.title for node in nodes):
            raise DataError(f"contrasts names {key!r}, which is numeric. Write factor({key}) in the formula.")
        # A key for a term that update() has since removed is harmless.
        if not matches and key not in table and "(" not in key:
            raise DataError(f"In contrasts: {table.describe_absent(key)}")
    return chosen
