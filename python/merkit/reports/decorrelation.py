"""Residuals made independent, where a random term is the residual and so correlates them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from merkit.errors import FitError
from merkit.fit import residuals as by_row
from merkit.fit.record import Fit, once_per_fit
from merkit.model.arguments import Floats, one_of
from merkit.model.decay import correlation_at, field_correlations
from merkit.model.positions import Positions
from merkit.model.residual_term import effect_columns

RESIDUAL_KINDS = (*by_row.RESIDUAL_KINDS, "normalized")

Places = NDArray[np.intp]
Entries = tuple[Places, Places, Floats]


def residuals(fit: Fit, kind: str | None, scaled: bool = False) -> Floats:
    """Return residuals of any kind, over ``fit.sigma`` if `scaled`. Normalized ones need no scaling."""
    if kind is None or one_of(kind, RESIDUAL_KINDS, "type") != "normalized":
        return by_row.residuals(fit, kind) / (fit.sigma if scaled else 1.0)
    if not fit.is_lmm:
        raise FitError(
            "Only a linear mixed model has normalized residuals. Use type='pearson', or quantile_residuals()."
        )
    if fit.problem.random.residual is None:
        return residuals(fit, "pearson", scaled=True)
    return np.asarray(whitening(fit) @ by_row.residuals(fit, "response"))


@once_per_fit
def whitening(fit: Fit) -> Any:
    """Return the sparse W with ``W R W' = I`` for the residual term's covariance R. It is 0 at weight zero.

    Each row of W takes a residual's departure from what the earlier ones of its group predict, over the SD of
    that departure. The order is that of the term's columns, times or sorted places.
    """
    from scipy import sparse

    random, rows = fit.problem.random, np.flatnonzero(fit.problem.response.counted)
    assert random.residual is not None
    (term, part), design = random.structured[random.residual], random.designs[random.residual]
    theta, codes = fit.estimates.theta[part], design.codes[rows]
    template = term.template(theta)
    if term.positions is None:
        pieces = _by_pattern(template, codes, effect_columns(design)[rows], rows)
    else:
        decorrelate = _field_entries if term.positions.is_field else _series_entries
        order = np.argsort(codes)  # levels are numbered by group, and then by position
        found = decorrelate(term.positions, term.relation_values(theta), codes[order], rows[order])
        pieces = ((i, j, values / template[0, 0]) for i, j, values in found)
    i, j, values = map(np.concatenate, zip(*pieces, strict=True))
    return sparse.csr_matrix((values, (i, j)), shape=(random.n_rows,) * 2)


def _by_pattern(template: Floats, codes: Any, columns: Places, rows: Places) -> Iterator[Entries]:
    """Factorize once for each set of visits that some groups have."""
    owners = np.full((codes.max() + 1, len(template)), -1)
    owners[codes, columns] = rows
    patterns, kinds = np.unique(owners >= 0, axis=0, return_inverse=True)
    for pattern, members in zip(patterns, _runs(kinds.ravel()), strict=True):
        if pattern.any():
            yield _block_entries(template[pattern] @ template[pattern].T, owners[members][:, pattern])


def _field_entries(positions: Positions, values: Floats, codes: Any, rows: Places) -> Iterator[Entries]:
    for members in _runs(positions.groups[codes]):
        matrix = field_correlations(positions.name, values, positions.coordinates[codes[members]])
        yield _block_entries(matrix, rows[members][None])


def _series_entries(positions: Positions, values: Floats, codes: Any, rows: Places) -> Iterator[Entries]:
    """A series is Markov, so only the residual just before each one predicts it."""
    later = np.flatnonzero(np.diff(positions.groups[codes]) == 0) + 1
    gaps = np.diff(positions.coordinates[codes, 0])[later - 1]
    carried, spreads = correlation_at(positions.name, values, gaps), np.ones(len(rows))
    spreads[later] = np.sqrt((1 - carried) * (1 + carried))
    yield rows, rows, 1 / spreads
    yield rows[later], rows[later - 1], -carried / spreads[later]


def _block_entries(covariance: Floats, rows: Places) -> Entries:
    """Return the inverse of a Cholesky factor, once for each row of `rows`."""
    from scipy.linalg import solve_triangular

    inverse = solve_triangular(np.linalg.cholesky(covariance), np.eye(len(covariance)), lower=True)
    i, j = np.tril_indices(len(covariance))
    return rows[:, i].ravel(), rows[:, j].ravel(), np.tile(inverse[i, j], len(rows))


def _runs(codes: Places) -> list[Places]:
    """Return the places of each distinct code, in order."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
