"""Each level's own coefficients: the fixed effects, plus its random ones where those mean the same."""

from __future__ import annotations

import numpy as np
import pandas as pd

from merkit.fit.record import Fit
from merkit.model.arguments import Floats
from merkit.reports.components import fixed_effects
from merkit.reports.modes import RanEf

_TOLERANCE = 1e-8


def coefficients(fit: Fit, labels: str) -> dict[str, pd.DataFrame]:
    """Add each level's modes to the fixed effects. A random effect with no fixed one comes first."""
    modes, fixed = RanEf(fit, labels), fixed_effects(fit)
    added, apart = {}, {}
    for group, table in modes.items():
        loadings = _in_fixed_coding(fit, group, list(table.columns))
        added[group], own = table.to_numpy() @ loadings, table.iloc[:, np.flatnonzero(~loadings.any(axis=1))]
        apart[group] = own.rename(columns=lambda name: f"{name} (random)" if name in fixed.index else name)
    random_only = list(dict.fromkeys(name for table in apart.values() for name in table.columns))
    result = {}
    for group, table in apart.items():
        own = table.to_numpy() @ np.equal.outer(
            np.array(table.columns, object), np.array(random_only, object)
        )
        values = np.hstack([own, fixed.to_numpy() + added[group]])
        result[group] = pd.DataFrame(
            values, table.index, pd.Index([*random_only, *fixed.index], dtype=object)
        )
    return result


def _in_fixed_coding(fit: Fit, group: str, names: list[str]) -> Floats:
    """Return how much each of a group's effects adds to each fixed coefficient.

    The columns decide, and not their names: ``a:b`` is ``b:a``, but ``f2`` under sum contrasts is not ``f2``
    under treatment ones. An effect that X codes otherwise is recoded, wherever it would change the meaning of
    a coefficient that shares its name or that another effect is added to.
    """
    problem, X = fit.problem, fit.problem.X
    by_name = np.equal.outer(np.array(names, object), np.array(problem.x_names, object))
    designs = [design for term, design in problem.random.grouped if term.group == group]
    if not designs or not X.size:  # a hand-made Z has no columns to go by
        return np.asarray(by_name, dtype=float)
    Z = np.hstack([np.ones((len(X), 1)) if design.values is None else design.values for design in designs])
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
