"""The criterion of all the shards, as a deviance function that the ordinary optimizers can search."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from operator import methodcaller
from typing import Any

import numpy as np

from merkit import _core
from merkit.distributed.cluster import Cluster, Remote
from merkit.distributed.linear import Basis, Solution, solve
from merkit.errors import FitError
from merkit.model.arguments import Floats
from merkit.model.problem import Problem
from merkit.stages.deviance import DevianceFunction


class Sum:
    """The shards' criterion. `problem` is the client's sample of `nobs` rows in all."""

    def __init__(
        self, cluster: Cluster, shards: Sequence[Remote], problem: Problem, nobs: int, basis: Basis | None
    ) -> None:
        self._cluster, self._shards, self._problem = cluster, shards, problem
        self._nobs, self._basis = nobs, basis
        pair = (problem, replace(problem, priors=None)) if problem.is_penalized else ()
        self._with_and_without = [own.criterion(own.predictor(), own.core_response()) for own in pair]

    def devfun(self) -> DevianceFunction:
        """Return the deviance function. The sample gives it a start, scales and a rough curvature."""
        problem = self._problem
        devfun = DevianceFunction(problem, problem.predictor(), problem.core_response())
        share = problem.response.nobs / self._nobs
        devfun._criterion = _core.summed_criterion(devfun._criterion, self._evaluate, share)
        return devfun

    def solution(self, theta: Floats) -> Solution:
        """Return an LMM's criterion with all that it profiles out."""
        found = self._solutions(theta[None])[0]
        if found is None:
            raise FitError(
                "The criterion is undefined near the optimum found: the fixed and random effects may fit "
                "the response exactly."
            )
        penalty, slope = self.penalty(theta)
        return found._replace(value=found.value + penalty, gradient=found.gradient + slope)

    def penalty(self, par: Floats) -> tuple[float, Floats]:
        """Return what priors add, which is the same for the sample as for the data, and its gradient."""
        if not self._with_and_without:
            return 0.0, np.zeros(len(par))
        (value, slope), (_, plain_slope) = (own.value_and_gradient(par) for own in self._with_and_without)
        return self._with_and_without[0].penalty() if math.isfinite(value) else math.inf, slope - plain_slope

    def _evaluate(self, columns: Floats) -> tuple[Floats, Floats]:
        points = np.array(columns.T, order="C")
        if self._basis is None:
            values, gradients = self._total(points)
        else:
            found = self._solutions(points)
            values = np.array([math.inf if own is None else own.value for own in found])
            gradients = np.array([np.nan * points[0] if own is None else own.gradient for own in found])
        penalties, slopes = map(np.array, zip(*map(self.penalty, points), strict=True))
        return values + penalties, (gradients + slopes).T

    def _solutions(self, points: Floats) -> list[Solution | None]:
        assert self._basis is not None
        each = zip(*self._total(points), strict=True)
        return [solve(self._problem, self._basis, self._nobs, parts) for parts in each]

    def _total(self, points: Floats) -> list[Any]:
        nobs, *sums = self._cluster.total(methodcaller("evaluate", points), self._shards)
        if nobs != self._nobs:
            raise FitError(
                f"The data had {self._nobs:,} rows, and have {nobs:,} now that Dask has read some of them "
                "again. Fit data that do not change, and give any sampling a seed."
            )
        return list(sums)
