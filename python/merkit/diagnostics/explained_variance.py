"""Nakagawa's R-squared and the intraclass correlation, which share out the variance on the link's scale."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from merkit.diagnostics.observations import weighted
from merkit.errors import FitError
from merkit.fit.components import scaled_Z
from merkit.fit.fitted_model import FittedModel
from merkit.inference.refits import fit_afresh
from merkit.model.arguments import Floats
from merkit.model.families import binomial
from merkit.model.links import covariate_argument

# The variance of the latent error whose distribution function is the inverse link.
_LATENT_VARIANCES = {"logit": math.pi**2 / 3, "probit": 1.0, "cloglog": math.pi**2 / 6}


@dataclass(frozen=True, eq=False)
class R2:
    """The shares of the variance that a model explains.

    Attributes
    ----------
    marginal : float
        By the fixed effects.
    conditional : float
        By the fixed and random effects together.
    variances : pandas.Series
        The ``fixed``, ``random`` and ``residual`` variances.
    """

    marginal: float
    conditional: float
    variances: pd.Series[float]

    def __repr__(self) -> str:
        return f"R2: marginal {self.marginal:.3f}, conditional {self.conditional:.3f}"


@dataclass(frozen=True, eq=False)
class ICC:
    """The share of the variance that lies between groups.

    Attributes
    ----------
    adjusted : float
        Of what the fixed effects leave.
    unadjusted : float
        Of the whole.
    by_group : pandas.Series
        Each grouping factor's part of `adjusted`.
    """

    adjusted: float
    unadjusted: float
    by_group: pd.Series[float]

    def __repr__(self) -> str:
        return f"ICC: adjusted {self.adjusted:.3f}, unadjusted {self.unadjusted:.3f}"


def r2(fit: FittedModel) -> R2:
    """Return the marginal and conditional R-squared."""
    fixed, by_group, residual = _variances(fit)
    random = float(by_group.sum())
    total = fixed + random + residual
    variances = pd.Series({"fixed": fixed, "random": random, "residual": residual})
    return R2(fixed / total, (fixed + random) / total, variances)


def icc(fit: FittedModel) -> ICC:
    """Return the intraclass correlations."""
    fixed, by_group, residual = _variances(fit)
    random = float(by_group.sum())
    return ICC(
        random / (random + residual), random / (fixed + random + residual), by_group / (random + residual)
    )


def _variances(fit: FittedModel) -> tuple[float, pd.Series[float], float]:
    """Return the variance due to the fixed effects, to each grouping factor, and to neither."""
    problem, rows = fit._problem, weighted(fit)
    random, Z = problem.random, problem.random.Z()[rows]
    by_group: dict[str, float] = {}
    residual = _distribution_variance(fit)
    for term, part, variances in zip(random.terms, random.effect_slices, _row_variances(fit), strict=True):
        # An effect that no two rows share is one more source of noise.
        if not problem.is_lmm and term.width == 1 and Z[:, part].getnnz(axis=0).max() <= 1:
            residual += float(variances.mean())
        else:
            by_group[term.group] = by_group.get(term.group, 0.0) + float(variances.mean())
    fixed = float(np.var((problem.X @ fit._estimates.beta)[rows], ddof=1))
    return fixed, pd.Series(by_group, dtype=float), residual


def _row_variances(fit: FittedModel) -> list[Floats]:
    """Return the variance that each term adds to each row's linear predictor."""
    squares = scaled_Z(fit)[weighted(fit)].power(2) * fit._effect_scale**2
    return [np.asarray(squares[:, part].sum(axis=1)).ravel() for part in fit._problem.random.effect_slices]


def _distribution_variance(fit: FittedModel) -> float:
    """Return the variance of a response about its mean, carried to the link's scale."""
    family, data, rows = fit.family, fit._problem.response, weighted(fit)
    link, weights = family.link, data.full_weights()[rows]
    if isinstance(family, binomial) and link.name in _LATENT_VARIANCES:
        return _LATENT_VARIANCES[link.name]
    if link.name == "cauchit":
        raise FitError(
            "Under the cauchit link the latent error has no variance, so R2 and the ICC do not exist."
        )
    scale = fit.sigma() ** 2 * float(np.mean(1 / weights)) if family.has_dispersion else 1.0
    if link.name == "log" and not isinstance(family, binomial):
        mean = _null_mean(fit)
        return math.log1p(scale * float(family.variance(np.array([mean]))[0]) / mean**2)
    means = np.full(len(weights), np.average(data.y[rows], weights=weights))
    covariate = covariate_argument(data.covariate, rows)
    slopes = link.mu_eta(link.linkfun(means, *covariate), *covariate)
    return scale * float(np.mean(family.variance(means) / slopes**2))


def _null_mean(fit: FittedModel) -> float:
    """Return the mean response under a log link with no fixed effect but an intercept."""
    old = fit._problem
    problem = replace(old, X=np.ones((old.design.n, 1)), x_names=("(Intercept)",))
    null = fit_afresh(problem, problem.predictor())
    if not null.converged:
        raise FitError(
            "R2 and the ICC take the mean response from the model with only an intercept and the random "
            f"terms, and that did not converge: {null.optinfo.message}."
        )
    offset = 0.0 if old.response.offset is None else old.response.offset[weighted(fit)]
    variance = float(np.sum(_row_variances(null), axis=0).mean())
    return float(np.mean(np.exp(null._estimates.beta[0] + offset + variance / 2)))
