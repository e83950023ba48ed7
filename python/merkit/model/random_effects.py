"""The random effects of a model, as the core takes them and as results are labelled."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from merkit import _core
from merkit.errors import DataError, FormulaError
from merkit.formula import RandomDesign
from merkit.formula.messages import suggestion
from merkit.model.arguments import Floats

STRUCTURES = ("us", "diag", "cs", "ar1")


class Parameter(NamedTuple):
    """A covariance parameter: the scale of effect `row`, or what correlates it with `column`."""

    is_scale: bool
    row: int
    column: int
    lower: float
    upper: float


@lru_cache(maxsize=256)
def _structure(name: str, width: int, hom: bool) -> tuple[_core.CovarianceStructure, tuple[Parameter, ...]]:
    structure = _core.covariance_structure(name, width, hom)
    return structure, tuple(Parameter(*parameter) for parameter in structure.parameters())


@dataclass(frozen=True, eq=False)
class Term:
    """A random term, apart from its rows of Z."""

    group: str
    names: tuple[str, ...]
    levels: Sequence[str]
    structure: str
    hom: bool
    label: str

    @classmethod
    def of(cls, design: RandomDesign) -> Term:
        """Describe a term of a formula."""
        if design.structure not in STRUCTURES:
            raise FormulaError(
                f"{design.structure}({design.label}) names no covariance structure. The structures are "
                f"{', '.join(STRUCTURES)}.{suggestion(design.structure, STRUCTURES)}"
            )
        hom = design.structure == "ar1" if design.hom is None else design.hom
        return cls(design.group, design.names, design.levels, design.structure, hom, design.label)

    @property
    def width(self) -> int:
        """The number of effects for each level."""
        return len(self.names)

    @property
    def size(self) -> int:
        """The number of effects in all."""
        return self.width * len(self.levels)

    @property
    def core(self) -> _core.CovarianceStructure:
        """The core's covariance structure."""
        return _structure(self.structure, self.width, self.hom)[0]

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The term's share of theta."""
        return _structure(self.structure, self.width, self.hom)[1]

    @property
    def is_linear(self) -> bool:
        """Whether the template's entries are the parameters themselves."""
        return all(parameter.upper == np.inf for parameter in self.parameters)

    def template_entries(self) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.intp]]:
        """Return each template entry's row, column, and place in the Cholesky-scale theta."""
        if self.structure == "diag":
            diagonal = np.arange(self.width)
            return diagonal, diagonal, diagonal * (not self.hom)
        columns, rows = np.triu_indices(self.width)
        return rows, columns, np.arange(len(rows))

    def reported_names(self) -> list[str]:
        """Name the standard deviation or correlation behind each parameter, as lme4's ``confint`` does."""
        scales = sum(parameter.is_scale for parameter in self.parameters)
        shares_sd = scales == 1 and self.width > 1
        shares_cor = self.structure in ("cs", "ar1")

        def name(parameter: Parameter) -> str:
            if parameter.is_scale:
                return "sd" if shares_sd else f"sd_{self.names[parameter.row]}"
            return "cor" if shares_cor else f"cor_{self.names[parameter.row]}.{self.names[parameter.column]}"

        return [f"{name(parameter)}|{self.group}" for parameter in self.parameters]


class LambdaPattern(NamedTuple):
    """A hand-made Lambda, in which entry ``(rows[i], columns[i])`` is ``theta[index[i]]``."""

    rows: NDArray[np.int32]
    columns: NDArray[np.int32]
    parameters: NDArray[np.int32]
    lower: Floats


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """All the random terms. Z is given by level codes, unless the user has replaced it or Lambda."""

    terms: tuple[Term, ...]
    designs: Sequence[RandomDesign]
    own_Z: Any = None
    pattern: LambdaPattern | None = None

    @classmethod
    def of(cls, designs: Sequence[RandomDesign]) -> RandomEffects:
        """Describe the terms of a formula."""
        return cls(tuple(map(Term.of, designs)), designs)

    @cached_property
    def effect_slices(self) -> list[slice]:
        """Each term's place in u and b."""
        return _slices(term.size for term in self.terms)

    @cached_property
    def theta_slices(self) -> list[slice]:
        """Each term's place among the covariance parameters, unless there is a `pattern`."""
        return _slices(len(term.parameters) for term in self.terms)

    @property
    def q(self) -> int:
        """The number of random effects."""
        return int(self.effect_slices[-1].stop)

    @property
    def n_theta(self) -> int:
        """The number of covariance parameters."""
        return int(self.theta_slices[-1].stop) if self.pattern is None else len(self.pattern.lower)

    def bounds(self) -> tuple[Floats, Floats]:
        """Return the lower and upper bounds of the covariance parameters."""
        if self.pattern is not None:
            return self.pattern.lower.copy(), np.full(self.n_theta, np.inf)
        parameters = [parameter for term in self.terms for parameter in term.parameters]
        return np.array([p.lower for p in parameters]), np.array([p.upper for p in parameters])

    def reported_names(self) -> list[str]:
        """Name the standard deviations and correlations."""
        if self.pattern is not None:
            return [f"theta{number + 1}" for number in range(self.n_theta)]
        return make_unique(name for term in self.terms for name in term.reported_names())

    def theta_names(self) -> list[str]:
        """Name the distinct entries of the templates."""
        return list(self.cholesky_theta(np.zeros(self.n_theta)))

    def par_names(self) -> list[str]:
        """Name the covariance parameters: as theta, where the two are the same."""
        return self.theta_names() if all(term.is_linear for term in self.terms) else self.reported_names()

    def Z(self) -> Any:
        """Return Z as a SciPy matrix in compressed rows."""
        if self.own_Z is not None:
            return self.own_Z.copy()
        return sparse_Z(
            self.designs, [design.n_levels for design in self.designs], len(self.designs[0].codes)
        )

    def Lambda(self, theta: Floats) -> Any:
        """Return Lambda as a SciPy matrix."""
        from scipy import sparse

        if self.pattern is not None:
            rows, columns, parameters, _ = self.pattern
            return sparse.csc_matrix((theta[parameters], (rows, columns)), shape=(self.q, self.q))
        blocks = [
            sparse.kron(sparse.identity(len(term.levels)), template)
            for term, template in zip(self.terms, self.templates(theta), strict=True)
        ]
        return sparse.block_diag(blocks, format="csc")

    def templates(self, theta: Floats) -> list[Floats]:
        """Return each term's block of Lambda; under a `pattern`, that of its first level."""
        if self.pattern is None:
            return [
                term.core.template(theta[part])
                for term, part in zip(self.terms, self.theta_slices, strict=True)
            ]
        whole = self.Lambda(theta)
        firsts = [
            slice(part.start, part.start + term.width)
            for term, part in zip(self.terms, self.effect_slices, strict=True)
        ]
        return [whole[first, first].toarray() for first in firsts]

    def predictor(self, X: Floats, threads: int) -> _core.merPredictor:
        """Build the core's predictor."""
        if self.own_Z is None:
            terms = [
                (d.codes, d.n_levels, d.values, t.core) for d, t in zip(self.designs, self.terms, strict=True)
            ]
            return _core.merPredictor(X, terms, threads)
        entries = self.own_Z.tocoo()
        Z = (entries.row, entries.col, entries.data, self.q)
        if self.pattern is not None:
            return _core.merPredictor.from_pattern(X, Z, *self.pattern, threads)
        return _core.merPredictor.from_sparse(
            X, Z, [(len(term.levels), term.core) for term in self.terms], threads
        )

    def cholesky_theta(self, theta: Floats) -> dict[str, float]:
        """Return lme4's theta, the distinct entries of the templates, by name."""
        if self.pattern is not None:
            return dict(zip(self.reported_names(), theta.tolist(), strict=True))
        names, values = [], []
        for term, template in zip(self.terms, self.templates(theta), strict=True):
            rows, columns, places = term.template_entries()
            for i, j in zip(rows[: places[-1] + 1], columns, strict=False):
                names.append(f"{term.group}.{term.names[i]}" + (f".{term.names[j]}" if i != j else ""))
                values.append(float(template[i, j]))
        return dict(zip(make_unique(names), values, strict=True))

    def from_cholesky_theta(self, entries: Floats) -> Floats:
        """Invert `cholesky_theta`. Values of the parameters' own, shorter length pass through."""
        counts = [int(term.template_entries()[2][-1]) + 1 for term in self.terms]
        if self.pattern is not None or len(entries) != sum(counts):
            if len(entries) != self.n_theta:
                raise DataError(
                    f"theta has {len(entries)} values, but this model has {self.n_theta} "
                    "covariance parameters."
                )
            return entries
        parts = [entries[part] for part in _slices(counts)]
        return np.concatenate(
            [p if t.is_linear else _parameters_of(t, p) for t, p in zip(self.terms, parts, strict=True)]
        )


def sparse_Z(designs: Sequence[RandomDesign], level_counts: Sequence[int], n: int) -> Any:
    """Return the columns of Z for these terms, as a SciPy matrix in compressed rows."""
    from scipy import sparse

    columns, values, start = [np.empty((n, 0), dtype=np.int64)], [np.empty((n, 0))], 0
    for design, count in zip(designs, level_counts, strict=True):
        width = len(design.names)
        columns.append(start + width * design.codes.astype(np.int64)[:, None] + np.arange(width))
        values.append(np.ones((n, 1)) if design.values is None else design.values)
        start += width * count
    indices = np.hstack(columns)
    Z = sparse.csr_matrix(
        (np.hstack(values).ravel(), indices.ravel(), indices.shape[1] * np.arange(n + 1)), shape=(n, start)
    )
    Z.eliminate_zeros()
    return Z


def make_unique(names: Iterable[str]) -> list[str]:
    """Tell repeated names apart as R does, with ``.1``, ``.2`` and so on."""
    unique: dict[str, None] = {}
    for name in names:
        candidate, number = name, 0
        while candidate in unique:
            number += 1
            candidate = f"{name}.{number}"
        unique[candidate] = None
    return list(unique)


def _slices(sizes: Iterable[int]) -> list[slice]:
    ends = list(accumulate(sizes))
    return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]


def _parameters_of(term: Term, entries: Floats) -> Floats:
    rows, columns, _ = term.template_entries()
    template = np.zeros((term.width, term.width))
    template[rows, columns] = entries
    values = []
    for parameter in term.parameters:
        length = float(np.linalg.norm(template[parameter.row, parameter.column * (not parameter.is_scale) :]))
        partial = template[parameter.row, parameter.column] / length if length else 0.0
        values.append(length if parameter.is_scale else np.clip(partial, parameter.lower, 1))
    return np.array(values)
