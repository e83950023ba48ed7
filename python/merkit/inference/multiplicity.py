"""P-values and confidence limits that hold for a family of tests together."""

from __future__ import annotations

from typing import Any

import numpy as np

from merkit.estimands.estimate import critical_value, two_sided_tail
from merkit.inference.studentized_range import range_tail
from merkit.lazy import cached_property
from merkit.model.arguments import Floats, one_of

ADJUSTMENTS = ("tukey", "dunnettx", "mvt", "scheffe", "sidak", "bonferroni", "holm", "fdr", "none")
_SPELLINGS = {"dunnett": "dunnettx", "bh": "fdr"}
STEPWISE = ("holm", "fdr")
_DIRECTIONS = 2**16
_BINS = 1024


def adjustment(name: Any) -> str:
    """Return the adjustment that ``adjust=`` names."""
    return one_of(_SPELLINGS.get(str(name).casefold(), name), ADJUSTMENTS, "adjust")


def benjamini_hochberg(p: Floats) -> Floats:
    """Return the least false discovery rate at which each test rejects. Missing ones do not count."""
    order = np.argsort(p)[: np.count_nonzero(~np.isnan(p))]
    adjusted, ranks = np.full(len(p), np.nan), np.arange(1, len(order) + 1)
    adjusted[order] = np.minimum.accumulate((p[order] * len(order) / ranks)[::-1])[::-1]
    return adjusted


class TestFamily:
    """Two-sided t or z tests of ``L @ beta``, to be adjusted together.

    Parameters
    ----------
    method : str
        One of `ADJUSTMENTS`. A stepwise one has no limits of its own, and takes Bonferroni's.
    L, vcov : numpy.ndarray
    df : numpy.ndarray
    """

    def __init__(self, method: str, L: Floats, vcov: Floats, df: Floats) -> None:
        self._method = method if len(L) > 1 else "none"
        self._L, self._vcov, self._df, self._count = L, vcov, df, len(L)

    def p_values(self, ratio: Floats) -> Floats:
        """Return the adjusted p-values."""
        if self._method not in STEPWISE:
            return self._tail(np.abs(ratio), self._df).clip(max=1)
        p = two_sided_tail(ratio, self._df)
        if self._method == "fdr":
            return benjamini_hochberg(p)
        order = np.argsort(p)
        p[order] = np.maximum.accumulate(p[order] * np.arange(self._count, 0, -1))
        return p.clip(max=1)

    def critical_values(self, level: float) -> Floats:
        """Return the multiple of each standard error at which the limits lie."""
        df, which = np.unique(self._df.round(8), return_inverse=True)
        plain, widest = critical_value(1 - level, df), critical_value((1 - level) / self._count, df)
        if self._method in ("none", "bonferroni", *STEPWISE):
            return (plain if self._method == "none" else widest)[which]
        # The secant method, on scales where the tail is nearly a straight line.
        before, now = np.log(plain), np.log(widest)
        missed = np.log(self._tail(plain, df) / (1 - level))
        for _ in range(30):
            miss = np.log(self._tail(np.exp(now), df) / (1 - level))
            is_moving = (np.abs(miss) > 1e-10) & (miss != missed)
            if not is_moving.any():
                break
            step = np.where(is_moving, miss * (now - before), 0) / np.where(is_moving, missed - miss, 1)
            before, now, missed = now, now + step.clip(-1, 1), miss
        return np.asarray(np.exp(now)[which])

    def _tail(self, size: Floats, df: Floats) -> Floats:
        """Return the chance that some statistic of the family exceeds `size`."""
        from scipy import special

        p, count = two_sided_tail(size, df), self._count
        sidak = np.asarray(-special.expm1(count * special.log1p(-p)))
        if self._method in ("tukey", "dunnettx"):
            tukey = range_tail(np.sqrt(2) * size, (1 + np.sqrt(1 + 8 * count)) / 2, df)
            tukey = np.where(tukey < 1e-150, count * p, tukey)  # so far out, no two tests reject together
            # This mixture is emmeans's approximation to Dunnett's distribution.
            return tukey if self._method == "tukey" else tukey + (sidak - tukey) / count
        if self._method == "scheffe":
            return _radial_tail(size**2, self._loadings.shape[1], df)
        if self._method == "mvt":
            reach, shares = self._reaches
            radial = _radial_tail((size[:, None] / reach) ** 2, self._loadings.shape[1], df[:, None])
            return np.asarray(np.clip(radial @ shares, p, sidak))
        return np.asarray({"sidak": sidak, "bonferroni": count * p, "none": p}[self._method])

    @cached_property
    def _loadings(self) -> Floats:
        """A matrix A, of full column rank, such that AA' is the correlation matrix of the tests."""
        scales = np.sqrt(self._vcov.diagonal())
        scales[scales == 0] = 1  # a parameter that is held on its boundary
        values, axes = np.linalg.eigh(self._vcov / np.outer(scales, scales))
        A = (self._L * scales) @ (axes[:, values > 0] * np.sqrt(values[values > 0]))
        left, sizes, _ = np.linalg.svd(A / np.linalg.norm(A, axis=1, keepdims=True), full_matrices=False)
        return np.asarray((left * sizes)[:, sizes > 1e-7 * sizes[0]])

    @cached_property
    def _reaches(self) -> tuple[Floats, Floats]:
        """The distribution of the largest statistic at unit distance, over directions: values and shares.

        The statistics are a radius times A times a direction, and the radius has a known distribution.
        """
        from scipy import special
        from scipy.stats import qmc

        normal = special.ndtri(qmc.Sobol(self._loadings.shape[1], seed=0).random(_DIRECTIONS).clip(1e-12))
        directions = normal / np.linalg.norm(normal, axis=1, keepdims=True)
        reach = np.concatenate(
            [np.abs(part @ self._loadings.T).max(axis=1) for part in np.split(directions, 64)]
        )
        bins = (reach * _BINS).astype(int)
        counts, totals = np.bincount(bins).astype(float), np.bincount(bins, reach).astype(float)
        is_used = counts > 0
        return totals[is_used] / counts[is_used], counts[is_used] / _DIRECTIONS


def _radial_tail(square: Floats, rank: int, df: Floats) -> Floats:
    """Return the chance that a multivariate t vector's squared length exceeds `square`."""
    from scipy import special

    studentized = special.fdtrc(rank, np.minimum(df, 1e300), square / rank)
    return np.asarray(np.where(np.isinf(df), special.chdtrc(rank, square), studentized))
