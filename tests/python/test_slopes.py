"""Slopes and means where a number is also binned, a factor, or part of an offset."""

import merkit as mk
import numpy as np
import pandas as pd
import pytest
import rdata
from diagnostic_models import close_figures  # noqa: F401
from numpy.testing import assert_allclose

pytestmark = pytest.mark.filterwarnings(
    "ignore::merkit.RankDeficiencyWarning", "ignore::merkit.SingularFitWarning"
)


@pytest.fixture(scope="module")
def sleep():
    return rdata.load("sleepstudy")


@pytest.mark.parametrize(
    "step", ["factor(Days > 2)", "I(Days >= 2)", "cut(Days, c(-1, 2, 6, 9))", "floor(Days / 2)"]
)
def test_a_step_has_a_slope_only_beside_its_jump(sleep, step):
    fit = mk.lmer(f"Reaction ~ Days + {step} + (1 | Subject)", sleep)
    beside = fit.emtrends("1", var="Days", at={"Days": 3}).to_frame()
    assert_allclose(beside["Days.trend"], fit.fixef()["Days"])
    with pytest.raises(mk.DataError, match="jumps"):
        fit.emtrends("1", var="Days", at={"Days": [3, 2]})
    with pytest.raises(mk.DataError, match="jumps"):
        fit.marginal_effects("Days")


def test_a_binned_number_is_averaged_over_its_values_and_drawn_as_a_number(sleep):
    fit = mk.lmer("Reaction ~ factor(Days > 2) + (1 | Subject)", sleep)
    assert_allclose(fit.emmeans("1").to_frame()["emmean"], sleep["Reaction"].mean())
    curve = fit.plot_predictions("Days", groups=False).axes[0].lines[0].get_xydata()
    assert len(curve) > 10
    assert_allclose(curve[-1], [9, sleep.query("Days > 2")["Reaction"].mean()])


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_factor_in_a_random_term_leaves_the_fixed_number_a_number(sleep, family):
    data = sleep[(sleep["Days"] < 4) | (np.arange(180) < 50)].assign(y=lambda d: d["Reaction"].round())
    data["arm"] = pd.factorize(data["Subject"])[0] % 2
    fit = mk.glmer("y ~ Days + arm + ar1(0 + factor(Days) | Subject)", data, family)
    beta = fit.fixef().to_numpy()
    assert_allclose(fit.emmeans("1").to_frame()["emmean"], beta @ [1, data["Days"].mean(), 0.5])
    assert_allclose(fit.emtrends("arm", var="Days").to_frame()["Days.trend"], beta[1], rtol=1e-6)
    mean = fit.predict(data, "response", "~0", population_average=True).mean()
    slope = beta[1] * (mean if family == "poisson" else 1)
    assert_allclose(fit.marginal_effects("Days")["estimate"], slope, rtol=1e-6)
    for x in ("Days", "arm"):
        assert fit.plot_predictions(x).axes[0].has_data()


def test_slopes_follow_a_logarithm_over_ten_powers_of_ten(sleep):
    area = np.geomspace(1e-4, 1e6, 180)
    fit = mk.lmer("Reaction ~ log(area) + (1 | Subject)", sleep.assign(area=area))
    at, beta = np.array([2e-4, 0.11, 5e5]), fit.fixef().iloc[1]
    assert_allclose(
        fit.emtrends("area", var="area", at={"area": at}).to_frame()["area.trend"], beta / at, 1e-3
    )
    assert_allclose(fit.marginal_effects("area")["estimate"], (beta / area).mean(), 1e-6)


def test_the_slope_in_a_short_duration_is_by_the_day(sleep):
    fit = mk.lmer("Reaction ~ t + (1 | Subject)", sleep.assign(t=pd.to_timedelta(sleep["Days"], unit="ms")))
    assert_allclose(fit.emtrends("1", var="t").to_frame()["t.trend"], fit.fixef()["t"], 1e-6)
    assert_allclose(fit.marginal_effects("t")["estimate"], fit.fixef()["t"], 1e-6)


def test_an_offset_moves_with_its_variable(sleep):
    data = sleep.assign(e=sleep["Days"] + 1, y=sleep["Reaction"].round())
    inside = mk.glmer("y ~ e + offset(log(e)) + (1 | Subject)", data, "poisson")
    outside = mk.glmer("y ~ e + (1 | Subject)", data, "poisson", offset="log(e)")
    beta = inside.fixef()["e"]
    assert_allclose(inside.emtrends("1", var="e").to_frame()["e.trend"], beta + 1 / 5.5, atol=1e-8)
    means = inside.predict(data, "response", "~0", population_average=True)
    for fit in (inside, outside):
        assert_allclose(fit.marginal_effects("e")["estimate"], (means * (beta + 1 / data["e"])).mean(), 1e-5)


def test_variables_may_have_the_names_that_tables_use(sleep):
    data = sleep.assign(
        size=sleep["Days"] // 5 > 0, day=sleep["Days"].astype(str) + "d", term=sleep["Days"] % 2
    )
    fit = mk.lmer("Reaction ~ size + day + (1 | Subject)", data)
    assert_allclose(fit.emmeans("day").to_frame()["emmean"], data.groupby("day")["Reaction"].mean())
    effects = mk.lmer("Reaction ~ size + (1 | Subject)", data).marginal_effects("size", by="term")
    assert list(effects["term"]) == ["size", "size"] and list(effects["term_"]) == [0, 1]


def test_weights_by_name_are_no_list_of_equations(sleep):
    with pytest.raises(mk.DataError, match="equation"):
        mk.lmer("Reaction ~ Days + (1 | Subject)", sleep).hypothesis({"Days": 2})
