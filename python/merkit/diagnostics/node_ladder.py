"""Refitting with more and more quadrature nodes, until the estimates stop moving."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from merkit.diagnostics.estimates import labelled_estimates
from merkit.errors import ConvergenceWarning, DataError, FitError, warn
from merkit.fit.mermod import MerMod
from merkit.inference.parameters import parameter_values
from merkit.inference.refits import fit_from
from merkit.model.arguments import positive_number, whole_number
from merkit.model.quadrature import MAX_NODES

_RUNGS = (1, 3, 5, 9, 15, 25, 41, 65, MAX_NODES)
_MAX_GRID = 5000  # points for each group, on the default rungs


class NodeLadder:
    """One model, fitted with increasing ``nAGQ``.

    Attributes
    ----------
    settled : bool
        Whether the last step changed nothing by more than the tolerance.
    nAGQ : int
        The last number of nodes tried.
    fit : MerMod
        The fit with that many.
    """

    def __init__(self, fit: MerMod, nodes: Sequence[int] | None, tol: float) -> None:
        tol, rungs = positive_number(tol, "tol"), _rungs(fit, nodes)
        self._rows: dict[int, dict[str, Any]] = {}
        self.settled, self.fit, self.nAGQ = False, fit, fit._problem.nAGQ
        for count in rungs:
            previous, problem = self.fit, replace(fit._problem, nAGQ=count)
            is_given = count == fit._problem.nAGQ
            self.fit = fit if is_given else fit_from(previous, problem)
            self.nAGQ, change = count, _largest_move(previous, self.fit) if self._rows else np.nan
            self._rows[count] = {
                "logLik": self.fit.logLik(),
                "change": change,
                "converged": self.fit.converged,
            }
            self._rows[count] |= labelled_estimates(self.fit).to_dict()  # type: ignore[arg-type]
            is_still = change < tol and abs(self.fit.logLik() - previous.logLik()) < tol
            # Three nodes miss most of the effect of skewness, and so may agree with one while both are wrong.
            is_telling = count > 3 or count == rungs[-1]
            if is_still and is_telling and self.fit.converged and previous.converged:
                self.settled = True
                return
        cause = f"last moved by {change:.2g} standard errors" if self.fit.converged else "did not converge"
        warn(f"The estimates had not settled by nAGQ={self.nAGQ}: they {cause}.", ConvergenceWarning)

    def __repr__(self) -> str:
        verdict = "Settled at" if self.settled else "Not settled by"
        return f"{verdict} nAGQ = {self.nAGQ}\n{self.to_frame().to_string(float_format='{:.4f}'.format)}"

    def to_frame(self) -> pd.DataFrame:
        """Return, by ``nAGQ``, ``logLik``, the largest ``change``, ``converged`` and the estimates."""
        return pd.DataFrame.from_dict(self._rows, orient="index").rename_axis("nAGQ")


def _rungs(fit: MerMod, nodes: Sequence[int] | None) -> list[int]:
    problem = fit._problem
    if problem.is_lmm:
        raise FitError("A linear mixed model's likelihood is exact, so it needs no quadrature.")
    if fit.optinfo.separated:
        raise FitError(f"Estimates that are not finite cannot settle. {fit.optinfo.message}")
    if nodes is None:
        dimension = sum(term.width for term in problem.random.terms)
        return [count for count in _RUNGS if count <= 3 or count**dimension <= _MAX_GRID]
    given = nodes if isinstance(nodes, Iterable) else [nodes]
    rungs = [whole_number(count, "Each of nodes", 1, MAX_NODES) for count in given]
    if len(rungs) < 2 or any(low >= high for low, high in pairwise(rungs)):
        raise DataError(f"nodes must be two or more increasing numbers, such as [1, 5, 15], not {nodes!r}.")
    return rungs


def _largest_move(old: MerMod, new: MerMod) -> float:
    """Return the largest change of an estimate, in standard errors if it has one."""
    beta, variances = new._problem.beta_slice, new._estimates.covariance.diagonal()
    variances = np.r_[np.delete(variances, beta), variances[beta]]
    errors = np.sqrt(np.where(variances > 0, variances, 1.0))
    return float(np.nanmax(np.abs(parameter_values(new) - parameter_values(old)) / errors))
