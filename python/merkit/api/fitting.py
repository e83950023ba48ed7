"""The functions that make a fit: `glmer`, `lmer`, `glmer_nb`, `glm`, the last stage, and `load`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from merkit import storage
from merkit.api.distributed import fit_dask_frame
from merkit.api.mermod import MerMod, announced
from merkit.distributed.cluster import is_dask_frame
from merkit.distributed.reading import Arguments, Request
from merkit.errors import DataError, FormulaError
from merkit.formula import parse_formula
from merkit.model.arguments import flag
from merkit.model.builtin_families import FamilyLike, as_family, gaussian, negative_binomial
from merkit.model.control import Control
from merkit.model.keywords import explains_keywords, require_keywords
from merkit.model.links import Link
from merkit.model.priors import Priors
from merkit.stages.caller import name_in_caller
from merkit.stages.deviance import DevianceFunction, check_nodes
from merkit.stages.make_fit import fit_parsed, make_fit
from merkit.stages.parse import glFormula, lFormula, make_call, parse
from merkit.stages.refitting import GLMER_KEYWORDS
from merkit.storage.archive import Path


@explains_keywords
def glmer(
    formula: str,
    data: Any,
    family: FamilyLike,
    *,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    nAGQ: int = 1,
    start: Any = None,
    contrasts: Mapping[str, Any] | str | None = None,
    na_action: str = "omit",
    control: Control | None = None,
    verbose: int = 0,
    ziformula: str | None = None,
    dispformula: str | None = None,
    priors: Priors | None = None,
    relmat: Mapping[str, Any] | None = None,
) -> MerMod:
    """Fit a generalized linear mixed model by maximum likelihood.

    Parameters
    ----------
    formula : str
        The model in R's language, such as ``"y ~ x + (1 + x | g)"``. Each term in parentheses gives the
        effects before the bar a random value for each level of the factor after it.
    data : pandas or Polars DataFrame, PyArrow Table, or dict of arrays
        The columns that the formula names. A Dask DataFrame is fitted over the current client's cluster, if
        all the random terms nest within one factor.
    family : str, Family or its class
        The response's distribution and link, such as ``"poisson"`` or ``merkit.binomial("probit")``. The
        Gaussian with the identity link gives the maximum-likelihood fit of `lmer`.
    weights : str or array_like, optional
        A column's name, an expression such as ``"1 / v"``, or a value for each row. Each family says what its
        weights mean. A row of weight zero takes no part in the fit.
    offset : str or array_like, optional
        A known part of the linear predictor, such as ``"log(days)"``, given in any of those ways.
    subset : str or array_like, optional
        Which rows to use, given in any of those ways.
    nAGQ : int
        How the random effects are integrated out. 1 is the Laplace approximation. From 2 to 100 is adaptive
        Gauss-Hermite quadrature with that many nodes, for one grouping factor or two nested scalar terms. 0
        is faster and rougher.
    start : dict or MerMod, optional
        Where the search begins: an earlier fit, or some of the parameters, named as in `newparams` of
        `merkit.simulate`.
    contrasts : dict or str, optional
        For a fixed factor's name, its contrasts; or one scheme, such as ``"sum"``, for every factor.
    na_action : {"omit", "exclude", "fail"}
        What to do with a row that has a missing value. ``"omit"`` drops it. ``"exclude"`` drops it too, but
        gives it NaN in fitted values and residuals. ``"fail"`` raises an error.
    control : Control, optional
        The settings of the search, from `glmerControl`.
    verbose : int
        1 prints the outcome of each stage of the search, and 2 each improvement as well.
    ziformula : str, optional
        A formula such as ``"~ z + (1 | g)"`` for the logit of the probability of a structural zero. With a
        family that has no zeros of its own, this is a hurdle model. ``"~."`` repeats the formula's terms.
    dispformula : str, optional
        Such a formula for the logarithm of the family's dispersion.
    priors : Priors, optional
        From `merkit.priors`. The fit then maximizes a penalized likelihood.
    relmat : dict, optional
        For a grouping factor's name, the known covariance among its levels, matched by label: a DataFrame, or
        the result of `pedigree` or `precision`. It applies to all of that factor's terms, in any component.

    Returns
    -------
    MerMod
        The fit. It comes with a warning if it is singular, or did not converge.

    Raises
    ------
    FormulaError
        If the formula cannot be read, or has no random term.
    DataError
        If the data or the arguments do not suit the model.

    References
    ----------
    Ly, A., Christensen, R. H. B., Bates, D., Mächler, M. and Bolker, B. M. (2026). Fitting generalized linear
    mixed-effects models using lme4. Manuscript.

    Brooks, M. E. and others (2017). glmmTMB balances speed and flexibility among packages for zero-inflated
    generalized linear mixed modeling. *The R Journal* 9(2), 378-400.

    Examples
    --------
    >>> cbpp = mk.datasets.load("cbpp")
    >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
    >>> fit.fixef().round(2)
    (Intercept)   -1.40
    period2       -0.99
    period3       -1.13
    period4       -1.58
    dtype: float64
    """
    nAGQ = check_nodes(nAGQ)
    if is_dask_frame(data):
        given = Arguments(weights, offset, subset, contrasts, na_action, ziformula, dispformula, relmat)
        request = Request(
            formula, data, name_in_caller(data), as_family(family), None, nAGQ, control, priors, given
        )
        return fit_dask_frame(request, start, verbose)
    parsed = glFormula(
        formula,
        data,
        family,
        weights=weights,
        offset=offset,
        subset=subset,
        contrasts=contrasts,
        na_action=na_action,
        ziformula=ziformula,
        dispformula=dispformula,
        priors=priors,
        relmat=relmat,
    )
    return announced(fit_parsed(parsed, nAGQ, start, control, verbose))


@explains_keywords
def lmer(
    formula: str,
    data: Any,
    *,
    REML: bool = True,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    start: Any = None,
    contrasts: Mapping[str, Any] | str | None = None,
    na_action: str = "omit",
    control: Control | None = None,
    verbose: int = 0,
    dispformula: str | None = None,
    priors: Priors | None = None,
    relmat: Mapping[str, Any] | None = None,
    sigma: float | None = None,
) -> MerMod:
    """Fit a linear mixed model, by restricted or ordinary maximum likelihood.

    Parameters
    ----------
    formula, data
        As in `glmer`.
    REML : bool
        Whether to maximize the restricted likelihood, whose variances allow for the estimation of the fixed
        effects. False gives maximum likelihood.
    weights : str or array_like, optional
        Precisions: a row's residual variance is ``sigma**2 / weight``.
    control : Control, optional
        The settings of the search, from `lmerControl`.
    dispformula : str, optional
        A formula for the logarithm of the residual SD. Random effects in it need ``REML=False``. With
        ``"~ 0"``, a term that has an effect for each row, such as ``us(0 + visit | id)``, is the residual.
    sigma : float, optional
        A residual SD that is known. With ``sigma=1`` the weights are known precisions, as in a meta-analysis.
    offset, subset, start, contrasts, na_action, verbose, priors, relmat
        As in `glmer`.

    Returns
    -------
    MerMod
        The fit.

    References
    ----------
    Bates, D., Mächler, M., Bolker, B. and Walker, S. (2015). Fitting linear mixed-effects models using lme4.
    *Journal of Statistical Software* 67(1), 1-48.

    Examples
    --------
    >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
    >>> print(fit)
    Linear mixed model fit by REML ['lmerMod']
    Formula: Reaction ~ Days + (Days | Subject)
    REML criterion at convergence: 1743.6283
    Random effects:
     Groups   Name        Std.Dev. Corr
     Subject  (Intercept) 24.740
              Days         5.922   0.07
     Residual             25.592
    Number of obs: 180, groups:  Subject, 18
    Fixed Effects:
    (Intercept)         Days
         251.41        10.47
    """
    if is_dask_frame(data):
        given = Arguments(weights, offset, subset, contrasts, na_action, None, dispformula, relmat, sigma)
        REML = flag(REML, "REML")
        request = Request(formula, data, name_in_caller(data), gaussian(), REML, 1, control, priors, given)
        return fit_dask_frame(request, start, verbose)
    parsed = lFormula(
        formula,
        data,
        REML=REML,
        weights=weights,
        offset=offset,
        subset=subset,
        contrasts=contrasts,
        na_action=na_action,
        dispformula=dispformula,
        priors=priors,
        relmat=relmat,
        sigma=sigma,
    )
    return announced(fit_parsed(parsed, 0, start, control, verbose))


@explains_keywords
def glmer_nb(
    formula: str, data: Any, *, theta: float | None = None, link: str | Link = "log", **options: Any
) -> MerMod:
    """Fit a negative binomial mixed model. This is `glmer` with the family `negative_binomial`.

    Parameters
    ----------
    formula, data
        As in `glmer`.
    theta, link
        As in `negative_binomial`. By default theta is estimated with the other parameters.
    **options
        Any keyword of `glmer`.

    Returns
    -------
    MerMod
        The fit, whose ``family.theta`` is the estimate.

    Examples
    --------
    >>> fit = mk.glmer_nb("TICKS ~ YEAR + cHEIGHT + (1 | BROOD)", mk.datasets.load("grouseticks"))
    >>> round(fit.family.theta, 2)
    3.31
    """
    require_keywords("glmer_nb", options, ("theta", "link", *GLMER_KEYWORDS))
    return glmer(formula, data, negative_binomial(theta, link), **options)


@explains_keywords
def glm(
    formula: str,
    data: Any,
    family: FamilyLike = "gaussian",
    *,
    REML: bool = False,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    start: Any = None,
    contrasts: Mapping[str, Any] | str | None = None,
    na_action: str = "omit",
    control: Control | None = None,
    verbose: int = 0,
    ziformula: str | None = None,
    dispformula: str | None = None,
    priors: Priors | None = None,
    sigma: float | None = None,
) -> MerMod:
    """Fit a model with no random term, by the likelihood that `glmer` uses, so that the two compare.

    Parameters
    ----------
    formula : str
        As in `glmer`, but with fixed effects alone.
    REML : bool
        For a linear model, True gives the usual residual variance, errors and t tests of least squares.
        Otherwise any dispersion is estimated by maximum likelihood.
    sigma
        As in `lmer`.
    data, family, weights, offset, subset, start, contrasts, na_action
        As in `glmer`.
    control, verbose, ziformula, dispformula, priors
        Likewise.

    Returns
    -------
    MerMod
        A fit like any other, which `anova` can test against a mixed model.

    Examples
    --------
    >>> mk.glm("Reaction ~ Days", mk.datasets.load("sleepstudy"), REML=True).fixef().round(2)
    (Intercept)    251.41
    Days            10.47
    dtype: float64
    """
    for text in (formula, ziformula, dispformula):
        if isinstance(text, str) and (bars := parse_formula(text).random):
            raise FormulaError(
                f"glm takes no random term, and this formula has ({bars[0].label}). Use glmer or lmer."
            )
    family = as_family(family)
    call = make_call(data, weights, offset, subset, contrasts, na_action, ziformula, dispformula, None, sigma)
    if flag(REML, "REML") and not family._is_linear:
        raise DataError(f"REML applies to linear models alone, and this one's family is {family}.")
    parsed = parse(formula, call, family, REML or None, priors)
    return announced(fit_parsed(parsed, 1, start, control, verbose))


@explains_keywords
def mkMerMod(devfun: DevianceFunction, opt: Any) -> MerMod:
    """Make the fitted model from a deviance function and its optimum. This is the last stage of a fit.

    Parameters
    ----------
    devfun : DevianceFunction
        The function that was minimized. The fit does not depend on what is done with it afterwards.
    opt : OptResult, scipy.optimize.OptimizeResult or array_like
        The optimum of `devfun`. One from elsewhere is tested for convergence here, whatever it claims.

    Returns
    -------
    MerMod
        The fit, with the warnings that `glmer` would give.

    Examples
    --------
    >>> parsed = mk.lFormula("Reaction ~ Days + (1 | Subject)", mk.datasets.load("sleepstudy"))
    >>> devfun = mk.mkLmerDevfun(parsed)
    >>> mk.mkMerMod(devfun, mk.optimizeLmer(devfun)).fixef().round(2)
    (Intercept)    251.41
    Days            10.47
    dtype: float64
    """
    if not isinstance(devfun, DevianceFunction):
        raise DataError(f"mkMerMod needs a deviance function and then its optimum, not {devfun!r:.60}.")
    fit = make_fit(devfun, opt)
    if fit.problem.is_profiled:  # a pipeline may go on to read the predictor's factors
        devfun.pp.updateDecomp(fit.precisions)
    return announced(fit)


@explains_keywords
def load(path: Path, *, family: FamilyLike | None = None) -> MerMod:
    """Read a fit that `MerMod.save` wrote. No code in the file is ever run.

    Parameters
    ----------
    path : str or path-like
        The file to read.
    family : Family or its class, optional
        For a fit with a family or link of your own, the same ``family=`` that it was fitted with.

    Returns
    -------
    MerMod
        The fit as it was saved, with its data.

    Raises
    ------
    DataError
        If the file is damaged or in a newer format, or if `family` is needed or does not match.

    Examples
    --------
    >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
    >>> fit.save("sleep.merkit")
    >>> mk.load("sleep.merkit").formula
    'Reaction ~ Days + (Days | Subject)'
    """
    return MerMod(storage.load(path, family))
