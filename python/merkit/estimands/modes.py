"""What the conditional modes add to the error of a function that holds them.

Given the parameters, u has covariance inv(H). Its mode moves with them too: by -inv(H) U'WX as beta moves.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from merkit import _core
from merkit.estimands.linear import LinearFunction
from merkit.estimands.variance_errors import family_steps, n_others
from merkit.fit.matrices import fixed_coupling, pirls_weights, scaled_Z
from merkit.fit.record import Fit, once_per_fit
from merkit.model.arguments import Floats

_VALUES_AT_ONCE = 4_000_000
_FEW_ROWS = 100


def through_modes(fit: Fit, function: LinearFunction) -> tuple[LinearFunction, Floats]:
    """Return a function's gradients with the modes' moves in them, and its variances given the parameters."""
    from scipy import sparse

    pp, random = fit.at_optimum[0], fit.problem.all_random
    Z = sparse.hstack([function.Z, sparse.csr_matrix((len(function), random.q - function.Z.shape[1]))], "csr")
    U = (Z @ random.Lambda(fit.estimates.joint("theta"))).tocsr()
    if fit.is_lmm or fit.problem.is_plain:
        moved = replace(function, X=function.X - U @ pp.solveH(fixed_coupling(fit)))
    else:
        by_beta, by_others = _moves(fit)
        G = U @ by_others + (0.0 if function.G is None else function.G)
        moved = replace(function, X=function.X + U @ by_beta, G=G)
    spherical = pp.leverages()[: len(function)] if function.is_fitted else _quadratic_forms(fit, Z, U)
    return moved, fit.effect_scale**2 * spherical


def _has_one_predictor(fit: Fit) -> bool:
    """Whether H is that of the component cond alone, as it is in any LMM."""
    return fit.is_lmm or not fit.problem.further


def _pairs(count: int) -> list[tuple[int, int]]:
    """Return the components behind each run of the core's weights and leverages."""
    return [(row, column) for row in range(count) for column in range(row + 1)]


@once_per_fit
def _moves(fit: Fit) -> tuple[Floats, Floats]:
    """Return the derivatives of u in cond's beta, and in the other parameters but theta."""
    from scipy import sparse

    parts, layout = fit.parts, fit.problem.layout
    runs = pirls_weights(fit).reshape(-1, fit.problem.design.n)
    blocks: list[list[Any]] = [[None] * len(parts) for _ in parts]
    for (row, column), run in zip(_pairs(len(parts)), runs, strict=True):
        blocks[row][column] = blocks[column][row] = sparse.diags(run)
    U = sparse.block_diag([scaled_Z(part) for part in parts], "csr")
    weighted, n = (U.T @ sparse.bmat(blocks)).tocsc(), fit.problem.design.n
    by_beta, *further = (-(weighted[:, k * n : (k + 1) * n] @ own.problem.X) for k, own in enumerate(parts))
    by_others = np.zeros((U.shape[1], n_others(fit)))
    for part, pulls in zip(parts[1:], further, strict=True):
        by_others[:, part.problem.layout.beta.searched] = pulls
    for name, (place, step) in family_steps(fit).items():
        after, before = (_score(fit, name, sign * step) for sign in (1, -1))
        by_others[:, place] = U.T @ (after - before) / (2 * step)
    moves = fit.at_optimum[0].solveH(np.hstack([by_beta, by_others]))
    return moves[:, : len(layout.x_names)], moves[:, len(layout.x_names) :]


def _score(fit: Fit, name: str, change: float) -> Floats:
    """Return the rows' scores at the fitted predictors, with one of the family's parameters changed."""
    resp, values = fit.new_response(), fit.parameters.family | {name: fit.parameters.family[name] + change}
    own = fit.problem.layout.family_parameters
    for parameter in own:
        if parameter.is_dispersion:
            resp.dispersion = values[parameter.name] ** parameter.power
    if shape := [values[parameter.name] for parameter in own if not parameter.is_dispersion]:
        resp.parameters = np.array(shape)
    resp.updateMu(fit.at_optimum[0].linPred())
    return resp.score()


def _quadratic_forms(fit: Fit, Z: Any, U: Any) -> Floats:
    """Return the diagonal of U inv(H) U'."""
    count, q = U.shape
    if count <= _FEW_ROWS and count * q <= _VALUES_AT_ONCE:
        columns = U.toarray().T
        return np.asarray(np.einsum("ij,ij->j", columns, fit.at_optimum[0].solveH(columns)))
    # Rows of weight zero leave H as it is, and their leverages take one selected inverse, not a solve each.
    n, pp = fit.problem.design.n, _with_more_rows(fit, Z)
    pp.setTheta(fit.estimates.joint("theta"))
    runs = pirls_weights(fit).reshape(-1, n)
    pp.updateDecomp(np.pad(runs, ((0, 0), (0, count))).ravel())
    pairs = _pairs(1 if _has_one_predictor(fit) else len(fit.parts))
    return np.asarray(
        [2.0 - (row == column) for row, column in pairs] @ pp.leverages().reshape(len(runs), -1)[:, n:]
    )


def _with_more_rows(fit: Fit, Z: Any) -> _core.merPredictor:
    """Return a predictor with no X, whose rows are the model's and then those of Z."""
    from scipy import sparse

    problem, count = fit.problem, Z.shape[0]
    X, threads = np.empty((problem.design.n + count, 0)), problem.control.threads or 0
    if _has_one_predictor(fit):
        return problem.random.predictor_for(sparse.vstack([problem.random.Z(), Z], "csr"), X, threads)
    # Several components need grouped terms. A prediction has at most one level of each.
    terms, random = [], problem.all_random
    for (term, design), own in zip(random.grouped, random.effect_slices, strict=True):
        entries = Z[:, own].tocoo()
        codes, values = np.full(count, len(term.levels)), np.zeros((count, term.width))
        codes[entries.row], columns = np.divmod(entries.col, term.width)
        values[entries.row, columns] = entries.data
        fitted = np.ones((problem.design.n, 1)) if design.values is None else design.values
        terms.append(
            (np.r_[design.codes, codes], len(term.levels) + 1, np.vstack([fitted, values]), term.core)
        )
    owners = [place for place, own in enumerate(problem.submodels) for _ in own.random.terms]
    return _core.merPredictor(X, terms, threads, [0] * len(problem.submodels), owners)
