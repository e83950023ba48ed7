"""Residuals that place each response among simulated ones, and the tests built on them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from merkit.diagnostics import remedies
from merkit.diagnostics.conditional_draw import draw_predictors
from merkit.diagnostics.observations import copies, is_binary, law_at, population_mean, table, weighted
from merkit.errors import DataWarning, FitError, warn
from merkit.estimands.rows import row_weights
from merkit.fit.record import Fit
from merkit.graphics import marks
from merkit.graphics.canvas import Canvas
from merkit.graphics.labels import GivenLabels
from merkit.graphics.smoothing import local_quantiles
from merkit.inference.simulation import Simulator
from merkit.model.arguments import Floats, Seed, one_of, random_generator, whole_number
from merkit.model.keywords import explains_methods
from merkit.reports.decorrelation import whitening
from merkit.reports.formatting import wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_QUARTILES = (0.25, 0.5, 0.75)


@explains_methods
class QuantileResiduals:
    """What `MerMod.quantile_residuals` returns. It prints as its tests.

    Attributes
    ----------
    residuals : pandas.Series
        Each response's quantile among the simulated ones, from 0 to 1. It is NaN in a row of weight zero.
    tests : pandas.DataFrame
        Rows ``uniformity``, ``dispersion``, ``zero_inflation`` (if zeros occur) and ``outliers``,
        with each statistic as ``observed`` and as ``expected`` under the model, and its ``p_value``.
        A binary response has only the first and the last, and an ordinal one no ``zero_inflation``.
    advice : list of str
        What to change in the model, where a test of the dispersion or of the zeros rejects it.
    """

    def __init__(self, fit: Fit, nsim: int, seed: Seed, effects: str) -> None:
        self._nsim = whole_number(nsim, "nsim", 20)
        effects = one_of(effects, ("drawn", "modes", "new"), "effects")
        rng, rows = random_generator(seed), weighted(fit)
        _warn_of_tabulated_rows(fit)
        y = _observed(fit)[rows]
        if effects == "new":
            draw, mean, variance = _unconditional(fit, y, self._nsim, rng)
        else:
            etas = draw_predictors(fit, rng) if effects == "drawn" else fit.etas
            if fit.problem.random.residual is None:
                draw, mean, variance = _conditional(fit, etas, rng)
            else:  # the tests need independent rows
                y = (whitening(fit) @ (fit.problem.response.y - etas["cond"]))[rows]
                draw, mean, variance = lambda: rng.standard_normal(len(y)), np.zeros(len(y)), np.ones(len(y))
        tally = _Tally(y, mean, variance)
        for _ in range(self._nsim):
            tally.add(draw())
        # Ties are broken at random, which makes the residuals of counts continuous.
        quantiles = (tally.below + rng.random(len(y)) * (tally.ties + 1)) / (self._nsim + 1)
        residuals, outside = np.full(len(rows), np.nan), np.zeros(len(rows), dtype=bool)
        residuals[rows], outside[rows] = quantiles, (tally.holders == 0).any(axis=0)
        self.residuals: pd.Series[float] = fit.problem.design.label_rows(residuals)
        self.tests = _tests(quantiles, tally)
        if is_binary(fit):  # the mean of a binary response fixes its variance and its share of zeros
            self.tests = self.tests.loc[["uniformity", "outliers"]]
        if fit.family._is_ordinal:  # where 0 is only a category's score
            self.tests = self.tests.drop("zero_inflation", errors="ignore")
        self.advice = _advice(fit, self.tests)
        self._frame = table(fit, predicted=population_mean(fit), residual=residuals, outlier=outside)

    def __repr__(self) -> str:
        tests = self.tests.to_string(float_format=lambda x: f"{x:.4g}" if x < 1000 else f"{x:.0f}")
        title = f"Quantile residuals of {len(self._frame):,} rows, from {self._nsim:,} simulations"
        return "\n".join([title, tests, *(line for advice in self.advice for line in wrapped(advice))])

    def to_frame(self) -> pd.DataFrame:
        """Return the residuals, with what they are plotted against.

        Returns
        -------
        pandas.DataFrame
            Each row's mean ``predicted`` from the fixed effects, its ``residual``, and whether it is an
            ``outlier``, beyond all of its simulations.

        Examples
        --------
        >>> cbpp = mk.datasets.load("cbpp")
        >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
        >>> fit.quantile_residuals().to_frame().head(2).round(2)
           predicted  residual  outlier
        0       0.20      0.14    False
        1       0.08      0.97    False
        """
        return self._frame.copy()

    def plot(self, *, ax: Any = None, labels: GivenLabels = None) -> Figure:
        """Draw the residuals in two panels: against uniform quantiles, and against the predictions.

        Parameters
        ----------
        ax, labels
            As in `MerMod.plot`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.

        Examples
        --------
        >>> cbpp = mk.datasets.load("cbpp")
        >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
        >>> [panel.get_xlabel() for panel in fit.quantile_residuals().plot().axes]
        ['Uniform quantile', 'Prediction from the fixed effects (rank)']
        """
        canvas = Canvas(ax, labels, 2, (3.6, 3.3))
        left, right = canvas.axes
        draw_uniformity(left, self._frame, self.tests)
        canvas.heading(left, "Uniformity")
        _draw_against_predictions(right, self._frame)
        canvas.heading(right, "Local quartiles" + "; × marks an outlier" * bool(self._frame["outlier"].any()))
        return canvas.finish()


def _warn_of_tabulated_rows(fit: Fit) -> None:
    counts = copies(fit)
    if counts.max() > 1 and (counts == np.rint(counts)).all():
        warn(
            "Quantile residuals count each row once, whatever its weight. If the weights are numbers of like "
            "responses, fit the rows repeated that often, as in data.loc[data.index.repeat(weights)].",
            DataWarning,
        )


def _advice(fit: Fit, tests: pd.DataFrame) -> list[str]:
    rejected = tests[tests["p_value"] < remedies.SIGNIFICANT]
    is_above = (rejected["observed"] > rejected["expected"]).to_dict()
    advice = [remedies.for_overdispersion(fit)] if is_above.get("dispersion") else []
    if "zero_inflation" in is_above:
        advice.append(remedies.for_zeros(fit, is_above["zero_inflation"]))
    return advice


def _observed(fit: Fit) -> Floats:
    """Return the response, with proportions rounded just as simulated ones are, so that ties are exact."""
    problem = fit.problem
    if not problem.family._support.has_trials:
        return problem.response.y
    trials = row_weights(problem, None, None)
    return np.asarray(np.rint(problem.response.y * trials) / np.maximum(np.rint(trials), 1))


def _conditional(
    fit: Fit, etas: Mapping[str, Floats], rng: np.random.Generator
) -> tuple[Callable[[], Floats], Floats, Floats]:
    """Return a source of responses at fixed values of the random effects, with their means and variances."""
    rows = weighted(fit)
    law = law_at(fit, etas, row_weights(fit.problem, None, None) * rows)
    try:
        variance = law.spread[rows] ** 2 / copies(fit)[rows]
    except FitError:  # a user's family need not know it, and the test holds on any scale
        variance = np.ones(fit.nobs)
    return lambda: law.draw(rng)[rows], law.mean[rows], variance


def _unconditional(
    fit: Fit, y: Floats, nsim: int, rng: np.random.Generator
) -> tuple[Callable[[], Floats], Floats, Floats]:
    """Return a source of responses with new random effects, and moments that include the observed ones."""
    simulator, rows, seed = Simulator.of(fit), weighted(fit), int(rng.integers(2**63))
    first_pass, second_pass = np.random.default_rng(seed), np.random.default_rng(seed)
    total, squares = np.zeros(len(y)), np.zeros(len(y))
    for _ in range(nsim):
        try:
            difference = simulator.draw(first_pass)[rows] - y
        except FitError as error:
            raise FitError(str(error).replace("re_form=None", "effects='drawn'")) from None
        total += difference
        squares += difference**2
    shift = total / (nsim + 1)
    return lambda: simulator.draw(second_pass)[rows], y + shift, squares / (nsim + 1) - shift**2


class _Tally:
    """Running comparisons of the observed responses, numbered 0, with simulated ones, which are not kept."""

    def __init__(self, y: Floats, mean: Floats, variance: Floats) -> None:
        self._y, self._mean = y, mean
        self._precision = 1 / np.where(variance > 1e-300, variance, np.inf)
        self.below, self.ties = np.zeros(len(y), dtype=int), np.zeros(len(y), dtype=int)
        self.dispersions: list[float] = []
        self.zeros: list[float] = []
        self._records = np.array([y, -y])
        self.holders = np.zeros((2, len(y)), dtype=int)  # who alone has each row's highest and lowest; or -1
        self._summarize(y)

    def add(self, draw: Floats) -> None:
        self.below += draw < self._y
        self.ties += draw == self._y
        both = np.array([draw, -draw])
        self.holders[both == self._records] = -1
        self.holders[both > self._records] = len(self.zeros)
        np.maximum(self._records, both, out=self._records)
        self._summarize(draw)

    def outliers(self) -> Floats:
        """Count, for each set of responses, the rows in which it lies outside all the others."""
        return np.bincount(self.holders[self.holders >= 0], minlength=len(self.zeros)).astype(float)

    def _summarize(self, responses: Floats) -> None:
        self.dispersions.append(float((responses - self._mean) ** 2 @ self._precision) / len(responses))
        self.zeros.append(float(np.count_nonzero(responses == 0)))


def _tests(quantiles: Floats, tally: _Tally) -> pd.DataFrame:
    from scipy.special import kolmogorov

    n = len(quantiles)
    distance = float(np.abs(np.sort(quantiles) - (np.arange(n) + 0.5) / n).max()) + 0.5 / n
    root = n**0.5 + 0.12 + 0.11 / n**0.5  # Stephens's correction of the limiting distribution
    limiting_mean = (np.pi / 2) ** 0.5 * np.log(2)
    rows = {
        "uniformity": (distance, limiting_mean / root, float(kolmogorov(root * distance))),
        "dispersion": _monte_carlo(np.array(tally.dispersions), two_sided=True),
    }
    if any(tally.zeros):
        rows["zero_inflation"] = _monte_carlo(np.array(tally.zeros), two_sided=True)
    rows["outliers"] = _monte_carlo(tally.outliers(), two_sided=False)
    return pd.DataFrame(list(rows.values()), list(rows), ["observed", "expected", "p_value"])


def _monte_carlo(statistics: Floats, two_sided: bool) -> tuple[float, float, float]:
    """Return the first statistic, the mean of the rest, and the first's p-value among them all."""
    observed = float(statistics[0])
    upper, lower = float(np.mean(statistics >= observed)), float(np.mean(statistics <= observed))
    return observed, float(statistics[1:].mean()), min(1.0, 2 * min(upper, lower)) if two_sided else upper


def draw_uniformity(ax: Axes, frame: pd.DataFrame, tests: pd.DataFrame) -> None:
    """Draw the uniform Q-Q plot, with the tests' p-values."""
    n = len(frame)
    ax.plot([0, 1], [0, 1], color=marks.GREY, linewidth=0.8, linestyle="--")
    marks.scatter(ax, (np.arange(n) + 0.5) / n, np.sort(frame["residual"]))
    lines = [
        f"{str(name).replace('_', ' ')}: " + ("p < 0.001" if p < 0.001 else f"p = {p:.2g}")
        for name, p in tests["p_value"].items()
    ]
    # The text goes in whichever corner the curve leaves free.
    x, y, across, up = (
        (0.97, 0.03, "right", "bottom") if frame["residual"].mean() > 0.5 else (0.03, 0.97, "left", "top")
    )
    ax.text(x, y, "\n".join(lines), transform=ax.transAxes, ha=across, va=up, fontsize=8.5)
    ax.set(xlabel="Uniform quantile", ylabel="Quantile residual")


def _draw_against_predictions(ax: Axes, frame: pd.DataFrame) -> None:
    frame = frame[frame["predicted"].notna()]
    ranks = (frame["predicted"].rank().to_numpy() - 0.5) / len(frame)
    residuals, outside = frame["residual"].to_numpy(), frame["outlier"].to_numpy()
    marks.scatter(ax, ranks[~outside], residuals[~outside])
    ax.plot(ranks[outside], residuals[outside], "x", color="black", markersize=5)
    grid, curves = local_quantiles(ranks, residuals, _QUARTILES)
    for quartile, curve in zip(_QUARTILES, curves.T, strict=True):
        marks.reference(ax, y=quartile)
        ax.plot(grid, curve, color=marks.VERMILION, marker="_" if len(grid) == 1 else "", markersize=30)
    ax.set(xlabel="Prediction from the fixed effects (rank)", ylabel="Quantile residual")
    ax.set(xlim=(-0.03, 1.03), ylim=(-0.05, 1.05), yticks=[0, *_QUARTILES, 1])
