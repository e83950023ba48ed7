"""Nakagawa's R-squared and the intraclass correlation, which share out the variance on the link's scale."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from merkit.diagnostics.observations import weighted
from merkit.errors import FitError
from merkit.fit.matrices import scaled_Z
from merkit.fit.record import Fit
from merkit.model.arguments import Floats
from merkit.model.links import apply_link
from merkit.stages.refitting import fit_afresh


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


def r2(fit: Fit) -> R2:
    """Return the marginal and conditional R-squared."""
    fixed, by_group, residual = _variances(fit)
    random = float(by_group.sum())
    total = fixed + random + residual
    variances = pd.Series({"fixed": fixed, "random": random, "residual": residual})
    return R2(fixed / total, (fixed + random) / total, variances)


def icc(fit: Fit) -> ICC:
    """Return the intraclass correlations."""
    fit.problem.require_random_terms("intraclass correlation")
    fixed, by_group, residual = _variances(fit)
    random = float(by_group.sum())
    return ICC(
        random / (random + residual), random / (fixed + random + residual), by_group / (random + residual)
    )


def _variances(fit: Fit) -> tuple[float, pd.Series[float], float]:
    """Return the variance due to the fixed effects, to each grouping factor, and to neither."""
    problem, rows = fit.problem, weighted(fit)
    random, Z = problem.random, problem.random.Z()[rows]
    by_group: dict[str, float] = {}
    residual = _distribution_variance(fit)
    for term, part, variances in zip(random.terms, random.effect_slices, _row_variances(fit), strict=True):
        # An effect that no two rows share is one more source of noise.
        if not problem.is_lmm and term.width == 1 and Z[:, part].getnnz(axis=0).max() <= 1:
            residual += float(variances.mean())
        else:
            by_group[term.group] = by_group.get(term.group, 0.0) + float(variances.mean())
    fixed = float(np.var((problem.X @ fit.estimates.beta)[rows], ddof=1))
    return fixed, pd.Series(by_group, dtype=float), residual


def _row_variances(fit: Fit) -> list[Floats]:
    """Return the variance that each term adds to each row's linear predictor."""
    squares = scaled_Z(fit)[weighted(fit)].power(2) * fit.effect_scale**2
    return [np.asarray(squares[:, part].sum(axis=1)).ravel() for part in fit.problem.random.effect_slices]


def _distribution_variance(fit: Fit) -> float:
    """Return the variance of a response about its mean, carried to the link's scale."""
    family, data, rows = fit.family, fit.problem.response, weighted(fit)
    link, weights = family.link, data.full_weights()[rows]
    if math.isfinite(family._latent_variances.get(link.name, math.inf)):
        return family._latent_variances[link.name]
    if link.name in family._latent_variances:
        raise FitError(
            f"Under the {link.name} link the latent error has no variance, so R2 and the ICC do not exist."
        )
    scale = fit.phi * float(np.mean(1 / weights)) if family.has_dispersion else 1.0
    if link.name == "log" and not family._support.has_trials:
        mean = _null_mean(fit)
        return math.log1p(scale * float(family.variance(np.array([mean]))[0]) / mean**2)
    means = np.full(len(weights), np.average(data.y[rows], weights=weights))
    covariate = None if data.covariate is None else data.covariate[rows]
    slopes = apply_link(link.mu_eta, apply_link(link.linkfun, means, covariate), covariate)
    return scale * float(np.mean(family.variance(means) / slopes**2))


def _null_mean(fit: Fit) -> float:
    """Return the mean response under a log link with no fixed effect but an intercept."""
    old = fit.problem
    null = fit_afresh(old.with_X(np.ones((old.design.n, 1)), ("(Intercept)",)))
    if not null.converged:
        raise FitError(
            "R2 and the ICC take the mean response from the model with only an intercept and the random "
            f"terms, and that did not converge: {null.optinfo.message}."
        )
    offset = old.response.full_offset()[weighted(fit)]
    variance = float(np.sum(_row_variances(null), axis=0).mean())
    return float(np.mean(np.exp(null.estimates.beta[0] + offset + variance / 2)))
