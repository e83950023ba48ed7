"""Each level's own coefficients: the fixed effects, plus its random ones where those mean the same."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit.fit.record import Fit
from merkit.model.arguments import Floats
from merkit.reports.components import fixed_effects
from merkit.reports.mode_layout import ModeTable, columns_of
from merkit.reports.modes import RanEf

_TOLERANCE = 1e-8


def coefficients(fit: Fit, labels: str) -> dict[str, pd.DataFrame]:
    """Add each level's modes to the fixed effects. A random effect with no fixed one comes first."""
    modes, fixed = RanEf(fit, labels), fixed_effects(fit)
    added, apart = {}, {}
    for group, table in modes.items():
        joined, loadings = _in_fixed_coding(fit, modes._tables[group])
        added[group] = table.to_numpy()[:, joined] @ loadings
        own = table.iloc[:, np.delete(np.arange(table.shape[1]), joined)]
        names = own.columns.to_numpy(object, copy=True)
        names[own.columns.isin(fixed.index)] += " (random)"
        apart[group] = own.set_axis(pd.Index(names, dtype=object), axis=1)
    random_only = fixed.index[:0].append([table.columns for table in apart.values()]).unique()
    result = {}
    for group, table in apart.items():
        own_values = np.zeros((len(random_only), len(table)))
        np.add.at(own_values, random_only.get_indexer(table.columns), table.to_numpy().T)
        values = np.hstack([own_values.T, fixed.to_numpy() + added[group]])
        result[group] = pd.DataFrame(values, table.index, random_only.append(fixed.index).astype(object))
    return result


def _in_fixed_coding(fit: Fit, table: ModeTable) -> tuple[NDArray[np.intp], Floats]:
    """Return the effects of a table that add to fixed coefficients, and how much they add to each."""
    problem = fit.problem
    if problem.random.is_hand_made or not problem.X.size:  # a hand-made Z has no columns to go by
        candidates, Z = np.arange(len(table.names)), None
    else:
        candidates, Z = _candidate_columns(fit, table)
    names = np.array([table.names[place] for place in candidates], object)
    by_name = np.equal.outer(names, np.array(problem.x_names, object))
    loadings = by_name.astype(float) if Z is None else _matched(problem.X, Z, by_name)
    is_joined = loadings.any(axis=1)
    return candidates[is_joined], loadings[is_joined]


def _candidate_columns(fit: Fit, table: ModeTable) -> tuple[NDArray[np.intp], Floats]:
    """Return the places and values of a table's columns, but for the times of a series that X cannot code."""
    X, places, columns, start = fit.problem.X, [], [], 0
    for number in table.numbers:
        term, design = fit.problem.random.grouped[number]
        own = np.arange(width := len(columns_of(term)))
        if term.positions is not None and term.positions.is_grid:
            steps, basis = design.codes % width, np.linalg.qr(X)[0]
            projections = sum(np.bincount(steps, column, width) ** 2 for column in basis.T)
            is_spanned = projections > (1 - 1e-6) * np.bincount(steps, minlength=width)
            is_named = pd.Index(table.names[start : start + width]).isin(fit.problem.x_names)
            own = own[is_spanned | is_named]
            columns.append(np.equal.outer(steps, own).astype(float))
        else:
            columns.append(np.ones((len(X), 1)) if design.values is None else design.values)
        places.append(start + own)
        start += width
    return np.concatenate(places), np.hstack(columns)


def _matched(X: Floats, Z: Floats, by_name: NDArray[np.bool_]) -> Floats:
    """Return how much each column of Z adds to each fixed coefficient.

    The columns decide, and not their names: ``a:b`` is ``b:a``, but ``f2`` under sum contrasts is not ``f2``
    under treatment ones. An effect that X codes otherwise is recoded, wherever it would change the meaning of
    a coefficient that shares its name or that another effect is added to.
    """
    loadings = np.zeros(by_name.shape)
    for row, column in zip(*np.nonzero(by_name), strict=True):
        loadings[row, column] = np.array_equal(Z[:, row], X[:, column])
    rest = np.flatnonzero(~loadings.any(axis=1))
    if len(rest):
        recoded = _in_terms_of(X, Z[:, rest])
        is_copy = np.array([np.count_nonzero(row) == 1 and np.isclose(row.sum(), 1) for row in recoded])
        loadings[rest[is_copy]] = recoded[is_copy] != 0
        is_shared = loadings.any(axis=0) | by_name.any(axis=0)
        if by_name[rest[~is_copy]].any() or recoded[~is_copy][:, is_shared].any():
            loadings[rest[~is_copy]] = recoded[~is_copy]
    return loadings


def _in_terms_of(X: Floats, columns: Floats) -> Floats:
    """Return, for each column, its coefficients on X; or zeros if X does not span it."""
    lengths, sizes = np.linalg.norm(X, axis=0), np.linalg.norm(columns, axis=0)
    solution = np.linalg.lstsq(X / lengths, columns, rcond=None)[0]
    is_spanned = np.linalg.norm(columns - X / lengths @ solution, axis=0) <= _TOLERANCE * sizes
    return np.asarray((solution * is_spanned * (np.abs(solution) > _TOLERANCE * sizes)).T / lengths)
