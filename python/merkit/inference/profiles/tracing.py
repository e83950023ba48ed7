"""Tracing a fit's likelihood profiles."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from merkit.errors import ConvergenceWarning, DataError, FitError, MerkitWarning, warn
from merkit.fit.record import Fit
from merkit.graphics.labels import GivenLabels
from merkit.inference.parallel import run_tasks
from merkit.inference.parameters import choose_parameters
from merkit.inference.profiles import plots
from merkit.inference.profiles.curves import ProfileCurves, Trace, untraceable
from merkit.model.arguments import positive_number
from merkit.model.keywords import explains_methods
from merkit.stages.refitting import fit_from, maximum_likelihood_fit

_NOTABLE_DROP = 1e-3  # in the deviance


@explains_methods
class Profile(ProfileCurves):
    """What `MerMod.profile` returns: a fit's likelihood profiles, with their intervals and plots.

    Each is a curve of zeta, the signed square root of the rise in the deviance, against one parameter.

    Attributes
    ----------
    estimates : pandas.Series
        The maximum-likelihood estimates of the parameters that were profiled.
    """

    def plot(
        self,
        *,
        parm: str | Sequence[str] | None = None,
        levels: Sequence[float] = (0.5, 0.8, 0.95, 0.99),
        absolute: bool = False,
        ax: Any = None,
        as_frame: bool = False,
        labels: GivenLabels = None,
    ) -> Any:
        """Plot zeta against each parameter. A straight line means that Wald intervals are good.

        Parameters
        ----------
        parm : str or list of str, optional
            The parameters to draw. By default, all that were profiled.
        levels : sequence of float
            The confidence levels whose limits are marked.
        absolute : bool
            Whether to draw the size of zeta, without its sign.
        ax, as_frame, labels
            As in `MerMod.plot`.

        Returns
        -------
        matplotlib.figure.Figure or pandas.DataFrame
            The figure, or its numbers.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.profile("sigma").plot(as_frame=True).head(2).round(2)
          parameter  value  zeta
        0     sigma  21.80 -2.88
        1     sigma  21.84 -2.84
        """
        return plots.plot_zeta(self, parm, levels, absolute, ax, as_frame, labels)

    def plot_density(
        self,
        *,
        parm: str | Sequence[str] | None = None,
        ax: Any = None,
        as_frame: bool = False,
        labels: GivenLabels = None,
    ) -> Any:
        """Plot the density that each profile implies: the one under which zeta is standard normal.

        Parameters
        ----------
        parm, ax, as_frame, labels
            As in `Profile.plot`.

        Returns
        -------
        matplotlib.figure.Figure or pandas.DataFrame
            The figure, or its numbers.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> round(float(fit.profile("sigma").plot_density(as_frame=True)["density"].max()), 2)
        0.27
        """
        return plots.plot_density(self, parm, ax, as_frame, labels)

    def plot_pairs(
        self,
        *,
        parm: str | Sequence[str] | None = None,
        levels: Sequence[float] = (0.5, 0.8, 0.95),
        scale: str = "original",
        as_frame: bool = False,
        labels: GivenLabels = None,
    ) -> Any:
        """Plot the profile traces and joint confidence regions of each pair of parameters.

        Parameters
        ----------
        parm : str or list of str, optional
            From 2 to 10 parameters. By default, all that were profiled.
        levels : sequence of float
            The confidence levels of the regions.
        scale : {"original", "zeta"}
            Whether the axes show the parameters, or their zetas.
        as_frame, labels
            As in `MerMod.plot`.

        Returns
        -------
        matplotlib.figure.Figure or pandas.DataFrame
            The figure, or its numbers.

        References
        ----------
        Bates, D. M. and Watts, D. G. (1988). *Nonlinear Regression Analysis and Its Applications*. Wiley.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> lines = fit.profile("beta_").plot_pairs(levels=[0.95], as_frame=True)
        >>> lines.query("curve == 'contour'")[["x", "y"]].agg(["min", "max"]).round(1)
                 x     y
        min  233.7   6.5
        max  269.1  14.5
        """
        return plots.plot_pairs(self, parm, levels, scale, as_frame, labels)


def profile(
    fit: Fit, parm: Any, zeta_max: float, zeta_step: float, n_jobs: int | None, progress: bool | None
) -> Profile:
    """Do the work of `MerMod.profile`."""
    layout, separated = fit.problem.layout, set(untraceable(fit))
    names, places = layout.names, choose_parameters(parm, layout)
    zeta_max, zeta_step = positive_number(zeta_max, "zeta_max"), positive_number(zeta_step, "zeta_step")
    if not zeta_max / 40 <= zeta_step <= zeta_max < np.inf:
        raise DataError(
            f"zeta_step must be from 1/40 of zeta_max to all of it, not {zeta_step} of {zeta_max}."
        )
    if not layout.random.structured and min(places) < layout.theta.reported.stop:
        raise FitError(
            "The parameters of a hand-made Lambda are not standard deviations, so they cannot be profiled. "
            "Pass parm='beta_' for the fixed effects, or use the bootstrap."
        )
    if separated.intersection(names[layout.all_theta.reported]) or separated.issuperset(
        names[place] for place in places
    ):
        raise FitError(
            f"A profile starts from a finite optimum, and this fit has none. {fit.optinfo.message}"
        )
    if not (fit.is_maximum or fit.problem.is_plain):  # where the search may have ended at a pole
        raise FitError(
            f"A profile starts from an optimum, and this fit did not converge: {fit.optinfo.message}."
        )
    fit = _full_likelihood_fit(fit)
    task = partial(_trace, zeta_max=zeta_max, zeta_step=zeta_step)
    behind = {place: own for place, own in layout.deviations_behind().items() if place in places}
    needed = sorted(set(places).union(*behind.values()))
    found = run_tasks(task, fit, needed, n_jobs=n_jobs, progress=progress, label="profile")
    traces = dict(zip(needed, found, strict=True))
    lower, upper = layout.bounds()
    for place, deviations in behind.items():
        for deviation in deviations:
            traces[place] = _levelled(
                traces[place], place, (lower[place], upper[place]), traces[deviation], deviation
            )
    drop, place = max((-trace.rise.min(), place) for place, trace in traces.items())
    if drop > _NOTABLE_DROP:
        warn(
            f"The profile of {names[place]} found a deviance {drop:.3g} below the fit's, so the fit is not "
            "the optimum and its intervals are too wide. See whether allFit() finds a better one.",
            ConvergenceWarning,
        )
    return Profile(fit, {place: traces[place] for place in places}, zeta_max)


def _levelled(
    correlation: Trace, place: int, bounds: tuple[float, float], deviation: Trace, its_place: int
) -> Trace:
    """With an SD at 0 any correlation fits, so a correlation's profile is never above that SD's there."""
    at_zero = np.flatnonzero(deviation.points[:, its_place] == 0)
    if not len(at_zero):
        return correlation
    ceiling, plateau = deviation.rise[at_zero[0]], deviation.points[at_zero[0]]
    rise, focal = np.r_[correlation.rise, np.inf, np.inf], np.r_[correlation.points[:, place], bounds]
    points = np.vstack([correlation.points, plateau, plateau])
    points[rise > ceiling], points[:, place] = plateau, focal
    return Trace(np.minimum(rise, ceiling), points)


def _full_likelihood_fit(fit: Fit) -> Fit:
    """Return the fit that maximizes a likelihood in all of the parameters."""
    problem = fit.problem
    if problem.is_lmm or problem.nAGQ > 0:
        return maximum_likelihood_fit(fit)
    warn(
        "With nAGQ=0 the fixed effects do not maximize a likelihood, so this is the profile of the Laplace "
        "fit (nAGQ=1).",
        MerkitWarning,
    )
    return fit_from(fit, replace(problem, nAGQ=1))


def _trace(fit: Fit, place: int, zeta_max: float, zeta_step: float) -> Trace:
    """Follow one parameter's profile. One with no finite estimate has only the fit's own point."""
    problem, start = fit.problem, fit.parameters
    if problem.layout.names[place] in untraceable(fit):
        return Trace(np.zeros(1), fit.reported[None])
    # What theta is relative to: in a profiled LMM, sigma for all but correlations and rates.
    is_relative = problem.random.is_relative() & problem.is_profiled
    if (
        fit.is_lmm
    ):  # Laplace's approximation is exact here, and its criterion has beta and sigma as parameters
        start = replace(start, theta=fit.estimates.theta * np.where(is_relative, fit.sigma, 1.0))
        problem = replace(problem, REML=None, nAGQ=1)
    layout, criterion = problem.layout, problem.criterion(fit.new_predictor(), problem.core_response())
    values, points = criterion.profile(
        layout.pack(start), int(layout.searched_places[place]), zeta_max, zeta_step
    )
    if (
        fit.problem.is_profiled and not problem.random.structured
    ):  # a hand-made Lambda is reported relative to sigma
        points[:, layout.theta.searched] /= points[:, layout.family.searched]
    return Trace(values - values[0], points[:, layout.searched_places])
