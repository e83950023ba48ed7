"""The functions that report on several fits at once: side by side, or pooled."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import pandas as pd

from merkit.api.mermod import MerMod
from merkit.errors import DataError
from merkit.estimands.robust import choose_uncertainty
from merkit.fit.record import Fit, record_in, require_record
from merkit.model.arguments import as_list
from merkit.model.keywords import explains_keywords
from merkit.reports.model_table import ModelTable, side_by_side
from merkit.reports.pooling import pool_fits


@explains_keywords
def model_table(
    fits: MerMod | Iterable[MerMod] | Mapping[Any, MerMod],
    *,
    conf_int: bool = False,
    level: float = 0.95,
    exponentiate: bool | Iterable[str] = False,
    rename: Mapping[str, str] | None = None,
    stars: bool = False,
    digits: int = 3,
    ddf: str | None = "Satterthwaite",
    vcov: str | None = None,
    cluster: str | None = None,
) -> ModelTable:
    """Set fits side by side, for a terminal, a notebook or a paper.

    Parameters
    ----------
    fits : MerMod, or a list or dict of them
        A dict's keys head the columns. Otherwise they are ``model1``, ``model2`` and so on.
    conf_int : bool
        Whether the fixed effects have Wald limits in the place of standard errors.
    level : float
        The confidence level of those limits.
    exponentiate : bool or list of str
        Whether to show the fixed effects as odds or rate ratios: of all the models, or of those named.
    rename : dict, optional
        New labels for parameters, counts or criteria. Different models' rows with one label are joined.
    stars : bool
        Whether to mark p-values below 0.05, 0.01 and 0.001.
    digits : int
        The number of decimals. A value that they would show as zero gets more.
    ddf
        As in `MerMod.summary`.
    vcov, cluster
        For cluster-robust errors, as in `MerMod.summary`.

    Returns
    -------
    ModelTable
        It prints as text, and converts to HTML, Markdown, LaTeX or a DataFrame.

    Examples
    --------
    >>> cbpp = mk.datasets.load("cbpp")
    >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
    >>> print(mk.model_table({"Laplace": fit, "Quadrature": fit.update(nAGQ=9)}, digits=2))
                          Laplace   Quadrature
    ------------------------------------------
    (Intercept)             -1.40        -1.40
                           (0.23)       (0.23)
    period2                 -0.99        -0.99
                           (0.31)       (0.31)
    period3                 -1.13        -1.13
                           (0.33)       (0.33)
    period4                 -1.58        -1.58
                           (0.43)       (0.43)
    ------------------------------------------
    sd_(Intercept)|herd      0.64         0.65
    ------------------------------------------
    Observations               56           56
    Groups: herd               15           15
    logLik                  -92.0        -92.0
    AIC                     194.1        194.0
    BIC                     204.2        204.1
    ------------------------------------------
    Standard errors in parentheses.
    """
    return side_by_side(
        _by_name(fits, "model_table"),
        partial(choose_uncertainty, ddf=ddf, vcov=vcov, cluster=cluster),
        conf_int=conf_int,
        level=level,
        exponentiate=exponentiate,
        rename=rename,
        stars=stars,
        digits=digits,
    )


@explains_keywords
def pool(
    fits: Iterable[MerMod] | Mapping[Any, MerMod],
    *,
    dfcom: float | str | None = None,
    level: float = 0.95,
    ddf: str | None = "Satterthwaite",
    vcov: str | None = None,
    cluster: str | None = None,
) -> pd.DataFrame:
    """Combine the fixed effects of one model fitted to each of several imputations, by Rubin's rules.

    Parameters
    ----------
    fits : list or dict of MerMod
        One for each imputation, with the same formulas, family, priors and fixed-effect columns.
    dfcom : float or "residual", optional
        The degrees of freedom had nothing been missing. By default each coefficient has its own, by `ddf`,
        averaged over the fits; in a GLMM they are infinite. ``"residual"`` takes ``df_residual()``, as mice
        does, which is too many for an effect that varies only between groups.
    level : float
        The confidence level of the limits.
    ddf
        As in `MerMod.summary`.
    vcov, cluster
        For cluster-robust errors, as in `MerMod.summary`.

    Returns
    -------
    pandas.DataFrame
        A row for each fixed effect of each component, and for each threshold. As in R's mice, it has
        ``estimate``, ``std.error``, ``statistic``, Barnard and Rubin's ``df``, ``p.value``, the limits,
        ``riv``, ``lambda``, ``fmi`` and ``dfcom``.

    References
    ----------
    Rubin, D. B. (1987). *Multiple Imputation for Nonresponse in Surveys*. Wiley.

    Barnard, J. and Rubin, D. B. (1999). Small-sample degrees of freedom with multiple imputation.
    *Biometrika* 86, 948-955.

    Examples
    --------
    Three values stand in for imputations of the first response.

    >>> sleep = mk.datasets.load("sleepstudy")
    >>> imputed = [sleep.assign(Reaction=[y, *sleep["Reaction"][1:]]) for y in (200, 250, 300)]
    >>> fits = [mk.lmer("Reaction ~ Days + (1 | Subject)", data) for data in imputed]
    >>> mk.pool(fits)[["estimate", "std.error", "fmi"]].round(2)
                 estimate  std.error   fmi
    (Intercept)    251.41       9.82  0.10
    Days            10.47       0.83  0.06
    """
    return pool_fits(
        list(_by_name(fits, "pool").values()),
        partial(choose_uncertainty, ddf=ddf, vcov=vcov, cluster=cluster),
        dfcom,
        level,
    )


def _by_name(fits: Any, function: str) -> dict[str, Fit]:
    if isinstance(fits, Mapping):
        names, given = list(map(str, fits)), list(fits.values())
    else:
        given = [fits] if record_in(fits) or isinstance(fits, pd.DataFrame) else as_list(fits)
        names = [f"model{number + 1}" for number in range(len(given))]
    if not given:
        raise DataError(f"{function} was given no fits.")
    if len(set(names)) < len(names):
        raise DataError(f"The fits' names must differ as text, but they are {names}.")
    return {name: require_record(fit, function) for name, fit in zip(names, given, strict=True)}
