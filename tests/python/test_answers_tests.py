"""Tests, intervals, the bootstrap and power for models with further predictors, thresholds or priors."""

import merkit as mk
import numpy as np
import pandas as pd
import pytest
from answer_models import (
    EXPECTED,
    FEW_ZEROS,
    REACTION,
    SALAMANDERS,
    SLEEP,
    WINE,
    hessian,
    jacobian,
    model,
    on_boundary,
)
from merkit.sklearn import MerClassifier, MerRegressor
from numpy.testing import assert_allclose
from rdata import load
from scipy import optimize, special, stats

HERDS = "cbind(incidence, size - incidence) ~ period + (1 | herd)"


def test_wald_tests_and_limits_by_component():
    fit, expected = model("inflated"), EXPECTED["inflated"]
    assert_allclose(fit.anova(2)["Chisq"], np.array(expected["cond_terms"])[:, 0], rtol=3e-3)
    assert_allclose(fit.anova(2, component="zi"), expected["zi_terms"], rtol=5e-3)
    limits = fit.confint("Wald", parm="beta_")
    assert list(limits.index[-4:]) == ["zi~(Intercept)", "zi~DOP", "disp~(Intercept)", "disp~DOY"]
    assert_allclose(limits, expected["wald"], atol=5e-3)


def test_an_ordinal_models_tests_and_limits():
    expected = EXPECTED["ratings"]
    assert_allclose(model("ratings").anova()["Chisq"], np.array(expected["type3"])[:, 1], atol=0.02)
    dropped = model("ratings").drop1()
    assert_allclose(dropped.iloc[1][["npar", "LRT"]], [1, expected["without_interaction"]], atol=1e-4)
    assert_allclose(model("additive").confint("Wald").iloc[1:], expected["wald"], atol=3e-3)
    fit = model("additive")
    for kind in (1, 2):
        assert_allclose(
            fit.anova(kind)["Chisq"].iloc[-1], fit.summary().coefficients["z value"].iloc[-1] ** 2
        )
    assert fit.update(". ~ . - contact").drop1()["npar"].iloc[1] == 1


def test_dropping_terms_of_each_component():
    fit, expected = model("inflated"), EXPECTED["inflated"]
    for component, term in [("cond", "spp"), ("zi", "DOP"), ("disp", "DOY")]:
        found = fit.drop1(term, component=component).loc[term, "LRT"]
        assert_allclose(found, expected[f"without_{term}"], atol=1e-3)
    table = mk.anova(fit, fit.update(dispformula="~1"))
    assert_allclose(table["Chisq"].iloc[1], expected["without_DOY"], atol=1e-3)
    assert "dispformula = ~DOY" in repr(table) and "boundary" not in repr(table)


def test_a_smaller_model_that_fits_better_exposes_a_local_optimum():
    # glmmTMB stops at this one too. Without DOP, the zeros are found where there is least cover.
    # The default optimizer would start again from elsewhere, and leave it.
    fit = model("inflated").update(
        ziformula="~ DOP + cover",
        start={"zi": {"fixef": [-2.77, 0.61, -0.78]}},
        control=mk.glmerControl(optimizer="L-BFGS-B"),
    )
    with pytest.warns(mk.ConvergenceWarning, match="without DOP fits better"):
        fit.drop1(component="zi")


def test_ranova_covers_every_component():
    table, expected = model("hurdle").ranova(), EXPECTED["hurdle"]
    assert list(table.index) == ["<none>", "(1 | site)", "zi~(1 | site)"]
    assert_allclose(table["LRT"][1:], [expected["without_cond"], expected["without_zi"]], atol=1e-3)
    assert_allclose(table["Pr(mixture)"][1:], table["Pr(>Chisq)"][1:] / 2)


def test_a_test_of_zero_inflation_is_on_a_boundary():
    plain = model("poisson")
    table = mk.anova(plain, plain.update(ziformula="~1"))
    statistic, p_value = EXPECTED["any_zeros"]
    assert_allclose(table.iloc[1][["Chisq", "Pr(mixture)"]], [statistic, p_value / 2], rtol=2e-3)
    assert "a zero probability of 0" in repr(table)
    wider = mk.anova(plain, plain.update(ziformula="~ mined"))
    assert np.isnan(wider["Pr(mixture)"].iloc[1]) and "use nsim" in repr(wider)
    assert "the limit of phi" in repr(mk.anova(plain, plain.update(family="nbinom1")))


def test_a_mass_at_zero_is_not_compared_with_a_density():
    data = SALAMANDERS.assign(y=SALAMANDERS["count"] * np.exp(SALAMANDERS.DOP / 3))
    hurdle = mk.glm("y ~ mined", data, mk.Gamma("log"), ziformula="~ mined")
    assert len(mk.anova(hurdle, mk.glm("y ~ mined", data, "tweedie"))) == 2
    with pytest.raises(mk.DataError, match="one likelihood is a probability"):
        mk.anova(hurdle, mk.glm("y ~ mined", data, "gaussian"))


def test_profile_limits_are_glmmtmbs_and_clms():
    limits, expected = model("hurdle").confint(), np.array(EXPECTED["hurdle"]["profile"])
    assert_allclose(limits, np.vstack([np.exp(expected[4:]), expected[:4]]), atol=3e-3)
    assert_allclose(model("scaled").confint(parm="beta_"), EXPECTED["scaled"]["profile"], atol=3e-3)


def test_a_thresholds_profile():
    counts = WINE.rating.value_counts(sort=False).to_numpy()
    # With no predictor, the profile of a threshold is that of a binomial proportion.
    below, n = counts[:2].sum(), counts.sum()

    def rise(cut):
        return 2 * np.diff(stats.binom.logpmf(below, n, [special.expit(cut), below / n]))[0] - stats.chi2.ppf(
            0.95, 1
        )

    expected = [optimize.brentq(rise, special.logit(below / n), end) for end in (-5, 5)]
    assert_allclose(mk.glm("rating ~ 1", WINE, "cumulative").confint(parm="2|3").iloc[0], expected, atol=1e-3)


def test_the_limits_of_a_df_on_its_boundary():
    y = stats.beta.ppf((np.arange(60) + 0.5) / 60, 4, 4)
    fit = on_boundary(mk.glm, "y ~ 1", pd.DataFrame({"y": y}), "t_family")
    assert fit.family_params()["df"] == np.inf
    lower, upper = fit.confint(parm="df").iloc[0]
    best = stats.t.logpdf(y, *stats.t.fit(y, fdf=lower)).sum()
    assert upper == np.inf
    assert_allclose(
        2 * (stats.norm.logpdf(y, y.mean(), y.std()).sum() - best), stats.chi2.ppf(0.95, 1), rtol=0.01
    )
    assert fit.confint("Wald", parm="df").isna().all(axis=None)
    assert fit.confint("boot", parm="df", nsim=20, seed=1).iloc[0, 1] == np.inf


def test_the_upper_limit_of_a_zero_probability_on_its_boundary():
    fit, y = on_boundary(mk.glm, "y ~ 1", FEW_ZEROS, "poisson", ziformula="~1"), FEW_ZEROS.y
    lower, upper = special.expit(fit.confint().loc["zi~(Intercept)"])
    held = optimize.minimize_scalar(
        lambda mu: -2 * np.log((1 - upper) * stats.poisson.pmf(y, mu) + upper * (y == 0)).sum(), (2.5, 3.5)
    )
    assert lower == 0
    assert_allclose(
        held.fun + 2 * stats.poisson.logpmf(y, y.mean()).sum(), stats.chi2.ppf(0.95, 1), rtol=0.01
    )


def test_an_lmms_dispersion_is_profiled_by_maximum_likelihood():
    fit = model("varExp")
    for slope in fit.confint(parm="disp~Days").iloc[0]:
        held = mk.lmer(REACTION, SLEEP, REML=False, weights=np.exp(-2 * slope * SLEEP.Days))
        assert_allclose(2 * (fit.refitML().logLik() - held.logLik()), stats.chi2.ppf(0.95, 1), rtol=3e-3)


@pytest.mark.filterwarnings(
    "ignore:.*bootstrap replicates failed"
)  # a draw of 72 ratings may lack a category
@pytest.mark.parametrize("name", ["hurdle", "additive", "varExp"])
def test_the_bootstrap_agrees_with_wald_errors(name):
    fit = model(name)
    last = fit._record.parts[-1].component
    boot = mk.bootMer(fit, lambda each: each.fixef(component=last), 120, seed=1)
    assert_allclose(boot.t.std(), np.sqrt(np.diag(fit.vcov(component=last))), rtol=0.3)


def test_all_optimizers_report_every_component():
    summary = mk.allFit(model("hurdle")).summary()
    assert list(summary.fixef) == ["(Intercept)", "minedno", "zi~(Intercept)", "zi~minedno"]
    assert list(summary.theta) == ["site.(Intercept)", "zi~site.(Intercept)"]
    assert np.ptp(summary.llik) < 1e-4


def test_robust_errors_of_every_component():
    data = SALAMANDERS.assign(visit=SALAMANDERS.site.astype(str) + SALAMANDERS["sample"].astype(str))
    fit = mk.glm("count ~ mined", data, "poisson", ziformula="~ DOP")
    X, Z, y = (
        fit.model_matrix().to_numpy(),
        fit.model_matrix(component="zi").to_numpy(),
        data["count"].to_numpy(),
    )

    def by_cluster(par):
        zero = special.expit(Z @ par[2:])
        rows = np.log((1 - zero) * stats.poisson.pmf(y, np.exp(X @ par[:2])) + zero * (y == 0))
        return np.bincount(pd.factorize(data.visit)[0], rows)

    par = np.r_[fit.fixef(), fit.fixef(component="zi")]
    influence = jacobian(by_cluster, par) @ np.linalg.inv(hessian(lambda at: by_cluster(at).sum(), par))
    expected = influence.T @ influence
    assert_allclose(fit.vcov(type="CR0", cluster="visit"), expected[:2, :2], rtol=1e-3)
    assert_allclose(fit.vcov(type="CR0", cluster="visit", component="zi"), expected[2:, 2:], rtol=1e-3)


@pytest.mark.filterwarnings("ignore:With only 9 clusters")
def test_robust_errors_of_an_ordinal_model():
    fit = model("additive").update(nAGQ=25)
    X, codes = fit.model_matrix().to_numpy(), WINE.rating.cat.codes.to_numpy()
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)

    def by_judge(par):
        cuts, eta = np.r_[-np.inf, par[3:], np.inf], X @ par[1:3] + par[0] * nodes[:, None]
        chances = special.expit(cuts[codes + 1] - eta) - special.expit(cuts[codes] - eta)
        return np.log(
            [weights @ chances[:, WINE.judge == judge].prod(axis=1) for judge in WINE.judge.unique()]
        )

    par = fit._record.estimates.par
    influence = jacobian(by_judge, par) @ np.linalg.inv(hessian(lambda at: by_judge(at).sum(), par))
    assert_allclose(fit.vcov(type="CR0"), (influence.T @ influence)[1:3, 1:3], rtol=2e-3)


def test_likelihood_ratios_of_penalized_fits_leave_the_priors_out():
    plain = mk.glmer(HERDS, load("cbpp"), "binomial")
    fit = plain.update(priors=mk.priors(fixef_sd=0.3, cov="wishart"))
    tables = [
        (each.drop1(), each.ranova(), mk.anova(each, each.update(". ~ . - period"))) for each in (fit, plain)
    ]
    for ours, expected in zip(*tables, strict=True):
        assert_allclose(ours, expected, rtol=1e-4)
        assert "without the priors" in repr(ours)
    with pytest.raises(mk.DataError, match="refit=True"):
        mk.anova(fit, plain, refit=False)
    for method in ("Wald", "profile"):
        assert "penalized" in repr(fit.confint(method, parm="period2"))


def test_a_penalized_profile_is_of_the_penalized_likelihood():
    fit = mk.glm("y ~ 1", pd.DataFrame({"y": [1] + [0] * 19}), "binomial", priors=mk.priors(intercept_sd=2))

    def deviance(a):
        return -2 * (a - 20 * np.logaddexp(0, a)) + a**2 / 4

    rises = deviance(fit.confint().iloc[0]) - deviance(fit.fixef().item())
    assert_allclose(rises, stats.chi2.ppf(0.95, 1), rtol=2e-3)


def test_power_for_a_coefficient_of_the_ziformula():
    plan = pd.DataFrame({"g": np.arange(400) // 10, "x": np.arange(400) % 2})
    truth = {"fixef": [3], "sd": {"g": 0.3}, "zi": {"fixef": [-0.25, 0.5]}}
    options = {"ziformula": "~ x", "coef": "x", "component": "zi", "newparams": truth, "nsim": 150, "seed": 1}
    row = mk.power("~ (1 | g)", plan, "poisson", **options).to_frame().iloc[0]
    # The counts are too large to be zero by chance, so this is a comparison of two proportions.
    error = np.sqrt(2 / (200 * special.expit(0.25) * special.expit(-0.25)))
    assert row["lower"] < stats.norm.cdf(0.5 / error - 1.96) < row["upper"]


def test_power_for_ratings_and_from_a_pilot_with_a_dispformula():
    plan = pd.DataFrame({"g": np.arange(200) // 10, "x": np.arange(200) % 2})
    truth = {"fixef": [0.6], "sd": {"g": 0.5}, "thresholds": special.logit([0.25, 0.5, 0.75]) + 0.3}
    row = (
        mk.power("~ x + (1 | g)", plan, "cumulative", term="x", newparams=truth, nsim=150, seed=1)
        .to_frame()
        .iloc[0]
    )
    # Whitehead's formula, for four equally likely categories.
    assert row["lower"] < stats.norm.cdf(0.6 * np.sqrt(200 * (1 - 4 / 64) / 12) - 1.96) < row["upper"]
    options = {"coef": "Days", "component": "disp", "along": "Subject", "n": 40, "nsim": 10, "seed": 1}
    assert mk.power(model("varExp"), **options).to_frame()["power"].item() == 1


def test_scikit_learn_predicts_whole_means_and_ordered_classes():
    regressor = MerRegressor(
        "~ mined + (1 | site)", family="truncated_poisson", ziformula="~ mined + (1 | site)"
    )
    X = SALAMANDERS[["mined", "site"]]
    assert_allclose(regressor.fit(X, SALAMANDERS["count"]).predict(X), model("hurdle").fitted(), rtol=1e-5)
    words = WINE.rating.cat.rename_categories(["none", "faint", "some", "strong", "harsh"])
    X = WINE[["temp", "contact", "judge"]]
    classifier = MerClassifier("~ temp + contact + (1 | judge)", family="cumulative").fit(X, words)
    expected = model("additive").predict(type="prob").set_axis(words.cat.categories, axis=1)
    assert list(classifier.classes_) == sorted(expected)
    assert_allclose(classifier.predict_proba(X), expected[classifier.classes_], rtol=1e-4)
    assert list(classifier.predict(X)) == list(expected.idxmax(axis=1))
    with pytest.raises(mk.DataError, match="have no order"):
        classifier.fit(X, words.astype(str))
    with pytest.raises(mk.DataError, match="mean is a probability"):
        classifier.set_params(family="ordbeta").fit(X, WINE.temp)
