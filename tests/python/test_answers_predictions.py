"""Predictions and simulations of models with further predictors or ordinal responses."""

import merkit as mk
import numpy as np
import pandas as pd
import pytest
from answer_models import (
    CELLS,
    EXPECTED,
    FEW_ZEROS,
    ROWS,
    SALAMANDERS,
    SLEEP,
    WINE,
    hessian,
    jacobian,
    model,
    on_boundary,
)
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

CASES = [(name, kind) for name in ("inflated", "hurdle") for kind in EXPECTED[name]["predictions"]]


def normal_mean(function, sd):
    return integrate.quad(lambda z: function(sd * z) * stats.norm.pdf(z), -9, 12)[0]


def sd_of(fit, group, component="cond"):
    return np.sqrt(fit.VarCorr(component=component)[group].iloc[0, 0])


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_predictions_are_glmmtmbs(name, kind):
    expected = EXPECTED[name]["predictions"][kind]
    if name != "hurdle" or kind == "conditional":  # glmmTMB's re.form leaves the effects of zi in
        assert_allclose(
            model(name).predict(ROWS, kind, re_form="~0", se_fit=True), expected["none"], rtol=2e-3
        )
    given = model(name).predict(ROWS, kind, se_fit=True)
    assert_allclose(given["fit"], np.array(expected["modes"])[:, 0], rtol=1e-3)
    # glmmTMB lets the modes move with theta too.
    assert_allclose(given["se"], np.array(expected["modes"])[:, 1], rtol=0.15)
    assert_allclose(model(name).predict(ROWS, kind), given["fit"], rtol=1e-12)


def dense_errors(fit, log_density, quantity, n_modes):
    """The delta method on the joint density of the data and the modes, given theta.

    Both functions take the criterion's vector less theta, followed by the modes.
    """
    estimates = fit._record.estimates
    k = len(estimates.joint("theta"))
    at = np.r_[estimates.par[k:], fit._record.new_predictor().b()]
    H, J, p = -hessian(log_density, at), jacobian(quantity, at), len(at) - n_modes
    conditional = np.linalg.inv(H[p:, p:])
    L = J[:, :p] - J[:, p:] @ conditional @ H[p:, :p]
    return np.sqrt(np.diag(L @ estimates.covariance[k:, k:] @ L.T + J[:, p:] @ conditional @ J[:, p:].T))


def test_the_whole_means_error_is_from_all_components_and_modes():
    rng, g = np.random.default_rng(3), np.arange(240) % 6
    x = rng.normal(size=240)
    counts = rng.negative_binomial(4, 4 / (4 + np.exp(1 + 0.4 * x + np.linspace(-1, 1, 6)[g])))
    y = counts * (rng.random(240) > special.expit(-1 + np.array([1.2, -1.5, 0, 1, -1, 0.4])[g]))
    data = pd.DataFrame({"y": y, "x": x, "g": g})
    fit = mk.glmer("y ~ x + (1 | g)", data, "nbinom2", ziformula="~ 1 + (1 | g)")

    sds = np.repeat([sd_of(fit, "g"), sd_of(fit, "g", "zi")], 6)

    def parts(v):
        return np.exp(v[0] + v[1] * x + v[4:10][g]), special.expit(v[2] + v[10:][g])

    def log_density(v):
        mu, zero = parts(v)
        chance = (1 - zero) * stats.nbinom.pmf(y, 1 / v[3], 1 / (1 + v[3] * mu)) + zero * (y == 0)
        return np.log(chance).sum() - np.sum((v[4:] / sds) ** 2) / 2

    for kind, quantity in {
        "response": lambda v: parts(v)[0] * (1 - parts(v)[1]),
        "zprob": lambda v: parts(v)[1],
        "link": lambda v: np.log(parts(v)[0]),
    }.items():
        expected = dense_errors(fit, log_density, quantity, 12)
        assert_allclose(fit.predict(type=kind, se_fit=True)["se"], expected, rtol=2e-4)
        assert_allclose(fit.predict(data, kind, se_fit=True)["se"], expected, rtol=2e-4)
        assert_allclose(fit.predict(data[:9], kind, se_fit=True)["se"], expected[:9], rtol=2e-4)


def test_a_judges_probabilities_have_the_errors_of_the_thresholds_and_modes():
    fit, codes, judges = model("additive"), WINE.rating.cat.codes.to_numpy(), WINE.judge.cat.codes.to_numpy()
    X, sd = fit.model_matrix().to_numpy(), sd_of(fit, "judge")

    def chances(v):
        below = special.expit(v[2:6] - (X @ v[:2] + v[6:][judges])[:, None])
        return np.diff(below, prepend=0, append=1)

    def log_density(v):
        return np.log(chances(v)[range(72), codes]).sum() - np.sum((v[6:] / sd) ** 2) / 2

    expected = dense_errors(fit, log_density, lambda v: chances(v).ravel(), 9)
    assert_allclose(fit.predict(type="prob", se_fit=True)["se"], expected.reshape(72, 5), rtol=2e-4)


def test_probabilities_and_classes_are_clms():
    fit, expected = model("scaled"), EXPECTED["scaled"]
    table = fit.predict(CELLS, "prob", se_fit=True, interval="confidence")
    for ours, theirs in {"fit": "fit", "se": "se.fit", "lower": "lwr", "upper": "upr"}.items():
        assert_allclose(table[ours], expected["chances"][theirs], rtol=1e-4)
    assert list(fit.predict(CELLS, "prob")) == list("12345")
    classes = fit.predict(CELLS, "class")
    assert list(classes) == list(map(str, expected["class"])) and classes.dtype.ordered
    assert_allclose(
        fit.predict(CELLS, "response"), np.array(expected["chances"]["fit"]) @ np.arange(1, 6), rtol=1e-5
    )


def test_whole_numbers_come_back_as_classes_and_a_missing_row_has_none():
    data = WINE.assign(rating=10 * WINE.rating.astype(int))
    fit = mk.glm("rating ~ temp + contact", data, "cumulative", dispformula="~ temp")
    classes = fit.predict({"temp": ["cold", None], "contact": "no"}, "class")
    assert classes[0] == 20 and pd.isna(classes[1])


def test_the_population_mean_integrates_over_each_components_effects():
    fit = model("hurdle")
    cond, zi = fit.fixef().sum(), fit.fixef(component="zi").sum()
    positive = normal_mean(lambda b: np.exp(cond + b) / -np.expm1(-np.exp(cond + b)), sd_of(fit, "site"))
    zero = normal_mean(lambda b: special.expit(zi + b), sd_of(fit, "site", "zi"))
    for kind, expected in {"response": positive * (1 - zero), "conditional": positive, "zprob": zero}.items():
        assert_allclose(fit.predict({"mined": "no"}, kind, population_average=True), expected, rtol=1e-8)


def test_the_populations_probabilities():
    fit = model("additive")
    below = [
        normal_mean(lambda b, cut=cut: special.expit(cut - b), sd_of(fit, "judge"))
        for cut in fit.family_params()
    ]
    found = fit.predict(CELLS[:1], "prob", population_average=True)
    assert_allclose(found.iloc[0], np.diff(below, prepend=0, append=1), rtol=1e-7)


def test_the_population_mean_with_effects_on_both_location_and_scale():
    plan = pd.DataFrame({"g": np.arange(600) // 20, "z": np.arange(600) % 2})
    truth = {"sd": {"g": 1}, "thresholds": [-0.5, 0.5], "disp": {"fixef": [-0.8], "sd": {"g": 0.4}}}
    options = {"family": mk.cumulative("cloglog"), "dispformula": "~ z + (1 | g)"}
    plan["y"] = mk.simulate("~ (1 | g)", plan, newparams=truth, seed=1, **options)["sim_1"]
    fit = mk.glmer("y ~ (1 | g)", plan, **options)
    z = np.linspace(-8, 8, 801)
    weights, scales = (
        np.diff(z)[0] * stats.norm.pdf(z),
        np.exp(fit.fixef(component="disp").item() + sd_of(fit, "g", "disp") * z),
    )
    lowest = (
        weights
        @ stats.gumbel_l.cdf(
            ((fit.family_params().iloc[0] - sd_of(fit, "g") * z) / scales[:, None]).clip(max=30)
        )
        @ weights
    )
    assert_allclose(fit.predict({"z": 1}, "prob", population_average=True)["1"], lowest, rtol=1e-5)


def test_a_new_level_adds_each_components_variance():
    fit, new = model("hurdle"), {"mined": "no", "site": "elsewhere"}
    known = fit.predict(new, "response", re_form="~0", se_fit=True).iloc[0]
    unknown = fit.predict(new, "response", allow_new_levels=True, se_fit=True).iloc[0]

    def mean(eta):
        return np.exp(eta[:1]) / -np.expm1(-np.exp(eta[0])) * special.expit(-eta[1])

    slopes = jacobian(mean, np.array([fit.fixef().sum(), fit.fixef(component="zi").sum()]))[0]
    added = np.sum((slopes * [sd_of(fit, "site"), sd_of(fit, "site", "zi")]) ** 2)
    assert_allclose(unknown, [known["fit"], np.sqrt(known["se"] ** 2 + added)], rtol=1e-6)
    with pytest.raises(mk.DataError, match="allow_new_levels"):
        fit.predict(new, "zprob")


def test_re_form_names_a_term_in_whichever_components_have_it():
    fit = mk.glmer("count ~ mined + (1 | site)", SALAMANDERS, "poisson", ziformula="~ mined + (1 | spp)")
    for kind, own, other in [("link", "site", "spp"), ("zprob", "spp", "site")]:
        assert_allclose(fit.predict(ROWS, kind, f"~(1 | {own})"), fit.predict(ROWS, kind))
        assert_allclose(fit.predict(ROWS, kind, f"~(1 | {other})"), fit.predict(ROWS, kind, "~0"))
    assert_allclose(fit.predict(ROWS, "response", "~(1 | spp) + (1 | site)"), fit.predict(ROWS, "response"))
    with pytest.raises(mk.FormulaError, match="No other component"):
        fit.predict(re_form="~(1 | mined)")


def test_a_missing_value_spoils_only_what_depends_on_it():
    fit, new = model("inflated"), ROWS.assign(DOP=[np.nan, *ROWS.DOP[1:]], DOY=[0, np.nan, *ROWS.DOY[2:]])
    for kind, rows in {"link": [], "conditional": [], "response": [0], "zprob": [0], "disp": [1]}.items():
        table = fit.predict(new, kind, se_fit=True, interval="confidence")
        assert np.flatnonzero(table.isna().any(axis=1)).tolist() == rows
        assert table.iloc[rows].isna().all(axis=None)
    assert np.flatnonzero(fit.predict(new, "response", interval="prediction")["upper"].isna()).tolist() == [
        0,
        1,
    ]
    assert np.flatnonzero(fit.simulate(newdata=new, seed=1)["sim_1"].isna()).tolist() == [0, 1]


def test_an_offset_argument_belongs_to_cond_alone():
    fit = mk.glm("count ~ mined", SALAMANDERS, "poisson", ziformula="~ offset(DOP)", offset="cover")
    assert_allclose(fit.predict(ROWS, "zlink"), fit.fixef(component="zi").item() + ROWS.DOP)
    assert_allclose(fit.predict(ROWS, "response"), fit.fitted()[ROWS.index])


def test_prediction_limits_of_a_zero_inflated_count():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"y": rng.poisson(30, 20_000) * (rng.random(20_000) > 0.2)})
    fit = mk.glm("y ~ 1", data, "poisson", ziformula="~1")
    for level, lower in [(0.9, 0), (0.4, stats.poisson.ppf(0.1 / 0.8, 30))]:
        limits = fit.predict(data[:1], "response", interval="prediction", level=level).iloc[0]
        upper = stats.poisson.ppf((0.5 + level / 2 - 0.2) / 0.8, 30)
        assert_allclose(limits[["lower", "upper"]], [lower, upper], atol=1)


def test_a_zero_probability_of_zero_leaves_the_answers_of_the_plain_model():
    plain = mk.glm("y ~ x", FEW_ZEROS, "poisson")
    fit = on_boundary(plain.update, ziformula="~1")
    assert fit.optinfo.separated == ("zi~(Intercept)",)
    for interval, slack in [("confidence", 1e-4), ("prediction", 1)]:
        ours, expected = (
            own.predict(FEW_ZEROS[:4], "response", interval=interval, level=0.5) for own in (fit, plain)
        )
        assert_allclose(ours, expected, atol=slack)
    assert_allclose(fit.marginal_effects()["SE"], plain.marginal_effects()["SE"], rtol=1e-4)
    poisson = on_boundary(plain.update, family="nbinom2").predict(
        FEW_ZEROS[:1], "disp", interval="confidence"
    )
    assert_allclose(poisson, [[np.inf, np.nan, np.nan]])


def test_an_lmms_prediction_limits_follow_its_dispersion():
    fit = model("varExp")
    table = fit.predict(SLEEP[:9], se_fit=True, interval="prediction")
    sd = np.array(EXPECTED["varExp"]["sd"])
    assert_allclose(fit.predict(SLEEP[:9], "disp"), sd, rtol=1e-4)
    assert_allclose(
        table["upper"] - table["fit"], stats.norm.ppf(0.975) * np.hypot(table["se"], sd), rtol=1e-4
    )


def test_a_logged_responses_population_mean_follows_its_dispersion():
    fit = mk.lmer("log(Reaction) ~ Days + (1 | Subject)", SLEEP, dispformula="~ Days")
    days = np.array([0.0, 9.0])
    variance = sd_of(fit, "Subject") ** 2 + np.exp(2 * np.polyval(fit.fixef(component="disp")[::-1], days))
    expected = np.exp(np.polyval(fit.fixef()[::-1], days) + variance / 2)
    assert_allclose(fit.predict({"Days": days}, "response", population_average=True), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("poisson", {"type": "zprob"}, "no ziformula"),
        ("poisson", {"type": "disp"}, "estimates no dispersion"),
        ("poisson", {"type": "class"}, "Only an ordinal response"),
        ("additive", {"type": "class", "se_fit": True}, "no standard error"),
        ("additive", {"type": "response", "interval": "prediction"}, "type='prob'"),
        ("hurdle", {"type": "zprob", "interval": "prediction"}, "for a new response"),
    ],
)
def test_predictions_with_no_meaning_are_refused(name, options, message):
    with pytest.raises(mk.MerkitError, match=message):
        model(name).predict(**options)


def test_draws_have_the_models_means_and_zeros():
    fit = model("hurdle")
    for re_form, options in [(None, {}), ("~0", {"population_average": True})]:
        draws = fit.simulate(400, seed=1, re_form=re_form)
        assert_allclose(draws.mean(axis=None), fit.predict(type="response", **options).mean(), rtol=0.02)
        assert_allclose((draws == 0).mean(axis=None), fit.predict(type="zprob", **options).mean(), rtol=0.015)
    assert (fit.simulate(seed=1, newparams={"zi": {"fixef": [-40, 0]}}) > 0).all(axis=None)


def test_simulating_from_a_formula_with_further_components():
    plan = pd.DataFrame({"g": np.arange(40_000) % 4000, "x": np.arange(40_000) // 20_000})
    truth = {"fixef": [0, 0], "sd": {"g": 2}, "disp": {"fixef": [0, np.log(3)]}}
    y = mk.simulate("~ x + (1 | g)", plan, newparams=truth, dispformula="~ x", seed=1)["sim_1"]
    assert_allclose(y.groupby(plan.x).var(), [5, 13], rtol=0.05)
    truth = {"fixef": [5], "zi": {"fixef": [-1], "sd": {"g": 1}}}
    y = mk.simulate("~ 1", plan, "poisson", newparams=truth, ziformula="~ (1 | g)", seed=1)["sim_1"]
    assert_allclose((y == 0).mean(), normal_mean(lambda b: special.expit(b - 1), 1), atol=0.01)
    with pytest.raises(mk.DataError, match=r"newparams\['zi'\] lacks theta and fixef"):
        mk.simulate("~ 1", plan, "poisson", newparams={"fixef": [5]}, ziformula="~ (1 | g)")


def test_simulating_ratings():
    plan = pd.DataFrame({"g": np.arange(20_000), "x": 1.0})
    truth = {"fixef": [0.5], "sd": {"g": 1}, "thresholds": [-1, 0, 2]}
    plan.loc[0, "x"] = 0
    y = mk.simulate("~ x + (1 | g)", plan, mk.cumulative("probit"), newparams=truth, seed=1)["sim_1"]
    below = stats.norm.cdf((np.array([-1, 0, 2, np.inf]) - 0.5) / np.sqrt(2))
    assert_allclose([(y <= k).mean() for k in (1, 2, 3, 4)], below, atol=0.01)
    with pytest.raises(mk.DataError, match="lacks thresholds"):
        mk.simulate("~ x + (1 | g)", plan, "cumulative", newparams={"fixef": [1], "sd": {"g": 1}})
