"""Means, predictions and curves: against closed forms in balanced designs, and against each other."""

import merkit as mk
import numpy as np
import pandas as pd
import pytest
import rdata
from numpy.testing import assert_allclose
from scipy import special, stats

pytestmark = pytest.mark.filterwarnings(
    "ignore::merkit.RankDeficiencyWarning", "ignore::merkit.SingularFitWarning"
)


@pytest.fixture(scope="module")
def sleep():
    data = rdata.load("sleepstudy")
    subject = pd.factorize(data["Subject"])[0]
    return data.assign(y=data["Reaction"], arm=np.where(subject % 2, "b", "a"), late=(data["Days"] > 6) * 1)


@pytest.mark.parametrize(
    ("response", "forward", "back"),
    [
        ("log(y)", np.log, np.exp),
        ("np.log(y)", np.log, np.exp),
        ("log10(y)", np.log10, lambda v: 10**v),
        ("2 * log(y, 3)", np.log, np.exp),
        ("log(y + 10)", lambda y: np.log(y + 10), lambda v: np.exp(v) - 10),
        ("log1p(y)", np.log1p, np.expm1),
        ("log(y / 1000)", np.log, lambda v: np.exp(v) / 1000),
        ("sqrt(y)", np.sqrt, np.square),
        ("I(y^0.25)", lambda y: y**0.25, lambda v: v**4),
        ("-1000 / y", np.reciprocal, np.reciprocal),
        ("scale(y)", np.positive, np.positive),
        ("qlogis(y / 500)", lambda y: special.logit(y / 500), special.expit),
        ("asin(sqrt(y / 500))", lambda y: np.arcsin(np.sqrt(y / 500)), lambda v: np.sin(v) ** 2),
        ("y / 1000", lambda y: y / 1000, np.positive),
        ("I((y - 300)^2)", lambda y: (y - 300) ** 2, np.positive),
    ],
)
def test_a_transformed_response_is_undone_everywhere(sleep, response, forward, back):
    fit = mk.lmer(f"{response} ~ arm + (1 | Subject)", sleep)
    # In a balanced design the interval is Student's, on the subjects' means.
    subjects = forward(sleep["y"]).groupby([sleep["arm"], sleep["Subject"]], observed=True).mean()
    centres = subjects.groupby("arm").mean().to_numpy()
    margin = stats.t.ppf(0.975, 16) * np.sqrt(subjects.groupby("arm").var().mean() / 9)
    expected = np.column_stack([back(centres), np.sort(back(centres[:, None] + [-margin, margin]), axis=1)])

    means = fit.emmeans("arm", type="response").to_frame()[["emmean", "lower.CL", "upper.CL"]]
    predicted = fit.predict({"arm": ["a", "b"]}, "response", "~0", interval="confidence", ddf="Satterthwaite")
    curve = fit.plot_predictions("arm", groups=False, ddf="Satterthwaite", as_frame=True)[
        ["fit", "lower", "upper"]
    ]
    for found in (means, predicted, curve):
        assert_allclose(found.to_numpy(float), expected, rtol=1e-4)


def test_pairs_of_logs_are_ratios_and_the_link_scale_is_the_formulas(sleep):
    fit = mk.lmer("log2(y) ~ arm + (1 | Subject)", sleep)
    geometric = sleep.groupby("arm")["y"].agg(stats.gmean)
    pairs = fit.emmeans("arm", type="response").pairs()
    assert (pairs["contrast"].item(), pairs.attrs["estimate"]) == ("a / b", "ratio")
    assert pairs["estimate"].item() == pytest.approx(geometric["a"] / geometric["b"])
    for kind in ("link", "unlink"):
        assert_allclose(fit.predict({"arm": ["a", "b"]}, kind, "~0"), np.log2(geometric))


def test_the_population_mean_of_a_log_response_is_lognormal(sleep):
    fit = mk.lmer("log(y) ~ Days + (1 | Subject)", sleep)
    variance = fit.VarCorr().to_frame()["vcov"].sum()
    expected = np.exp(fit.fixef() @ [1, 4] + variance / 2)
    assert fit.predict({"Days": 4}, "response", population_average=True).item() == pytest.approx(expected)
    limits = fit.predict({"Days": 4}, "link", "~0", interval="prediction")
    assert_allclose(fit.predict({"Days": 4}, "response", "~0", interval="prediction"), np.exp(limits))


def test_a_number_with_two_values_is_kept_at_both(sleep):
    fit = mk.lmer("y ~ arm * late + (1 | Subject)", sleep)
    cells = sleep.groupby(["late", "arm"])["y"].mean()
    assert_allclose(fit.emmeans("late").to_frame()["emmean"], cells.groupby("late").mean())
    assert_allclose(fit.emmeans("arm").to_frame()["emmean"], cells.groupby("arm").mean())
    assert_allclose(
        fit.emmeans("arm", at={"late": 0.3}).to_frame()["emmean"], sleep.groupby("arm")["y"].mean()
    )


def test_thirty_binary_covariates_need_no_grid_of_a_billion_cells():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(2, size=(300, 30))).add_prefix("z").assign(g=np.arange(300) % 10)
    fit = mk.lmer("y ~ . - g + (1 | g)", data.assign(y=rng.normal(size=300)))
    beta = fit.fixef().to_numpy()
    assert_allclose(fit.emmeans("z0").to_frame()["emmean"], beta[0] + beta[2:].sum() / 2 + [0, beta[1]])


@pytest.mark.parametrize(
    "convert",
    [
        lambda days: pd.Timestamp("2024-01-01") + pd.to_timedelta(days, unit="D"),
        lambda days: pd.Timestamp("2024-01-01", tz="Asia/Tokyo") + pd.to_timedelta(days, unit="D"),
        lambda days: pd.to_timedelta(days, unit="D"),
    ],
)
def test_dates_and_durations_are_held_at_their_mean_and_measured_in_days(sleep, convert):
    fit = mk.lmer("y ~ arm + when + (1 | Subject)", sleep.assign(when=convert(sleep["Days"])))
    assert_allclose(fit.emmeans("arm").to_frame()["emmean"], sleep.groupby("arm")["y"].mean())
    day = convert(pd.Series([3]))[0]
    assert fit.emmeans("when", at={"when": day}).to_frame()["when"].item() == day
    slope = np.polyfit(sleep["Days"], sleep["y"], 1)[0]
    assert fit.emtrends(var="when").to_frame()["when.trend"].item() == pytest.approx(slope, rel=1e-5)
    assert fit.marginal_effects("when")["estimate"].item() == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize("fixed", ["arm + site", "arm / site", "site + arm"])
def test_nested_factors_are_averaged_within_their_parents(sleep, fixed):
    place = pd.factorize(sleep["Subject"])[0] // 2
    data = sleep.assign(site=sleep["arm"] + np.where(sleep["arm"] == "a", place % 2, place % 3).astype(str))
    fit, cells = mk.lmer(f"y ~ {fixed} + (1 | Subject)", data), data.groupby(["arm", "site"])["y"].mean()
    assert_allclose(fit.emmeans("arm").to_frame()["emmean"], cells.groupby("arm").mean())
    assert fit.emmeans("1").to_frame()["emmean"].item() == pytest.approx(cells.groupby("arm").mean().mean())
    sites = fit.emmeans("site").to_frame()
    assert list(zip(sites["arm"], sites["site"], strict=True)) == list(cells.index)
    assert_allclose(sites["emmean"], cells)
    assert len(fit.emmeans("site", "arm").pairs()) == 1 + 3
    assert fit.emmeans("arm", nesting=False).to_frame()["emmean"].isna().all()


@pytest.mark.parametrize("fixed", ["0 + arm:phase", "arm * phase", "arm * phase + when"])
def test_an_empty_cell_has_no_prediction_and_no_draw(sleep, fixed):
    when = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(180) % 7, unit="D")
    data = sleep.assign(phase=np.where(sleep["late"], "late", "early"), when=when)
    is_empty = ((data["arm"] == "b") & (data["phase"] == "late")).to_numpy()
    fit = mk.lmer(f"y ~ {fixed} + (1 | Subject)", data[~is_empty])
    for result in (fit.predict(data, se_fit=True, interval="prediction"), fit.simulate(newdata=data, seed=0)):
        assert (result.isna().to_numpy() == is_empty[:, None]).all()
    weighted = mk.lmer(fit.formula, data, weights=~is_empty * 1.0)
    assert (weighted.predict().isna() == is_empty).all()


@pytest.mark.parametrize(("family", "end"), [(mk.Gamma("inverse"), np.inf), (mk.poisson("sqrt"), 0)])
def test_limits_stop_where_a_link_turns(family, end):
    rng, g = np.random.default_rng(1), np.arange(42) % 7
    a = np.where(np.arange(42) < 40, "a", "b")
    y = np.r_[rng.gamma(0.4, 5, 40), 20, 60] if end else np.r_[rng.poisson(np.exp(2 + np.cos(g[:40]))), 0, 1]
    fit = mk.glmer("y ~ a + (1 | g)", {"y": y, "a": a, "g": g}, family)
    eta = np.abs(fit.fixef().sum())
    margin = stats.norm.ppf(0.9999) * np.sqrt(fit.vcov().to_numpy().sum())
    assert margin > eta
    expected = sorted([end, family.link.linkinv(eta + margin)])
    assert_allclose(
        fit.emmeans("a", type="response", level=0.9998).to_frame().iloc[1, -2:].to_numpy(float), expected
    )
    assert_allclose(
        fit.predict({"a": "b"}, "response", "~0", interval="confidence", level=0.9998).iloc[0, 1:], expected
    )


def test_a_rows_prediction_interval_does_not_depend_on_the_other_rows(sleep):
    fit = mk.glmer("y ~ Days + (1 | Subject)", sleep, mk.Gamma("log"))
    alone = fit.predict(sleep[7:8], "response", interval="prediction")
    among = fit.predict(sleep.iloc[[0, 7, 3, 7]], "response", interval="prediction")
    assert_allclose(among.iloc[[1, 3]], np.repeat(alone.to_numpy(), 2, axis=0))


def test_re_form_takes_part_of_a_term(sleep):
    fit = mk.lmer("y ~ Days + (Days | Subject)", sleep)
    modes, fixed = fit.ranef()["Subject"].loc[sleep["Subject"]].to_numpy(), fit.predict(re_form="~0")
    for newdata in (None, sleep):
        assert_allclose(fit.predict(newdata, re_form="~(1 | Subject)"), fixed + modes[:, 0])
        assert_allclose(
            fit.predict(newdata, re_form="~(0 + Days | Subject)"), fixed + modes[:, 1] * sleep["Days"]
        )


def test_an_offset_expression_carries_over_with_what_it_learned(sleep):
    fit = mk.lmer("y ~ arm + (1 | Subject)", sleep, offset="10 * (Days - mean(Days))")
    expected = sleep.groupby("arm")["y"].mean()["a"] + 10 * (9 - 4.5)
    assert fit.predict({"arm": "a", "Days": 9}, re_form="~0").item() == pytest.approx(expected)
    with pytest.raises(mk.DataError, match="'Days', which the new data lack"):
        fit.predict({"arm": "a"}, re_form="~0")


@pytest.mark.parametrize(
    ("formula", "contrasts"),
    [
        ("y ~ f + (f | Subject)", {"f": "sum"}),
        ("y ~ f + (0 + f | Subject)", None),
        ("y ~ Days + (I(Days - 5) | Subject)", None),
        ("y ~ scale(Days) + (Days | Subject)", None),
        ("y ~ Days * late + (1 | Subject) + (0 + late:Days | Subject)", None),
    ],
)
def test_each_levels_coefficients_reproduce_its_predictions(sleep, formula, contrasts):
    fit = mk.lmer(formula, sleep.assign(f=pd.Categorical(sleep["Days"] // 4 + 1)), contrasts=contrasts)
    own = fit.coef()["Subject"]
    assert list(own.columns) == list(fit.fixef().index)
    assert_allclose((fit.model_matrix() * own.loc[sleep["Subject"]].to_numpy()).sum(axis=1), fit.fitted())


def test_modes_merge_with_the_data_under_its_own_labels(sleep):
    data = sleep.assign(id=sleep["Subject"].astype(int))
    fit = mk.lmer("y ~ Days + (1 | id / late)", data)
    modes = fit.ranef(labels="data")
    merged = data.join(modes["id"].add_suffix("1"), "id").join(modes["late:id"], ["late", "id"])
    assert_allclose(fit.predict(re_form="~0") + merged["(Intercept)"] + merged["(Intercept)1"], fit.fitted())
    assert fit.coef(labels="data")["id"].index[0] == 308 and fit.ranef()["id"].index[0] == "308"


def test_type_2_takes_a_basis_to_contain_its_factor_as_lmertest_does(sleep):
    data = sleep[(sleep["arm"] == "a") | (sleep["Days"] <= 6)]
    row = mk.lmer("y ~ arm * poly(Days, 2) + (1 | Subject)", data).anova(2).loc["arm"]
    assert_allclose(row[["F value", "DenDF"]], [0.6147, 16.306], rtol=1e-3)  # lmerTest 3.1-3
