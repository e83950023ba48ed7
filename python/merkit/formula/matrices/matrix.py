"""The layout of a model matrix, and writing one."""

from __future__ import annotations

import math
from collections.abc import Container, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from merkit.errors import DataError
from merkit.formula.data.contrasts import Coding, make_coding
from merkit.formula.data.factors import Factor
from merkit.formula.data.schemes import POLYNOMIAL, TREATMENT
from merkit.formula.data.values import Floats, Matrix, Variable
from merkit.formula.limits import is_small, require_room
from merkit.formula.text.syntax import Node, unmarked
from merkit.formula.text.terms import Terms, is_smooth


class _Block(NamedTuple):
    """The columns of one term: its variables by text, with the coding of each that is a factor."""

    start: int
    stop: int
    parts: list[tuple[str, Coding | None]]


class Layout:
    """Which columns a set of terms has, given the kinds and levels of its variables.

    Parameters
    ----------
    terms : Terms
    variables : mapping
        The training values of the variables by their text, with no unused levels.
    contrasts : mapping
        The user's contrasts, by the text of the variable.
    title : str
        What to call the matrix in an error.
    omits_intercept : bool
        Whether to leave out the intercept's column, while factors are coded as if it were there.

    Attributes
    ----------
    names : list of str
    assign : list of int
        The term of each column, counted from 1, with 0 for the intercept.
    """

    omits_intercept = False  # for layouts that an earlier release pickled

    def __init__(
        self,
        terms: Terms,
        variables: Mapping[str, Variable],
        contrasts: Mapping[str, Any],
        title: str,
        omits_intercept: bool = False,
    ) -> None:
        self.terms, self.omits_intercept = terms, omits_intercept
        self.names = ["(Intercept)"] if terms.intercept and not omits_intercept else []
        self.assign = [0] * len(self.names)
        self._title = title
        self._blocks: list[_Block] = []
        factors = {node.text for node in terms.variables if isinstance(variables[node.text], Factor)}
        suffixes = []
        start = len(self.names)
        for term, contrasted in zip(terms.fixed, contrasted_factors(terms, factors), strict=True):
            parts: list[tuple[str, Coding | None]] = []
            endings: list[Sequence[str]] = []
            for node in term:
                variable, coding = variables[node.text], None
                if isinstance(variable, Factor):
                    chosen = contrasts.get(node.text)
                    coding = _coding(variable, node.title, chosen, node.text in contrasted)
                parts.append((node.text, coding))
                endings.append(_suffixes(node, variable, coding))
            stop = start + math.prod(map(len, endings))
            self._blocks.append(_Block(start, stop, parts))
            suffixes.append(endings)
            start = stop
        self._width = start
        self.require_room(0)
        for number, (block, endings) in enumerate(zip(self._blocks, suffixes, strict=True), start=1):
            # A smooth names its columns in full, and may have none.
            self.names += (
                endings[0] if is_smooth(terms.fixed[number - 1][0]) else _column_names(block, endings)
            )
            self.assign += [number] * (block.stop - block.start)

    def fill(self, variables: Mapping[str, Variable], rows: int) -> Floats:
        """Write the matrix in Fortran order, from variables that have no missing values."""
        self.require_room(rows)
        matrix = np.zeros((rows, self._width), order="F")
        if self.terms.intercept and not self.omits_intercept:
            matrix[:, 0] = 1.0
        for block in self._blocks:
            variable = variables[block.parts[0][0]]
            if len(block.parts) == 1 and isinstance(variable, np.ndarray):
                matrix[:, block.start] = variable
            else:
                _fill_block(matrix[:, block.start : block.stop], block, variables)
        return matrix

    def widest_disjoint_columns(self) -> slice:
        """Return the widest run of columns of which each row has at most one that is not zero."""
        widest = slice(0, 0)
        for start, stop, parts in self._blocks:
            if stop - start > widest.stop - widest.start:
                codings = [coding for _, coding in parts if coding is not None and coding.matrix is None]
                if math.prod(len(coding.suffixes) for coding in codings) == stop - start:
                    widest = slice(start, stop)
        return widest

    def require_room(self, rows: int) -> None:
        """Refuse a matrix with too many columns, or one that cannot fit in memory."""
        if self._blocks and not is_small(rows, self._width):
            widths = [block.stop - block.start for block in self._blocks]
            widest = max(widths)
            remedy = (
                f"Its widest term is {self.terms.labels[widths.index(widest)]}, with {widest:,} columns; "
                "a factor with many levels is better as a grouping factor."
            )
            require_room(rows, self._width, self._title, remedy)


def layout_of(
    terms: Terms,
    variables: Mapping[str, Variable],
    contrasts: Mapping[str, Any],
    title: str,
    omits_intercept: bool = False,
) -> Layout:
    """Return a `Layout`. That of plain numbers depends on no data, so fits of one formula share it."""
    for node in terms.variables:
        if not isinstance(variables[node.text], np.ndarray):
            return Layout(terms, variables, contrasts, title, omits_intercept)
    return _layout_of_numbers(terms, title, omits_intercept)


@lru_cache(maxsize=256)
def _layout_of_numbers(terms: Terms, title: str, omits_intercept: bool) -> Layout:
    return Layout(terms, {node.text: np.empty(0) for node in terms.variables}, {}, title, omits_intercept)


def contrasted_factors(terms: Terms, factors: Container[str]) -> Iterator[frozenset[str]]:
    """Yield for each term those of its factors that take contrasts. The others have a column a level."""
    # With no intercept, the first factor takes its place by having a column for every level.
    lacks_constant = not terms.intercept
    for term, flags in zip(terms.fixed, terms.contrasted, strict=True):
        contrasted = set()
        for node, is_contrasted in zip(term, flags, strict=True):
            if node.text in factors:
                if is_contrasted and not lacks_constant:
                    contrasted.add(node.text)
                lacks_constant = False
        yield frozenset(contrasted)


def _coding(factor: Factor, name: str, chosen: Any, is_contrasted: bool) -> Coding:
    if len(factor.levels) < 2:
        raise DataError(
            f"{name!r} has only the level {factor.levels[0]!r} in the rows used, so its effect cannot be "
            "estimated. Remove it from the formula."
        )
    if not is_contrasted:
        return Coding(factor.levels.labels)
    if chosen is None:
        chosen = factor.contrast or (POLYNOMIAL if factor.kind == "ordered" else TREATMENT)
    return make_coding(chosen, factor.levels, name)


def _suffixes(node: Node, variable: Variable, coding: Coding | None) -> Sequence[str]:
    if coding is not None:
        return coding.suffixes
    if isinstance(variable, Matrix) and (len(variable.suffixes) > 1 or is_smooth(node)):
        return variable.suffixes
    return ("",)


def _column_names(block: _Block, suffixes: list[Sequence[str]]) -> list[str]:
    """Name a term's columns. Its first variable changes fastest."""
    names: list[str] = []
    for (text, _), endings in zip(block.parts, suffixes, strict=True):
        stem = unmarked(text)
        own = [stem + ending for ending in endings]
        names = [f"{earlier}:{name}" for name in own for earlier in names] if names else own
    return names


def _fill_block(out: Floats, block: _Block, variables: Mapping[str, Any]) -> None:
    """Write one term into columns of zeros.

    Indicators only choose where a row's entries go, so a term's cost does not grow with their levels.
    """
    dense: list[tuple[int, Any, Any]] = []  # stride, columns by row or by level, and codes for the latter
    shift: Any = None  # for each row, how far its indicators move its entries
    present: Any = None  # the rows that are at no reference level
    stride = 1
    for text, coding in block.parts:
        variable = variables[text]
        if coding is None:
            columns = variable.values.T if isinstance(variable, Matrix) else (variable,)
            dense.append((stride, columns, None))
            stride *= len(columns)
            continue
        if coding.matrix is not None:
            dense.append((stride, coding.matrix.T, variable.codes))
        else:
            column = variable.codes.astype(np.intp)
            if coding.base is not None:
                differs = column != coding.base
                present = differs if present is None else present & differs
                column -= column > coding.base
            shift = (
                column if stride == 1 and shift is None else (0 if shift is None else shift) + stride * column
            )
        stride *= len(coding.suffixes)
    if shift is None:
        for position, product in _products(dense):
            out[:, position] = product
        return
    rows = np.arange(len(out)) if present is None else present.nonzero()[0]
    shift = shift[rows]
    for position, product in _products(dense):
        out[rows, shift + position] = 1.0 if product is None else product[rows]


def _products(dense: list[tuple[int, Any, Any]], position: int = 0, product: Any = None) -> Any:
    """Yield each product of one column from every part, with its position in the term."""
    if not dense:
        yield position, product
        return
    stride, columns, codes = dense[0]
    for number, column in enumerate(columns):
        own = column if codes is None else column[codes]
        yield from _products(dense[1:], position + number * stride, own if product is None else product * own)
