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
        In R's language, such as ``"y ~ x + (1 + x | g)"``.
    data : pandas or Polars DataFrame, PyArrow Table, or dict of arrays
        A Dask DataFrame is fitted over the current client's cluster, if all terms nest within one factor.
    family : str, Family or its class
        Gaussian with the identity link gives the ML fit of `lmer`.
    weights, offset, subset : str or array_like, optional
        A column's name, an expression such as ``"1 / v"``, or a value for each row.
    nAGQ : int
        1 is the Laplace approximation. From 2 to 100 is adaptive Gauss-Hermite quadrature, for one grouping
        factor or two nested scalar terms. 0 is faster and rougher.
    start : dict or MerMod, optional
        Any of ``sd`` and ``cor`` (or ``theta``), ``fixef``, and the family's parameters by name, such as
        ``sigma`` or ``nb_theta``, with dicts of the same kind under ``zi`` and ``disp``; or a fit.
    contrasts : dict or str, optional
        For a fixed factor's name, its contrasts; or one scheme, such as ``"sum"``, for every factor.
    na_action : {"omit", "exclude", "fail"}
        ``"exclude"`` drops incomplete rows too, but gives them NaN in fitted values and residuals.
    control : Control, optional
        From `glmerControl`.
    verbose : int
        1 prints each stage's outcome, and 2 each improvement as well.
    ziformula : str, optional
        Such as ``"~ z + (1 | g)"``, for the logit of the probability of a structural zero. With a family
        that has no zeros of its own, this is a hurdle model. ``"~."`` repeats the formula's terms.
    dispformula : str, optional
        Likewise, for the logarithm of the family's dispersion.
    priors : Priors, optional
        From `priors`. The fit then maximizes a penalized likelihood.
    relmat : dict, optional
        For a grouping factor's name, the known covariance among its levels, matched by label: a DataFrame, or
        the result of `pedigree` or `precision`. It applies to all of that factor's terms, in any component.

    Returns
    -------
    MerMod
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
    """Fit a linear mixed model, by REML or, with ``REML=False``, by maximum likelihood.

    The other arguments are as in `glmer`. Weights are precisions, and `control` comes from `lmerControl`.

    Parameters
    ----------
    dispformula : str, optional
        A model for the logarithm of the residual SD; random effects in it need ``REML=False``. With
        ``"~ 0"``, a term that has an effect for each row, such as ``us(0 + visit | id)``, is the residual.
    sigma : float, optional
        A residual SD that is known. With ``sigma=1`` the weights are known precisions, as in a meta-analysis.

    Returns
    -------
    MerMod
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
    """Fit a negative binomial mixed model, estimating its theta with the other parameters.

    The estimate is the fit's ``family.theta``; giving `theta` holds it fixed. The options are `glmer`'s.

    Returns
    -------
    MerMod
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
    """Fit a model with no random term, by `glmer`'s likelihood, so that `anova` can compare the two.

    Any dispersion is estimated by maximum likelihood. For a linear model, ``REML=True`` gives the usual
    estimate, errors and t tests of least squares. `sigma` is as in `lmer`, and the rest as in `glmer`.

    Returns
    -------
    MerMod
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
    """Make the fitted model, and warn of anything that its user should know.

    Parameters
    ----------
    devfun : DevianceFunction
        The fit does not depend on what is done with it afterwards.
    opt : OptResult, scipy.optimize.OptimizeResult or array_like
        The optimum of `devfun`. One from elsewhere is tested for convergence here, whatever it claims.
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
    family : Family or its class, optional
        For a fit with a family or link of your own, the same ``family=`` that it was fitted with.

    Raises
    ------
    DataError
        If the file is damaged or in a newer format, or if `family` is needed or does not match.
    """
    return MerMod(storage.load(path, family))
