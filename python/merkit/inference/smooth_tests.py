"""Tests that a smooth is zero, by the method of Wood (2013) that mgcv's summary uses.

The statistic is Wald's for the curve's values at the data, over only the r directions of largest variance,
where r is its `reference_df`. The others have been penalized away, and would only dilute the test. A fraction
of a direction is shared between the last two, so that the statistic has mean r and variance 2r.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from merkit.estimands.effective_df import smooth_sizes
from merkit.estimands.gradients import gradients
from merkit.estimands.smooths import curve_at, n_parameters
from merkit.estimands.uncertainty import Uncertainty
from merkit.fit.matrices import pirls_weights
from merkit.fit.record import Fit
from merkit.formula import Smooth
from merkit.model.arguments import Floats

SMOOTH_NOTE = "A smooth is tested against zero, after all other terms, on its effective degrees of freedom."
_NO_VARIANCE = 1e-12  # as a share of the largest
_NODES = 24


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
    function = curve_at(part, smooth, *np.split(_root(part, smooth), [len(smooth.x_columns)], axis=1))
    L, covariance = gradients(part, function, uncertainty)
    if not np.isfinite(spread := L @ covariance @ L.T).all():
        return SmoothTest(np.nan, np.nan, np.nan, np.nan)
    variances, axes = (own[..., ::-1] for own in np.linalg.eigh(spread))
    available = int((variances > _NO_VARIANCE * variances[0]).sum())
    rank = min(max(round(smooth_sizes(part)[smooth.label].reference_df, 9), 1.0), available)
    if not rank:  # a smooth with no unpenalized part, which came out flat
        return SmoothTest(0.0, 0.0, np.inf, 1.0)
    axes = axes[:, : math.ceil(rank)]
    z = axes.T @ function.at(part.estimates.beta) / np.sqrt(variances[: axes.shape[1]])
    multiplier, denominator = 1.0, np.inf
    if uncertainty.with_smooths is not None and function.G is not None:
        own = np.hstack([function.X, function.G[:, n_parameters(part) :]])
        multiplier, denominator = uncertainty.with_smooths.correction(axes.T @ own)
    # The sign of the last direction is arbitrary, so both are taken.
    fraction, statistics = rank % 1, np.array([z @ z])
    if fraction:
        crossed = math.sqrt(2 * fraction * (1 - fraction)) * z[-2] * z[-1]
        statistics = statistics - (1 - fraction) * z[-1] ** 2 + np.array([crossed, -crossed])
    p = np.mean([_tail(multiplier * statistic, rank, denominator) for statistic in statistics])
    return SmoothTest(multiplier * float(statistics.mean()) / rank, rank, denominator, float(p))


def _root(part: Fit, smooth: Smooth) -> Floats:
    """Return a square matrix that has the weighted cross-products of a smooth's columns."""
    problem = part.problem
    curve = problem.random.designs[smooth.number].values
    assert curve is not None
    weights = pirls_weights(part) if part.is_lmm or problem.is_plain else problem.response.full_weights()
    columns = np.hstack([problem.X[:, smooth.x_columns], curve])
    return np.asarray(np.linalg.qr(np.sqrt(weights.clip(min=0))[:, None] * columns, mode="r"))


def _tail(statistic: float, rank: float, denominator: float) -> float:
    """Return the upper tail of the statistic, in which two squared normals have weights other than 1.

    It is a chi-squared on ``ceil(rank)`` times an independent average of the weights. That depends on the two
    normals' share of the whole, which is a beta variable, and on their angle.
    """
    from scipy import special

    count, fraction = math.ceil(rank), rank % 1
    averages, chances = np.ones((1, 1)), np.ones(1)
    if fraction:
        angles = (np.arange(8 * _NODES) + 0.5) * np.pi / (8 * _NODES)
        pair = (1 + fraction + math.sqrt(1 - fraction**2) * np.cos(angles)) / 2
        shares = np.ones(1)
        if count > 2:
            nodes, chances = special.roots_jacobi(_NODES, count / 2 - 2, 0)
            shares = (1 + nodes) / 2
        averages = 1 + shares[:, None] * (pair - 1)
    scaled = statistic / averages
    tails = (
        special.chdtrc(count, scaled)
        if np.isinf(denominator)
        else special.fdtrc(count, denominator, scaled / count)
    )
    return float(chances @ tails.mean(axis=1) / chances.sum())
