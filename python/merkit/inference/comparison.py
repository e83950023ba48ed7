"""Likelihood-ratio tests between fits."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import ConvergenceWarning, DataError, MerkitError, warn
from merkit.fit.mermod import MerMod
from merkit.fit.simulation import Simulator
from merkit.inference.bootstrap import replicate_seeds, report_failures, require_fit
from merkit.inference.parallel import run_tasks
from merkit.inference.refits import is_maximum, maximum_likelihood_fit, refit_to_draw
from merkit.model.arguments import Floats, Seed, flag
from merkit.model.families import BuiltinFamily
from merkit.model.keywords import explains_keywords

_TIE = 1e-4  # deviances this close are equal, as they often are when a variance is zero


@explains_keywords
def anova(
    *fits: MerMod,
    names: Sequence[str] | None = None,
    refit: bool = True,
    nsim: int | None = None,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Compare fits to the same rows, testing each against the next smaller one.

    The tests assume that the models are nested. AIC and BIC do not.

    Parameters
    ----------
    *fits : MerMod
        A single fit gives its own table of terms, ``fit.anova()``.
    names : sequence of str, optional
        The rows' labels. By default ``model1``, ``model2`` and so on, in the order given.
    refit : bool
        Whether REML fits are refitted by ML. If not, all must be REML fits with the same fixed effects.
    nsim : int, optional
        Adds ``Pr(boot)``, from this many responses simulated from the smaller model of each test. Use it
        to test a variance, where the chi-squared p-value is too large.
    seed, n_jobs, progress
        As in `bootMer`.

    Returns
    -------
    pandas.DataFrame
        By increasing ``npar``, with ``AIC, BIC, logLik, -2*log(L), Chisq, Df, Pr(>Chisq)``.
    """
    for fit in fits or [None]:
        require_fit(fit, "anova")
    if len(fits) == 1:
        if nsim is not None:
            raise DataError("A bootstrap test compares two fits, and anova was given one.")
        return fits[0].anova()
    labels = [f"model{number + 1}" for number in range(len(fits))] if names is None else list(names)
    if isinstance(names, str) or len(labels) != len(fits) or len(set(labels)) < len(labels):
        raise DataError(f"names must hold a different name for each of the {len(fits)} fits, not {names!r}.")
    for label, fit in zip(labels[1:], fits[1:], strict=True):
        _require_same_data(fits[0], fit, f"{labels[0]} and {label}", in_order=nsim is not None)
    if flag(refit, "refit"):
        fits = tuple(map(maximum_likelihood_fit, fits))
    elif any(fit.isREML() for fit in fits) and not all(
        fit.isREML() and np.array_equal(fit._problem.X, fits[0]._problem.X) for fit in fits
    ):
        raise DataError(
            "REML criteria compare only among REML fits with the same fixed effects. Use refit=True."
        )
    warn_of_unconverged(labels, map(is_maximum, fits))

    labels, ordered = map(list, zip(*sorted(zip(labels, fits, strict=True), key=_size), strict=True))
    table = pd.DataFrame(
        [(fit.npar(), fit.AIC(), fit.BIC(), fit.logLik(), -2 * fit.logLik()) for fit in ordered],
        pd.Index(labels, dtype=object),
        ["npar", "AIC", "BIC", "logLik", "-2*log(L)"],
    )
    table["Chisq"], table["Df"] = (2 * table["logLik"].diff()).clip(lower=0), table["npar"].diff()
    table["Pr(>Chisq)"] = chi_squared_tail(table["Chisq"], table["Df"])
    if nsim is not None:
        seeds = replicate_seeds(seed, nsim)
        tests = (_bootstrap_test(*pair, seeds, n_jobs, progress) for pair in pairwise(ordered))
        table["Pr(boot)"] = [np.nan, *tests]
    return table


def chi_squared_tail(statistic: Any, df: Any) -> Floats:
    """Return the p-values, which are NaN where there are no degrees of freedom."""
    from scipy import special

    return np.asarray(special.chdtrc(np.where(np.asarray(df) > 0, df, np.nan), np.asarray(statistic)))


def warn_of_unconverged(labels: Sequence[str], are_maxima: Iterable[bool]) -> None:
    """Say which likelihoods are not maxima."""
    for label, is_settled in zip(labels, are_maxima, strict=True):
        if not is_settled:
            warn(
                f"The fit of {label} did not converge, so its test is not to be trusted.", ConvergenceWarning
            )


def _size(entry: tuple[str, MerMod]) -> int:
    return entry[1].npar()


def _require_same_data(first: MerMod, second: MerMod, pair: str, in_order: bool) -> None:
    remedy = "Fit both to the same rows: drop those with a missing value in either model first."
    if first.nobs() != second.nobs():
        raise DataError(
            f"{pair} were fitted to different rows: {first.nobs():,} and {second.nobs():,}. {remedy}"
        )
    (ours, our_values), (theirs, their_values) = map(_observations, (first, second))
    is_moved = False
    if not ours.equals(theirs):
        if ours.is_unique and theirs.is_unique and (places := theirs.get_indexer(ours)).min() >= 0:
            their_values, is_moved = their_values[places], True
        elif not (_is_renumbered(first) or _is_renumbered(second)):
            raise DataError(f"{pair} were fitted to different rows, though to as many. {remedy}")
    families = first._problem.family, second._problem.family
    if all(isinstance(family, BuiltinFamily) for family in families) and (
        families[0].has_dispersion != families[1].has_dispersion
    ):
        raise DataError(
            f"{pair} cannot be compared: one likelihood is a probability and the other a density "
            f"({families[0].name} and {families[1].name})."
        )
    # Precisions are part of a model, but trials and frequencies are part of the data.
    for column, what in enumerate(["responses"] if families[0].has_dispersion else ["responses", "weights"]):
        if not np.allclose(our_values[:, column], their_values[:, column], rtol=1e-6, atol=0):
            raise DataError(
                f"{pair} were fitted to different {what} or rows, so their likelihoods do not compare."
            )
    if in_order and (is_moved or not np.array_equal(_is_used(first), _is_used(second))):
        raise DataError(f"The bootstrap test needs {pair} to hold the same rows in the same order.")


def _is_used(fit: MerMod) -> Any:
    return fit._problem.response.full_weights() > 0


def _observations(fit: MerMod) -> tuple[pd.Index, Floats]:
    data, used = fit._problem.response, _is_used(fit)
    return fit._problem.design.index[used], np.column_stack([data.y, data.full_weights()])[used]


def _is_renumbered(fit: MerMod) -> bool:
    """Whether the rows' labels only count them, as after ``dropna().reset_index()``."""
    design = fit._problem.design
    return design.table.n_rows == fit.nobs() and design.index.equals(pd.RangeIndex(design.n))


def _bootstrap_test(
    small: MerMod,
    large: MerMod,
    seeds: list[np.random.SeedSequence],
    n_jobs: int | None,
    progress: bool | None,
) -> float:
    if large.npar() == small.npar():
        return np.nan
    task = partial(_simulated_statistic, simulator=Simulator.of(small), large=large)
    outcomes = run_tasks(task, small, seeds, n_jobs=n_jobs, progress=progress, label="bootstrap")
    report_failures(outcomes)
    statistics = np.array([outcome for outcome in outcomes if not isinstance(outcome, str)])
    observed = 2 * (large.logLik() - small.logLik())
    return float((1 + np.sum(statistics >= observed - _TIE)) / (1 + len(statistics)))


def _simulated_statistic(
    small: MerMod, seed: np.random.SeedSequence, simulator: Simulator, large: MerMod
) -> float | str:
    try:
        y, threads = simulator.draw(np.random.default_rng(seed)), small._problem.control.threads
        return 2 * (refit_to_draw(large, y, threads).logLik() - refit_to_draw(small, y, threads).logLik())
    except MerkitError as error:
        return str(error)
