"""Likelihood profiles, and the intervals that come from them."""

from __future__ import annotations

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from merkit.errors import ConvergenceWarning, DataError, MerkitWarning, SeparationWarning, warn
from merkit.estimands.uncertainty import PENALIZED
from merkit.fit.record import Fit
from merkit.inference.parameters import choose_parameters, interval_table
from merkit.inference.profiles.curve import Curve
from merkit.model.arguments import Floats, confidence_level, name_among
from merkit.model.keywords import explains_methods
from merkit.model.layout import ParameterLayout


class Trace(NamedTuple):
    """The points of one profile, the optimum first: the rise in the deviance, and every working parameter."""

    rise: Floats
    points: Floats


def untraceable(fit: Fit) -> tuple[str, ...]:
    """Name the parameters from whose estimates no profile can start.

    A lone coefficient of zi or disp that is on its boundary can be followed back from there.
    """
    names = fit.optinfo.separated
    return () if fit.converged and len(names) == 1 else names


@explains_methods
class ProfileCurves:
    """The likelihood profiles of a fit, as numbers.

    Each is a curve of zeta, the signed square root of the rise in the deviance, against one parameter.

    Attributes
    ----------
    estimates : pandas.Series
        The maximum-likelihood estimates of the parameters that were profiled.
    """

    def __init__(self, fit: Fit, traces: dict[int, Trace], zeta_max: float) -> None:
        layout: ParameterLayout = fit.problem.layout
        self._layout, self._places, self._zeta_max = layout, list(traces), zeta_max
        self._separated, self._note = untraceable(fit), PENALIZED * fit.is_penalized
        self._inverted = {name for name, flag in zip(layout.names, layout.is_inverted, strict=True) if flag}
        self._curves: dict[str, Curve] = {}
        self._points: dict[str, Floats] = {}  # zeta, then every parameter
        lower, upper = layout.bounds()
        for place, (rise, points) in traces.items():
            name, estimate = layout.names[place], points[0, place]
            focal, rows = np.unique(points[:, place], return_index=True)
            focal, rows = focal[~np.isnan(focal)], rows[~np.isnan(focal)]
            zeta = np.where(focal < estimate, -1, 1) * np.sqrt(rise[rows].clip(min=0))
            self._curves[name] = Curve(focal, zeta, estimate, (lower[place], upper[place]))
            direction = -1 if name in self._inverted else 1
            self._points[name] = (
                np.column_stack([direction * zeta, layout.shown(points[rows])])[::direction] + 0.0
            )
        self.estimates = fit.labelled.iloc[self._places]

    def __repr__(self) -> str:
        return f"<Profile of {', '.join(self._curves)}, to zeta = ±{self._zeta_max:.3g}>"

    def to_frame(self) -> pd.DataFrame:
        """Return the points at which the profiles were computed.

        Returns
        -------
        pandas.DataFrame
            Each point's ``.zeta``, the value of every parameter there, the name ``.par`` of the one that was
            profiled, and its value ``.focal``.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.profile("Days").to_frame()[[".zeta", "sigma", "Days", ".par"]].head(2).round(1)
           .zeta  sigma  Days  .par
        0   -4.2   25.6   2.3  Days
        1   -3.8   25.6   3.3  Days
        """
        frames = []
        for name, points in self._points.items():
            frame = pd.DataFrame(points, columns=[".zeta", *self._layout.names])
            frame[".par"], frame[".focal"] = name, frame[name]
            frames.append(frame)
        return pd.concat(frames, ignore_index=True)

    def zeta(self, name: str, values: ArrayLike) -> Floats:
        """Return zeta at given values of one parameter, by monotone interpolation.

        Parameters
        ----------
        name : str
            A parameter that was profiled.
        values : array_like
            Values of that parameter.

        Returns
        -------
        numpy.ndarray
            Zeta at each, or NaN beyond the ends of the profile.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.profile("Days").zeta("Days", [8, 12]).round(2)
        array([-1.59,  1.01])
        """
        curve, at = self._curve(name), _numbers(values, "values")
        return -curve.zeta_at(_reciprocal(at)) if name in self._inverted else curve.zeta_at(at)

    def value(self, name: str, zeta: ArrayLike) -> Floats:
        """Return the values of one parameter at which its profile reaches given heights.

        Parameters
        ----------
        name : str
            A parameter that was profiled.
        zeta : array_like
            The heights. Negative ones lie below the estimate.

        Returns
        -------
        numpy.ndarray
            The parameter's value at each, or NaN where the profile does not reach it.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.profile("Days").value("Days", [-1.96, 1.96]).round(2)
        array([ 7.36, 13.58])
        """
        curve, at = self._curve(name), _numbers(zeta, "zeta")
        return _reciprocal(curve.focal_at(-at)) if name in self._inverted else curve.focal_at(at)

    def confint(self, level: float = 0.95, *, parm: Any = None) -> pd.DataFrame:
        """Return the confidence limits. Where a profile never rises enough, the limit is the bound.

        Parameters
        ----------
        level, parm
            As in `MerMod.confint`.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter, with the lower and the upper limit.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.profile("sigma").confint(0.9).round(2)
                5 %   95 %
        sigma  23.3  28.29
        """
        cutoff = NormalDist().inv_cdf((1 + confidence_level(level)) / 2)
        if cutoff > self._zeta_max:
            raise DataError(
                f"A level of {level} needs the profile out to zeta = {cutoff:.2f}, and this one stops at "
                f"{self._zeta_max:.3g}. Profile again with a larger zeta_max."
            )
        chosen = [self._layout.names[place] for place in choose_parameters(parm, self._layout, self._places)]
        limits = {name: self._curves[name].limits(cutoff) for name in chosen}
        limits |= {name: _reciprocal(limits[name])[::-1] for name in self._inverted.intersection(chosen)}
        if separated := [name for name in chosen if name in self._separated]:
            warn(
                f"There is no finite estimate of {', '.join(separated)} from which to start a profile, so "
                "those limits are left missing.",
                SeparationWarning,
            )
        if lost := [name for name in chosen if np.isnan(limits[name]).any() and name not in separated]:
            warn(
                f"The profile of {', '.join(lost)} could not be followed as far as the limit, which is left "
                "missing. Try method='boot'.",
                ConvergenceWarning,
            )
        if uneven := [name for name in chosen if self._curves[name].has_gap(cutoff)]:
            warn(
                f"The profile of {', '.join(uneven)} passes the cutoff and falls below it again. "
                "The interval spans the gap; look at the plot.",
                MerkitWarning,
            )
        return interval_table(list(limits.values()), chosen, level, self._note)

    def _curve(self, name: str) -> Curve:
        return self._curves[name_among(name, self._curves, "The profiled parameter")]


def _reciprocal(values: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.asarray(1 / values)


def _numbers(values: ArrayLike, what: str) -> Floats:
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"{what} must be numbers, not {values!r:.60}.") from None
