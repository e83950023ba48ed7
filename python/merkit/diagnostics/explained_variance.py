"""Nakagawa's R-squared and the intraclass correlation, which share out the variance on the link's scale."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from merkit.diagnostics.observations import law_at, population_eta, smooth_part, weighted
from merkit.errors import FitError
from merkit.fit.matrices import scaled_Z
from merkit.fit.record import Fit
from merkit.model.arguments import Floats
from merkit.model.distribution import Distribution
from merkit.model.links import apply_link
from merkit.model.quadrature import GHrule
from merkit.reports.mode_layout import group_terms, require_group_terms
from merkit.stages.refitting import fit_afresh

_NODES = 15


@dataclass(frozen=True, eq=False)
class R2:
    """What `MerMod.r2` returns.

    Attributes
    ----------
    marginal : float
        The share of the variance that the fixed effects explain, with any smooths.
    conditional : float
        The share that the fixed and random effects explain together.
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
    """What `MerMod.icc` returns.

    Attributes
    ----------
    adjusted : float
        The variance between groups, as a share of what the fixed effects leave.
    unadjusted : float
        The same variance, as a share of the whole.
    by_group : pandas.Series
        Each grouping factor's part of the adjusted share.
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
    require_group_terms(fit, "intraclass correlation")
    fixed, by_group, residual = _variances(fit)
    random = float(by_group.sum())
    return ICC(
        random / (random + residual), random / (fixed + random + residual), by_group / (random + residual)
    )


def _variances(fit: Fit) -> tuple[float, pd.Series[float], float]:
    """Return the variance due to the fixed effects, to each grouping factor, and to neither."""
    _require_one_scale(fit)
    problem, rows = fit.problem, weighted(fit)
    random, Z = problem.random, problem.random.Z()[rows]
    by_group: dict[str, float] = {}
    residual = _distribution_variance(fit)
    for number, variances in zip(group_terms(fit), _row_variances(fit), strict=True):
        term, part = random.terms[number], random.effect_slices[number]
        # An independent effect that no two rows share is one more source of noise.
        is_scalar = term.width == 1 and term.relation is None
        if not problem.is_lmm and is_scalar and Z[:, part].getnnz(axis=0).max() <= 1:
            residual += float(variances.mean())
        else:
            by_group[term.group] = by_group.get(term.group, 0.0) + float(variances.mean())
    fixed = float(np.var((problem.X @ fit.estimates.beta + smooth_part(fit))[rows], ddof=1))
    return fixed, pd.Series(by_group, dtype=float), residual


def _require_one_scale(fit: Fit) -> None:
    family, is_inflated = fit.problem.family, "zi" in fit.problem.components
    if is_inflated or not (family._mu_is_mean or family._is_ordinal):
        model = "a ziformula" if is_inflated else f"the {family.name} family"
        raise FitError(
            f"With {model} the mean is not the inverse link of one predictor, so there is no scale on which "
            "to share out the variance for R2 and the ICC. VarCorr() has the random effects' variances."
        )


def _row_variances(fit: Fit) -> list[Floats]:
    """Return the variance that each of the `group_terms` adds to each row's linear predictor."""
    random, rows, unit = fit.problem.random, weighted(fit), fit.effect_scale**2
    if not random.is_hand_made:
        return [unit * random.row_variances(fit.estimates.theta, number)[rows] for number in group_terms(fit)]
    squares, parts = unit * scaled_Z(fit)[rows].power(2), random.effect_slices
    return [np.asarray(squares[:, parts[number]].sum(axis=1)).ravel() for number in group_terms(fit)]


def _distribution_variance(fit: Fit) -> float:
    """Return the variance of a response about its mean, carried to the link's scale."""
    family, data, rows = fit.family, fit.problem.response, weighted(fit)
    if fit.problem.random.residual is not None:
        return float(fit.residual_variances[rows].mean())
    link, latent = family.link, family._latent_variances.get(family.link.name)
    if latent is not None:
        if math.isinf(latent):
            raise FitError(
                f"Under the {link.name} link the latent error has no variance, so R2 and the ICC do not "
                "exist."
            )
        if not family._is_ordinal:
            return latent
        return latent * _average(fit, fit.estimates.eta, lambda law: law.dispersion**2)
    is_lognormal = link.name == "log" and not family._support.has_trials
    mean = _null_mean(fit) if is_lognormal else np.average(data.y[rows], weights=data.full_weights()[rows])
    eta = apply_link(link.linkfun, np.full(len(rows), mean), data.covariate)
    slopes = apply_link(link.mu_eta, eta, data.covariate)
    variance = _average(fit, eta, lambda law: law.variance / slopes**2)
    if not math.isfinite(variance):
        raise FitError(f"Under {family} the response's variance is infinite, so R2 and the ICC do not exist.")
    return math.log1p(variance) if is_lognormal else variance


def _average(fit: Fit, eta: Floats, read: Callable[[Distribution], Floats]) -> float:
    """Average a feature of one response's law at `eta` over the rows, and any random effects in disp."""
    rows, data = weighted(fit), fit.problem.response
    weights = data.full_weights() if fit.problem.family.has_dispersion else np.ones(len(rows))
    if "disp" not in fit.problem.components:
        return float(read(law_at(fit, {"cond": eta}, weights))[rows].mean())
    part, sd = fit.part("disp"), np.zeros(len(rows))
    centre, sd[rows] = population_eta(part), np.sqrt(sum(_row_variances(part)))
    rule = GHrule(_NODES if sd.any() else 1)
    means = [
        read(law_at(fit, {"cond": eta, "disp": centre + z * sd}, weights))[rows].mean() for z in rule["z"]
    ]
    return float(rule["w"] @ np.array(means))


def _null_mean(fit: Fit) -> float:
    """Return the mean response under a log link with no smooth, and no fixed effect but an intercept."""
    old = fit.problem.with_terms(group_terms(fit)) if fit.problem.random.smooths else fit.problem
    null = fit_afresh(old.with_X(np.ones((old.design.n, 1)), ("(Intercept)",)))
    if not null.converged:
        raise FitError(
            "R2 and the ICC take the mean response from the model with only an intercept and the random "
            f"terms, and that did not converge: {null.optinfo.message}."
        )
    offset = old.response.full_offset()[weighted(fit)]
    variance = float(np.sum(_row_variances(null), axis=0).mean())
    return float(np.mean(np.exp(null.estimates.beta[0] + offset + variance / 2)))
