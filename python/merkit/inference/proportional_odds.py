"""Score tests that an ordinal model's effects are the same at every threshold.

The alternative is ``P(y <= k) = F((alpha[k] + x' gamma[k] - eta) / scale)``. Its score at the fit is the
mean, over the random effects given the data, of the rows' own scores. That is found to the order of Laplace's
approximation: from the modes, their variances, and the skewness that moves the mean off them. The
information is the expected one of the rows, less what the random effects take up. Theta is held at its
estimate, since a difference between thresholds says almost nothing of it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from merkit.errors import FitError
from merkit.fit.matrices import times_U
from merkit.fit.record import Fit
from merkit.inference.comparison import chi_squared_tail, formulas_of
from merkit.model.arguments import Floats
from merkit.model.links import apply_link
from merkit.tables import result_table

_STEP = 1e-3  # in units of the latent scale
_LEAST_CHANCE = 1e-300
_FLAT = 1e-9
_FEW_EXPECTED = 1.0


class _Cuts(NamedTuple):
    """Each row's distance to each threshold, and the derivatives of its log-density.

    Attributes
    ----------
    scores : numpy.ndarray
        In each threshold.
    slopes : numpy.ndarray
        Those of the cumulative probabilities.
    chances : numpy.ndarray
        The probability of each category.
    """

    distances: Floats
    scores: Floats
    slopes: Floats
    chances: Floats


def proportional_odds(fit: Fit) -> pd.DataFrame:
    """Do the work of `MerMod.proportional_odds`."""
    _require_testable(fit)
    design, count = fit.problem.design, len(fit.family_params)
    weights = fit.problem.response.full_weights()
    X = fit.problem.X - np.average(fit.problem.X, axis=0, weights=weights)
    X = np.column_stack([np.ones(len(X)), X / np.sqrt(np.average(X**2, axis=0, weights=weights))])
    score, information = _score_and_information(fit, X)
    columns = np.r_[0, design.assign]

    def statistic(terms: Any) -> tuple[float, int]:
        """Return the statistic and rank for the model whose thresholds depend on some terms."""
        is_free = np.isin(columns, [0, *terms])
        shared, own = np.eye(len(columns))[:, ~is_free], np.eye(len(columns))[:, is_free]
        basis = np.hstack([np.kron(np.ones((count, 1)), shared), np.kron(np.eye(count), own)])
        rest = len(score) - len(basis)
        basis = np.block(
            [[basis, np.zeros((len(basis), rest))], [np.zeros((rest, basis.shape[1])), np.eye(rest)]]
        )
        return _quadratic_form(basis.T @ score, basis.T @ information @ basis)

    numbers = range(1, len(design.term_labels) + 1)
    tests = np.array([*(statistic([number]) for number in numbers), statistic(numbers)]) - statistic([])
    table = pd.DataFrame(
        {"Chisq": tests[:, 0].clip(min=0), "Df": tests[:, 1].astype(int)},
        pd.Index([*design.term_labels, "<all>"], dtype=object),
    )
    table["Pr(>Chisq)"] = chi_squared_tail(table["Chisq"], table["Df"])
    notes = ["A small p-value says that a term's effect differs between thresholds.", _sparseness(fit)]
    return result_table(
        table, notes, [f"Score tests of equal effects at all thresholds, in {formulas_of(fit)}"]
    )


def _require_testable(fit: Fit) -> None:
    problem = fit.problem
    if not problem.family._is_ordinal:
        raise FitError(
            f"Only an ordinal model assumes proportional odds, and this family is {problem.family.name}."
        )
    problem.require_formula_X("test the terms")
    if len(fit.family_params) < 2:
        raise FitError("With two categories there is one threshold, and so nothing to test.")
    if not problem.x_names:
        raise FitError("This model has no fixed term whose effect could differ between thresholds.")
    if problem.random.smooths:
        raise FitError(
            "This test gives each coefficient a value for each threshold, and a smooth's are penalized. "
            "Write the curve with ns() to test it."
        )
    if fit.is_penalized:
        raise FitError("A score test starts from the maximum of the likelihood. Use update(priors=None).")
    if fit.optinfo.separated or not fit.converged:
        raise FitError(
            f"A score test starts from a finite optimum, and this fit has none. {fit.optinfo.message}"
        )
    if any(own.random.terms for own in problem.further):
        raise FitError(
            "This test does not allow for random effects in the dispformula. Test the model without them."
        )


def _score_and_information(fit: Fit, X: Floats) -> tuple[Floats, Floats]:
    """Return them for each threshold's coefficients of X in turn, and then for those of the scale."""
    problem, eta, weights = fit.problem, fit.estimates.eta, fit.problem.response.full_weights()
    S = fit.part("disp").problem.X if problem.further else np.empty((len(X), 0))
    here, step = _cuts(fit, eta), _STEP * _scales(fit)
    by_row = [_row_scores(cuts) for cuts in (_cuts(fit, eta - step), here, _cuts(fit, eta + step))]
    expected = by_row[1]
    # How each parameter moves the cumulative probabilities, for a column of ones.
    count = here.slopes.shape[1]
    moves = [*(here.slopes * unit for unit in np.eye(count)), -here.slopes * here.distances]
    matrices = [*[X] * count, S]

    def information_of(one: Floats, other: Floats) -> Floats:
        changes = (np.diff(own, prepend=0, append=0) for own in (one, other))
        return np.asarray(weights * (np.multiply(*changes) / here.chances).sum(axis=1))

    pairs = list(zip(moves, matrices, strict=True))
    information = np.block([[A.T @ (information_of(a, b)[:, None] * B) for b, B in pairs] for a, A in pairs])
    if problem.random.terms:
        pp = problem.random.predictor(np.empty((len(X), 0)), problem.control.for_variances)
        pp.setTheta(fit.estimates.theta)
        first = (by_row[2] - by_row[0]) / (2 * step[:, None])
        second = (by_row[2] - 2 * by_row[1] + by_row[0]) / step[:, None] ** 2
        # Raising eta is lowering every threshold.
        pp.updateDecomp(weights * first[:, :count].sum(axis=1).clip(min=0))
        variances = pp.leverages()
        skews = -weights * second[:, :count].sum(axis=1) * variances
        shifts = times_U(fit, pp.solveH(times_U(fit, skews[:, None], transposed=True))) / 2
        expected = expected + first * shifts + second * variances[:, None] / 2
        pp.updateDecomp(information_of(here.slopes, here.slopes))
        pulls = np.hstack([information_of(a, here.slopes)[:, None] * A for a, A in pairs])
        coupling = times_U(fit, pulls, transposed=True)
        information -= coupling.T @ pp.solveH(coupling)
    score = np.concatenate([(weights * own) @ A for own, A in zip(expected.T, matrices, strict=True)])
    return score, information


def _scales(fit: Fit) -> Floats:
    return np.exp(fit.etas.get("disp", np.zeros(fit.problem.design.n)))


def _cuts(fit: Fit, eta: Floats) -> _Cuts:
    family: Any = fit.family
    scales = _scales(fit)[:, None]
    distances = (np.array(family.thresholds) - eta[:, None]) / scales
    slopes = apply_link(family.link.mu_eta, distances.ravel(), None).reshape(distances.shape) / scales
    chances = fit.distribution({**fit.etas, "cond": eta}).probabilities.clip(min=_LEAST_CHANCE)
    is_own = fit.problem.response.y[:, None] == np.array(family.scores)
    return _Cuts(distances * scales, -slopes * np.diff(is_own / chances), slopes, chances)


def _row_scores(cuts: _Cuts) -> Floats:
    """Return each row's score in each threshold, and then in the logarithm of its scale."""
    return np.column_stack([cuts.scores, -(cuts.scores * cuts.distances).sum(axis=1)])


def _quadratic_form(score: Floats, information: Floats) -> tuple[float, int]:
    """Return ``score' inv(information) score`` and the rank, over the directions that the data determine."""
    sizes = np.sqrt(information.diagonal().clip(min=_LEAST_CHANCE))
    values, axes = np.linalg.eigh(information / np.outer(sizes, sizes))
    kept = values > _FLAT
    return float(np.sum((axes[:, kept].T @ (score / sizes)) ** 2 / values[kept])), int(kept.sum())


def _sparseness(fit: Fit) -> str:
    """Warn where a level of a two-valued column expects almost no rows in some category."""
    problem = fit.problem
    counts = problem.response.full_weights()[:, None] * fit.distribution().probabilities
    sides = [
        column == end
        for column in problem.X.T
        for end in (column.min(), column.max())
        if len(np.unique(column)) == 2
    ]
    least = min([counts.sum(axis=0).min(), *(counts[side].sum(axis=0).min() for side in sides)])
    if least >= _FEW_EXPECTED:
        return ""
    return "Some level expects less than one row in some category, so the p-values are rough."
