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

    The tests assume that the models are nested. AIC and BIC do not. No test is printed where the family, the
    link, the fixed effects or the likelihoods show that a pair is not nested. Random terms are not checked.

    Parameters
    ----------
    *fits : MerMod
        A single fit gives its own table of terms, ``fit.anova()``.
    names : sequence of str, optional
        The rows' labels. By default ``model1``, ``model2`` and so on, in the order given.
    refit : bool
        Whether to make the fits comparable. REML fits are then refitted by maximum likelihood, fits with
        different ``nAGQ`` or curvature are brought to one approximation, and penalized fits lose their
        priors. If False, such fits are refused, unless all are REML fits with the same fixed effects.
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
        A row for each fit, by increasing ``npar``, with ``AIC``, ``BIC``, ``logLik``, ``-2*log(L)``,
        ``Chisq``, ``Df`` and ``Pr(>Chisq)``.

    References
    ----------
    Stram, D. O. and Lee, J. W. (1994). Variance components testing in the longitudinal mixed effects model.
    *Biometrics* 50, 1171-1177.

    Examples
    --------
    >>> sleep = mk.datasets.load("sleepstudy")
    >>> small = mk.lmer("Reaction ~ Days + (Days || Subject)", sleep)
    >>> large = mk.lmer("Reaction ~ Days + (Days | Subject)", sleep)
    >>> mk.anova(small, large, names=["uncorrelated", "correlated"])
    uncorrelated: Reaction ~ Days + (Days || Subject)
    correlated: Reaction ~ Days + (Days | Subject)
                  npar      AIC      BIC   logLik  -2*log(L)    Chisq  Df  Pr(>Chisq)
    uncorrelated     5  1762.00  1777.97  -876.00    1752.00
    correlated       6  1763.94  1783.10  -875.97    1751.94  0.06391   1       0.800
    <BLANKLINE>
    REML fits were refitted by ML.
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
    """Run a parametric bootstrap: simulate responses from a fit, refit each, and apply a function.

    A replicate fails if it cannot be fitted, does not converge, or makes `FUN` raise. Failures are counted,
    with a warning. Singular and separated refits are kept, since they belong to the tails.

    Parameters
    ----------
    fit : MerMod
        The fit to simulate from.
    FUN : callable
        Takes a fit, and returns a number, an array, a Series or a dict of numbers.
    nsim : int
        The number of replicates.
    seed : int or numpy.random.Generator, optional
        One seed gives one result, however many workers there are.
    re_form
        As in `MerMod.simulate`. By default all the random effects are drawn anew.
    n_jobs : int, optional
        The number of workers, or -1 for every core. ``joblib.parallel_config`` is honoured.
    progress : bool, optional
        Whether to show a progress bar. By default one appears on long runs.

    Returns
    -------
    Bootstrap
        The function's values, with their bias, standard errors and confidence limits.

    References
    ----------
    Davison, A. C. and Hinkley, D. V. (1997). *Bootstrap Methods and Their Application*. Cambridge University
    Press.

    Examples
    --------
    >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
    >>> boot = mk.bootMer(fit, lambda refit: {"sigma": refit.sigma()}, nsim=50, seed=1)
    >>> boot.t.head(3).round(1)
       sigma
    0   25.8
    1   24.7
    2   27.0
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
    """Fit a model again with each optimizer, to see whether they agree.

    Each starts from the data, and not from the fit. An optimizer that fails is recorded, and the others go
    on.

    Parameters
    ----------
    fit : MerMod
        The model to fit again.
    optimizers : list or dict, optional
        Anything that `glmerControl` takes as its optimizer, or a dict that names them. By default, all that
        are built in.
    maxfun : int, optional
        The limit on each optimizer's evaluations. The fit's own ``optCtrl`` is not inherited.
    n_jobs, progress
        As in `bootMer`.

    Returns
    -------
    AllFit
        The fits, by optimizer.

    Examples
    --------
    >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
    >>> fits = mk.allFit(fit, ["bobyqa", "Nelder_Mead"])
    >>> round(fits["bobyqa"].logLik(), 2)
    -871.81
    """
    record = require_record(fit, "allFit")
    return AllFit(record, fit_with_each(record, optimizers, maxfun, n_jobs, progress), MerMod)
