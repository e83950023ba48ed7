"""One random term: its levels, its effects, and the parameters of their covariance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from merkit import _core
from merkit.errors import DataError
from merkit.formula import RandomDesign
from merkit.lazy import cached_property
from merkit.model.arguments import Floats
from merkit.model.positions import Positions
from merkit.model.relations import Kind, Parameter, Relation

# Up to so many times, lme4's matrices show a series as they do any ar1 term: with a column for each time.
_MOST_COLUMNS = 1000
_EXHAUSTED = 1e-12  # the share of variance below which earlier lags determine the later ones


@lru_cache(maxsize=256)
def _structure(
    name: str, width: int, hom: bool, rank: int
) -> tuple[_core.CovarianceStructure, tuple[Parameter, ...]]:
    structure = _core.covariance_structure(name, width, hom, rank)

    def kind(is_scale: bool) -> Kind:
        return "loading" if name == "rr" else "sd" if is_scale else "cor"

    return structure, tuple(Parameter(*own, kind(own[0])) for own in structure.parameters())


@dataclass(frozen=True, eq=False)
class Term:
    """A random term, apart from its rows of Z. Its effects have the covariance ``C (x) TT'``.

    Attributes
    ----------
    names : tuple of str
        The effects that each level has, among which the template T acts.
    levels : sequence of str
        Those of the grouping factor. Under ``relmat`` they are all of the matrix's labels. A series or a
        field is an intercept, whose levels are the pairs of a group and a time or place.
    structure : str
        The function written around the term, or ``"us"``.
    rank : int
        Of an ``rr`` term; otherwise 0.
    relation : Relation or None
        C, unless the levels are independent.
    is_smooth : bool
        Whether the effects are the penalized coefficients of a spline, and so part of the mean.
    is_residual : bool
        Whether the term stands in for the residual, under ``dispformula="~ 0"``.
    """

    group: str
    names: tuple[str, ...]
    levels: Sequence[str]
    structure: str
    hom: bool
    label: str
    rank: int = 0
    relation: Relation | None = None
    is_smooth: bool = False
    is_residual: bool = False

    @property
    def width(self) -> int:
        """The number of effects for each level."""
        return len(self.names)

    @property
    def size(self) -> int:
        """The number of effects in all."""
        return len(self.names) * len(self.levels)

    @property
    def positions(self) -> Positions | None:
        """The relation, if this is a series or a field."""
        relation = self.relation
        return relation if relation is not None and isinstance(relation, Positions) else None

    @cached_property
    def _template(self) -> tuple[_core.CovarianceStructure, tuple[Parameter, ...]]:
        name = self.structure if self.positions is None else "us"
        return _structure(name, len(self.names), self.hom and self.positions is None, self.rank)

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in self.__dict__.items() if key != "_template"}

    @property
    def core(self) -> _core.CovarianceStructure:
        """The core's structure of the template."""
        return self._template[0]

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The term's share of theta: the template's parameters, and then the relation's."""
        own = self._template[1]
        return own if self.relation is None else own + self.relation.parameters

    @property
    def is_linear(self) -> bool:
        """Whether the template's entries are the parameters themselves."""
        return self.positions is None and all(parameter.upper == np.inf for parameter in self.parameters)

    @property
    def in_columns(self) -> Term:
        """The same effects in the same order, with a column for each time if this is a short ar1 series."""
        positions = self.positions
        if positions is None or not positions.is_grid or len(positions.time_names) > _MOST_COLUMNS:
            return self
        return replace(self, names=tuple(positions.time_names), levels=positions.group_levels, relation=None)

    def template(self, own: Floats) -> Floats:
        """Return T, given the term's share of theta."""
        structure, parameters = self._template
        return structure.template(own[: len(parameters)])

    def relation_values(self, own: Floats) -> Floats:
        """Return the relation's parameters, given the term's share of theta."""
        return own[len(self._template[1]) :]

    def level_variances(self, count: int | None = None) -> Floats:
        """Return the diagonal of C for `count` levels, of which those beyond the term's own are new."""
        count = len(self.levels) if count is None else count
        if self.relation is None:
            return np.ones(count)
        new = np.full(count - len(self.levels), self.relation.new_level_variance)
        return np.concatenate([self.relation.variances, new])

    def times_factor(self, own: Floats, matrix: Floats, transposed: bool = False) -> Floats:
        """Multiply a matrix by the term's block of Lambda, or its transpose, without forming that.

        The matrix has a row for each effect. Further rows are those of new, independent levels.
        """
        template, known = self.template(own), len(self.levels)
        count, columns = len(matrix) // self.width, matrix.shape[1]
        product = (template.T if transposed else template) @ matrix.reshape(count, self.width, columns)
        if self.relation is not None and product.size:
            flat = product[:known].reshape(known, -1)
            moved = self.relation.times_root(self.relation_values(own), flat, transposed)
            product[:known] = moved.reshape(known, self.width, columns)
            product[known:] *= np.sqrt(self.relation.new_level_variance)
        return np.asarray(product.reshape(matrix.shape))

    def factor(self, own: Floats) -> Any:
        """Form the term's block of Lambda, as a SciPy matrix."""
        from scipy import sparse

        root = sparse.identity(len(self.levels))
        if self.relation is not None:
            root = self.relation.root(self.relation_values(own))
        return sparse.kron(root, self.template(own), format="coo")

    def row_variances(self, own: Floats, design: RandomDesign) -> Floats:
        """Return the variance that the term adds to each row of a design, whose levels may be new."""
        template = self.template(own)
        spread = (
            template[0, 0] ** 2 if design.values is None else ((design.values @ template) ** 2).sum(axis=1)
        )
        count = max(len(self.levels), int(design.codes.max(initial=0)) + 1)
        return np.asarray(spread * self.level_variances(count)[design.codes])

    def extended(
        self, design: RandomDesign, rows: NDArray[np.bool_] | None = None
    ) -> tuple[Term, RandomDesign]:
        """Take in the formula's design of new data, and return a term and a design with codes into it.

        A series or field gains the new times and places, after its own levels. Any other term stays as it is,
        and a code beyond its levels is a new, independent level. A short ar1 becomes a series if it has new
        times. Either way, the term's own effects come first and keep their order. Rows outside the mask
        `rows` are those with missing values: they add no level, and have the value 0.
        """
        if self.positions is None:
            is_forecast = (
                design.times is not None and design.times.is_new[... if rows is None else rows].any()
            )
            return self._as_series(design).extended(design, rows) if is_forecast else (self, design)
        positions, codes = self.positions.extended(design, rows)
        term = replace(self, levels=positions.levels, relation=positions)
        values = None if rows is None or rows.all() else rows[:, None].astype(float)
        return term, term.coding(codes, values)

    def _as_series(self, design: RandomDesign) -> Term:
        """Invert `in_columns`."""
        assert design.times is not None
        if self.relation is not None:
            raise DataError(f"ar1({self.label}) has a relmat, and so cannot be carried to new times.")
        positions = Positions.grid(design.levels, design.times.levels, design.times.variable)
        return replace(self, names=("(Intercept)",), levels=positions.levels, relation=positions)

    def coding(self, codes: NDArray[np.integer], values: Floats | None = None) -> RandomDesign:
        """Return the design that gives each row one of the levels of this series or field."""
        assert self.positions is not None
        levels = self.positions.levels
        return RandomDesign(
            self.group,
            codes.astype(np.int32),
            levels,
            len(levels),
            values,
            self.names,
            self.structure,
            self.hom,
            self.label,
        )

    def template_entries(self) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.intp]]:
        """Return each template entry's row, column, and place in the Cholesky-scale theta."""
        if self.structure == "diag":
            diagonal = np.arange(self.width)
            return diagonal, diagonal, diagonal * (not self.hom)
        columns, rows = np.triu_indices(self.rank or self.width, m=self.width)
        return rows, columns, np.arange(len(rows))

    def reported(self, own: Floats, scale: float) -> Floats:
        """Return what each parameter stands for; a correlation is NaN beside a zero variance."""
        if self.structure == "rr":
            return scale * own
        if self.positions is not None:
            return np.concatenate([[scale * abs(own[0])], own[1:] if own[0] else np.nan * own[1:]])
        if len(own) == self.width == 1:
            return scale * np.abs(own)
        template = self.template(own)
        covariance = template @ template.T
        sd, values = np.sqrt(covariance.diagonal()), []
        for is_scale, row, column, *_ in self.parameters:
            product = sd[row] * sd[column]
            if is_scale:
                values.append(scale * sd[row])
            else:
                values.append(np.clip(covariance[row, column] / product, -1, 1) if product else np.nan)
        return np.array(values)

    def reported_names(self) -> list[str]:
        """Name what each parameter stands for, as lme4's ``confint`` does."""
        scales = sum(parameter.is_scale for parameter in self.parameters)
        shares_sd = self.is_smooth or (scales == 1 and self.width > 1)

        def name(parameter: Parameter) -> str:
            row, column = self.names[parameter.row], self.names[parameter.column]
            if self.positions is not None:
                return parameter.kind
            if parameter.kind == "loading":
                return f"loading{parameter.column + 1}_{row}"
            if parameter.is_scale:
                return "sd" if shares_sd else f"sd_{row}"
            if self.structure == "toep":
                return f"cor_lag{parameter.row}"
            return "cor" if self.structure in ("cs", "ar1") else f"cor_{row}.{column}"

        return [f"{name(parameter)}|{self.group}" for parameter in self.parameters]

    def describe_singular(self, own: Floats) -> str:
        """Say what is on the boundary, given that something is."""
        if self.positions is not None and (limit := self.positions.describe_limit(own)):
            return f"{self.structure}({self.label}) has {limit}"
        if self.width == 1:
            return f"the variance of ({self.label}) is zero"
        state = "zero" if not self.template(own).any() else "not of full rank"
        if self.rank and state != "zero":
            state = f"of a rank below {self.rank}"
        return f"the covariance matrix of ({self.label}) is {state}"


def partial_autocorrelations(correlations: Floats) -> Floats:
    """Return the parameters of ``toep`` for its correlations at lags 1, 2, ..., by Durbin's recursion."""
    partials, weights, unexplained = np.zeros(len(correlations)), np.empty(0), 1.0
    for lag, correlation in enumerate(correlations):
        if unexplained > _EXHAUSTED:
            partials[lag] = np.clip((correlation - weights @ correlations[:lag][::-1]) / unexplained, -1, 1)
        weights = np.append(weights - partials[lag] * weights[::-1], partials[lag])
        unexplained *= 1 - partials[lag] ** 2
    return partials
