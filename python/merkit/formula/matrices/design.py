"""The numbers that a formula and its data come to."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit.formula.data.evaluator import Evaluator
from merkit.formula.data.factors import Factor
from merkit.formula.data.rows import Positions, Selection
from merkit.formula.data.table import Table
from merkit.formula.data.values import Floats, Matrix, Variable, take_rows
from merkit.formula.matrices.random_design import RandomDesign
from merkit.formula.matrices.spec import DesignSpec
from merkit.formula.text.formula import Formula
from merkit.lazy import cached_property


class Response(NamedTuple):
    """The left side of a formula.

    Attributes
    ----------
    name : str
    values : numpy.ndarray
        Doubles of shape ``(n,)``, or ``(n, 2)`` for ``cbind``. Logical values are 0 and 1. They may be the
        table's own column, and must not be written to.
    levels : tuple of str or None
        For a factor or text, the levels that occur, of which `values` are the codes.
    is_ordered : bool
        Whether the levels are those of an ordered factor.
    """

    name: str
    values: Floats
    levels: tuple[str, ...] | None
    is_ordered: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A model's matrices on the rows that it uses. Made by `build_design`.

    Attributes
    ----------
    formula : Formula
        With any dot expanded.
    table : Table
        The snapshot of all the data.
    n : int
        The number of rows used.
    na_action : str
    response : Response or None
    weights : numpy.ndarray or None
    offset : numpy.ndarray or None
        The sum of the ``offset()`` terms and the argument.
    X : numpy.ndarray
        The fixed-effects matrix in Fortran order, less its aliased columns.
    x_names : tuple of str
    assign : numpy.ndarray
        The term of each column of `X`: 0 for the intercept, and ``k`` for ``term_labels[k - 1]``.
    term_labels : tuple of str
    dropped : tuple of str
        The names of the aliased columns.
    random : list of RandomDesign
        By decreasing number of levels, and then the penalized columns of the smooths.
    spec : DesignSpec
        What is needed to code new data alike.
    """

    formula: Formula
    table: Table
    n: int
    na_action: str
    response: Response | None
    weights: Floats | None
    offset: Floats | None
    X: Floats
    x_names: tuple[str, ...]
    assign: NDArray[np.int64]
    term_labels: tuple[str, ...]
    dropped: tuple[str, ...]
    random: list[RandomDesign]
    spec: DesignSpec
    _selection: Selection
    _offset_argument: Floats | None

    def __repr__(self) -> str:
        return f"<Design of {self.formula} on {self.n:,} rows>"

    @property
    def rows(self) -> Positions | None:
        """The positions in `table` of the rows used, or None if all are."""
        return self._selection.rows

    @cached_property
    def index(self) -> pd.Index:
        """The data's index at the rows used."""
        return self.table.index if self.rows is None else self.table.index[self.rows]

    def label_rows(self, values: Any, name: Any = None) -> Any:
        """Give values with one entry for each row used the data's index.

        Parameters
        ----------
        values : array_like
            Of shape ``(n,)`` or ``(n, k)``. They are copied.
        name : hashable or sequence, optional
            The name of the Series, or the names of the DataFrame's columns.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            Under ``na_action="exclude"``, with NaN in the rows that were dropped as missing.
        """
        array, index = np.array(values), self.index
        _, subset, complete = self._selection
        if self.na_action == "exclude" and complete is not None:
            padded = np.full((len(complete), *array.shape[1:]), np.nan)
            padded[complete] = array
            array, index = padded, self.table.index if subset is None else self.table.index[subset]
        if array.ndim == 1:
            return pd.Series(array, index=index.copy(), name=name, copy=False)
        return pd.DataFrame(array, index=index.copy(), columns=name, copy=False)

    def frame(self) -> pd.DataFrame:
        """Return the model frame: each variable of the formula on the rows used.

        A variable of several columns, such as ``poly(x, 2)``, is spread over columns named as in `X`.
        The arguments are ``"(weights)"`` and ``"(offset)"``.
        """
        formula, evaluator = self.formula, Evaluator(self.table, self.spec.state)
        nodes = [*filter(None, [formula.response]), *formula.predictors.values()]
        with np.errstate(all="ignore"):
            variables: dict[str, Variable] = {node.title: evaluator.variable(node) for node in nodes}
            for node in formula.terms.offsets:
                variables[node.title] = evaluator.numbers(node)
            for node in formula.grouping_factors.values():
                variables.setdefault(node.title, evaluator.factor(node))
        columns: dict[Hashable, Any] = {}
        for title, variable in variables.items():
            columns.update(
                _frame_columns(title, variable if self.rows is None else take_rows(variable, self.rows))
            )
        for title, argument in (("(weights)", self.weights), ("(offset)", self._offset_argument)):
            if argument is not None:
                columns[title] = argument
        return pd.DataFrame(columns, index=self.index.copy(), copy=True)


def _frame_columns(title: str, variable: Variable) -> dict[str, Any]:
    if isinstance(variable, Matrix):
        suffixes = variable.suffixes
        if len(set(suffixes)) < len(suffixes) or "" in suffixes:
            suffixes = tuple(str(number + 1) for number in range(len(suffixes)))
        return {title + suffix: column for suffix, column in zip(suffixes, variable.values.T, strict=True)}
    if not isinstance(variable, Factor):
        return {title: variable}
    if variable.kind == "logical":
        return {title: variable.codes == 1}
    factor = variable.without_unused()
    labels = np.array(factor.levels.labels, dtype=object)
    return {title: pd.Categorical(labels[factor.codes], pd.unique(labels), ordered=factor.kind == "ordered")}
