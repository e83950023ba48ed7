"""The fixed terms coded afresh on a fit's own rows, for tests that must not depend on its contrasts."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from merkit.formula.data.evaluator import Evaluator
from merkit.formula.data.factors import Factor
from merkit.formula.data.values import Floats, Matrix, Variable, as_factor, take_rows
from merkit.formula.matrices.matrix import Layout
from merkit.formula.matrices.rank import aliased_columns, drop_columns
from merkit.formula.text.syntax import Call, Node
from merkit.formula.text.terms import Term
from merkit.model.problem import Problem
from merkit.model.submodel import FixedMatrix


class FixedTerms:
    """The variables of a model's fixed terms, on the rows that it uses."""

    def __init__(self, problem: Problem, action: str) -> None:
        problem.require_formula_X(action)
        design = problem.design
        self.problem, self.terms = problem, design.formula.terms
        self.variables: dict[str, Variable] = {}
        self._codings: dict[str, Floats] = {}
        evaluator = Evaluator(design.table, design.spec.state)
        for node in self.terms.variables:
            with np.errstate(all="ignore"):
                value = evaluator.variable(node)
            value = value if design.rows is None else take_rows(value, design.rows)
            levels = design.spec.levels.get(node.text)
            self.variables[node.text] = value if levels is None else as_factor(value).aligned(levels)
        for text, coding in (part for block in design.spec.fixed._blocks for part in block.parts):
            if coding and coding.matrix is not None and coding.matrix.shape[1] < len(coding.matrix) - 1:
                self._codings[text] = coding.matrix

    def is_factor(self, text: str) -> bool:
        """Whether a variable is a factor with a full set of contrasts. One with fewer acts as numbers do."""
        return isinstance(self.variables[text], Factor) and text not in self._codings

    def is_plain_number(self, text: str) -> bool:
        """Whether a variable is a vector of numbers in R, where a basis and ``scale()`` are matrices."""
        return isinstance(self.variables[text], np.ndarray) and not text.startswith("scale(")

    def has_raw_basis(self, term: Term) -> bool:
        """Whether a term holds a variable whose columns may differ in their units, as raw powers do."""
        return any(self._is_raw_basis(node) for node in term)

    def indicators(self, term: Term) -> Floats:
        """Return a term's columns with an indicator for every level of its factors, and unit-free bases."""
        variables = dict(self.variables)
        for node in filter(self._is_raw_basis, term):
            basis = cast(Matrix, variables[node.text])
            sizes = np.linalg.norm(basis.values, axis=0)
            variables[node.text] = Matrix(basis.values / np.where(sizes > 0, sizes, 1), basis.suffixes)
        for text, coding in self._codings.items():
            columns = coding[as_factor(variables[text]).codes]
            variables[text] = Matrix(columns, tuple(map(str, range(columns.shape[1]))))
        alone = replace(self.terms, intercept=False, everything=(term,))
        return Layout(alone, variables, {}, "The matrix of a term").fill(variables, self.problem.design.n)

    def unreduced_X(self) -> Floats:
        """Return X with its aliased columns."""
        return self.problem.design.spec.fixed.fill(self.variables, self.problem.design.n)

    def without(self, *dropped: Term) -> FixedMatrix:
        """Return X less some terms, on the same rows even if only those had missing values."""
        kept = (term for term in self.terms.everything if not any(term is own for own in dropped))
        terms = replace(self.terms, everything=tuple(kept))
        layout = Layout(terms, self.variables, self._codings, "The fixed-effects matrix")
        X, weights = layout.fill(self.variables, self.problem.design.n), self.problem.response.weights
        counted = None if weights is None or weights.all() else weights > 0
        aliased = aliased_columns(X, layout.names, counted, layout.widest_disjoint_columns())
        if terms.intercept and self.problem.design.spec.omits_intercept:
            aliased = sorted({0, *aliased})
        names = tuple(name for place, name in enumerate(layout.names) if place not in aliased)
        return FixedMatrix(drop_columns(X, aliased) if aliased else X, names)

    def _is_raw_basis(self, node: Node) -> bool:
        is_spline = isinstance(node, Call) and node.function in ("ns", "bs")
        return isinstance(self.variables[node.text], Matrix) and not is_spline
