"""The forest plot of the fixed effects."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from merkit.errors import DataError, FitError
from merkit.estimands.scales import Scale
from merkit.estimands.uncertainty import Uncertainty, model_based
from merkit.fit.concerns import warn_if_separated
from merkit.fit.record import Fit
from merkit.graphics import marks
from merkit.graphics.canvas import Canvas
from merkit.graphics.labels import GivenLabels
from merkit.graphics.ticks import ratio_axis
from merkit.model.arguments import flag
from merkit.reports.estimates import coefficient_estimates, smooth_columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FARTHEST_LOG = math.log(1e30)  # a ratio beyond this is as good as infinite


def plot_fixed_effects(
    fit: Fit,
    ddf: str | None,
    exponentiate: bool,
    intercept: bool,
    level: float,
    ax: Any,
    as_frame: bool,
    labels: GivenLabels,
) -> Any:
    """Do the work of `MerMod.plot_fixef`."""
    frame = _linear_frame(fit, model_based(fit, ddf), flag(intercept, "intercept"), level)
    linear, exponentiate = frame.iloc[:, 1:].to_numpy(copy=True), flag(exponentiate, "exponentiate")
    if exponentiate:
        with np.errstate(over="ignore"):
            frame.iloc[:, 1:] = np.exp(linear)
    if flag(as_frame, "as_frame"):
        return frame
    # A coefficient with no finite estimate would squeeze all the others into a point.
    in_view = np.r_[0.0, linear[~frame["term"].isin(fit.unbounded).to_numpy()].ravel()]
    if exponentiate:
        left, right = np.exp(marks.edges(in_view[np.abs(in_view) < _FARTHEST_LOG]))
    else:
        left, right = marks.edges(in_view)
    quantity = f"{_ratio_name(fit) if exponentiate else 'Estimate'}, with {100 * level:g}% limits"
    return _draw(frame, (left, right), exponentiate, quantity, ax, labels)


def _linear_frame(fit: Fit, uncertainty: Uncertainty, intercept: bool, level: float) -> pd.DataFrame:
    if smooth_columns(fit).all():
        raise FitError("This model has no fixed effects to plot.")
    warn_if_separated(fit)
    result = coefficient_estimates(fit, uncertainty)
    value, margin = result.value, result.margin(level)
    frame = pd.DataFrame(
        {
            "term": list(fit.problem.x_names),
            "estimate": value,
            "lower": value - margin,
            "upper": value + margin,
        }
    )
    is_shown = ((frame["term"] != "(Intercept)") | intercept) & ~smooth_columns(fit)
    frame = frame[is_shown].reset_index(drop=True)
    if frame.empty:
        others = " apart from its smooths, which plot_smooths() draws" * bool(fit.problem.random.smooths)
        raise DataError(
            f"The intercept is this model's only fixed effect{others}. Pass intercept=True to plot it."
        )
    return frame


def _ratio_name(fit: Fit) -> str:
    """Name what the exponential of a coefficient is."""
    is_latent = fit.family._is_ordinal
    steps = [fit.family.link.name] if is_latent else [step.name for step in Scale.of(fit, "response").steps]
    return "Odds ratio" if steps == ["logit"] else "Ratio" if steps == ["log"] else "exp(estimate)"


def _draw(
    frame: pd.DataFrame,
    edges: tuple[float, float],
    is_ratio: bool,
    quantity: str,
    ax: Any,
    labels: GivenLabels,
) -> Figure:
    canvas = Canvas(ax, labels, size=(4.2, min(0.9 + 0.3 * len(frame), 5.0)))
    (panel,) = canvas.axes
    if is_ratio:
        ratio_axis(panel, *edges)
    else:
        panel.set_xlim(edges)
    marks.reference(panel, x=1 if is_ratio else 0)
    marks.intervals(panel, range(len(frame)), frame[["estimate", "lower", "upper"]].to_numpy())
    canvas.name_rows_once([canvas.labels.term(term) for term in frame["term"]])
    canvas.axis_titles(quantity)
    return canvas.finish()
