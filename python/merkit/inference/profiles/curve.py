"""One parameter's profile, as a monotone curve through its points."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from merkit.lazy import cached_property
from merkit.model.arguments import Floats

_BISECTIONS = 52
_FLAT_RISE = 0.02  # in zeta, over the outer half of the distance traced


class Curve:
    """The signed root of the rise in the deviance, zeta, against the parameter.

    Parameters
    ----------
    focal, zeta : numpy.ndarray
        The points, in increasing order of `focal`.
    estimate : float
        NaN for a correlation that has no effect.
    bounds : tuple of float
        The parameter's range.
    """

    def __init__(self, focal: Floats, zeta: Floats, estimate: float, bounds: tuple[float, float]) -> None:
        # Taking the lowest value further out makes each interval span every point within its cutoff.
        rising = np.minimum.accumulate(zeta.clip(min=0)[::-1])[::-1]
        falling = np.maximum.accumulate(zeta.clip(max=0))
        is_finite = np.isfinite(focal)  # a rate may have a point at infinity
        self.focal, self.zeta, self._traced = focal[is_finite], (rising + falling)[is_finite], zeta[is_finite]
        self.estimate, self.bounds, self._at_infinity = estimate, bounds, zeta[~is_finite].min(initial=np.inf)

    def has_gap(self, cutoff: float) -> bool:
        """Whether the profile passes the cutoff and comes back."""
        return bool(((np.abs(self._traced) > cutoff) & (np.abs(self.zeta) < cutoff)).any())

    @cached_property
    def _spline(self) -> Any:
        """A cubic spline whose slopes are cut back wherever it would turn (Hyman's filter)."""
        from scipy import interpolate

        secants = np.diff(self.zeta) / np.diff(self.focal)
        steepest = 3 * np.minimum(np.r_[secants[0], secants], np.r_[secants, secants[-1]])
        slopes = interpolate.CubicSpline(self.focal, self.zeta)(self.focal, 1).clip(0, steepest)
        return interpolate.CubicHermiteSpline(self.focal, self.zeta, slopes, extrapolate=False)

    def zeta_at(self, focal: Floats, derivative: int = 0) -> Floats:
        """Return zeta or its derivative, which is NaN beyond the points."""
        if len(self.focal) < 2:
            return np.full(focal.shape, np.nan)
        return np.asarray(self._spline(focal, derivative))

    def focal_at(self, zeta: Floats) -> Floats:
        """Invert `zeta_at`. Where the curve is level, give the end that is further from the estimate."""
        low, high = np.full(zeta.shape, self.focal[0]), np.full(zeta.shape, self.focal[-1])
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            reached = self.zeta_at(middle)
            is_past = np.where(zeta < 0, reached >= zeta, reached > zeta)
            low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
        found = np.where(zeta == 0, self.estimate, (low + high) / 2)
        return np.where((self.zeta[0] <= zeta) & (zeta <= self.zeta[-1]), found, np.nan)

    def limits(self, cutoff: float) -> Floats:
        """Return where zeta is ±`cutoff`: the bound if it never is, and NaN if that is unknown."""
        limits = self.focal_at(np.array([-cutoff, cutoff]))
        for end in (0, -1):
            if np.isnan(limits[end]) and (self._is_on_bound(end) or self._is_flat(end)):
                limits[end] = self.bounds[end]
        if self._at_infinity < cutoff:
            limits[-1] = np.inf
        return limits

    def _is_on_bound(self, end: int) -> bool:
        return math.isclose(self.focal[end], self.bounds[end], rel_tol=1e-9)

    def _is_flat(self, end: int) -> bool:
        if self.focal[end] == self.estimate or np.isfinite(self.bounds[end]):
            return False
        halfway = np.interp((self.estimate + self.focal[end]) / 2, self.focal, self.zeta)
        return bool(abs(self.zeta[end] - halfway) < _FLAT_RISE)
