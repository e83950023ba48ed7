"""The steps of a fit over a cluster."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter, methodcaller
from typing import Any

import numpy as np
import pandas as pd

from merkit.distributed.answers import Remains
from merkit.distributed.cluster import Cluster, Remote
from merkit.distributed.columns import RemoteColumn
from merkit.distributed.criterion import Sum
from merkit.distributed.learning import learn
from merkit.distributed.linear import Basis
from merkit.distributed.nesting import find_outer, shuffled
from merkit.distributed.reading import Request, make_recipe, read_partitions
from merkit.distributed.recipe import Recipe
from merkit.distributed.record import bare, without_rows
from merkit.distributed.shard import Outcome, Settings, Shard, modes_at
from merkit.distributed.survey import Plan, Survey, counted_in, qualified, survey
from merkit.errors import DataError, DataWarning, FitError, RankDeficiencyWarning, silenced, warn
from merkit.estimands.sensitivity import differentiated, spreads_at
from merkit.fit.estimates import SINGULAR_TOLERANCE, OptInfo
from merkit.fit.record import Fit
from merkit.fit.residuals import QUARTILES, residuals, scaled_residuals
from merkit.fit.totals import Totals
from merkit.model.arguments import Floats
from merkit.model.control import Control, as_control
from merkit.model.problem import Problem
from merkit.stages.deviance import DevianceFunction
from merkit.stages.improper_prior import find_runaway_variance
from merkit.stages.make_fit import Found, record_fit
from merkit.stages.optimize import optimizeGlmer

_SAMPLE, _SHARD = "a sample of the rows", "one shard of the rows"
_MOST_WARNINGS = 10  # since each of a thousand shards may have odd labels of its own


def fit_on_cluster(request: Request, start: Any, verbose: int) -> tuple[Fit, Remains]:
    """Return the fit's record, and its hold on the shards."""
    control = as_control(request.control)
    recipe = _supported(make_recipe(request), control, request.nAGQ)
    cluster = Cluster()

    # Each step lets go of the last one's partitions, so that the workers hold two forms of the data at most.
    parts = read_partitions(cluster, recipe, request.data)
    recipe = learn(cluster, recipe, parts)
    outer = find_outer(cluster, recipe, parts)
    plan = Plan.of(recipe, outer)
    parts = shuffled(cluster, recipe, outer, parts)
    found = survey(cluster, plan, parts)
    levels = dict(zip(recipe.groups, found.levels[:, 0].tolist(), strict=True))
    sizes = {(group, "levels in all"): count for group, count in levels.items()}
    recipe = replace(recipe.with_witnesses(found.witnesses), learned={**recipe.learned, **sizes})

    rows = found.sample(recipe)
    with silenced(), counted_in(_SAMPLE):  # the shards give the same warnings, of more rows
        problem = recipe.parse(recipe.table(rows))._to_problem(control, request.nAGQ)[0]
    basis = Basis.of(problem) if problem.is_lmm else None
    settings = Settings(control, problem.REML, problem.nAGQ, problem.layout.names, basis)
    parts = cluster.map(partial(Shard, recipe, settings), parts)
    with counted_in(_SHARD):
        counts, said = zip(*cluster.gather(cluster.map(_count_and_warnings, parts)), strict=True)
    _repeat(message for own in said for message in own)

    shards = [part for part, count in zip(parts, counts, strict=True) if count]
    whole = Sum(cluster, shards, problem, int(found.counts[-1]), basis)
    devfun = whole.devfun()
    sample = _optimized(whole, devfun, start, verbose)
    totals = _totals(cluster, shards, sample, plan, found, rows, basis)
    if problem.is_lmm:
        evaluate = partial(_for_differences, whole, problem)
        moves = differentiated(without_rows(sample, totals, levels), devfun._criterion, evaluate)
        totals = replace(totals, sensitivity=tuple(moves))
    return without_rows(sample, totals, levels), Remains(cluster, parts, recipe, outer, request.data)


def _supported(recipe: Recipe, control: Control, nAGQ: int) -> Recipe:
    """Refuse a criterion that is no sum over groups, and take a Gaussian model for the LMM that it is."""
    call, priors = recipe.call, recipe.priors
    dispersion = recipe.formulas[-1] if call.dispformula is not None else None
    is_linear = recipe.family._is_linear and not (dispersion and dispersion.random)
    if control.is_iterative:
        raise DataError("solver='iterative' is for crossed factors, and a fit over a cluster has none.")
    if nAGQ == 0 and not is_linear:
        raise DataError(
            "nAGQ=0 finds the fixed effects together with all groups' modes, so its criterion is no sum over "
            "the workers. Use nAGQ=1 or more."
        )
    has_dispersion = dispersion is not None and (dispersion.terms.everything or not call.has_residual)
    if is_linear and (has_dispersion or (priors is not None and priors.on_coefficients)):
        option = "dispformula" if has_dispersion else "a prior on the fixed effects"
        raise DataError(
            "Over a cluster, an LMM's fixed effects and residual SD come from sums of squares, and with "
            f"{option} they do not. Leave it out, or pass data.compute() to fit in one process."
        )
    return replace(recipe, REML=False) if is_linear and recipe.REML is None else recipe


def _count_and_warnings(shard: Shard) -> tuple[int, list[str]]:
    return shard.nobs, shard.warnings


def _repeat(messages: Iterable[str]) -> None:
    """Give the shards' warnings, each once, whatever rows and numbers it names."""
    kinds: dict[str, str] = {}
    for message in messages:
        kinds.setdefault(
            re.sub(r" is (undefined in|-?\d).*? row\b.*?(, where|, which)", "", message), message
        )
    for message in list(kinds.values())[:_MOST_WARNINGS]:
        warn(
            qualified(message, _SHARD), RankDeficiencyWarning if "rank deficient" in message else DataWarning
        )


def _optimized(whole: Sum, devfun: DevianceFunction, start: Any, verbose: int) -> Fit:
    """Search all the shards, and return the optimum with the sample's rows, by which it is also judged."""
    problem, criterion = devfun._problem, devfun._criterion
    opt = optimizeGlmer(devfun, start=start, verbose=verbose)
    assert opt._judged is not None
    optimum, par = opt._judged[1], opt.par
    if not math.isfinite(optimum.value):
        raise FitError("The deviance is undefined at the optimum found, on the edge of the family's domain.")
    if problem.is_lmm:
        value, _, beta, dispersion, vcov = whole.solution(par)
        (pp, eta), profiled = modes_at(problem, par, beta), (beta, vcov)
    else:
        (pp, eta), profiled, value = modes_at(problem, par, par[:0]), None, criterion.value(par)
        dispersion = _dispersion(problem, par)
    singular = problem.singular_terms(criterion, par, SINGULAR_TOLERANCE)
    found = Found(value, pp.u(), eta, dispersion, whole.penalty(par)[0], singular, profiled)
    info = OptInfo(
        opt.optimizer, opt.converged, opt.feval, opt.message, optimum.decrement, (), optimum.identified
    )
    # Whether the Wishart prior has run away is a question for the whole criterion, and not the sample's.
    judged = replace(problem, priors=problem.priors and replace(problem.priors, cov=None))
    with counted_in(_SAMPLE):
        fit = replace(record_fit(judged, pp, optimum, info, found), problem=problem)
    if failure := find_runaway_variance(fit, criterion):
        return replace(fit, optinfo=replace(info, converged=False, message=failure))
    if fit.optinfo.separated:
        message = f"{fit.optinfo.message} (This was judged on {_SAMPLE}, which has every level.)"
        return replace(fit, optinfo=replace(fit.optinfo, message=message))
    return fit


def _dispersion(problem: Problem, par: Floats) -> float:
    resp = problem.core_response()
    problem.criterion(problem.predictor(), resp).value(par)
    return resp.dispersion


def _for_differences(whole: Sum, problem: Problem, theta: Floats) -> tuple[Floats, Floats, Floats]:
    found = whole.solution(theta)
    return found.gradient, found.vcov, spreads_at(problem, theta, found.dispersion)


def _totals(
    cluster: Cluster,
    shards: Sequence[Remote],
    sample: Fit,
    plan: Plan,
    found: Survey,
    rows: pd.DataFrame,
    basis: Basis | None,
) -> Totals:
    """Gather all that a printout needs now, so that it outlives the cluster."""
    problem, outcome = sample.problem, Outcome(bare(sample.estimates), sample.optinfo, None)
    figures = cluster.map(partial(_figures, outcome), shards)
    deviance, checksum = cluster.total(itemgetter(0, 1), figures)
    quartiles, triangle = None, None
    if scaled_residuals(sample) is not None:
        quartiles = RemoteColumn(cluster, itemgetter(2), figures).quantiles(QUARTILES)
    if basis is not None:
        triangle = np.linalg.cholesky(cluster.total(methodcaller("gram"), shards)).T @ basis.triangle
    every, in_subset, used, counted = found.counts.tolist()
    used_rows = rows if problem.design.rows is None else rows.take(problem.design.rows)
    return Totals(
        nobs=counted,
        groups=dict(zip(plan.recipe.groups, found.levels[:, 1].tolist(), strict=True)),
        left_out=(in_subset - used, every - in_subset, used - counted),
        checksum=checksum % 2**64,
        means=plan.means(found),
        offsets=plan.offsets(found),
        frequencies=found.frequencies(used_rows[problem.response.counted]),
        triangle=triangle,
        deviance=deviance,
        quartiles=quartiles,
        sensitivity=(),
    )


def _figures(outcome: Outcome, shard: Shard) -> tuple[float, int, Floats | None]:
    """Return a shard's deviance, its share of the checksum, and its scaled residuals."""
    fit, data = shard.fit_at(outcome), shard.problem.response
    own, scaled = data.counted & shard.is_own, scaled_residuals(fit)
    values = pd.DataFrame({"y": data.y, "weights": data.full_weights()})[own]
    checksum = int(pd.util.hash_pandas_object(values, index=False).to_numpy().sum())
    has_deviance = fit.problem.is_plain and not fit.is_lmm
    deviance = float(np.square(residuals(fit, "deviance")[own]).sum()) if has_deviance else math.nan
    return deviance, checksum, None if scaled is None else scaled[own[data.counted]]
