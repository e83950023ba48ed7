"""The functions that compare fits, or make many from one."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from merkit.api.mermod import MerMod
from merkit.errors import DataError
from merkit.fit.record import require_record
from merkit.inference.all_fit import AllFit, fit_with_each
from merkit.inference.bootstrap import Bootstrap, UserStatistic, bootstrap
from merkit.inference.comparison import compare_fits
from merkit.model.arguments import Seed
from merkit.model.keywords import explains_keywords


@explains_keywords
def anova(
    *fits: MerMod,
    names: Sequence[str] | None = None,
    refit: bool = True,
    mixture: bool | None = None,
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
        Likewise, whether fits with different ``nAGQ`` or curvature are brought to one approximation,
        and whether penalized fits are refitted without their priors. If not, those are refused.
    mixture : bool, optional
        Whether to add ``Pr(mixture)``, which allows for the boundary in a test of one variance and its
        covariances. By default, if one of the fits has no random term, or a test is of zero inflation.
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
    records = [require_record(fit, "anova") for fit in fits or [None]]
    if len(records) > 1:
        return compare_fits(records, names, refit, mixture, nsim, seed, n_jobs, progress)
    if nsim is not None:
        raise DataError("A bootstrap test compares two fits, and anova was given one.")
    return fits[0].anova()


@explains_keywords
def bootMer(
    fit: MerMod,
    FUN: Callable[[MerMod], Any],
    nsim: int = 500,
    *,
    seed: Seed = None,
    re_form: str | None = "~0",
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Bootstrap:
    """Simulate responses from a fit, refit each, and apply a function to the refits.

    A replicate fails if it cannot be fitted, does not converge, or makes `FUN` raise. Failures are counted
    and warned of. Singular and separated refits are kept, since they belong to the tails.

    Parameters
    ----------
    fit : MerMod
    FUN : callable
        Takes a fit, and returns a number, an array, a Series or a dict of numbers.
    nsim : int
    seed : int or numpy.random.Generator, optional
        It gives the same result whatever the workers.
    re_form : str or None
        The terms to hold at their conditional modes, as in ``simulate``. By default all are drawn anew.
    n_jobs : int, optional
        The number of workers, or -1 for every core. ``joblib.parallel_config`` is honoured.
    progress : bool, optional
        By default a bar appears on long runs.

    Returns
    -------
    Bootstrap
    """
    return bootstrap(
        require_record(fit, "bootMer"), UserStatistic(FUN, fit), nsim, seed, re_form, n_jobs, progress
    )


@explains_keywords
def allFit(
    fit: MerMod,
    optimizers: Iterable[Any] | Mapping[str, Any] | None = None,
    *,
    maxfun: int | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> AllFit[MerMod]:
    """Fit a model again with each optimizer, from the data's own starting values.

    An optimizer that fails is recorded, and the others go on.

    Parameters
    ----------
    fit : MerMod
    optimizers : list or dict, optional
        Anything that `glmerControl` takes as ``optimizer``; a dict names them. By default, all built in.
    maxfun : int, optional
        The limit on each optimizer's evaluations. The fit's own ``optCtrl`` is not inherited.
    n_jobs, progress
        As in `bootMer`.

    Returns
    -------
    AllFit
        The fits by optimizer, with ``summary()``.
    """
    record = require_record(fit, "allFit")
    return AllFit(record, fit_with_each(record, optimizers, maxfun, n_jobs, progress), MerMod)
