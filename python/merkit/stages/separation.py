"""Finding fixed effects whose likelihood keeps rising as they go to infinity."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit.fit.record import Fit
from merkit.formula.data.levels import label_of
from merkit.model.arguments import Floats
from merkit.model.links import apply_link
from merkit.model.problem import Problem

_NEARLY_CERTAIN = 1e-3
# No link makes a mean nearly certain closer to zero than this, except at the edge of its domain.
_FAR_OUT = 1.8
_VANISHING = 1e-5
_NO_ROWS = np.empty(0, dtype=np.intp)


class Separation(NamedTuple):
    """The parameters with no finite estimate, and a sentence that says why."""

    parameters: tuple[str, ...]
    message: str


def find_separation(fit: Fit) -> Separation | None:
    """Look for a direction of beta that moves some rows towards their own response and leaves the rest alone.

    Such rows end up at a limit of the link, so most fits are cleared by their extreme values of `eta`.
    """
    problem, eta, limits = fit.problem, fit.estimates.eta, fit.family._limits
    if not problem.x_names:
        return None
    rows, outwards = (_nearly_certain_rows(fit, limits), eta) if limits else _vanishing_rows(fit)
    if len(rows) == 0:
        return None
    used = problem.response.counted
    rows = rows[used[rows]]
    X = problem.X if used.all() else problem.X * used[:, None]
    if len(rows) == 0 or not _may_have_private_direction(X, rows):
        return None

    basis, triangle = np.linalg.qr(X)
    directions = _private_directions(basis, rows)
    rows = rows[_movable(np.sign(outwards[rows])[:, None] * (basis[rows] @ directions))]
    if len(rows) == 0:
        return None
    changes = np.linalg.solve(triangle, _private_directions(basis, rows)) * np.linalg.norm(X, axis=0)[:, None]
    sizes = np.linalg.norm(changes, axis=1)
    names = tuple(
        name for name, size in zip(problem.x_names, sizes, strict=True) if size > 1e-6 * sizes.max()
    )
    return Separation(names, _explain(problem, rows, names, is_at_limit=bool(limits)))


def _nearly_certain_rows(fit: Fit, limits: tuple[float, ...]) -> NDArray[np.intp]:
    """Return the rows whose response is at an end of the mean's range, and whose mean is nearly there."""
    eta, data, link = fit.estimates.eta, fit.problem.response, fit.problem.family.link
    if data.covariate is None:
        extremes = apply_link(link.linkinv, np.array([eta.min(), eta.max()]), None).tolist()
        if all(abs(mean - limit) > _NEARLY_CERTAIN for mean in extremes for limit in limits):
            return _NO_ROWS
    rows = np.flatnonzero(((data.y == limits[0]) | (data.y == limits[-1])) & (np.abs(eta) > _FAR_OUT))
    mu = apply_link(link.linkinv, eta[rows], None if data.covariate is None else data.covariate[rows])
    return np.asarray(rows[np.abs(mu - data.y[rows]) < _NEARLY_CERTAIN])


def _vanishing_rows(fit: Fit) -> tuple[NDArray[np.intp], Floats]:
    """Return the rows whose means have gone to zero under a link that cannot reach it, and which way that is.

    Only a response that can be zero or less draws a mean there.
    """
    link, eta = fit.problem.family.link.name, fit.estimates.eta
    if link not in ("log", "inverse") or not fit.family._admits(np.zeros(1)).all():
        return _NO_ROWS, eta
    y = np.abs(fit.problem.response.y)
    rows = np.flatnonzero(np.abs(fit.mu) < np.where(y == 0, _NEARLY_CERTAIN * y.max(), _VANISHING * y))
    return rows, -np.ones(len(eta)) if link == "log" else eta


def _may_have_private_direction(X: Floats, rows: NDArray[np.intp]) -> bool:
    gram, part = X.T @ X, X[rows]
    scale = np.diag(gram) ** -0.5
    return bool(np.linalg.eigvalsh((gram - part.T @ part) * np.outer(scale, scale))[0] < 1e-10)


def _private_directions(basis: Floats, rows: NDArray[np.intp]) -> Floats:
    """Return the combinations of orthonormal columns that are zero outside these rows."""
    shares, vectors = np.linalg.eigh(basis[rows].T @ basis[rows])
    return np.asarray(vectors[:, shares > 1 - 1e-11])


def _movable(moves: Floats) -> NDArray[np.bool_]:
    """Return the rows that some combination of these columns raises while it lowers none."""
    from scipy import optimize, sparse

    if moves.shape[1] == 0:
        return np.zeros(len(moves), dtype=bool)
    distinct, which = np.unique(np.round(moves / np.abs(moves).max(), 9), axis=0, return_inverse=True)
    distinct[np.abs(distinct) < 1e-7] = 0
    count, width = distinct.shape
    solution = optimize.linprog(
        np.r_[np.zeros(width), -np.ones(count)],
        A_ub=sparse.hstack([sparse.csr_matrix(-distinct), sparse.identity(count)]),
        b_ub=np.zeros(count),
        bounds=[(None, None)] * width + [(0, 1)] * count,
    )
    return np.asarray(solution.x[width:] > 0.5 if solution.success else np.zeros(count, dtype=bool))[
        which.ravel()
    ]


def _explain(problem: Problem, rows: NDArray[np.intp], names: tuple[str, ...], is_at_limit: bool) -> str:
    cells = _separated_cells(problem, rows, is_at_limit) if problem.own_X is None else []
    more = f" and {len(cells) - 5} more" if len(cells) > 5 else ""
    limit = "the response is at its limit" if is_at_limit else "the fitted mean tends to zero"
    if cells:
        where = f"{limit} in every row with {'; '.join(cells[:5])}{more}"
    elif not is_at_limit:
        where = f"{limit} in {len(rows):,} of the rows"
    else:
        where = f"the predictors fit {len(rows):,} of the rows perfectly"
    return (
        f"Separation: {where}, so there is no finite estimate of {', '.join(names)!s:.300}. The values "
        "shown for these are only where the search stopped, and their standard errors and tests mean "
        "nothing. Merge or drop the level or predictor, or use likelihood-ratio tests."
    )


def _separated_cells(problem: Problem, rows: NDArray[np.intp], is_at_limit: bool) -> list[str]:
    """Name the levels, and the cells of interactions, all of whose rows are separated."""
    used, separated = problem.response.counted, np.isin(np.arange(problem.design.n), rows)
    frame = problem.design.frame().reset_index(drop=True)[used]
    outcome = pd.DataFrame({"separated": separated, "y": problem.response.y})[used]
    cells, unexplained = [], outcome["separated"].to_numpy().copy()
    for term in problem.design.formula.terms.fixed:
        columns = [frame[node.title] for node in term if node.title in frame]
        columns = [column for column in columns if column.dtype.kind != "f" or column.nunique() <= 2]
        if not columns:
            continue
        for key, members in outcome.groupby(columns, observed=True).indices.items():
            cell = outcome.iloc[members]
            at_one_limit = not is_at_limit or cell["y"].nunique() == 1
            if cell["separated"].all() and at_one_limit and unexplained[members].any():
                levels = zip(columns, key if isinstance(key, tuple) else (key,), strict=True)
                cells.append(" and ".join(f"{column.name} = '{label_of(level)}'" for column, level in levels))
                unexplained[members] = False
    return cells
