"""Refitting with more and more quadrature nodes, until the estimates stop moving."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from merkit.errors import ConvergenceWarning, DataError, FitError, warn
from merkit.fit.record import Fit
from merkit.model.arguments import as_list, positive_number, whole_number
from merkit.model.keywords import explains_methods
from merkit.model.quadrature import MAX_NODES
from merkit.stages.refitting import fit_from

_Shown = TypeVar("_Shown")

_RUNGS = (1, 3, 5, 9, 15, 25, 41, 65, MAX_NODES)
_MAX_GRID = 5000  # points for each group, on the default rungs


@explains_methods
class NodeLadder(Generic[_Shown]):
    """What `MerMod.climb_nAGQ` returns: one model, fitted with increasing ``nAGQ``.

    Attributes
    ----------
    settled : bool
        Whether the last step changed nothing by more than the tolerance.
    nAGQ : int
        The last number of nodes tried.
    fit : MerMod
        The fit with that many.
    """

    def __init__(
        self, fit: Fit, nodes: Sequence[int] | None, tol: float, show: Callable[[Fit], _Shown]
    ) -> None:
        tol, rungs, last = positive_number(tol, "tol"), _rungs(fit, nodes), fit
        self._rows: dict[int, dict[Any, Any]] = {}
        for count in rungs:
            previous = last
            last = fit if count == fit.problem.nAGQ else fit_from(previous, replace(fit.problem, nAGQ=count))
            change = _largest_move(previous, last) if self._rows else np.nan
            self._rows[count] = {"logLik": last.logLik, "change": change, "converged": last.converged}
            self._rows[count] |= last.labelled.to_dict()
            is_still = change < tol and abs(last.logLik - previous.logLik) < tol
            # Three nodes miss most of the effect of skewness, and so may agree with one while both are wrong.
            is_telling = count > 3 or count == rungs[-1]
            self.settled = is_still and is_telling and last.converged and previous.converged
            if self.settled:
                break
        self.fit, self.nAGQ = show(last), last.problem.nAGQ
        if not self.settled:
            cause = f"last moved by {change:.2g} standard errors" if last.converged else "did not converge"
            warn(f"The estimates had not settled by nAGQ={self.nAGQ}: they {cause}.", ConvergenceWarning)

    def __repr__(self) -> str:
        verdict = "Settled at" if self.settled else "Not settled by"
        return f"{verdict} nAGQ = {self.nAGQ}\n{self.to_frame().to_string(float_format='{:.4f}'.format)}"

    def to_frame(self) -> pd.DataFrame:
        """Return the results at each number of nodes.

        Returns
        -------
        pandas.DataFrame
            By ``nAGQ``: the ``logLik``, the largest ``change`` of an estimate in standard errors, whether the
            fit ``converged``, and the estimates.

        Examples
        --------
        >>> cbpp = mk.datasets.load("cbpp")
        >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
        >>> fit.climb_nAGQ().to_frame().iloc[:, :4].round(3)
              logLik  change  converged  sd_(Intercept)|herd
        nAGQ
        1    -92.026     NaN       True                0.642
        3    -92.018   0.010       True                0.644
        5    -91.984   0.019       True                0.647
        9    -91.983   0.001       True                0.648
        """
        return pd.DataFrame.from_dict(self._rows, orient="index").rename_axis("nAGQ")


def _rungs(fit: Fit, nodes: Sequence[int] | None) -> list[int]:
    problem = fit.problem
    if not problem.has_random_terms:
        problem.require_random_terms("integral to approximate")
    if problem.is_lmm:
        raise FitError("A linear mixed model's likelihood is exact, so it needs no quadrature.")
    if fit.optinfo.separated and not fit.converged:
        raise FitError(f"Estimates that are not finite cannot settle. {fit.optinfo.message}")
    if nodes is None:
        dimension = sum(term.width for term in problem.all_random.terms)
        return [count for count in _RUNGS if count <= 3 or count**dimension <= _MAX_GRID]
    rungs = [whole_number(count, "Each of nodes", 1, MAX_NODES) for count in as_list(nodes)]
    if len(rungs) < 2 or any(low >= high for low, high in pairwise(rungs)):
        raise DataError(f"nodes must be two or more increasing numbers, such as [1, 5, 15], not {nodes!r}.")
    return rungs


def _largest_move(old: Fit, new: Fit) -> float:
    """Return the largest change of a finite estimate, in standard errors if it has one."""
    variances = new.estimates.covariance.diagonal()[new.problem.layout.searched_places]
    errors = np.sqrt(np.where(variances > 0, variances, 1.0))
    is_unbounded = np.isin(new.problem.layout.names, old.optinfo.separated)
    is_unbounded &= np.isin(new.problem.layout.names, new.optinfo.separated)
    return float(np.nanmax(np.where(is_unbounded, 0.0, np.abs(new.reported - old.reported) / errors)))
