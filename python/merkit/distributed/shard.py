"""What a worker keeps of the data: whole groups, with their predictor and response."""

from __future__ import annotations

import threading
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit import _core
from merkit.distributed.linear import Basis, LinearParts, precisions
from merkit.distributed.recipe import ROW, Batch, Recipe
from merkit.distributed.record import with_rows
from merkit.errors import DataError, FitError, silenced
from merkit.fit.estimates import Estimates, OptInfo
from merkit.fit.record import Fit
from merkit.fit.totals import Totals
from merkit.lazy import cached_property
from merkit.model.arguments import Floats
from merkit.model.control import Control
from merkit.model.problem import Problem

_COPIES = 3  # of the columns: the table's, the design's and the core's


class Settings(NamedTuple):
    """What the client has settled, from its sample, for every shard. `names` are the parameters'."""

    control: Control
    REML: bool | None
    nAGQ: int
    names: list[str]
    basis: Basis | None


def modes_at(problem: Problem, par: Floats, beta: Floats) -> tuple[_core.merPredictor, Floats]:
    """Return a predictor that holds the modes of some rows at the whole fit's estimates, and their eta."""
    pp, resp, data = problem.predictor(), problem.core_response(), problem.response
    if not problem.is_lmm:
        if not np.isfinite(problem.criterion(pp, resp).value(par)):
            raise FitError("The modes of some groups cannot be found again at the estimates.")
        return pp, resp.eta
    weights = precisions(problem)
    pp.setTheta(par)
    pp.setBeta(beta)
    pp.updateDecomp(weights)
    score = weights * (data.y - data.full_offset() - problem.X @ beta)
    pp.setU(pp.solveH(pp.timesLambda((problem.random.Z().T @ score)[:, None], True)).ravel())
    return pp, pp.linPred() + data.full_offset()


class Outcome(NamedTuple):
    """What a shard must know of the whole fit to answer for its own rows."""

    estimates: Estimates
    info: OptInfo
    totals: Totals | None


class Shard:
    """The model on the witnesses and on some whole groups, which are its own.

    Dask may pickle it at any time, to move or spill it. The core's objects stay behind, and are made again.

    Attributes
    ----------
    problem : Problem
        Witnesses from other shards keep their weights here, so that X has full rank. They are of other
        groups, and so leave its own modes alone. In the criterion they have no weight.
    is_own : numpy.ndarray
        Which of the rows used are not there as witnesses.
    ids : numpy.ndarray
        For each row of the problem's table, its place in the data; -1 for a witness.
    warnings : list of str
        What the parser said of these rows.
    """

    def __init__(self, recipe: Recipe, settings: Settings, rows: pd.DataFrame) -> None:
        batch = Batch(recipe, rows)
        with silenced() as withheld:
            parsed = recipe.parse(batch.table)
        self.warnings: list[str] = withheld
        self.ids: NDArray[np.int64] = np.where(batch.is_own, batch.frame[ROW], -1)
        design, data = parsed._design, parsed._response
        used = slice(None) if design.rows is None else design.rows
        self.is_own, is_repeat = batch.is_own[used], batch.frame[ROW].duplicated(keep="last").to_numpy()[used]
        self.problem = Problem(
            parsed._call,
            design,
            parsed._family,
            replace(data, weights=data.full_weights() * ~is_repeat),
            parsed._random,
            replace(settings.control, threads=settings.control.threads or 1),
            settings.REML,
            settings.nAGQ,
            further=parsed._further,
        )
        for name in set(self.problem.layout.names) ^ set(settings.names):
            raise DataError(
                f"The column {name!r} is so nearly a combination of others that it is aliased in some shards "
                "and not in others. Centre its variables, or drop it."
            )
        assert self.problem.layout.names == settings.names
        self._basis, self._lock = settings.basis, threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return {name: own for name, own in self.__dict__.copy().items() if name not in ("_lock", "_parts")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.Lock())

    def __sizeof__(self) -> int:
        """Tell the scheduler about how much there is to move."""
        problem = self.problem
        width = sum(
            len(own.x_names) + sum(term.width for term in own.random.terms) for own in problem.submodels
        )
        return 8 * len(self.ids) * (_COPIES * width + 12)

    @property
    def nobs(self) -> int:
        """The number of its own rows of positive weight."""
        return int(np.count_nonzero(self.problem.response.counted & self.is_own))

    def evaluate(self, points: Floats) -> tuple[Any, ...]:
        """Return `nobs`, and then its share of the criterion and the gradient, or of an LMM's parts."""
        with self._lock:
            parts = self._parts
            at = parts.at if isinstance(parts, LinearParts) else parts.value_and_gradient
            return self.nobs, *map(np.array, zip(*map(at, points), strict=True))

    def fit_at(self, outcome: Outcome) -> Fit:
        """Return the whole fit's estimates with these rows and their modes."""
        whole, layout = outcome.estimates, self.problem.layout
        pp, eta = modes_at(self.problem, whole.par, whole.beta)
        u, etas = pp.u(), np.split(eta, len(layout.parts))
        rows = {
            name: {"u": u[part.effects], "eta": own}
            for (name, part), own in zip(layout.parts.items(), etas, strict=True)
        }
        return Fit(self.problem, with_rows(whole, rows), outcome.info, pp, outcome.totals)

    def gram(self) -> Floats:
        """Return an LMM's X'X, in the basis."""
        with self._lock:
            assert isinstance(self._parts, LinearParts)
            return self._parts.gram()

    @cached_property
    def _parts(self) -> LinearParts | _core.Criterion:
        data = self.problem.response
        problem = replace(self.problem, response=replace(data, weights=data.full_weights() * self.is_own))
        if self._basis is not None:
            return LinearParts(problem, self._basis)
        return problem.criterion(problem.predictor(), problem.core_response())
