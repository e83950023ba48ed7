"""The main checks of a model, in one figure."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from merkit.diagnostics import mode_plots, residual_plots
from merkit.diagnostics.collinearity import variance_inflation
from merkit.diagnostics.leverage import has_least_squares
from merkit.diagnostics.observations import is_binary, weighted
from merkit.diagnostics.quantile_residuals import QuantileResiduals, draw_uniformity
from merkit.errors import FitError
from merkit.estimands.rows import row_weights
from merkit.fit.record import Fit
from merkit.fit.residuals import has_residuals
from merkit.graphics import marks
from merkit.graphics.canvas import Canvas
from merkit.graphics.labels import GivenLabels
from merkit.graphics.ticks import ratio_axis
from merkit.inference.simulation import Simulator
from merkit.model.arguments import Floats, Seed, flag, one_of, random_generator, whole_number
from merkit.model.submodel import prefix_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BINS = 20
_MAX_EFFECTS = 4
_MAX_TERMS = 12


def check_model(fit: Fit, nsim: int, seed: Seed, effects: str, as_frame: bool, labels: GivenLabels) -> Any:
    """Do the work of `MerMod.check_model`."""
    nsim, rng = whole_number(nsim, "nsim", 20), random_generator(seed)
    re_form = "~0" if one_of(effects, ("new", "modes"), "effects") == "new" else None
    quantiles = QuantileResiduals(fit, nsim, rng, "drawn")  # first, so that it matches quantile_residuals()
    try:
        frames = {"predictive": _predictive_frame(fit, Simulator.of(fit, re_form), nsim, rng)}
    except FitError as error:
        raise FitError(str(error).replace("re_form=None", "effects='modes'")) from None
    if is_binary(fit) or fit.family._is_ordinal:
        frames["binned"] = residual_plots.binned_frame(fit)
    elif has_residuals(fit, "pearson"):
        frames["scale_location"] = residual_plots.scale_frame(fit, "pearson")
    if fit.problem.x_names and has_least_squares(fit):
        frames["leverage"] = residual_plots.leverage_frame(fit)
    if len(inflation := variance_inflation(fit)) > 1:
        frames["vif"] = inflation
    frames["quantile_residuals"] = quantiles.to_frame()
    if flag(as_frame, "as_frame"):
        return frames | {"ranef": mode_plots.joined(_effects(fit, by_time=True))}
    return _draw(fit, frames, _effects(fit)[:_MAX_EFFECTS], quantiles.tests, labels)


def _effects(fit: Fit, by_time: bool = False) -> list[mode_plots.Effect]:
    """Return the modes of every component, with the effects of zi and disp named as in ``confint``."""
    effects = mode_plots.effects_of(fit, 0.95, by_time=by_time)
    for part in fit.parts[1:]:
        prefix = prefix_of(part.component)
        effects += [
            mode_plots.Effect(term, prefix + name, frame.assign(term=prefix + frame["term"]))
            for term, name, frame in mode_plots.effects_of(part, 0.95, by_time=by_time)
        ]
    return effects


def _draw(
    fit: Fit,
    frames: dict[str, pd.DataFrame],
    effects: list[mode_plots.Effect],
    tests: pd.DataFrame,
    labels: GivenLabels,
) -> Figure:
    count = len(frames) + len(effects)
    canvas = Canvas(None, labels, count, (3.0, 2.4), columns={4: 2, 7: 4, 8: 4}.get(count, 3))
    has_trials = fit.problem.family._support.has_trials
    outcome = canvas.labels.term("Successes" if has_trials else fit.problem.response_name)
    categories = [canvas.labels.name(label) for label in getattr(fit.family, "categories", ())]
    painters: dict[str, tuple[str, Any]] = {
        "predictive": ("Predictive check", partial(_draw_predictive, outcome=outcome, categories=categories)),
        "binned": ("Binned residuals", residual_plots.draw_binned),
        "scale_location": ("Constancy of scale", residual_plots.draw_scale),
        "leverage": ("Influential rows", partial(residual_plots.draw_leverage, canvas)),
        "vif": ("Collinearity", partial(_draw_inflation, canvas)),
        "quantile_residuals": ("Uniformity", partial(draw_uniformity, tests=tests)),
    }
    jobs = [(*painters[name], frame) for name, frame in frames.items()]
    for effect in effects:
        jobs.append((f"Normality of {effect.heading(canvas.labels)}", mode_plots.draw_mode_qq, effect.frame))
    for ax, (heading, draw, frame) in zip(canvas.axes, jobs, strict=True):
        draw(ax, frame)
        canvas.heading(ax, heading)
    return canvas.finish()


def _predictive_frame(fit: Fit, simulator: Simulator, nsim: int, rng: np.random.Generator) -> pd.DataFrame:
    """Count the responses in bins, as observed and in simulations. The outer bins are open-ended."""
    problem, rows = fit.problem, weighted(fit)
    trials = row_weights(problem, None, None) if problem.family._support.has_trials else None

    def as_counts(y: Floats) -> Floats:
        return np.asarray((y if trials is None else np.rint(y * trials))[rows])

    observed = as_counts(problem.response.y)
    centres, edges = _bins(fit, observed)

    def counts(values: Floats) -> Any:
        return np.bincount(np.searchsorted(edges, values), minlength=len(centres))

    simulated = [counts(as_counts(simulator.draw(rng))) for _ in range(nsim)]
    lower, median, upper = np.quantile(simulated, [0.025, 0.5, 0.975], axis=0)
    return pd.DataFrame(
        {"response": centres, "observed": counts(observed), "median": median, "lower": lower, "upper": upper}
    )


def _bins(fit: Fit, observed: Floats) -> tuple[Floats, Floats]:
    """Return the bins' centres and inner edges. A category has one, as has zero unless the fit is plain."""
    is_ordinal = fit.family._is_ordinal
    parts_zeros = not (is_ordinal or fit.problem.is_plain) and observed.min() == 0
    centres = (
        np.unique(observed)
        if is_ordinal
        else _bin_centres(observed[observed > 0] if parts_zeros else observed)
    )
    edges = (centres[1:] + centres[:-1]) / 2
    return (np.r_[0.0, centres], np.r_[0.0, edges]) if parts_zeros else (centres, edges)


def _bin_centres(observed: Floats) -> Floats:
    low, high = observed.min(), np.quantile(observed, 0.99, method="higher")
    high = high if high > low else observed.max()
    if (observed == np.rint(observed)).all():
        width = np.ceil((high - low + 1) / _BINS)
        edges = low - 0.5 + width * np.arange(np.ceil((high - low + 1) / width) + 1)
    else:
        edges = np.linspace(low, high, _BINS + 1)
    return np.asarray((edges[1:] + edges[:-1]) / 2)


def _draw_predictive(ax: Axes, frame: pd.DataFrame, outcome: str, categories: list[str]) -> None:
    x = frame["response"].to_numpy()
    label = "Simulated: median, 95%"
    ax.vlines(x, frame["lower"], frame["upper"], color=marks.SKY, linewidth=5, label=label)
    ax.plot(x, frame["median"].to_numpy(), "_", color=marks.BLUE, markersize=8)
    ax.plot(x, frame["observed"].to_numpy(), "o", color="black", markersize=3.5, label="Observed")
    if 0 < len(categories) <= _MAX_TERMS:
        is_long = sum(map(len, categories)) > 24
        ax.set_xticks(x, categories, rotation=30 * is_long, ha="right" if is_long else "center")
        ax.set_xmargin(0.15)
    elif len(x) <= 5:
        ax.set(xticks=x, xmargin=0.4)
    elif (x == np.rint(x)).all():
        ax.locator_params(axis="x", integer=True)
    ax.set(xlabel=outcome, ylabel="Number of rows", ylim=(0, 1.25 * ax.get_ylim()[1]))
    ax.legend(frameon=False, fontsize=8, loc="upper right")


def _draw_inflation(canvas: Canvas, ax: Axes, frame: pd.DataFrame) -> None:
    # Squaring the factor for a standard error puts terms of any size on the scale of a one-column VIF.
    factors = (frame["SE_factor"] ** 2).nlargest(_MAX_TERMS)
    places, top = np.arange(len(factors)), max(13.0, 1.3 * factors.max())
    ax.hlines(places, 1, factors, color=marks.SKY, linewidth=2)
    ax.plot(factors.to_numpy(), places, "o", color=marks.BLUE, markersize=5)
    marks.reference(ax, x=5)
    marks.reference(ax, x=10)
    ratio_axis(ax, 0.9, top)
    ax.set_xlabel("Variance inflation per column")
    canvas.name_rows(ax, [canvas.labels.term(term) for term in factors.index])
