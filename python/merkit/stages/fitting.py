"""`glmer`, `lmer` and `glmer_nb`: the stages, one after another."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from merkit.fit.mermod import MerMod
from merkit.model.control import Control
from merkit.model.families import FamilyLike, is_linear, negative_binomial
from merkit.model.keywords import explains_keywords, require_keywords
from merkit.model.links import Link
from merkit.stages.deviance import (
    DevianceFunction,
    check_nodes,
    mkGlmerDevfun,
    mkLmerDevfun,
    updateGlmerDevfun,
)
from merkit.stages.make_fit import mkMerMod
from merkit.stages.optimize import optimizeGlmer, optimizeLmer
from merkit.stages.parse import ParsedModel, glFormula, lFormula
from merkit.stages.result import OptResult
from merkit.stages.start import has_fixed_effects

GLMER_KEYWORDS = (
    "weights",
    "offset",
    "subset",
    "nAGQ",
    "start",
    "contrasts",
    "na_action",
    "control",
    "verbose",
)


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
    contrasts: Mapping[str, Any] | None = None,
    na_action: str = "omit",
    control: Control | None = None,
    verbose: int = 0,
) -> MerMod:
    """Fit a generalized linear mixed model by maximum likelihood.

    Parameters
    ----------
    formula : str
        In R's language, such as ``"y ~ x + (1 + x | g)"``.
    data : pandas or Polars DataFrame, PyArrow Table, or dict of arrays
    family : str, Family or its class
        Gaussian with the identity link gives the ML fit of `lmer`.
    weights, offset, subset : str or array_like, optional
        A column's name, or a value for each row.
    nAGQ : int
        1 is the Laplace approximation. From 2 to 100 is adaptive Gauss-Hermite quadrature, for one grouping
        factor or two nested scalar terms. 0 is faster and rougher.
    start : dict or MerMod, optional
        Any of ``theta`` (or ``par``), ``fixef``, and ``sigma`` or ``nb_theta``; or an earlier fit.
    contrasts : dict, optional
        For a factor's name, its contrasts.
    na_action : {"omit", "exclude", "fail"}
        ``"exclude"`` drops incomplete rows too, but gives them NaN in fitted values and residuals.
    control : Control, optional
        From `glmerControl`.
    verbose : int
        1 prints each stage's outcome, and 2 each improvement as well.

    Returns
    -------
    MerMod
    """
    nAGQ = check_nodes(nAGQ)
    parsed = glFormula(
        formula,
        data,
        family,
        weights=weights,
        offset=offset,
        subset=subset,
        contrasts=contrasts,
        na_action=na_action,
    )
    return mkMerMod(*run_stages(parsed, nAGQ, start, control, verbose))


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
    contrasts: Mapping[str, Any] | None = None,
    na_action: str = "omit",
    control: Control | None = None,
    verbose: int = 0,
) -> MerMod:
    """Fit a linear mixed model, by REML or, with ``REML=False``, by maximum likelihood.

    The other arguments are as in `glmer`. Weights are precisions, and `control` comes from `lmerControl`.

    Returns
    -------
    MerMod
    """
    parsed = lFormula(
        formula,
        data,
        REML=REML,
        weights=weights,
        offset=offset,
        subset=subset,
        contrasts=contrasts,
        na_action=na_action,
    )
    return mkMerMod(*run_stages(parsed, 0, start, control, verbose))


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


def run_stages(
    parsed: ParsedModel, nAGQ: int, start: Any, control: Control | None, verbose: int
) -> tuple[DevianceFunction, OptResult]:
    """Take a parsed model to its optimum."""
    if parsed.REML is None and is_linear(parsed.family):
        parsed.REML = False  # the likelihood is known exactly, so every nAGQ gives the same fit
    if parsed.REML is not None:
        devfun = mkLmerDevfun(parsed, control=control)
        return devfun, optimizeLmer(devfun, start=start, verbose=verbose)
    first = mkGlmerDevfun(parsed, control=control)
    # Built before any search, so that an impossible quadrature is refused at once.
    devfun = updateGlmerDevfun(first, nAGQ)
    if nAGQ == 0 or not first._problem.control.nAGQ0initStep or has_fixed_effects(start):
        return devfun, optimizeGlmer(devfun, start=start, verbose=verbose)
    rough = optimizeGlmer(first, start=start, verbose=verbose, rough=True)
    opt = optimizeGlmer(devfun, start=rough, verbose=verbose)
    opt.feval += rough.feval
    return devfun, opt
