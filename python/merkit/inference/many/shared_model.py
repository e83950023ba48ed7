"""The model that all responses share, and the problem that each column makes of it."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from merkit.errors import DataError
from merkit.formula import Design, Formula, Response, Table, argument_columns, numeric_argument, parse_formula
from merkit.formula.data.evaluator import Evaluator
from merkit.formula.data.factors import Factor
from merkit.formula.data.rows import is_clean, select_rows
from merkit.formula.data.values import Mask, Part, Variable, as_column, take_rows
from merkit.formula.matrices.build import positive_weights, response_of
from merkit.formula.matrices.rank import aliased_columns
from merkit.formula.messages import listing
from merkit.formula.text.formula import expand_dot
from merkit.formula.text.syntax import Name, Node
from merkit.inference.many.screening import are_ordinary, can_screen
from merkit.model.arguments import Floats
from merkit.model.call import Call
from merkit.model.control import Control
from merkit.model.family import Family
from merkit.model.priors import Priors
from merkit.model.problem import Problem
from merkit.model.relmat.matching import require_factors
from merkit.model.response import ResponseData
from merkit.model.suitability import require_fittable
from merkit.stages.make_fit import require_joint_search
from merkit.stages.parse import read_for_family, warn_of_odd_terms


@dataclass(frozen=True, eq=False)
class LeftSide:
    """A formula's left side, in which `name` stands for each response in turn."""

    node: Node
    name: str
    is_written: bool = True

    def __reduce__(self) -> tuple[Any, ...]:
        return _left_side, (self.node.text, self.name, self.is_written)


def _left_side(text: str, name: str, is_written: bool) -> LeftSide:
    node = parse_formula(f"{text} ~ 1").response
    assert node is not None
    return LeftSide(node, name, is_written)


def split_formula(text: str, table: Table, responses: Collection[str]) -> tuple[LeftSide, Formula]:
    """Return the two sides. A dot leaves out the left side's columns, and the data's `responses`."""
    formula = parse_formula(text)
    if formula.has_dot:
        formula = expand_dot(formula, [name for name in table.names if name not in responses])
    right = parse_formula(f"~ {formula.right.text}")
    if formula.response is None:
        return _left_side("y", "y", is_written=False), right
    names = list(dict.fromkeys(node.name for node in formula.response.names()))
    absent = [name for name in names if name not in table and not _is_constant(name)]
    if len(candidates := absent or [name for name in names if name in table]) != 1:
        found = f"{listing(candidates)} {'are not columns of' if absent else 'are all in'} the data"
        raise formula.response.place.error(
            f"One name on the left stands for each response, and {found if candidates else 'there is none'}. "
            "Use a single name that the data lack, as in cbind(y, size - y)."
        )
    for node in right.right.names():
        if node.name == candidates[0]:
            raise node.place.error(f"{node.text} stands for each response, so it cannot be a predictor.")
    return LeftSide(formula.response, candidates[0]), right


def require_shared(left: LeftSide, arguments: Mapping[str, Any], table: Table) -> None:
    """Refuse an argument that names the response, since it would read the data's column of that name."""
    for role, text in arguments.items():
        if not isinstance(text, str):
            continue
        if role.endswith("formula"):
            names = [node.name for node in parse_formula(text).right.names()]
        else:
            names = argument_columns(text, table)
        if table.stored_name(left.name) in map(table.stored_name, names):
            raise DataError(
                f"{left.name} stands for each response, so {role} cannot use it. If the data's own column is "
                "meant, write another name on the formula's left. Rows that one response should not use can "
                "be NaN in it, and weights, offset and trials can be matrices."
            )


def _is_constant(name: str) -> bool:
    """T and F are left out, since either might be meant as a name."""
    return name in ("pi", "True", "False", "None") or name.startswith(("np.", "numpy.", "math."))


@dataclass(frozen=True, eq=False)
class SharedModel:
    """All of a model but its response.

    Attributes
    ----------
    template : Problem
        Its response's values mean nothing.
    left_table : Table
        The columns that the left side reads.
    trials : numpy.ndarray or None
        For each of the data's rows, if all responses have the same.
    """

    template: Problem
    left: LeftSide
    left_table: Table
    trials: Floats | None

    @staticmethod
    def of(
        left: LeftSide,
        right: Formula,
        call: Call,
        family: Family,
        *,
        trials: Any,
        varying: Collection[str],
        REML: bool,
        nAGQ: int,
        control: Control,
        priors: Priors | None,
    ) -> SharedModel:
        """Build and check the matrices, once. `varying` names the arguments that are matrices."""
        has_trials = trials is not None or "trials" in varying
        if has_trials and not family._support.has_trials:
            raise DataError(f"trials is for the binomial and the beta-binomial, and the family is {family}.")
        if has_trials and left.node.text.startswith("cbind("):
            raise DataError(f"trials and {left.node.text} both give the number of trials. Give one.")
        cond, *further = submodels = call.submodels(right, family)
        for own in submodels:
            warn_of_odd_terms(own.design, own.random)
        if call.relmat:
            require_factors(call.relmat, [own.design for own in submodels])
        is_lmm = family._is_linear and not any(
            own.component == "disp" and own.random.terms for own in further
        )
        if REML and not is_lmm:
            raise DataError("With random effects in dispformula there is no REML criterion. Pass REML=False.")
        if not any(own.random.terms for own in submodels):
            nAGQ = 1  # every nAGQ gives the same fit
        # Values that differ in every row let each check pass unless the design itself is at fault.
        distinct, design = np.linspace(1, 2, cond.design.n), cond.design
        template = Problem(
            call,
            replace(design, response=Response(left.node.title, distinct, None)),
            family,
            ResponseData(distinct, design.weights, None, design.offset, None),
            cond.random,
            control,
            REML if is_lmm else None,
            0 if is_lmm else nAGQ,
            None,
            tuple(further),
            priors,
        )
        may_have_trials = has_trials or (family._support.has_trials and not isinstance(left.node, Name))
        if may_have_trials or ("weights" in varying and call.has_residual):
            weights = 2 * distinct * template.response.full_weights()
            require_fittable(replace(template, response=replace(template.response, weights=weights)))
        else:
            require_fittable(template)
        require_joint_search(template)
        shared = None if trials is None else numeric_argument(trials, "trials", call.table)
        left_table = call.table.keeping([node.name for node in left.node.names()])
        return SharedModel(template, left, left_table, shared)

    def ordinary_problems(self, columns: Sequence[Any]) -> dict[int, Problem]:
        """Return by place what `problem_for` would, for those of some responses that are plainly in order."""
        template, shared, rows = self.template, self.template.response, self.template.design.rows
        if not (type(self.left.node) is Name and self.trials is None and can_screen(template)):
            return {}
        if not (places := [place for place, column in enumerate(columns) if _is_doubles(column)]):
            return {}
        responses = np.array([columns[place] for place in places])
        responses = responses if rows is None else responses.take(rows, axis=1)
        return {
            place: template.with_response(
                ResponseData(y, shared.weights, None, shared.offset, None), template.family
            )
            for place, y, is_ordinary in zip(
                places, responses, are_ordinary(template, responses), strict=True
            )
            if is_ordinary
        }

    def problem_for(self, column: Any, own: Mapping[str, Any]) -> Problem:
        """Check one response, with its `own` weights, offset and trials, and return its problem."""
        template, design = self.template, self.template.design
        is_plain = _is_doubles(column) and type(self.left.node) is Name
        if is_plain and not own and self.trials is None:
            values = column if design.rows is None else column[design.rows]
            if is_clean(values):
                return self._checked(design, Response(template.response_name, values, None))
        with np.errstate(all="ignore"):
            return self._checked(*self._evaluated(column, own, is_plain))

    def _evaluated(self, column: Any, own: Mapping[str, Any], is_plain: bool) -> tuple[Design, Response]:
        """Evaluate the left side, and give a weight of zero to the rows in which anything is missing."""
        design, node = self.template.design, self.left.node
        evaluator = Evaluator(
            self.left_table if is_plain else self.left_table.with_column(self.left.name, column)
        )
        parts = [Part(node.title, column if is_plain else evaluator.variable(node), node)]
        for role, values in own.items():
            if not _is_doubles(values):
                raise DataError(f"This response's column of {role} must hold numbers.")
            parts.append(Part(role, values))
        if self.trials is not None:
            parts.append(Part("trials", self.trials))
        complete = select_rows(parts, design.rows, design.na_action, evaluator).complete
        value, *others = (self._on_rows_used(part.value, complete) for part in parts)
        arguments = {part.name: as_column(other) for part, other in zip(parts[1:], others, strict=True)}

        response = response_of(node, value)
        if (trials := arguments.get("trials")) is not None:
            if response.levels is not None:
                raise DataError(f"With trials, {node.title!r} must count the successes, and it is text.")
            response = response._replace(values=np.column_stack([response.values, trials - response.values]))
        weights, offset = arguments.get("weights", design.weights), design.offset
        if complete is not None:
            weights = np.where(complete, 1.0 if weights is None else weights, 0.0)
        if weights is not design.weights:
            assert weights is not None
            positive_weights(weights, design.rows, design.table)
        if "offset" in arguments:
            offset = arguments["offset"] + (0.0 if offset is None else offset)
        if weights is not design.weights or offset is not design.offset or response.levels is not None:
            design = replace(design, response=response, weights=weights, offset=offset)
        return design, response

    def _on_rows_used(self, value: Variable, complete: Mask | None) -> Variable:
        """Take the rows used. One that is not complete borrows another's values, which will not count."""
        rows = self.template.design.rows
        if complete is not None:
            rows = np.arange(len(complete)) if rows is None else rows
            rows = np.where(complete, rows, rows[complete.argmax()])
        value = value if rows is None else take_rows(value, rows)
        return value.without_unused() if isinstance(value, Factor) else value

    def _checked(self, design: Design, response: Response) -> Problem:
        template = self.template
        family, data = read_for_family(design, response, template.family, template.further)
        problem = template.with_response(data, family)
        has_own_weights = data.weights is not template.response.weights
        if has_own_weights and data.nobs < template.response.nobs:
            _require_enough_rows(problem, template)
        if has_own_weights or template.further:
            require_fittable(problem)
        return problem


def _is_doubles(column: Any) -> bool:
    return type(column) is np.ndarray and column.dtype.kind == "f"


def _require_enough_rows(problem: Problem, template: Problem) -> None:
    """Dropping a column, as a single fit does, could change what the other coefficients mean."""
    if (nobs := problem.response.nobs) < (count := problem.layout.n_reported) <= template.response.nobs:
        raise DataError(
            f"This response has values in only {nobs:,} rows, for a model with {count} parameters."
        )
    for own in problem.submodels:
        names, counted = [own.prefix + name for name in own.x_names], problem.response.counted
        if lost := aliased_columns(own.X, names, counted, slice(0, 0), own.design.spec.omits_intercept):
            raise DataError(
                f"This response has values in only {nobs:,} rows, which cannot determine "
                f"{listing([names[column] for column in lost])}. Look for a level that has none."
            )
        for term, rows in own.random.grouped:
            if rows.values is None or term.hom or term.is_smooth:  # no column has a variance of its own
                continue
            lost, anyway = (
                aliased_columns(rows.values, term.names, among, slice(0, 0))
                for among in (counted, template.response.counted)
            )
            if len(lost) > len(anyway):
                raise DataError(
                    f"This response has values in only {nobs:,} rows, which cannot determine every variance "
                    f"of ({term.label}). Look for a level that has none."
                )
