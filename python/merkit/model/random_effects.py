"""The random effects of a model, as the core takes them and as results are labelled."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import accumulate
from typing import Any, ClassVar, NamedTuple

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
        return len(self.names) * len(self.levels)

    @property
    def core(self) -> _core.CovarianceStructure:
        """The core's covariance structure."""
        return _structure(self.structure, len(self.names), self.hom)[0]

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The term's share of theta."""
        return _structure(self.structure, len(self.names), self.hom)[1]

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


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """All the random terms of a formula. `hand_made` has the forms whose Z or Lambda a user has replaced."""

    terms: tuple[Term, ...]
    designs: Sequence[RandomDesign]
    n_rows: int

    is_hand_made: ClassVar[bool] = False

    @staticmethod
    def of(designs: Sequence[RandomDesign], n_rows: int) -> RandomEffects:
        """Describe the terms of a formula."""
        return RandomEffects(tuple(map(Term.of, designs)), designs, n_rows)

    @property
    def grouped(self) -> list[tuple[Term, RandomDesign]]:
        """The terms whose part of Z is given by each row's level, with those levels."""
        return list(zip(self.terms, self.designs, strict=True))

    @cached_property
    def structured(self) -> list[tuple[Term, slice]]:
        """The terms whose covariance has one of the `STRUCTURES`, with the place of their parameters."""
        return list(zip(self.terms, _slices(len(term.parameters) for term in self.terms), strict=True))

    @cached_property
    def effect_slices(self) -> list[slice]:
        """Each term's place in u and b."""
        return _slices(term.size for term in self.terms)

    @property
    def q(self) -> int:
        """The number of random effects."""
        return sum([len(term.names) * len(term.levels) for term in self.terms])

    @property
    def parameters(self) -> list[Parameter]:
        """The elements of theta."""
        return [parameter for term in self.terms for parameter in term.parameters]

    @property
    def n_theta(self) -> int:
        """The number of covariance parameters."""
        return len(self.parameters)

    def bounds(self) -> tuple[Floats, Floats]:
        """Return the lower and upper bounds of the covariance parameters."""
        return np.array([p.lower for p in self.parameters]), np.array([p.upper for p in self.parameters])

    def reported(self, theta: Floats, scale: float) -> Floats:
        """Return the SD or correlation that each element of theta stands for; NaN beside a zero variance."""
        values = []
        for term, template in zip(self.terms, self.templates(theta), strict=True):
            covariance = template @ template.T
            sd = np.sqrt(covariance.diagonal())
            for is_scale, row, column, *_ in term.parameters:
                product = sd[row] * sd[column]
                if is_scale:
                    values.append(scale * sd[row])
                else:
                    values.append(np.clip(covariance[row, column] / product, -1, 1) if product else np.nan)
        return np.array(values)

    def reported_bounds(self) -> tuple[Floats, Floats]:
        """Return the range of each of the `reported` values."""
        lower, is_sd = self.bounds()[0], self.is_sd()
        return np.where(is_sd, 0.0, lower.clip(min=-1)), np.where(is_sd, np.inf, 1.0)

    def reported_names(self) -> list[str]:
        """Name the standard deviations and correlations."""
        return make_unique(name for term in self.terms for name in term.reported_names())

    def is_sd(self) -> NDArray[np.bool_]:
        """Return which of the `reported` values are standard deviations."""
        return np.array([parameter.is_scale for parameter in self.parameters], dtype=bool)

    def deviations_behind(self) -> dict[int, set[int]]:
        """For the place of each correlation, those of the SDs that leave it free if any one of them is 0."""
        found = {}
        for term, part in self.structured:
            own = dict(enumerate(term.parameters, part.start))
            scales = {parameter.row: place for place, parameter in own.items() if parameter.is_scale}
            for place, parameter in own.items():
                if not parameter.is_scale and (term.structure == "us" or len(scales) <= 2):
                    found[place] = {scales.get(row, scales[0]) for row in (parameter.row, parameter.column)}
        return found

    def theta_names(self) -> list[str]:
        """Name the distinct entries of the templates."""
        return list(self.cholesky_theta(np.zeros(self.n_theta)))

    def par_names(self) -> list[str]:
        """Name the covariance parameters: as theta, where the two are the same."""
        return self.theta_names() if all(term.is_linear for term in self.terms) else self.reported_names()

    def Z(self) -> Any:
        """Return Z as a SciPy matrix in compressed rows."""
        return sparse_Z(self.designs, [design.n_levels for design in self.designs], self.n_rows)

    def Lambda(self, theta: Floats) -> Any:
        """Return Lambda as a SciPy matrix."""
        return repeated_blocks(self.templates(theta), [len(term.levels) for term in self.terms])

    def numbered_Lambda(self) -> Any:
        """Return Lambda's pattern, holding the place of each entry in the Cholesky-scale theta, from 1."""
        from scipy import sparse

        blocks, used = [], 0
        for term in self.terms:
            rows, columns, places = term.template_entries()
            blocks.append(sparse.coo_matrix((used + places + 1.0, (rows, columns)), shape=(term.width,) * 2))
            used += int(places[-1]) + 1
        return repeated_blocks(blocks, [len(term.levels) for term in self.terms])

    def templates(self, theta: Floats) -> list[Floats]:
        """Return each term's block of Lambda."""
        return [term.core.template(theta[part]) for term, part in self.structured]

    def predictor(self, X: Floats, threads: int) -> _core.merPredictor:
        """Build the core's predictor."""
        return _core.merPredictor(X, self.core_terms(), threads)

    def core_terms(self) -> list[tuple[Any, int, Floats | None, _core.CovarianceStructure]]:
        """Return the terms as the core's predictor takes them."""
        return [(rows.codes, rows.n_levels, rows.values, term.core) for term, rows in self.grouped]

    def predictor_for(self, Z: Any, X: Floats, threads: int) -> _core.merPredictor:
        """Build a predictor with this Lambda and any sparse Z."""
        terms = [(len(term.levels), term.core) for term in self.terms]
        return _core.merPredictor.from_sparse(X, sparse_entries(Z), terms, threads)

    def cholesky_theta(self, theta: Floats) -> dict[str, float]:
        """Return lme4's theta, the distinct entries of the templates, by name."""
        names, values = [], []
        for term, template in zip(self.terms, self.templates(theta), strict=True):
            rows, columns, places = term.template_entries()
            for i, j in zip(rows[: places[-1] + 1], columns, strict=False):
                names.append(f"{term.group}.{term.names[i]}" + (f".{term.names[j]}" if i != j else ""))
                values.append(float(template[i, j]))
        return dict(zip(make_unique(names), values, strict=True))

    def from_cholesky_theta(self, entries: Floats) -> Floats:
        """Invert `cholesky_theta`. Values of the parameters' own, shorter length pass through."""
        terms = [term for term, _ in self.structured]
        counts = [int(term.template_entries()[2][-1]) + 1 for term in terms]
        if terms and len(entries) == sum(counts):
            parts = zip(terms, (entries[part] for part in _slices(counts)), strict=True)
            return np.concatenate(
                [own if term.is_linear else _parameters_of(term, own) for term, own in parts]
            )
        if len(entries) != self.n_theta:
            raise DataError(
                f"theta has {len(entries)} values, but this model has {self.n_theta} covariance parameters."
            )
        return entries

    def describe_singular(self, theta: Floats, singular: Sequence[bool]) -> list[str]:
        """Say what is on the boundary in each term that is singular."""
        return [
            f"the {'variance' if term.width == 1 else 'covariance matrix'} of ({term.label}) is "
            + ("zero" if term.width == 1 or not template.any() else "not of full rank")
            for term, template, is_singular in zip(self.terms, self.templates(theta), singular, strict=True)
            if is_singular
        ]


def repeated_blocks(blocks: Sequence[Any], counts: Sequence[int]) -> Any:
    """Return the sparse block-diagonal matrix that repeats each block so many times."""
    from scipy import sparse

    parts = [
        sparse.kron(sparse.identity(count), block, format="coo")
        for block, count in zip(blocks, counts, strict=True)
    ]
    return sparse.csc_matrix(sparse.block_diag(parts) if parts else (0, 0))


def sparse_entries(Z: Any) -> tuple[Any, Any, Any, int]:
    """Return a SciPy matrix as the core takes it."""
    entries = Z.tocoo()
    return entries.row, entries.col, entries.data, Z.shape[1]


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
