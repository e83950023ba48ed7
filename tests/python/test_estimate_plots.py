"""The forest plot, and the plot of marginal means."""

import merkit as mk
import numpy as np
import pandas as pd
import pytest
from awkward_plots import SITE, layout_faults, linear, trial, words_in
from diagnostic_models import cbpp, close_figures, of_kind, sleep  # noqa: F401
from merkit.inference.means_plot import plot_means
from numpy.testing import assert_allclose
from scipy import stats


def bars(ax):
    return np.array([segment[:, 0] for segment in ax.collections[0].get_segments()])


def test_odds_ratios_on_a_logarithmic_axis():
    expected = np.exp(-0.99233 + np.array([0, -1, 1]) * 1.959964 * 0.30664)  # lme4
    frame = cbpp().plot_fixef(exponentiate=True, as_frame=True).set_index("term")
    assert list(frame.index) == ["period2", "period3", "period4"]
    assert_allclose(frame.loc["period2"], expected, rtol=1e-4)
    (ax,) = cbpp().plot_fixef(exponentiate=True).axes
    assert ax.get_xscale() == "log" and ax.get_xlabel() == "Odds ratio, with 95% limits"
    assert_allclose(bars(ax)[0], expected[1:], rtol=1e-4)
    assert 1 in ax.get_xticks()


def test_an_lmm_has_t_limits():
    frame = sleep().plot_fixef(intercept=True, level=0.9, as_frame=True)
    errors = np.array([6.8246, 1.5458])  # lme4's; the balanced design has 17 degrees of freedom
    assert_allclose(frame["upper"] - frame["estimate"], stats.t.ppf(0.95, 17) * errors, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::merkit.errors.MerkitWarning")
@pytest.mark.parametrize("exponentiate", [False, True])
def test_a_separated_coefficient_does_not_squeeze_the_others(exponentiate):
    figure = of_kind("separated").plot_fixef(exponentiate=exponentiate)
    assert np.ptp(figure.axes[0].get_xlim()) < 5 and not layout_faults(figure)


def test_there_must_be_an_effect_to_plot():
    with pytest.raises(mk.FitError, match="no fixed effects"):
        of_kind("no_fixed").plot_fixef()
    with pytest.raises(mk.DataError, match="intercept=True"):
        linear("(1 | site)").plot_fixef()


def test_means_are_drawn_in_a_panel_for_each_level_of_by():
    table = pd.DataFrame({"f": list("abab"), "dose": [1, 1, 2, 2], "x.trend": [1, 2, np.nan, 4]})
    table = table.assign(**{"lower.CL": [0, 1, np.nan, -np.inf], "upper.CL": [2, np.inf, np.nan, 5]})
    figure = plot_means(table, ["f"], ["dose"], "x.trend", "Slope", None, {"a": "First"})
    first, second = figure.axes
    assert_allclose(bars(first), [[0, 2], [1, first.get_xlim()[1]]])
    assert_allclose(second.collections[0].get_segments()[-1], [[second.get_xlim()[0], 1], [5, 1]])
    assert [(text.get_text(), text.get_position()[1]) for text in second.texts] == [("not estimable", 0)]
    assert {"dose=1", "dose=2", "First", "b", "Slope"} <= set(words_in(figure))
    assert not layout_faults(figure)


def test_the_means_of_a_balanced_design_are_the_datas():
    fit = linear("block + (1 | site)")
    points = fit.emmeans("block").plot().axes[0].lines[0].get_xdata()
    assert_allclose(points, trial().groupby("block")["y"].mean())
    assert "overall" in words_in(fit.emmeans("~ 1").plot())


def test_too_many_panels_of_means_are_refused():
    with pytest.raises(mk.DataError, match=r"45 levels.*at="):
        linear(f"sex + {SITE} + (1 | block)").emmeans("sex", SITE).plot()
