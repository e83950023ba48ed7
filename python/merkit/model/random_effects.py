"""The random effects of a model, as the core takes them and as results are labelled."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from merkit import _core
from merkit.errors import DataError
from merkit.formula import RandomDesign
from merkit.lazy import cached_property
from merkit.model.arguments import Floats
from merkit.model.control import Control
from merkit.model.describing import describe
from merkit.model.relations import Kind, Parameter, Relation
from merkit.model.term import Term, partial_autocorrelations


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """All the random terms of a formula. `hand_made` has the forms whose Z or Lambda a user has replaced.

    The `designs` give each row a level of each term. They are the formula's, but for a series or a field.
    """

    terms: tuple[Term, ...]
    designs: Sequence[RandomDesign]
    n_rows: int

    is_hand_made: ClassVar[bool] = False

    @staticmethod
    def of(
        designs: Sequence[RandomDesign], n_rows: int, relmat: Mapping[str, Relation] | None = None
    ) -> RandomEffects:
        """Describe the terms of a formula, whose levels are already those of any `relmat`."""
        described = [describe(design, relmat.get(design.group) if relmat else None) for design in designs]
        return RandomEffects(tuple([own[0] for own in described]), [own[1] for own in described], n_rows)

    def keeping(self, numbers: Iterable[int]) -> RandomEffects:
        """Return some of the terms."""
        pairs = [self.grouped[number] for number in numbers]
        return RandomEffects(tuple(term for term, _ in pairs), [rows for _, rows in pairs], self.n_rows)

    def with_residual(self, number: int) -> RandomEffects:
        """Return the same terms, of which one stands in for the residual."""
        terms = (replace(term, is_residual=place == number) for place, term in enumerate(self.terms))
        return replace(self, terms=tuple(terms))

    @cached_property
    def residual(self) -> int | None:
        """The number of the term that stands in for the residual, if one does."""
        for number, term in enumerate(self.terms):
            if term.is_residual:
                return number
        return None

    def without_residual(self, effects: Floats) -> Floats:
        """Return u or b with zeros for the term that is the residual, whose modes only the core uses."""
        kept = effects.copy()
        if self.residual is not None:
            kept[self.effect_slices[self.residual]] = 0.0
        return kept

    @property
    def smooths(self) -> list[int]:
        """The numbers of the terms that are smooths."""
        return [number for number, term in enumerate(self.terms) if term.is_smooth]

    @property
    def has_relations(self) -> bool:
        """Whether some term's levels are correlated, so that Lambda is dense and must not be formed."""
        return any(term.relation is not None for term in self.terms)

    @property
    def grouped(self) -> list[tuple[Term, RandomDesign]]:
        """The terms whose part of Z is given by each row's level, with those levels."""
        return list(zip(self.terms, self.designs, strict=True))

    @cached_property
    def structured(self) -> list[tuple[Term, slice]]:
        """The terms whose covariance has a named structure, with the place of their parameters."""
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
        """Return the SD, correlation or other value that each element of theta stands for."""
        return np.concatenate([[], *(term.reported(theta[part], scale) for term, part in self.structured)])

    def reported_bounds(self) -> tuple[Floats, Floats]:
        """Return the range of each of the `reported` values."""
        (lower, upper), is_cor = self.bounds(), self.is_kind("cor")
        return np.where(is_cor, lower.clip(min=-1), lower), np.where(is_cor, 1.0, upper)

    def reported_names(self) -> list[str]:
        """Name the `reported` values."""
        return make_unique(name for term in self.terms for name in term.reported_names())

    def is_kind(self, *kinds: Kind) -> NDArray[np.bool_]:
        """Return which of the `reported` values are of some kinds."""
        return np.array([parameter.kind in kinds for parameter in self.parameters], dtype=bool)

    def is_sd(self) -> NDArray[np.bool_]:
        """Return which of the `reported` values are standard deviations."""
        return self.is_kind("sd")

    def is_relative(self) -> NDArray[np.bool_]:
        """Return which elements of theta are in the predictor's units, and so may be relative to sigma."""
        return np.array([own.upper == np.inf and own.kind != "rate" for own in self.parameters], dtype=bool)

    def deviations_behind(self) -> dict[int, set[int]]:
        """For the place of each correlation or rate, those of the SDs that leave it free if any one is 0."""
        found = {}
        for term, part in self.structured:
            own = dict(enumerate(term.parameters, part.start))
            scales = {parameter.row: place for place, parameter in own.items() if parameter.is_scale}
            for place, parameter in own.items():
                if parameter.kind not in ("sd", "loading") and (term.structure == "us" or len(scales) <= 2):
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
        """Return Lambda as a SciPy matrix. With a relation it can be dense, so prefer `times_Lambda`."""
        from scipy import sparse

        if not self.has_relations:
            return repeated_blocks(self.templates(theta), [len(term.levels) for term in self.terms])
        blocks = [term.factor(theta[part]) for term, part in self.structured]
        return sparse.csc_matrix(sparse.block_diag(blocks))

    def times_Lambda(self, theta: Floats, matrix: Floats, transposed: bool = False) -> Floats:
        """Multiply a vector or a dense matrix by Lambda, or by its transpose, without forming that."""
        columns = matrix[:, None] if matrix.ndim == 1 else matrix
        product = np.empty(columns.shape)
        for (term, part), effects in zip(self.structured, self.effect_slices, strict=True):
            product[effects] = term.times_factor(theta[part], columns[effects], transposed)
        return product.reshape(matrix.shape)

    def row_variances(self, theta: Floats, number: int) -> Floats:
        """Return the variance that one of the `grouped` terms adds to each row, in the units of Lambda."""
        term, part = self.structured[number]
        return term.row_variances(theta[part], self.designs[number])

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
        """Return each term's T: its block of Lambda for one level, apart from any relation."""
        return [term.template(theta[part]) for term, part in self.structured]

    @property
    def iterative_obstacle(self) -> str:
        """What rules out the iterative solver, if anything does."""
        for term in self.terms:
            if term.relation is not None or term.rank:
                cause = "has a reduced rank" if term.rank else "correlates its levels"
                return f"the term ({term.label}) {cause}"
        return ""

    def predictor(
        self, X: Floats, control: Control, widths: Sequence[int] = (), owners: Sequence[int] = ()
    ) -> _core.merPredictor:
        """Build the core's predictor. Several components need their `widths` in X, and each term's owner."""
        return core_predictor(X, self.core_terms(), control, widths, owners, **self.core_options())

    def core_terms(self) -> list[tuple[Any, int, Floats | None, _core.CovarianceStructure]]:
        """Return the terms as the core's predictor takes them."""
        return [(rows.codes, rows.n_levels, rows.values, term.core) for term, rows in self.grouped]

    def core_options(self) -> dict[str, Any]:
        """Return the keywords that tell the core's predictor of any relations and of a residual term."""
        if self.residual is None and not self.has_relations:
            return {}
        relations = [None if term.relation is None else term.relation.core for term in self.terms]
        return {"relations": relations, "residual": self.residual}

    def predictor_for(self, Z: Any, X: Floats, threads: int) -> _core.merPredictor:
        """Build a predictor with this Lambda and any sparse Z."""
        terms = [(len(term.levels), term.core) for term in self.terms]
        return _core.merPredictor.from_sparse(X, sparse_entries(Z), terms, threads, **self.core_options())

    def cholesky_theta(self, theta: Floats) -> dict[str, float]:
        """Return lme4's theta, the distinct entries of the templates, by name.

        A series or field that has no such form gives its own parameters.
        """
        names, values = [], []
        for own, part in self.structured:
            term = own.in_columns
            if term.positions is not None:
                names += [f"{term.group}.{parameter.kind}" for parameter in term.parameters]
                values += theta[part].tolist()
                continue
            template, (rows, columns, places) = term.template(theta[part]), term.template_entries()
            for i, j in zip(rows[: places[-1] + 1], columns, strict=False):
                names.append(f"{term.group}.{term.names[i]}" + (f".{term.names[j]}" if i != j else ""))
                values.append(float(template[i, j]))
        return dict(zip(make_unique(names), values, strict=True))

    def from_cholesky_theta(self, entries: Floats) -> Floats:
        """Invert `cholesky_theta`. Values of the parameters' own, shorter length pass through."""
        terms = [term.in_columns for term, _ in self.structured]
        counts = [
            len(term.parameters) if term.positions else int(term.template_entries()[2][-1]) + 1
            for term in terms
        ]
        if terms and len(entries) == sum(counts):
            parts = zip(terms, (entries[part] for part in _slices(counts)), strict=True)
            return np.concatenate(
                [
                    own if term.is_linear or term.positions else _parameters_of(term, own)
                    for term, own in parts
                ]
            )
        if len(entries) != self.n_theta:
            raise DataError(
                f"theta has {len(entries)} values, but this model has {self.n_theta} covariance parameters."
            )
        return entries

    def describe_singular(self, theta: Floats, singular: Sequence[bool]) -> list[str]:
        """Say what is on the boundary in each term that is singular."""
        return [
            term.describe_singular(theta[part])
            for (term, part), is_singular in zip(self.structured, singular, strict=True)
            if is_singular
        ]


def core_predictor(
    X: Floats,
    terms: Sequence[Any],
    control: Control,
    widths: Sequence[int],
    owners: Sequence[int],
    **options: Any,
) -> _core.merPredictor:
    """Build a predictor of grouped terms, with the solver that a control names."""
    if not control.is_iterative:
        return _core.merPredictor(X, terms, control.threads or 0, widths, owners, **options)
    pp = _core.merPredictor(X, terms, control.threads or 0, widths, owners, **options, iterative=True)
    pp.probes = control.probes or pp.probes
    return pp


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
    own, is_cor = np.array(values), np.array([not parameter.is_scale for parameter in term.parameters])
    if term.structure == "toep":
        own[is_cor] = partial_autocorrelations(own[is_cor])
    return own
