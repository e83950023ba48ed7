"""Likelihood-ratio tests between fits."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import ConvergenceWarning, DataError, MerkitError, MerkitWarning, warn
from merkit.fit.record import Fit
from merkit.inference.bootstrap import replicate_seeds, report_failures
from merkit.inference.boundary import (
    MIXTURE,
    MIXTURE_NOTE,
    TIE,
    adds_zero_inflation,
    boundary_note,
    mixture_p_value,
)
from merkit.inference.monte_carlo import monte_carlo_note, ratio_error
from merkit.inference.parallel import run_tasks
from merkit.inference.simulation import Simulator
from merkit.inference.special_cases import is_builtin, other_distribution, other_terms
from merkit.model.arguments import Floats, Seed, as_list, flag
from merkit.model.problem import Problem
from merkit.model.random_effects import RandomEffects
from merkit.stages.refitting import fit_afresh, fit_from, maximum_likelihood_fit, refit_to_draw
from merkit.tables import result_table

NOTABLE_DROP = 0.01
_TEST = ["Chisq", "Df", "Pr(>Chisq)"]
WITHOUT_PRIORS = "The tests are of fits without the priors, since penalized estimates maximize no likelihood."


def compare_fits(
    fits: Sequence[Fit],
    names: Sequence[str] | None,
    refit: bool,
    mixture: bool | None,
    nsim: int | None,
    seed: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> pd.DataFrame:
    """Do the work of `merkit.anova`, for two or more fits."""
    labels = (
        [f"model{number + 1}" for number in range(len(fits))]
        if names is None
        else list(map(str, as_list(names)))
    )
    if len(labels) != len(fits) or len(set(labels)) < len(labels):
        raise DataError(f"names must hold a different name for each of the {len(fits)} fits, not {names!r}.")
    for label, fit in zip(labels[1:], fits[1:], strict=True):
        _require_same_data(fits[0], fit, f"{labels[0]} and {label}", in_order=nsim is not None)
    fits, notes = _comparable(fits, flag(refit, "refit"))
    warn_of_unconverged(labels, (fit.is_maximum for fit in fits))
    labels, ordered = map(list, zip(*sorted(zip(labels, fits, strict=True), key=_size), strict=True))
    table = pd.DataFrame(
        [(fit.npar, fit.AIC, fit.BIC, fit.logLik, -2 * fit.logLik) for fit in ordered],
        pd.Index(labels, dtype=object),
        ["npar", "AIC", "BIC", "logLik", "-2*log(L)"],
    )
    table["Chisq"], table["Df"] = (2 * table["logLik"].diff()).clip(lower=0), table["npar"].diff()
    table["Pr(>Chisq)"] = chi_squared_tail(table["Chisq"], table["Df"])
    pairs = list(pairwise(ordered))
    steps = dict(zip(labels[1:], pairs, strict=True))
    # The numbers of an untested row stay lme4's, for the programs that read them, and are only not printed.
    untested = {label: reason for label, pair in steps.items() if (reason := _why_untested(*pair))}
    tested = {label: pair for label, pair in steps.items() if label not in untested}
    notes += [_nesting_note(*pair, label) for label, pair in tested.items()]
    notes += _untested_notes(untested)
    notes.append(monte_carlo_note("Chisq", (ratio_error(*pair) for pair in tested.values())))
    has_unmixed = any(not fit.problem.has_random_terms for fit in fits)
    if (
        has_unmixed or any(adds_zero_inflation(*pair) for pair in pairs)
        if mixture is None
        else flag(mixture, "mixture")
    ):
        table[MIXTURE] = [np.nan, *(mixture_p_value(*pair) for pair in pairs)]
        is_shown = bool(table.loc[list(tested), MIXTURE].notna().any())
        notes.append(MIXTURE_NOTE * ((has_unmixed and is_shown) or mixture is not None))
    if nsim is not None:
        seeds = replicate_seeds(seed, nsim)
        tests = (_bootstrap_test(*pair, seeds, n_jobs, progress) for pair in pairs)
        table["Pr(boot)"] = [np.nan, *tests]
    families = zip(labels, ordered, _differing_families(ordered), strict=True)
    heading = [f"{label}: {formulas_of(fit)}{family}" for label, fit, family in families]
    # A bootstrap needs no nesting, so its p-value prints in any row.
    hidden = dict.fromkeys([*_TEST, MIXTURE], tuple(untested))
    return result_table(table, notes, heading, {**hidden, "Pr(boot)": ()})


def _differing_families(fits: Sequence[Fit]) -> list[str]:
    """Name each fit's family for the heading, unless all have the same."""
    families = [fit.problem.family for fit in fits]
    names = [own.name for own in families]
    if len(set(names)) == 1 or len({own.link.name for own in families}) > 1:
        names = list(map(repr, families))
    return [f", family = {name}" * (len(set(names)) > 1) for name in names]


def _why_untested(small: Fit, large: Fit) -> str:
    """Name what shows that a pair is not nested, or that the larger is at no maximum; or nothing."""
    if reason := other_distribution(small, large) or other_terms(small, large):
        return reason
    is_worse = 2 * (large.logLik - small.logLik) < -NOTABLE_DROP - 3 * ratio_error(small, large)
    return "a worse fit, unless that is only a local optimum" * is_worse


def _untested_notes(reasons: dict[str, str]) -> list[str]:
    if not reasons:
        return []
    rows = ", ".join(f"{label} ({reason})" for label, reason in reasons.items())
    return [
        f"Not tested against the row above, which is not nested in it: {rows}.",
        "Compare such fits by AIC, where lower is better.",
    ]


def _nesting_note(small: Fit, large: Fit, label: str) -> str:
    """Say what stands between two fits' likelihood ratio and its chi-squared distribution."""
    families = small.problem.family, large.problem.family
    before, after = (family.name for family in families)
    if before == after or all(map(is_builtin, families)):
        return boundary_note(small, large, label)
    return (
        f"The test of {label} holds only if the {before} family is a special case of {after}; AIC compares "
        f"them in any case. {boundary_note(small, large, label)}"
    ).strip()


def formulas_of(fit: Fit) -> str:
    """Return the formula, followed by those of any further components."""
    whole = fit.whole
    return ", ".join(
        [whole.formula, *(f"{own.component}formula = {own.formula}" for own in whole.problem.further)]
    )


def unpenalized(fit: Fit) -> Fit:
    """Return the fit without its priors. Only a ratio of maximized likelihoods is chi-squared."""
    return fit_afresh(replace(fit.problem, priors=None)) if fit.is_penalized else fit


def with_random(problem: Problem, component: str, random: RandomEffects) -> Problem:
    """Return the model with other random terms in one component."""
    further = (own._replace(random=random) if own.component == component else own for own in problem.further)
    problem = replace(
        problem, random=random if component == "cond" else problem.random, further=tuple(further)
    )
    return problem if problem.has_random_terms or problem.is_lmm else replace(problem, nAGQ=1)


def chi_squared_tail(statistic: Any, df: Any) -> Floats:
    """Return the p-values, which are NaN where there are no degrees of freedom."""
    from scipy import special

    return np.where(np.asarray(df) > 0, special.chdtrc(np.asarray(df), np.asarray(statistic)), np.nan)


def warn_of_unconverged(labels: Sequence[str], are_maxima: Iterable[bool]) -> None:
    """Say which likelihoods are not maxima."""
    for label, is_settled in zip(labels, are_maxima, strict=True):
        if not is_settled:
            warn(
                f"The fit of {label} did not converge, so its test is not to be trusted.", ConvergenceWarning
            )


def warn_of_better(labels: Sequence[str], rises: Iterable[float], errors: Iterable[float]) -> None:
    """Say where the deviance fell when a term was dropped, which shows that the full fit is no maximum."""
    for label, rise, error in zip(labels, rises, errors, strict=True):
        if rise < -NOTABLE_DROP - 3 * error:
            warn(
                f"The model without {label} fits better than the full one, by {-rise:.3g} in the deviance. "
                "So that is a local optimum, and the tests are not to be trusted. Try allFit(), or start= "
                "from the smaller model's estimates.",
                ConvergenceWarning,
            )


def _comparable(fits: Sequence[Fit], refit: bool) -> tuple[list[Fit], list[str]]:
    """Bring the fits to one criterion and one approximation, and say what that took."""
    notes = []
    if any(fit.is_penalized for fit in fits):
        if not refit:
            raise DataError(
                "Penalized estimates do not maximize the likelihood, so their ratio is not chi-squared. Use "
                "refit=True, which refits without the priors, or compare fits from update(priors=None)."
            )
        fits = list(map(unpenalized, fits))
        notes.append(WITHOUT_PRIORS)
    if any(fit.is_REML for fit in fits):
        if refit:
            fits = list(map(maximum_likelihood_fit, fits))
            notes.append("REML fits were refitted by ML.")
        elif not all(fit.is_REML and np.array_equal(fit.problem.X, fits[0].problem.X) for fit in fits):
            raise DataError(
                "REML criteria compare only among REML fits with the same fixed effects. Use refit=True."
            )
    problems, settings = _one_approximation([fit.problem for fit in fits])
    if settings:
        outcome = f"They were brought to {settings}" if refit else "With refit=False the tests mean little"
        notes.append(
            "The fits approximate the likelihood in different ways, which alone would set them apart. "
            f"{outcome}."
        )
        warn(notes[-1], MerkitWarning)
    pairs = zip(fits, problems, strict=True)
    return [
        fit_from(fit, problem) if refit and problem is not fit.problem else fit for fit, problem in pairs
    ], notes


def _one_approximation(problems: list[Problem]) -> tuple[list[Problem], str]:
    """Return the problems under the best approximation that all can have, and the settings that changed."""
    changed = []
    inexact = [problem for problem in problems if not problem.is_exact]
    if len({problem.nAGQ for problem in inexact}) > 1:
        nodes = max(problem.nAGQ for problem in inexact)
        nodes = nodes if all(_can_have(problem, nodes) for problem in inexact) else 1
        problems = [p if p.is_exact or p.nAGQ == nodes else replace(p, nAGQ=nodes) for p in problems]
        changed.append(f"nAGQ={nodes}")
    if len({problem.curvature for problem in problems if problem.depends_on_curvature}) > 1:
        problems = [
            p.with_control(curvature="observed")
            if p.depends_on_curvature and p.curvature != "observed"
            else p
            for p in problems
        ]
        changed.append("curvature='observed'")
    return problems, " and ".join(changed)


def _can_have(problem: Problem, nodes: int) -> bool:
    try:
        replace(problem, nAGQ=nodes).criterion(problem.predictor(), problem.core_response())
    except MerkitError:
        return False
    return True


def _size(entry: tuple[str, Fit]) -> int:
    return entry[1].npar


def _require_same_data(first: Fit, second: Fit, pair: str, in_order: bool) -> None:
    remedy = "Fit both to the same rows: drop those with a missing value in either model first."
    if first.nobs != second.nobs:
        raise DataError(f"{pair} were fitted to different rows: {first.nobs:,} and {second.nobs:,}. {remedy}")
    if first.totals is not None and second.totals is not None:
        if first.totals.checksum != second.totals.checksum:
            raise DataError(f"{pair} were fitted to different rows, responses or weights. {remedy}")
        if first.problem.family._support is second.problem.family._support:
            return
    (ours, our_values), (theirs, their_values) = map(_observations, (first, second))
    is_moved = False
    if not ours.equals(theirs):
        if ours.is_unique and theirs.is_unique and (places := theirs.get_indexer(ours)).min() >= 0:
            their_values, is_moved = their_values[places], True
        elif not (_is_renumbered(first) or _is_renumbered(second)):
            raise DataError(f"{pair} were fitted to different rows, though to as many. {remedy}")
    families = first.problem.family, second.problem.family
    if len({_count_of_masses(first), _count_of_masses(second)} - {None}) > 1:
        raise DataError(
            f"{pair} cannot be compared: one likelihood is a probability and the other a density "
            f"({families[0].name} and {families[1].name})."
        )
    # Precisions are part of a model, but trials and frequencies are part of the data.
    are_precisions = {own.has_dispersion and not own._support.weights_are_frequencies for own in families}
    if (
        {own._support.weights_are_frequencies for own in families} == {True, False}
        and True in are_precisions
        and (our_values[:, 1] != 1).any()
    ):
        raise DataError(
            f"{pair} cannot be compared: the weights are precisions in one likelihood and frequencies in "
            f"the other ({families[0].name} and {families[1].name})."
        )
    for column, what in enumerate(["responses"] if True in are_precisions else ["responses", "weights"]):
        if not np.allclose(our_values[:, column], their_values[:, column], rtol=1e-6, atol=0):
            raise DataError(
                f"{pair} were fitted to different {what} or rows, so their likelihoods do not compare."
            )
    ratios = our_values[:, 1] / their_values[:, 1]
    if not np.allclose(ratios, ratios[0], rtol=1e-6, atol=0):
        warn(
            f"{pair} have different weights, so neither is nested in the other. Their AICs compare, but the "
            "likelihood-ratio test means nothing.",
            MerkitWarning,
        )
    if in_order and (
        is_moved or not np.array_equal(first.problem.response.counted, second.problem.response.counted)
    ):
        raise DataError(f"The bootstrap test needs {pair} to hold the same rows in the same order.")


def _count_of_masses(fit: Fit) -> int | None:
    """Return in how many rows the likelihood is a probability and not a density, if that is known."""
    problem, support = fit.problem, fit.problem.family._support
    if support.is_discrete is None:
        return None
    atoms = [*(support.limits or ()), *[0.0] * ("zi" in problem.components)]
    return (
        fit.nobs
        if support.is_discrete
        else int(np.isin(problem.response.y[problem.response.counted], atoms).sum())
    )


def _observations(fit: Fit) -> tuple[pd.Index, Floats]:
    data, used = fit.problem.response, fit.problem.response.counted
    return fit.problem.design.index[used], np.column_stack([data.y, data.full_weights()])[used]


def _is_renumbered(fit: Fit) -> bool:
    """Whether the rows' labels only count them, as after ``dropna().reset_index()``."""
    design = fit.problem.design
    return design.table.n_rows == fit.nobs and design.index.equals(pd.RangeIndex(design.n))


def _bootstrap_test(
    small: Fit,
    large: Fit,
    seeds: list[np.random.SeedSequence],
    n_jobs: int | None,
    progress: bool | None,
) -> float:
    if large.npar == small.npar:
        return np.nan
    task = partial(_simulated_statistic, simulator=Simulator.of(small), large=large)
    outcomes = run_tasks(task, small, seeds, n_jobs=n_jobs, progress=progress, label="bootstrap")
    report_failures(outcomes)
    statistics = np.array([outcome for outcome in outcomes if not isinstance(outcome, str)])
    observed = 2 * (large.logLik - small.logLik)
    return float((1 + np.sum(statistics >= observed - TIE)) / (1 + len(statistics)))


def _simulated_statistic(
    small: Fit, seed: np.random.SeedSequence, simulator: Simulator, large: Fit
) -> float | str:
    try:
        y, threads = simulator.draw(np.random.default_rng(seed)), small.problem.control.threads
        return 2 * (refit_to_draw(large, y, threads).logLik - refit_to_draw(small, y, threads).logLik)
    except MerkitError as error:
        return str(error)
