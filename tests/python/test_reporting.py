"""Contrasts, marginal effects, robust errors and tests of random terms, against dense calculations and R."""

import merkit as mk
import numpy as np
import pandas as pd
import pytest
import rdata
from fit_kinds import DATA, KINDS, fit_of
from merkit.inference.studentized_range import range_tail
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

pytestmark = pytest.mark.filterwarnings("ignore:With only .* clusters", "ignore::merkit.SingularFitWarning")
NODES, NODE_WEIGHTS = special.roots_hermitenorm(60)
NODE_WEIGHTS = NODE_WEIGHTS / NODE_WEIGHTS.sum()


def jacobian(function, at, step=1e-4):
    return np.stack(
        [(function(at + e) - function(at - e)) / (2 * step) for e in step * np.eye(len(at))], axis=-1
    )


@pytest.mark.parametrize(("k", "df"), [(3, 1), (3, 4.5), (5, 30), (30, 2), (30, 570), (100, 12), (4, np.inf)])
def test_the_studentized_range_is_scipys(k, df):
    q = np.array([0.5, 2, 3.5, 5, 7])
    assert_allclose(
        range_tail(q, k, np.full(5, float(df))), stats.studentized_range.sf(q, k, df), rtol=1e-5, atol=1e-10
    )


def test_the_multivariate_t_adjustment_is_dunnetts_in_a_one_way_layout():
    rng, f = np.random.default_rng(0), np.repeat(list("abcd"), [12, 5, 8, 9])
    y = rng.normal(size=34) + 1.2 * (f == "c")
    table = (
        mk.glm("y ~ f", {"y": y, "f": f}, REML=True)
        .emmeans("f")
        .contrast("trt.vs.ctrl", adjust="mvt", ref="b")
    )
    exact = stats.dunnett(*(y[f == level] for level in "acd"), control=y[f == "b"], random_state=0)
    assert table["contrast"].tolist() == ["a - b", "c - b", "d - b"]
    assert_allclose(table["p.value"], exact.pvalue, atol=1e-3)
    assert_allclose(table[["lower.CL", "upper.CL"]].T, exact.confidence_interval(), atol=5e-3)


def test_an_odds_ratio_at_one_visit_has_its_interval_and_says_what_it_is():
    fit = mk.glmer("outcome ~ treatment * visit + (1 | patientID)", rdata.load("toenail"), "binomial")
    table = fit.emmeans("treatment", "visit", at={"visit": [1, 7]}, type="response").contrast("revpairwise")
    L = np.array([0, 1, 0, 7])
    expected = np.exp(
        L @ fit.fixef() + np.array([0, -1, 1]) * stats.norm.ppf(0.975) * np.sqrt(L @ fit.vcov() @ L)
    )
    assert_allclose(table.loc[1, ["estimate", "lower.CL", "upper.CL"]].to_numpy(float), expected)
    assert all(
        words in str(table) for words in ("odds ratio", "logit", "Adjustment: none", "upper.CL", "z.ratio")
    )


def test_own_weights_by_position_or_by_level():
    means = mk.lmer("y ~ f + (1 | g)", DATA).emmeans("f")
    cells = DATA.groupby("f")["y"].mean()
    table = means.contrast({"ends": [1, 0, -1], "middle": {"b": 1, "a": -0.5, "c": -0.5}})
    assert_allclose(table["estimate"], [cells @ [1, 0, -1], cells @ [-0.5, 1, -0.5]])
    with pytest.raises(mk.DataError, match="3 values"):
        means.contrast({"short": [1, -1]})
    with pytest.raises(mk.DataError, match="Tukey"):
        means.contrast("consec", adjust="tukey")


def test_equations_take_constants_and_drop_those_implied():
    fit = mk.glmer("count ~ x * f + (1 | g)", DATA, "poisson")
    beta, vcov = fit.fixef().to_numpy(), fit.vcov().to_numpy()
    table = fit.hypothesis(["(Intercept) + 2 * x:fb = 1 - fc / 2", "x == 0", "-3 * x = 0"])
    L = np.array([[1, 0, 0, 0.5, 2, 0], [0, 1, 0, 0, 0, 0]])
    values = L @ beta - [1, 0]
    assert_allclose(table["estimate"][:2], values)
    assert table.attrs["joint"]["Df"] == 2
    assert table.attrs["joint"]["Chisq"] == pytest.approx(values @ np.linalg.solve(L @ vcov @ L.T, values))
    for bad, words in (
        (["x = 0", "x = 1"], "contradict"),
        ("x * fb = 0", "not linear"),
        ("fd = 0", "not one of"),
    ):
        with pytest.raises(mk.MerkitError, match=words):
            fit.hypothesis(bad)


def test_marginal_effects_of_a_random_slope_count_model_have_a_closed_form():
    fit = mk.glmer(
        "count ~ x + f + (x | g)",
        DATA.assign(count=np.rint(DATA["count"] * np.exp(0.4 * DATA["x"] * (DATA["h"] % 3 - 1)))),
        "poisson",
    )
    assert not fit.isSingular()
    devfun, par, x = fit.getME("devfun"), fit.getME("devarg"), DATA["x"].to_numpy()
    covariance = 2 * np.linalg.inv(jacobian(devfun.gradient, par))

    def effects(p):
        def mean(x, shift):
            return np.exp(p[3] + p[4] * x + shift + ((p[0] + p[1] * x) ** 2 + (p[2] * x) ** 2) / 2)

        own = p[5] * (DATA["f"] == "b").to_numpy() + p[6] * (DATA["f"] == "c").to_numpy()
        slope = mean(x, own) * (p[4] + p[1] * (p[0] + p[1] * x) + p[2] ** 2 * x)
        return np.array([slope.mean(), *((mean(x, shift) - mean(x, 0)).mean() for shift in p[5:])])

    table, slopes = fit.marginal_effects(), jacobian(effects, par)
    assert table["contrast"].tolist() == ["slope", "b - a", "c - a"]
    assert_allclose(table["estimate"], effects(par), rtol=1e-6)
    assert_allclose(table["SE"], np.sqrt(np.diag(slopes @ covariance @ slopes.T)), rtol=1e-3)
    ratios = fit.marginal_effects("f", comparison="ratio")
    assert_allclose(
        ratios[["estimate", "SE"]].T,
        np.exp(par[5:]) * [[1, 1], np.sqrt(covariance.diagonal()[5:])],
        rtol=1e-3,
    )


def test_risk_differences_by_a_variable_under_the_probit_link():
    fit = mk.glmer("answer ~ x + crossing + (1 | g)", DATA, mk.binomial("probit"))
    (intercept, slope, step), attenuation = fit.fixef(), np.hypot(1, fit.getME("theta").item())
    risks = [stats.norm.cdf((intercept + slope * DATA["x"] + step * value) / attenuation) for value in (0, 1)]
    table = fit.marginal_effects("crossing", by="f")
    assert table["f"].tolist() == list("abc")
    assert_allclose(table["estimate"], pd.Series(risks[1] - risks[0]).groupby(DATA["f"].to_numpy()).mean())


def test_the_effect_on_a_log_response_counts_the_error_of_both_variances():
    fit = mk.lmer("log(positive) ~ crossing + (1 | g)", DATA)
    beta, (between, within) = fit.fixef().to_numpy(), fit.VarCorr().to_frame()["vcov"]
    means = np.exp(beta[0] + [0, beta[1]] + (between + within) / 2)
    gradient = np.array([means[1] - means[0], means[1]])
    # The total variance is a sum of the two mean squares, on 23 and 119 degrees of freedom.
    total = 2 * ((within + 6 * between) / 6) ** 2 / 23 + 2 * (5 * within / 6) ** 2 / 119
    expected = [gradient[0], np.sqrt(gradient @ fit.vcov() @ gradient + total * gradient[0] ** 2 / 4)]
    assert_allclose(fit.marginal_effects().loc[0, ["estimate", "SE"]].to_numpy(float), expected, rtol=1e-4)


@pytest.mark.parametrize(
    "formula", ["y ~ x + f + (1 | h/g)", "y ~ x + I(h == 0) + ar1(0 + f | g)", "y ~ x + f"]
)
def test_cr2_with_weights_and_nested_terms_is_the_dense_one(formula):
    fit = (mk.lmer if "|" in formula else mk.glm)(formula, DATA, weights="w", offset="exposure")
    used = DATA["w"].to_numpy() > 0
    root, h = np.sqrt(DATA["w"].to_numpy()[used])[:, None], DATA["h"].to_numpy()[used]
    X, U = root * fit.model_matrix().to_numpy()[used], root * fit.getME("A").T.toarray()[used]
    V, e = np.eye(len(X)) + U @ U.T, root[:, 0] * (DATA["y"] - fit.predict(re_form="~0"))[used].to_numpy()
    M = np.linalg.inv(X.T @ np.linalg.solve(V, X))
    scores = []
    for own in (h == cluster for cluster in range(8)):
        D = linalg.cholesky(V[np.ix_(own, own)])
        values, axes = np.linalg.eigh(D @ (D.T @ D - X[own] @ M @ X[own].T) @ D.T)
        A = D.T @ (axes[:, values > 1e-9] / np.sqrt(values[values > 1e-9])) @ axes[:, values > 1e-9].T @ D
        scores.append(M @ X[own].T @ np.linalg.solve(D.T @ D, A @ e[own]))
    assert_allclose(fit.vcov(type="CR2", cluster="h"), np.transpose(scores) @ scores, rtol=1e-6, atol=1e-12)


def test_the_score_sandwich_is_that_of_the_integrated_likelihood():
    fit = mk.glmer("count ~ x + (1 | g)", DATA, "negative_binomial", nAGQ=25)
    x, y = (DATA[name].to_numpy().reshape(24, 6, 1) for name in ("x", "count"))

    def by_cluster(p):
        mu = np.exp(p[1] + p[2] * x + p[0] * NODES)
        by_group = special.logsumexp(
            stats.nbinom.logpmf(y, 1 / p[3], 1 / (1 + p[3] * mu)).sum(axis=1), b=NODE_WEIGHTS, axis=1
        )
        return by_group.reshape(8, 3).sum(axis=1)

    par = fit.getME("devarg")
    influence = jacobian(by_cluster, par) @ np.linalg.inv(
        jacobian(lambda p: jacobian(by_cluster, p).sum(axis=0), par)
    )
    assert_allclose(
        fit.vcov(type="CR1", cluster=DATA["h"]), 8 / 7 * (influence.T @ influence)[1:3, 1:3], rtol=2e-3
    )


def test_laplace_scores_with_slopes_are_differences_of_the_deviance_without_each_cluster():
    fit = mk.glmer("count ~ x + f + (x | g)", DATA, mk.poisson("sqrt"))
    whole, par = fit.getME("devfun"), fit.getME("devarg")
    parsed = (mk.glFormula(fit.formula, DATA[DATA["h"] != h], fit.family) for h in range(8))
    scores = np.array(
        [whole.gradient(par) - mk.updateGlmerDevfun(mk.mkGlmerDevfun(p)).gradient(par) for p in parsed]
    )
    influence = scores @ np.linalg.inv(jacobian(whole.gradient, par))
    assert not fit.isSingular()
    assert_allclose(
        fit.vcov(type="CR0", cluster="h"), (influence.T @ influence)[3:, 3:], rtol=5e-3, atol=1e-6
    )


def test_clusters_must_be_independent_and_should_be_many():
    with pytest.raises(mk.DataError, match=r"cut the random effects of \(1 \| g\)"):
        fit_of("REML").vcov(type="CR0", cluster="f")
    with pytest.raises(mk.DataError, match="crossed factors have none"):
        fit_of("crossed").vcov(type="CR0")
    with pytest.warns(mk.DataWarning, match="only 8 clusters"):
        assert "8 clusters by h" in str(fit_of("ML, nested").summary(vcov="CR2"))


def test_robust_intervals_cover_where_a_missing_random_slope_ruins_the_models():
    rng, g, x = np.random.default_rng(0), np.arange(400) // 20, np.tile(np.linspace(-1, 1, 20), 20)
    fit, covered = mk.lmer("y ~ x + (1 | g)", {"y": np.sin(g) + rng.normal(size=400), "x": x, "g": g}), []
    for _ in range(200):
        again = fit.refit(rng.normal(size=20)[g] + rng.normal(size=20)[g] * x + rng.normal(size=400))
        covered.append([again.hypothesis("x", vcov=kind)["p.value"].item() > 0.05 for kind in (None, "CR2")])
    model, robust = np.mean(covered, axis=0)
    assert model < 0.7 and 0.91 < robust < 0.99


def test_glm_is_rs():
    ticks, sleep = rdata.load("grouseticks"), rdata.load("sleepstudy")
    counts = mk.glm("TICKS ~ YEAR + cHEIGHT", ticks, "poisson")
    assert_allclose(
        [counts.logLik(), *counts.summary().coefficients.iloc[3, :2]],
        [-2187.40552, -0.0214518421, 0.000710397],
        rtol=1e-5,
    )
    line, exact = (
        mk.glm("Reaction ~ Days", sleep, REML=True),
        stats.linregress(sleep["Days"], sleep["Reaction"]),
    )
    assert_allclose(line.summary().coefficients.iloc[1, :3], [exact.slope, exact.stderr, 178])
    with pytest.raises(mk.FormulaError, match="no random term"):
        mk.glm("Reaction ~ (1 | Subject)", sleep)


def test_a_models_only_term_is_tested_with_the_mixture_beside_the_plain_p_value():
    cbpp = rdata.load("cbpp")
    fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
    statistic = 2 * (99.0291995 - 92.02628)
    expected = [statistic, stats.chi2.sf(statistic, 1), stats.chi2.sf(statistic, 1) / 2]
    table = mk.anova(fit, mk.glm("cbind(incidence, size - incidence) ~ period", cbpp, "binomial"))
    assert_allclose(table.iloc[1][["Chisq", "Pr(>Chisq)", "Pr(mixture)"]], expected, rtol=1e-4)
    assert_allclose(fit.ranova().loc["(1 | herd)", ["LRT", "Pr(>Chisq)", "Pr(mixture)"]], expected, rtol=1e-4)
    assert fit.AICc() == pytest.approx(194.0526 + 2 * 5 * 6 / 50, abs=1e-3)


def test_a_slope_is_tested_with_its_covariance_and_a_whole_vector_term_has_no_simple_mixture():
    fit = mk.lmer("Reaction ~ Days + (Days | Subject)", rdata.load("sleepstudy"))
    row = fit.ranova().loc["Days in (Days | Subject)"]
    assert_allclose(
        row[["LRT", "Df", "Pr(mixture)"]], [42.837, 2, stats.chi2.sf(42.837, [1, 2]).mean()], rtol=1e-3
    )
    whole = fit.ranova(reduce_terms=False).loc["(Days | Subject)"]
    assert whole["Df"] == 3 and np.isnan(whole["Pr(mixture)"])


def test_tidy_has_every_parameter_and_can_show_ratios():
    fit = fit_of("negative binomial")
    table = fit.tidy(conf_int=True, exponentiate=True).set_index("term")
    assert list(table.index) == ["(Intercept)", "x", "sd__(Intercept)", "nb_theta"]
    assert table.loc["nb_theta", "estimate"] == pytest.approx(fit.family.theta)
    assert_allclose(
        table.loc["x", ["conf.low", "conf.high"]].to_numpy(float), np.exp(fit.confint("Wald").loc["x"])
    )
    assert len(fit.tidy(effects="ran_vals")) == 24 and "..." not in str(fit.tidy(conf_int=True))


REFUSED = {
    ("robust", "singular"): "cut the random effects",
    ("robust", "crossed"): "cut the random effects",
    ("robust", "nAGQ = 0"): "no score",
    ("robust", "inverse Gaussian"): "no score",
    **{("ranova", kind): "no random term" for kind in KINDS if "no random term" in kind},
    **{
        (call, "no fixed effects"): "no |none|not one" for call in ("robust", "effects", "trends", "equation")
    },
}
CALLS = {
    "robust": lambda fit: fit.summary(vcov="CR1").coefficients,
    "effects": lambda fit: fit.marginal_effects("gappy" if "gappy" in fit.formula else "x")[
        ["estimate", "SE"]
    ],
    "trends": lambda fit: fit.emtrends(var="gappy" if "gappy" in fit.formula else "x").to_frame().iloc[:, :2],
    "equation": lambda fit: fit.hypothesis(["Intercept = 1"])[["estimate", "SE"]],
    "ranova": lambda fit: fit.ranova()[["LRT", "Pr(>Chisq)"]][1:],
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("call", CALLS)
def test_every_kind_of_model_answers_or_gives_its_reason(call, kind):
    if (call, kind) in REFUSED:
        with pytest.raises(mk.MerkitError, match=REFUSED[call, kind]):
            CALLS[call](fit_of(kind))
    else:
        assert np.isfinite(CALLS[call](fit_of(kind)).to_numpy(float)).all()


def test_fits_with_different_weights_are_not_nested():
    sleep = rdata.load("sleepstudy")
    mixed = mk.lmer("Reaction ~ Days + (1 | Subject)", sleep, weights="1 / (Days + 1)")
    with pytest.warns(mk.MerkitWarning, match="different weights"):
        assert mk.anova(mk.glm("Reaction ~ Days", sleep), mixed)["Pr(mixture)"].isna().all()
    rescaled = mk.glm("Reaction ~ Days", sleep, weights="5 / (Days + 1)")
    assert mk.anova(rescaled, mixed)["Pr(mixture)"].iloc[1] < 1e-10
    assert "REML=True" in str(rescaled.summary())


def test_pool_minds_what_imputations_cannot_change():
    sleep, formula = rdata.load("sleepstudy"), "Reaction ~ factor(Days %% 3) + (1 | Subject)"
    fit = mk.lmer(formula, sleep, contrasts="sum")
    with pytest.warns(mk.DataWarning, match="170 to 180 rows"):
        mk.pool(
            [
                fit,
                mk.lmer(
                    formula,
                    sleep.assign(Reaction=sleep["Reaction"].mask(sleep.index % 18 == 0)),
                    contrasts="sum",
                ),
            ]
        )
    for options, cause in (({"contrasts": "helmert"}, "contrasts"), ({"offset": "Days"}, "offset")):
        with pytest.raises(mk.DataError, match=cause):
            mk.pool([fit, fit.update(**options)])
