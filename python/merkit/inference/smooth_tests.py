"""Tests that a smooth is zero, by the two methods of Wood (2013) that mgcv's summary uses.

Each has a Wald statistic for the curve's values at the data, whose law is that of a weighted sum of squared
normals. Directions that the penalty has removed would only dilute the test, so they count for little.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from merkit.estimands.effective_df import smooth_sizes
from merkit.estimands.gradients import gradients
from merkit.estimands.linear import LinearFunction
from merkit.estimands.smooths import curve_at, n_parameters
from merkit.estimands.uncertainty import Uncertainty, model_based
from merkit.fit.matrices import pirls_weights
from merkit.fit.record import Fit
from merkit.formula import Smooth
from merkit.inference.weighted_chi_squared import weighted_tail
from merkit.model.arguments import Floats

SMOOTH_NOTE = "A smooth is tested against zero, after all other terms, allowing for its penalty as mgcv does."
_NO_VARIANCE = 1e-12  # as a share of the largest


class SmoothTest(NamedTuple):
    """As `JointTest`, with a `df` that need not be whole."""

    F: float
    df: float
    denominator_df: float
    p_value: float


def smooth_table(part: Fit, uncertainty: Uncertainty) -> pd.DataFrame:
    """Return each smooth's ``edf``, ``Ref.df``, ``F`` or ``Chisq``, and ``p.value``, by its label."""
    sizes = smooth_sizes(part)
    tests = [smooth_test(part, smooth, uncertainty) for smooth in part.problem.design.spec.smooths]
    F, df, _, p = np.reshape(tests, (-1, 4)).T
    statistic = {"Chisq": F * df} if uncertainty.method is None else {"F": F}
    columns = {"edf": [size.edf for size in sizes.values()], "Ref.df": df, **statistic, "p.value": p}
    return pd.DataFrame(columns, pd.Index(list(sizes), dtype=object))


def smooth_test(part: Fit, smooth: Smooth, uncertainty: Uncertainty) -> SmoothTest:
    """Test one curve."""
    width = part.problem.random.terms[smooth.number].width
    columns = _root(part, smooth) if len(smooth.x_columns) else np.eye(width)
    function = curve_at(part, smooth, *np.split(columns, [len(smooth.x_columns)], axis=1))
    if not np.isfinite(covariance := _covariance(part, function, uncertainty)).all():
        return SmoothTest(np.nan, np.nan, np.nan, np.nan)
    variances, axes = (own[..., ::-1] for own in np.linalg.eigh(covariance))
    is_kept = variances > _NO_VARIANCE * variances[0]
    if not is_kept.any():  # a smooth with no unpenalized part, which came out flat
        return SmoothTest(0.0, width, np.inf, 1.0)
    whitener = axes[:, is_kept].T / np.sqrt(variances[is_kept, None])
    z = whitener @ function.at(part.estimates.beta)
    if len(smooth.x_columns):
        rank = min(max(round(smooth_sizes(part)[smooth.label].reference_df, 9), 1.0), len(z))
        statistics, weights = _truncated(z, rank)
        leading = len(weights)
    else:
        # If the curve is zero, its estimate varies by its covariance less what that allows for bias.
        bias = whitener @ _covariance(part, function, model_based(part, None))
        prior = part.covariances[smooth.number][0, 0]
        rank, statistics = len(z), np.array([z @ z])
        weights = (1 - np.linalg.eigvalsh(bias @ bias.T / prior)).clip(min=0)
        whitener, leading = whitener[::-1], max(math.ceil(weights.sum()), 1)  # the best determined first
    multiplier, denominator = 1.0, np.inf
    if uncertainty.with_smooths is not None and function.G is not None:
        # Satterthwaite's df are averaged over principal axes, which whitened directions would not have.
        directions = whitener[:leading] / np.linalg.norm(whitener[:leading], axis=1, keepdims=True)
        L = directions @ np.hstack([function.X, function.G[:, n_parameters(part) :]])
        multiplier, denominator = uncertainty.with_smooths.correction(L)
    p = np.mean([weighted_tail(multiplier * statistic, weights, denominator) for statistic in statistics])
    return SmoothTest(multiplier * float(statistics.mean()) / rank, rank, denominator, float(p))


def _covariance(part: Fit, function: LinearFunction, uncertainty: Uncertainty) -> Floats:
    L, covariance = gradients(part, function, uncertainty)
    return np.asarray(L @ covariance @ L.T)


def _truncated(z: Floats, rank: float) -> tuple[Floats, Floats]:
    """Return the statistic over the first `rank` directions, and its weights.

    A fraction of a direction is shared between the last two, so that the mean is `rank` and the variance
    twice that. The last one's sign is arbitrary, so there is a statistic for each.
    """
    z, fraction = z[: math.ceil(rank)], rank % 1
    weights = np.ones(len(z))
    if not fraction:
        return np.array([z @ z]), weights
    signs = np.array([1, -1])
    weights[-2:] = (1 + fraction + signs * math.sqrt(1 - fraction**2)) / 2
    crossed = math.sqrt(2 * fraction * (1 - fraction)) * z[-2] * z[-1]
    return z @ z - (1 - fraction) * z[-1] ** 2 + signs * crossed, weights


def _root(part: Fit, smooth: Smooth) -> Floats:
    """Return a square matrix that has the weighted cross-products of a smooth's columns."""
    problem = part.problem
    curve = problem.random.designs[smooth.number].values
    assert curve is not None
    weights = pirls_weights(part) if part.is_lmm or problem.is_plain else problem.response.full_weights()
    columns = np.hstack([problem.X[:, smooth.x_columns], curve])
    return np.asarray(np.linalg.qr(np.sqrt(weights.clip(min=0))[:, None] * columns, mode="r"))
