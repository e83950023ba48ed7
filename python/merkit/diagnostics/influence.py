"""Refitting without each row or group in turn."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit.diagnostics.observations import factor, weighted
from merkit.errors import ConvergenceWarning, DataError, FitError, MerkitError, silenced, warn
from merkit.estimands.grid import in_own_zone
from merkit.estimands.uncertainty import standard_errors
from merkit.fit.record import Fit
from merkit.graphics import marks
from merkit.graphics.canvas import Canvas
from merkit.graphics.labels import GivenLabels
from merkit.inference.parallel import run_tasks
from merkit.model.arguments import Floats
from merkit.model.keywords import explains_methods
from merkit.model.problem import Problem
from merkit.model.submodel import Submodel
from merkit.stages.refitting import fit_afresh, fit_from

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Rows = NDArray[np.intp]
Mask = NDArray[np.bool_]
_MAX_NAMED_CASES = 25


class _Deletion(NamedTuple):
    spreads: Floats
    beta: Floats
    errors: Floats
    converged: bool
    message: str


@explains_methods
class Influence:
    """What `MerMod.influence` returns. Every table has a row for each row or group that was left out.

    Attributes
    ----------
    fixef : pandas.DataFrame
        The fixed effects of every component. One that the remaining rows do not determine is NaN.
    sdcor : pandas.DataFrame
        The standard deviations and correlations, and the family's parameters.
    converged : pandas.Series
        Whether each refit converged.
    messages : pandas.Series
        Why a refit failed or lacks a coefficient, and otherwise empty text.
    """

    def __init__(self, fit: Fit, groups: str | None, n_jobs: int | None, progress: bool | None) -> None:
        if fit.optinfo.separated and not fit.converged:
            raise FitError(f"Influence is measured from finite estimates. {fit.optinfo.message}")
        index, members = _cases(fit, groups)
        results = run_tasks(_without, fit, members, n_jobs=n_jobs, progress=progress, label="influence")
        spreads, beta, errors, converged, messages = zip(*results, strict=True)
        self._full = pd.Series(fit.estimates.joint("beta"), pd.Index(_names(fit.problem), dtype=object))
        self._is_finite = ~self._full.index.isin(fit.optinfo.separated)
        self._vcov = _joint_covariance(fit)[np.ix_(self._is_finite, self._is_finite)]
        names = fit.labelled.index[fit.problem.layout.variance_parameters]
        self.fixef = pd.DataFrame(np.array(beta), index, self._full.index)
        self.sdcor = pd.DataFrame(np.array(spreads), index, names)
        self.converged, self.messages = pd.Series(converged, index), pd.Series(messages, index)
        self._errors = np.array(errors)
        self._cases = index if groups is None else in_own_zone(fit, groups, index)
        if failed := [number for number, success in enumerate(converged) if not success]:
            warn(
                f"{len(failed)} of {len(index)} refits did not converge; see .converged and .messages. "
                f"Without {index[failed[0]]}: {messages[failed[0]]}",
                ConvergenceWarning,
            )

    def __repr__(self) -> str:
        name = "rows" if self.fixef.index.name is None else f"levels of {self.fixef.index.name}"
        return f"<Influence of {len(self.fixef):,} {name}>"

    def dfbeta(self) -> pd.DataFrame:
        """Return the change in the fixed effects that each deletion makes.

        Returns
        -------
        pandas.DataFrame
            The estimates after the deletion, less those of the full fit.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.influence("Subject").dfbeta().head(2).round(2)
                 (Intercept)  Days
        Subject
        308             0.42 -0.66
        309             2.73  0.48
        """
        return self.fixef - self._full

    def dfbetas(self) -> pd.DataFrame:
        """Return the change in the fixed effects that each deletion makes, in standard errors.

        Returns
        -------
        pandas.DataFrame
            `dfbeta`, over the standard errors after each deletion.

        References
        ----------
        Belsley, D. A., Kuh, E. and Welsch, R. E. (1980). *Regression Diagnostics*. Wiley.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.influence("Subject").dfbetas().head(2).round(2)
                 (Intercept)  Days
        Subject
        308             0.06 -0.45
        309             0.41  0.31
        """
        return self.dfbeta().div(self._errors)

    def cooks_distance(self) -> pd.Series[float]:
        """Return Cook's distance for each deletion: how far it moves all the fixed effects together.

        A coefficient that has no finite estimate in the full fit is left out.

        Returns
        -------
        pandas.Series
            ``d' inv(vcov) d / p``, for each row d of `dfbeta` and p coefficients. As in lme4 it is multiplied
            by ``(m - p) / m`` for m deletions, provided that this is positive.

        References
        ----------
        Cook, R. D. and Weisberg, S. (1982). *Residuals and Influence in Regression*. Chapman and Hall.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.influence("Subject").cooks_distance().nlargest(2).round(2)
        Subject
        309    0.13
        335    0.12
        dtype: float64
        """
        changes = self.dfbeta().to_numpy()[:, self._is_finite]
        m, p = changes.shape
        if p == 0:
            raise FitError(
                "Cook's distance measures the change in the fixed effects, and this model has none."
            )
        squares = np.einsum("ij,ji->i", changes, np.linalg.solve(self._vcov, changes.T))
        return pd.Series(squares / p * ((m - p) / m if m > p else 1.0), self.fixef.index)

    def to_frame(self) -> pd.DataFrame:
        """Return the results in one table.

        Returns
        -------
        pandas.DataFrame
            ``cooks_distance``, ``converged``, and all the estimates after each deletion.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.influence("Subject").to_frame()[["cooks_distance", "converged", "Days"]].head(2).round(2)
                 cooks_distance  converged   Days
        Subject
        308                0.08       True   9.80
        309                0.13       True  10.95
        """
        first = {"cooks_distance": self.cooks_distance()} if self._is_finite.any() else {}
        return pd.concat(
            [pd.DataFrame({**first, "converged": self.converged}), self.sdcor, self.fixef], axis=1
        )

    def plot(self, *, ax: Any = None, labels: GivenLabels = None) -> Figure:
        """Draw Cook's distances, naming the largest. A cross marks a deletion that has none.

        Parameters
        ----------
        ax, labels
            As in `MerMod.plot`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.influence("Subject").plot().axes[0].get_xlabel()
        'Subject left out'
        """
        distances = self.cooks_distance()
        canvas = Canvas(ax, labels, size=(5.1, 2.9))
        (panel,), is_named = canvas.axes, len(distances) <= _MAX_NAMED_CASES
        places, heights = np.arange(len(distances)) + (0 if is_named else 1), distances.to_numpy()
        panel.vlines(places, 0, heights, color=marks.SKY, linewidth=1.3 if len(places) < 100 else 0.5)
        marks.scatter(panel, places, heights)
        lost = places[np.isnan(heights)]
        if len(lost):
            panel.plot(lost, 0 * lost, "x", color=marks.VERMILION, clip_on=False)
        name = canvas.labels.term(distances.index.name or "Row")
        panel.set(ylabel="Cook's distance", ylim=(0, 1.08 * panel.get_ylim()[1]))
        if is_named:
            canvas.name_columns(panel, [canvas.labels.name(case) for case in self._cases])
            panel.set_xlabel(f"{name} left out")
        else:
            largest = np.argsort(-np.nan_to_num(heights))[: min(3, len(places) - len(lost))]
            canvas.name_points(panel, places[largest], heights[largest], self._cases[largest])
            panel.set_xlabel(f"{name} left out (position)")
        return canvas.finish()


def _names(problem: Problem) -> list[str]:
    return [own.prefix + name for own in problem.submodels for name in own.x_names]


def _joint_covariance(fit: Fit) -> Floats:
    """Return the covariance of all fixed effects. Any profiled out count as independent of the rest."""
    searched, covariance = fit.problem.layout.all_beta.searched, np.zeros((len(_names(fit.problem)),) * 2)
    first = len(covariance) - (searched.stop - searched.start)
    covariance[first:, first:] = fit.estimates.covariance[searched, searched]
    covariance[fit.columns, fit.columns] = fit.estimates.vcov
    return covariance


def _cases(fit: Fit, groups: str | None) -> tuple[pd.Index, list[Rows]]:
    """Return the label and the rows of each thing to delete."""
    rows = np.flatnonzero(weighted(fit))
    if groups is None:
        return fit.problem.design.index[rows], list(rows[:, None])
    values = factor(fit, groups, "groups")[rows].remove_unused_categories()
    if len(values.categories) < 2:
        raise DataError(f"{groups!r} has a single level, so that nothing is left without it.")
    ordered = rows[np.argsort(values.codes, kind="stable")]
    return values.categories.rename(groups), np.split(ordered, np.cumsum(np.bincount(values.codes))[:-1])


def _without(fit: Fit, rows: Rows) -> _Deletion:
    """Refit with these rows at weight zero, which keeps the matrices and their symbolic analysis."""
    whole = fit.problem
    weights = whole.response.full_weights().copy()
    weights[rows] = 0
    problem = replace(whole, response=replace(whole.response, weights=weights))
    names = np.array(_names(whole), dtype=object)
    beta, errors = np.full(len(names), np.nan), np.full(len(names), np.nan)
    spreads = np.full(whole.layout.n_reported, np.nan)[whole.layout.variance_parameters]
    try:
        _require_variation(whole, whole.response.y[weights > 0])
        verdicts = [_estimable_columns(whole, own, rows) for own in whole.submodels]
        for own, (columns, _) in zip(whole.submodels, verdicts, strict=True):
            if not columns.all():
                own_names = tuple(np.array(own.x_names, dtype=object)[columns])
                problem = problem.with_X(own.X[:, columns], own_names, own.component)
        kept, lost = map(np.concatenate, zip(*verdicts, strict=True))
        refit = fit_from(fit, problem) if kept.all() else fit_afresh(problem)
    except MerkitError as error:
        return _Deletion(spreads, beta, errors, False, str(error))
    with silenced():
        variances = np.concatenate([part.estimates.vcov.diagonal() for part in refit.parts])
        beta[kept], errors[kept] = refit.estimates.joint("beta"), standard_errors(variances)
    message = "" if refit.converged and not refit.optinfo.separated else refit.optinfo.message
    if lost.any():
        message += f" The other rows do not determine {', '.join(names[lost])}."
    beta[lost | np.isin(names, refit.optinfo.separated)] = np.nan
    spreads[:] = refit.labelled.to_numpy()[refit.problem.layout.variance_parameters]
    return _Deletion(spreads, beta, errors, refit.converged, message.strip())


def _require_variation(whole: Problem, left: Floats) -> None:
    if left.min() == left.max():
        raise FitError("The remaining responses are all the same.")
    if whole.family._is_ordinal and len(np.unique(left)) < len(
        np.unique(whole.response.y[whole.response.counted])
    ):
        raise FitError("The remaining rows lack a category, so the thresholds beside it have no estimates.")


def _estimable_columns(problem: Problem, own: Submodel, rows: Rows) -> tuple[Mask, Mask]:
    """Return a component's columns to keep without these rows, and those that lose their meaning."""
    used = problem.response.counted if own.component == "zi" else problem.informative_rows
    p, rows = len(own.x_names), rows[used[rows]]
    kept = np.ones(p, dtype=bool)
    if not p or not len(rows):
        return kept, ~kept
    # Thresholds stand in for an intercept, with which a column can be aliased too.
    X = np.column_stack([own.X, np.ones(len(used))]) if own.design.spec.omits_intercept else own.X
    X = X / np.linalg.norm(X[used], axis=0)
    R = np.asarray(np.linalg.qr(X[used], mode="r"), dtype=float)
    # A direction is lost if the deleted rows hold the whole of its sum of squares.
    _, shares, directions = np.linalg.svd(np.linalg.solve(R.T, X[rows].T).T, full_matrices=False)
    null = np.linalg.solve(R, directions[shares > 1 - 1e-10].T)[:p]
    if not null.size:
        return kept, ~kept
    from scipy import linalg

    null = np.linalg.qr(null)[0]
    kept[linalg.qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]]] = False
    return kept, np.abs(null).max(axis=1) > 1e-7
