"""Likelihood profiles, and the intervals that come from them."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from merkit.errors import ConvergenceWarning, DataError, FitError, MerkitWarning, warn
from merkit.fit.mermod import MerMod
from merkit.inference.curve import Curve
from merkit.inference.parallel import run_tasks
from merkit.inference.parameters import (
    choose_parameters,
    first_fixed,
    interval_table,
    parameter_bounds,
    parameter_names,
    parameter_values,
    reciprocal,
    reciprocal_place,
)
from merkit.inference.refits import fit_from, maximum_likelihood_fit
from merkit.model.arguments import Floats, confidence_level, one_of, positive_number

_NOTABLE_DROP = 1e-3  # in the deviance


class Profile:
    """The likelihood profiles of a fit, as ``fit.profile()`` returns them.

    Each is a curve of zeta, the signed square root of the rise in the deviance, against one parameter.

    Attributes
    ----------
    estimates : pandas.Series
        The maximum-likelihood estimates of the parameters that were profiled.
    """

    def __init__(self, fit: MerMod, traces: dict[int, tuple[Floats, Floats]], zeta_max: float) -> None:
        problem, estimates = fit._problem, parameter_values(fit)
        self._names, self._zeta_max = parameter_names(problem), zeta_max
        self._fixed = set(self._names[first_fixed(problem) :])
        self._curves: dict[str, Curve] = {}
        self._points: dict[str, Floats] = {}  # zeta, then every parameter
        inverted, (lower, upper) = reciprocal_place(problem), parameter_bounds(problem)
        self._inverted = None if inverted is None else self._names[inverted]
        for place, (rise, points) in traces.items():
            name, estimate = self._names[place], points[0, place]
            focal, rows = np.unique(points[:, place], return_index=True)
            focal, rows = focal[~np.isnan(focal)], rows[~np.isnan(focal)]
            zeta = np.where(focal < estimate, -1, 1) * np.sqrt(rise[rows].clip(min=0))
            self._curves[name] = Curve(focal, zeta, estimate, (lower[place], upper[place]))
            table = np.column_stack([zeta, points[rows]])
            if inverted is not None:
                table[:, 1 + inverted] = reciprocal(table[:, 1 + inverted])
            if place == inverted:
                table = table[::-1]
                table[:, 0] *= -1
            self._points[name] = table + 0.0
        if inverted is not None:
            estimates[inverted] = reciprocal(estimates[inverted])
        self.estimates = pd.Series(estimates[list(traces)], pd.Index(list(self._curves), dtype=object))

    def __repr__(self) -> str:
        return f"<Profile of {', '.join(self._curves)}, to zeta = ±{self._zeta_max:.3g}>"

    def to_frame(self) -> pd.DataFrame:
        """Return each point's ``.zeta``, every parameter, the profiled ``.par`` and its ``.focal`` value."""
        frames = []
        for name, points in self._points.items():
            frame = pd.DataFrame(points, columns=[".zeta", *self._names])
            frame[".par"], frame[".focal"] = name, frame[name]
            frames.append(frame)
        return pd.concat(frames, ignore_index=True)

    def zeta(self, name: str, values: ArrayLike) -> Floats:
        """Return zeta at values of one parameter, by monotone interpolation; NaN beyond the profile."""
        curve, at = self._curve(name), np.asarray(values, dtype=float)
        return -curve.zeta_at(reciprocal(at)) if name == self._inverted else curve.zeta_at(at)

    def value(self, name: str, zeta: ArrayLike) -> Floats:
        """Return the values of one parameter at which its profile reaches `zeta`; NaN where it does not."""
        curve, at = self._curve(name), np.asarray(zeta, dtype=float)
        return reciprocal(curve.focal_at(-at)) if name == self._inverted else curve.focal_at(at)

    def confint(self, level: float = 0.95, *, parm: Any = None) -> pd.DataFrame:
        """Return the confidence limits. Where a profile never rises enough, the limit is the bound.

        Parameters
        ----------
        level : float
        parm : str or list of str, optional
            As in ``fit.confint``.
        """
        cutoff = NormalDist().inv_cdf((1 + confidence_level(level)) / 2)
        if cutoff > self._zeta_max:
            raise DataError(
                f"A level of {level} needs the profile out to zeta = {cutoff:.2f}, and this one stops at "
                f"{self._zeta_max:.3g}. Profile again with a larger zeta_max."
            )
        names = sorted(self._curves, key=self._fixed.__contains__)
        places = choose_parameters(parm, names, len(set(names) - self._fixed))
        chosen = list(self._curves) if parm is None else [names[place] for place in places]
        limits = {name: self._curves[name].limits(cutoff) for name in chosen}
        if self._inverted in limits:
            limits[self._inverted] = reciprocal(limits[self._inverted])[::-1]
        if lost := [name for name in chosen if np.isnan(limits[name]).any()]:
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
        return interval_table(list(limits.values()), chosen, level)

    def plot(self, **options: Any) -> Any:
        """Plot zeta against each parameter. A straight line means that Wald intervals are good."""
        from merkit.diagnostics.profile_plots import plot_zeta

        return plot_zeta(self, **options)

    def plot_density(self, **options: Any) -> Any:
        """Plot the density that each profile implies."""
        from merkit.diagnostics.profile_plots import plot_density

        return plot_density(self, **options)

    def plot_pairs(self, **options: Any) -> Any:
        """Plot the profile traces of each pair of parameters."""
        from merkit.diagnostics.profile_plots import plot_pairs

        return plot_pairs(self, **options)

    def _curve(self, name: str) -> Curve:
        return self._curves[one_of(name, self._curves, "The profiled parameter")]


def profile(
    fit: MerMod, parm: Any, zeta_max: float, zeta_step: float, n_jobs: int | None, progress: bool | None
) -> Profile:
    """Do the work of `MerMod.profile`."""
    problem, names = fit._problem, parameter_names(fit._problem)
    places = choose_parameters(parm, names, first_fixed(problem))
    zeta_max, zeta_step = positive_number(zeta_max, "zeta_max"), positive_number(zeta_step, "zeta_step")
    if not zeta_max / 40 <= zeta_step <= zeta_max < np.inf:
        raise DataError(
            f"zeta_step must be from 1/40 of zeta_max to all of it, not {zeta_step} of {zeta_max}."
        )
    if problem.random.pattern is not None and min(places) < problem.random.n_theta:
        raise FitError(
            "The parameters of a hand-made Lambda are not standard deviations, so they cannot be profiled. "
            "Pass parm='beta_' for the fixed effects, or use the bootstrap."
        )
    if fit.optinfo.separated:
        raise FitError(
            f"A profile starts from a finite optimum, and this fit has none. {fit.optinfo.message}"
        )
    fit = _full_likelihood_fit(fit)
    task = partial(_trace, zeta_max=zeta_max, zeta_step=zeta_step)
    traces = run_tasks(task, fit, places, n_jobs=n_jobs, progress=progress, label="profile")
    result = Profile(fit, dict(zip(places, traces, strict=True)), zeta_max)

    drop, place = max((-rise.min(), place) for place, (rise, _) in zip(places, traces, strict=True))
    if drop > _NOTABLE_DROP:
        warn(
            f"The profile of {names[place]} found a deviance {drop:.3g} below the fit's, so the fit is not "
            "the optimum and its intervals are too wide. See whether allFit() finds a better one.",
            ConvergenceWarning,
        )
    return result


def _full_likelihood_fit(fit: MerMod) -> MerMod:
    """Return the fit that maximizes a likelihood in all of the parameters."""
    problem = fit._problem
    if problem.is_lmm or problem.nAGQ > 0:
        return maximum_likelihood_fit(fit)
    warn(
        "With nAGQ=0 the fixed effects do not maximize a likelihood, so this is the profile of the Laplace "
        "fit (nAGQ=1).",
        MerkitWarning,
    )
    return fit_from(fit, replace(problem, nAGQ=1))


def _trace(fit: MerMod, place: int, zeta_max: float, zeta_step: float) -> tuple[Floats, Floats]:
    """Return the rise in the deviance at each point of one profile, and every parameter there.

    The first point is the optimum.
    """
    problem, estimates, par = fit._problem, fit._estimates, fit._estimates.par
    if problem.is_lmm:
        # Laplace's approximation is exact here, and its criterion has beta and sigma as parameters.
        scale = np.where(problem.random.bounds()[1] == np.inf, fit.sigma(), 1.0)
        par = np.concatenate([estimates.theta * scale, estimates.beta, [fit.sigma()]])
        problem = replace(problem, REML=None, nAGQ=1)
    beta = problem.beta_slice
    order = np.r_[: beta.start, beta.stop : len(par), beta]
    criterion = problem.criterion(fit._new_predictor(), problem.core_response())
    values, points = criterion.profile(par, int(order[place]), zeta_max, zeta_step)
    if fit.isLMM() and problem.random.pattern is not None:
        points = np.column_stack([points[:, : beta.start] / points[:, -1:], points[:, beta.start :]])
    return values - values[0], points[:, order]
