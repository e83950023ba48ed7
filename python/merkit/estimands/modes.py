"""What the conditional modes add to the error of a function that holds them.

Given the parameters, u has covariance inv(H). Its mode moves with them too: by -inv(H) U'WX as beta moves.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from merkit import _core
from merkit.estimands.linear import LinearFunction
from merkit.estimands.smooths import n_parameters
from merkit.estimands.variance_errors import family_steps, n_others
from merkit.fit.matrices import fixed_coupling, pirls_weights, times_U
from merkit.fit.record import Fit, once_per_fit
from merkit.model.arguments import Floats
from merkit.model.random_effects import core_predictor

_VALUES_AT_ONCE = 4_000_000
_FEW_ROWS = 100
_MANY_LEVELS = 30  # in one row, beyond which a solve for each row is cheaper than a new predictor
# The iterative solver finds its weak directions from all rows, whatever their weights, and new rows that link
# distant levels would hide them. Scaled by this, they do not.
_FAINT = 2.0**-20


def through_modes(fit: Fit, function: LinearFunction) -> tuple[LinearFunction, Floats]:
    """Return a function's gradients with the modes' moves in them, and its variances given the parameters."""
    from scipy import sparse

    pp, random = fit.at_optimum[0], fit.problem.all_random
    Z = sparse.hstack([function.Z, sparse.csr_matrix((len(function), random.q - function.Z.shape[1]))], "csr")
    by_beta, by_others = map(pp.timesLambda, mode_moves(fit))
    moved = replace(function, X=function.X + Z @ by_beta)
    if by_others.size:
        G = np.pad(Z @ by_others, ((0, 0), (0, n_others(fit) - by_others.shape[1])))
        moved = replace(moved, G=G + (0.0 if function.G is None else function.G))
    spherical = pp.leverages()[: len(function)] if function.is_fitted else _quadratic_forms(fit, Z)
    return moved, fit.effect_scale**2 * spherical


def _has_one_predictor(fit: Fit) -> bool:
    """Whether H is that of the component cond alone, as it is in any LMM."""
    return fit.is_lmm or not fit.problem.further


def _takes_any_Z(fit: Fit) -> bool:
    """Several components need grouped terms, and so does the iterative solver."""
    return _has_one_predictor(fit) and not fit.problem.control.is_iterative


def _pairs(count: int) -> list[tuple[int, int]]:
    """Return the components behind each run of the core's weights and leverages."""
    return [(row, column) for row in range(count) for column in range(row + 1)]


@once_per_fit
def mode_moves(fit: Fit) -> tuple[Floats, Floats]:
    """Return the derivatives of u in cond's beta, and in the other parameters but theta, if there are any."""
    pp = fit.at_optimum[0]
    if fit.is_lmm or fit.problem.is_plain:
        return -pp.solveH(fixed_coupling(fit)), np.empty((pp.q, 0))
    parts, n = fit.parts, fit.problem.design.n
    weights = dict(zip(_pairs(len(parts)), pirls_weights(fit).reshape(-1, n, 1), strict=True))

    def on_effects(runs: Iterable[Floats]) -> Floats:
        return np.vstack([times_U(part, run, transposed=True) for part, run in zip(parts, runs, strict=True)])

    by_beta, *further = (
        -on_effects(weights[max(j, k), min(j, k)] * own.problem.X for j in range(len(parts)))
        for k, own in enumerate(parts)
    )
    by_others = np.zeros((pp.q, n_parameters(fit)))
    for part, pulls in zip(parts[1:], further, strict=True):
        by_others[:, part.problem.layout.beta.searched] = pulls
    for name, (place, step) in family_steps(fit).items():
        after, before = (_score(fit, name, sign * step) for sign in (1, -1))
        by_others[:, [place]] = on_effects((after - before).reshape(-1, n, 1)) / (2 * step)
    moves = pp.solveH(np.hstack([by_beta, by_others]))
    return moves[:, : by_beta.shape[1]], moves[:, by_beta.shape[1] :]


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


def _quadratic_forms(fit: Fit, Z: Any) -> Floats:
    """Return the diagonal of U inv(H) U'."""
    count, q = Z.shape
    is_few = count <= _FEW_ROWS and count * q <= _VALUES_AT_ONCE
    if is_few or _most_levels(fit, Z) > (_MANY_LEVELS if _takes_any_Z(fit) else 1):
        return _by_solves(fit, Z)
    # Rows of weight zero leave H as it is, and their leverages take one selected inverse, not a solve each.
    scale = _FAINT if fit.problem.control.is_iterative else 1.0
    n, pp = fit.problem.design.n, _with_more_rows(fit, scale * Z)
    pp.setTheta(fit.estimates.joint("theta"))
    runs = pirls_weights(fit).reshape(-1, n)
    pp.updateDecomp(np.pad(runs, ((0, 0), (0, count))).ravel())
    pairs = _pairs(1 if _has_one_predictor(fit) else len(fit.parts))
    blocks = pp.leverages().reshape(len(runs), -1)[:, n:] / scale**2
    return np.asarray([2.0 - (row == column) for row, column in pairs] @ blocks)


def _most_levels(fit: Fit, Z: Any) -> int:
    """Return the most levels of one term in any row. Only a new time or place has several."""
    random = fit.problem.all_random
    pairs = zip(random.terms, random.effect_slices, strict=True)
    return max((int(Z[:, own].getnnz(axis=1).max()) for term, own in pairs if term.positions), default=1)


def _by_solves(fit: Fit, Z: Any) -> Floats:
    pp, forms, step = fit.at_optimum[0], np.empty(Z.shape[0]), max(_VALUES_AT_ONCE // Z.shape[1], 1)
    for start in range(0, len(forms), step):
        columns = pp.timesLambda(Z[start : start + step].toarray().T, True)
        forms[start : start + step] = np.einsum("ij,ij->j", columns, pp.solveH(columns))
    return forms


def _with_more_rows(fit: Fit, Z: Any) -> _core.merPredictor:
    """Return a predictor with no X, whose rows are the model's and then those of Z."""
    from scipy import sparse

    problem, count = fit.problem, Z.shape[0]
    X, threads = np.empty((problem.design.n + count, 0)), problem.control.threads or 0
    if _takes_any_Z(fit):
        return problem.random.predictor_for(sparse.vstack([problem.random.Z(), Z], "csr"), X, threads)
    # A prediction has at most one level of each term.
    terms, random = [], problem.all_random
    for (term, design), own in zip(random.grouped, random.effect_slices, strict=True):
        entries = Z[:, own].tocoo()
        # A row with no level gets a spare one, unless a relation fixes their number.
        levels = len(term.levels) + (term.relation is None)
        codes, values = np.full(count, levels - 1), np.zeros((count, term.width))
        codes[entries.row], columns = np.divmod(entries.col, term.width)
        values[entries.row, columns] = entries.data
        fitted = np.ones((problem.design.n, 1)) if design.values is None else design.values
        terms.append((np.r_[design.codes, codes], levels, np.vstack([fitted, values]), term.core))
    submodels = problem.submodels[: 1 if _has_one_predictor(fit) else None]
    owners = [place for place, own in enumerate(submodels) for _ in own.random.terms]
    control, widths = problem.control.for_variances, [0] * len(submodels)
    return core_predictor(X, terms, control, widths, owners, **random.core_options())
