"""The numbers of plot_predictions, against closed forms in the coefficients and the modes."""

import warnings
from functools import cache

import merkit as mk
import numpy as np
import pandas as pd
import polars as pl
import pytest
from awkward_plots import layout_faults, words_in
from diagnostic_models import close_figures, of_kind, simulated_data  # noqa: F401
from numpy.testing import assert_allclose
from scipy import stats


@cache
def data():
    rng, row = np.random.default_rng(5), np.arange(480)
    g, day = row % 12, rng.integers(0, 90, 480)
    frame = pd.DataFrame({"g": [f"g{n:02}" for n in g], "h": row // 12 % 8, "x": rng.normal(size=480)})
    frame = frame.assign(
        f=rng.choice(list("abc"), 480, p=[0.6, 0.3, 0.1]),
        treated=rng.integers(0, 2, 480),
        region=np.where(g < 4, "north", "south"),
        year=2000 + rng.integers(0, 6, 480),
        day=day,
        date=pd.Timestamp("2021-01-01") + pd.to_timedelta(day, "D"),
        wait=pd.to_timedelta(day, "D"),
    )
    effects = rng.normal(size=12)[g] * (1 + frame.x) + rng.normal(size=12)[g] * (frame.f == "b")
    effects += rng.normal(size=8)[frame.h] + rng.normal(size=6)[frame.year - 2000]
    return frame.assign(y=10 + frame.x + frame.treated + day / 50 + effects + rng.normal(0, 0.5, 480))


def fitted(formula, frame=None):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mk.MerkitWarning)
        fit = mk.lmer(formula, data() if frame is None else frame)
    return fit, fit.fixef()


def curves(fit, x, group=None, **options):
    frame = fit.plot_predictions(x, as_frame=True, **options)
    return frame[frame["group"].isna() if group is None else frame["group"] == group]


def test_other_factors_are_averaged_over_unless_held():
    fit, beta = fitted("y ~ x + f + treated + (1 | g)")
    for at, weights in (({}, [1 / 3, 1 / 3, 0.5]), ({"f": "a", "treated": 1}, [0, 0, 1])):
        curve = curves(fit, "x", at=at)
        X = np.array([[1, x, *weights] for x in curve["x"]])
        assert_allclose(curve["fit"], X @ beta)
        errors = np.sqrt(np.diag(X @ fit.vcov().to_numpy() @ X.T))
        assert_allclose(curve["upper"] - curve["fit"], stats.norm.ppf(0.975) * errors)
    assert list(curves(fit, "treated")["treated"]) == [0, 1]


def test_a_transformed_response_comes_back_unless_the_link_is_asked_for():
    fit, beta = fitted("log(y) ~ x + (1 | g)")
    own = curves(fit, "x", "g03")
    eta = beta.iloc[0] + fit.ranef()["g"].loc["g03"].item() + beta["x"] * own["x"]
    assert_allclose(own["fit"], np.exp(eta))
    assert_allclose(curves(fit, "x", "g03", type="link")["fit"], eta)


def test_nested_and_containing_factors_give_the_cell_means():
    fit, _ = fitted("y ~ region + g + (1 | h)")
    means = data().groupby(["region", "g"])["y"].mean()  # the design is balanced
    assert_allclose(curves(fit, "g").sort_values("g")["fit"], means)
    assert_allclose(curves(fit, "region")["fit"], means.groupby("region").mean())
    for options in ({}, {"by": "region"}, {"panels": "region"}):
        assert not layout_faults(fit.plot_predictions("g", **options))


def test_nested_labels_that_recur_each_get_a_place():
    frame = data().assign(site=np.arange(480) % 12 % 2).astype({"site": str})
    fit, _ = fitted("y ~ region / site + (1 | h)", frame)
    ax = fit.plot_predictions("site", groups=False).axes[0]
    assert [text.get_text() for text in ax.get_xticklabels()] == [
        "north, 0",
        "north, 1",
        "south, 0",
        "south, 1",
    ]
    assert_allclose(ax.lines[0].get_ydata(), frame.groupby(["region", "site"])["y"].mean())
    assert len(fit.plot_predictions("region", by="site").legends[0].get_texts()) == 3


def test_a_variable_with_only_a_random_slope():
    fit, beta = fitted("y ~ 1 + (x | g)")
    own, (intercept, slope) = curves(fit, "x", "g05"), fit.ranef()["g"].loc["g05"]
    assert_allclose(curves(fit, "x")["fit"], beta.item())
    assert_allclose(own["fit"], beta.item() + intercept + slope * own["x"])


def test_a_random_slope_of_an_averaged_factor_is_averaged_too():
    fit, beta = fitted("y ~ x + f + (f | g)")
    own, modes = curves(fit, "x", "g05"), fit.ranef()["g"].loc["g05"]
    level = (beta.drop("x") + modes) @ np.array([1, 1 / 3, 1 / 3])
    assert_allclose(own["fit"], level + beta["x"] * own["x"])


def test_a_group_that_is_also_fixed_keeps_its_own_fixed_effect():
    fit, beta = fitted("y ~ x + g + (0 + x | g)")
    own, slope = curves(fit, "x", "g05"), beta["x"] + fit.ranef()["g"].loc["g05"].item()
    assert_allclose(own["fit"], beta.iloc[0] + beta["gg05"] + slope * own["x"])
    frame = fit.plot_predictions("x", at={"g": ["g05", "g07"]}, as_frame=True)
    assert set(frame["group"].dropna()) == {"g05", "g07"}
    assert_allclose(frame.loc[frame["group"] == "g05", "fit"], own["fit"])


def test_a_number_that_also_groups_puts_no_kinks_in_the_curves():
    fit, beta = fitted("y ~ year + (1 | year) + (1 | g)")
    own = curves(fit, "year", "g05")
    assert_allclose(
        own["fit"], beta.iloc[0] + fit.ranef()["g"].loc["g05"].item() + beta["year"] * own["year"]
    )


def test_groups_within_x_stay_at_their_own_level():
    fit, beta = fitted("y ~ region + (1 | region:g)")
    own = curves(fit, "region", "g05")
    assert list(own["region"]) == ["south"]
    assert_allclose(own["fit"], beta.sum() + fit.ranef()["region:g"].loc["south:g05"].item())


def test_offsets_and_link_covariates():
    fit, exposure = of_kind("offsets"), simulated_data()["exposure"]
    beta, curve = fit.fixef(), curves(fit, "x")
    assert_allclose(
        curve["fit"], np.exp(beta.iloc[0] + beta["x"] * curve["x"] + np.log(exposure).mean() + 0.1)
    )
    curve = curves(fit, "x", at={"exposure": 2})
    assert_allclose(curve["fit"], 2 * np.exp(beta.iloc[0] + beta["x"] * curve["x"] + 0.1))
    fit = of_kind("own_link")
    beta, own = fit.fixef(), curves(fit, "exposure", "3", at={"x": 1})
    assert_allclose(own["fit"], own["exposure"] * np.exp(beta.sum() + fit.ranef()["g"].loc["3"].item()))


@pytest.mark.parametrize("x", ["date", "wait"])
@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_dates_and_durations_give_the_curves_of_their_days(x, library):
    frame = (
        data() if library == "pandas" else pl.from_pandas(data()).with_columns(pl.col("date").cast(pl.Date))
    )
    timed, plain = fitted(f"y ~ {x} * f + (1 | g)", frame)[0], fitted("y ~ day * f + (1 | g)")[0]
    for group in (None, "g01"):
        assert_allclose(
            curves(timed, x, group, by="f")["fit"], curves(plain, "day", group, by="f")["fit"], rtol=1e-6
        )
    assert not layout_faults(timed.plot_predictions("f", by=x))
    assert ("wait(days)" if x == "wait" else "Feb") in words_in(timed.plot_predictions(x))


def test_values_in_at_are_drawn_in_order_and_told_apart():
    fit, _ = fitted("y ~ x + year + (1 | g)")
    figure = fit.plot_predictions(
        "x", by="year", at={"x": [2, -1, 0], "year": [2000.1, 2000.2]}, groups=False
    )
    assert list(figure.axes[0].lines[0].get_xdata()) == [-1, 0, 2]
    assert {"year=2000.1", "year=2000.2"} <= set(words_in(figure))
    assert fit.plot_predictions("x", at={"x": 1}, groups=False).axes[0].lines[0].get_marker() == "o"


def test_an_empty_cell_is_missing_and_marked():
    frame = data().query("not (f == 'c' and region == 'north')")
    fit, _ = fitted("y ~ f * region + (1 | h)", frame)
    cells = curves(fit, "f", by="region").set_index(["f", "region"])["fit"]
    assert list(cells.index[cells.isna()]) == [("c", "north")]
    assert "Notestimable" in words_in(fit.plot_predictions("f", by="region"))


@pytest.mark.parametrize("role", ["by", "panels"])
def test_too_many_levels_are_refused_with_a_remedy(role):
    fit, _ = fitted("y ~ x + site + (1 | h)", data().assign(site=(np.arange(480) % 45).astype(str)))
    with pytest.raises(mk.DataError, match=r"45 values.*at=\{'site'"):
        fit.plot_predictions("x", **{role: "site"})
    assert len(curves(fit, "x", at={"site": ["1", "2"]}, **{role: "site"})) == 120


def test_the_curve_at_zero_is_called_typical_only_where_it_is_not_the_average():
    def legend(fit, x, **options):
        return fit.plot_predictions(x, **options).axes[0].get_legend_handles_labels()[1][0]

    cbpp, sleep = mk.datasets.load("cbpp"), mk.datasets.load("sleepstudy")
    formula = "cbind(incidence, size - incidence) ~ period"
    herds = mk.glmer(f"{formula} + (1 | herd)", cbpp, "binomial")
    linear = mk.lmer("Reaction ~ Days + (1 | Subject)", sleep)
    assert legend(herds, "period") == "Typical herd, 95% limits"
    assert legend(herds, "period", groups=False) == "Typical group, 95% limits"
    assert legend(linear.update("log(.) ~ ."), "Days") == "Typical Subject, 95% limits"
    assert legend(herds, "period", type="link") == legend(linear, "Days") == "Population, 95% limits"
    assert legend(mk.glm(formula, cbpp, "binomial"), "period") == "Population, 95% limits"
