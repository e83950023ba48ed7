"""`fit_many` gives what separate fits give, and what R gives."""

import json
from pathlib import Path

import merkit as mk
import numpy as np
import pandas as pd
import pytest
import rdata
from many_cases import DATA, GROUPS, N, alone, assert_same, quietly, responses
from numpy.testing import assert_allclose
from scipy import stats

FORMULA = "y ~ x + f + (1 | g)"
LEVELS = sorted(set(DATA.g))
KINSHIP = pd.DataFrame(0.5 ** abs(np.subtract.outer(range(GROUPS), range(GROUPS))), LEVELS, LEVELS)


class Exponential(mk.Family):
    default_link, response_kind = "log", "positive"

    def variance(self, mu):
        return mu**2

    def log_density(self, y, mu, weights, dispersion):
        return -weights * (np.log(mu) + y / mu)


MODELS = {
    "REML": ("real", FORMULA, "gaussian", {}),
    "ML": ("real", FORMULA, "gaussian", {"REML": False, "weights": "w", "offset": "x / 2"}),
    "slopes": ("real", "y ~ x * f + (x | g) + (1 | h)", "gaussian", {"contrasts": "sum"}),
    "transformed": ("counts", "log(y + 1) ~ x + (1 | g)", "gaussian", {"subset": "time > 0"}),
    "known sigma": ("real", FORMULA, "gaussian", {"sigma": 0.6}),
    "no residual": ("real", "y ~ x + ar1(0 + factor(time) | g)", "gaussian", {"dispformula": "~ 0"}),
    "unequal residuals": ("real", FORMULA, "gaussian", {"dispformula": "~ f"}),
    "random residuals": ("real", FORMULA, "gaussian", {"dispformula": "~ (1 | h)", "REML": False}),
    "relmat": ("real", FORMULA, "gaussian", {"relmat": {"g": KINSHIP}}),
    "series": ("counts", "y ~ x + ou(time | g)", "poisson", {}),
    "smooth": ("real", "y ~ f + s(x, k = 5) + (1 | g)", "gaussian", {}),
    "least squares": ("real", "y ~ x + f", "gaussian", {}),
    "no random term": ("counts", "y ~ x + f", "nbinom2", {"nAGQ": 1}),
    "poisson": ("counts", "y ~ x + offset(log(size)) + (1 | g) + (1 | h)", "poisson", {}),
    "nAGQ 0": ("counts", FORMULA, "poisson", {"nAGQ": 0}),
    "nAGQ 0, probit": ("binary", FORMULA, mk.binomial("probit"), {"nAGQ": 0}),
    "nAGQ 0, nbinom2": ("counts", FORMULA, "nbinom2", {"nAGQ": 0}),
    "quadrature": ("binary", FORMULA, "binomial", {"nAGQ": 9}),
    "observed": (
        "binary",
        FORMULA,
        mk.binomial("probit"),
        {"control": mk.glmerControl(curvature="observed")},
    ),
    "one stage": ("counts", FORMULA, "nbinom2", {"control": mk.glmerControl(nAGQ0initStep=False)}),
    "bobyqa": ("counts", "y ~ x + (1 | g)", "poisson", {"control": mk.glmerControl("bobyqa")}),
    "start": ("counts", FORMULA, "poisson", {"start": {"sd": 2.0}}),
    "priors": ("binary", FORMULA, "binomial", {"priors": mk.priors(fixef_sd=1, cov="wishart")}),
    "wishart": ("real", FORMULA, "gaussian", {"priors": mk.priors(cov="wishart")}),
    "cbind": ("successes", "cbind(y, size - y) ~ x + (1 | g)", "binomial", {}),
    "logical": ("real", "I(y > 0) ~ x + (1 | g)", "binomial", {}),
    "betabinomial": ("successes", "cbind(y, size - y) ~ x + (1 | g)", "betabinomial", {}),
    "nbinom2": ("counts", FORMULA, "nbinom2", {}),
    "known theta": ("counts", FORMULA, mk.negative_binomial(2), {}),
    "nbinom1": ("counts", FORMULA, "nbinom1", {"dispformula": "~ x"}),
    "compois": ("counts", "y ~ x + (1 | g)", "compois", {}),
    "inflated": ("zeros", FORMULA, "poisson", {"ziformula": "~ x"}),
    "hurdle": ("zeros", FORMULA, "truncated_poisson", {"ziformula": "~ 1"}),
    "Gamma": ("positive", FORMULA, mk.Gamma("log"), {}),
    "tweedie": ("amounts", "y ~ x + (1 | g)", "tweedie", {}),
    "t": ("heavy", FORMULA, "t_family", {}),
    "beta": ("unit", FORMULA, "beta_family", {}),
    "ordbeta": ("closed", FORMULA, "ordbeta", {}),
    "ordinal": ("ratings", FORMULA, "cumulative", {}),
    "own family": ("positive", "y ~ x + (1 | g)", Exponential, {}),
}


@pytest.mark.parametrize("name", MODELS)
def test_each_response_has_its_own_fit_with_its_missing_rows_dropped(name):
    kind, formula, family, options = MODELS[name]
    Y = responses(kind, 2)
    if name != "smooth":  # whose basis is learned on the shared rows
        Y[[3, 17, 40, 41], 1] = np.nan
    table = quietly(mk.fit_many, formula, DATA, Y, family, **options)
    options = {key: value for key, value in options.items() if "|" in formula or key != "nAGQ"}
    assert table.error.isna().all()
    for column, rtol in enumerate([1e-9, 1e-4 if name == "bobyqa" else 2e-5]):
        assert_same(table[table.response == column], alone(formula, Y[:, column], family, **options), rtol)


@pytest.mark.parametrize("options", [{"ddf": None}, {"ddf": "Kenward-Roger"}, {"vcov": "CR2"}], ids=str)
def test_an_lmm_has_each_kind_of_error(options):
    Y = responses("real", 2)
    table = quietly(mk.fit_many, FORMULA, DATA, Y, **options)
    for column, y in enumerate(Y.T):
        assert_same(table[table.response == column], alone(FORMULA, y), **options)


@pytest.mark.parametrize("type", [1, 2, 3])
@pytest.mark.parametrize(
    ("kind", "family", "options"),
    [
        ("real", "gaussian", {}),
        ("real", "gaussian", {"ddf": None}),
        ("real", "gaussian", {"ddf": "Kenward-Roger"}),
        ("real", "gaussian", {"vcov": "CR2"}),
        ("counts", "nbinom2", {}),
        ("counts", "poisson", {"vcov": "CR1"}),
        ("ratings", "cumulative", {}),
    ],
    ids=str,
)
def test_tests_of_terms_are_those_of_anova(kind, family, options, type):
    formula, Y = "y ~ x * f + w + (1 | g)", responses(kind)
    Y[:5, 1] = np.nan
    table = quietly(mk.fit_many, formula, DATA, Y, family, test="anova", type=type, **options)
    for column, y in enumerate(Y.T):
        fit, rows = alone(formula, y, family), table[table.response == column]
        expected = quietly(fit.anova, type, **options)
        ours = ["df", "den.df", "statistic"] if "DenDF" in expected else ["statistic", "df"]
        assert list(rows.term) == list(expected.index)
        assert_allclose(rows[[*ours, "p.value"]], expected, rtol=1e-3 if column == 1 else 1e-7)
        assert rows.estimate[rows.df > 1].isna().all()
        if type == 3:
            assert_allclose(rows.estimate[rows.term == "w"], fit.fixef()["w"], atol=1e-5)
            assert rows.estimate[rows.term == "x"].isna().all()  # the test is of the mean slope


@pytest.mark.parametrize(
    ("kind", "formula", "family", "options"),
    [
        ("real", "y ~ x * f + w + (1 | g)", "gaussian", {}),
        ("real", "y ~ f + s(x, k = 5) + (1 | g)", "gaussian", {}),
        ("counts", FORMULA, "nbinom2", {}),
        ("counts", "y ~ 0 + x + (1 | g)", "poisson", {}),
        ("ratings", FORMULA, "cumulative", {}),
        ("zeros", FORMULA, "poisson", {"ziformula": "~ x + w"}),
    ],
    ids=str,
)
def test_likelihood_ratios_are_those_of_drop1(kind, formula, family, options):
    Y, component = responses(kind, 2), "zi" if options else "cond"
    table = mk.fit_many(formula, DATA, Y, family, test="LRT", component=component, **options)
    for column, y in enumerate(Y.T):
        expected = quietly(alone(formula, y, family, **options).drop1, component=component).iloc[1:]
        rows = table[table.response == column]
        assert list(rows.term) == list(expected.index)
        assert_allclose(rows[["df", "statistic", "p.value"]], expected[["npar", "LRT", "Pr(Chi)"]], atol=1e-6)


def test_terms_are_tested_together():
    formula, Y, terms = "y ~ x * f + (1 | g)", responses("counts", 1), [["f", "x:f"]]
    full, small = (alone(own, Y[:, 0], "poisson") for own in (formula, "y ~ x + (1 | g)"))
    ratio, wald = (
        mk.fit_many(formula, DATA, Y, "poisson", test=test, terms=terms).iloc[0] for test in ("LRT", "anova")
    )
    assert (ratio.term, ratio.df, wald.df) == ("f + x:f", 4, 4)
    assert_allclose(ratio.statistic, 2 * (full.logLik() - small.logLik()), atol=1e-6)
    beta, vcov = full.fixef().iloc[2:], full.vcov().iloc[2:, 2:]
    assert_allclose(wald.statistic, beta @ np.linalg.solve(vcov, beta))


def test_degrees_of_freedom_hold_for_singular_fits_and_distant_slopes():
    data, Y = DATA.assign(year=2000 + DATA.time), responses("real", 5)
    Y[:, ::3] -= pd.DataFrame(Y[:, ::3]).groupby(DATA.g).transform("mean").to_numpy()
    for terms in ("(1 | g) + (1 | h)", "(x | g)", "(x || g)", "(year | g)", "cs(0 + f | g)", "ou(time | g)"):
        formula = f"y ~ year + f + {terms}"
        table = quietly(mk.fit_many, formula, data, Y)
        assert 0 < table.singular.mean() < 1
        for column, y in enumerate(Y.T):
            assert_same(table[table.response == column], alone(formula, y, data=data))


def test_the_iterative_solver_gives_its_own_fits_and_ratios():
    formula, Y = "y ~ x + (1 | g) + (1 | h)", responses("counts", 2)
    control = mk.glmerControl(solver="iterative")
    table = quietly(mk.fit_many, formula, DATA, Y, "poisson", test="LRT", control=control)
    for row, y in zip(table.itertuples(), Y.T, strict=True):
        fit = alone(formula, y, "poisson", control=control)
        assert_allclose([row.logLik, row.statistic], [fit.logLik(), quietly(fit.drop1).LRT["x"]])


def test_a_smooth_is_tested_as_a_curve():
    formula, Y = "y ~ f + s(x, k = 5) + (1 | g)", responses("real", 1)
    table = mk.fit_many(formula, DATA, Y, test="anova")
    assert_allclose(table[["df", "den.df", "statistic", "p.value"]], alone(formula, Y[:, 0]).anova())


def test_terms_may_be_coefficients_factors_and_equations():
    Y, equation = responses("real", 1), "fb - fc = 0.1"
    table, fit = mk.fit_many(FORMULA, DATA, Y, terms=["f", "x", equation]), alone(FORMULA, Y[:, 0])
    assert list(table.term) == ["fb", "fc", "x", equation]
    expected = pd.concat(map(fit.hypothesis, table.term))
    assert_allclose(
        table[["estimate", "std.error", "df", "p.value"]], expected[["estimate", "SE", "df", "p.value"]]
    )


def test_another_component_is_tested():
    Y = responses("zeros", 1)
    table = mk.fit_many(FORMULA, DATA, Y, "poisson", ziformula="~ w", component="zi")
    tidy = (
        alone(FORMULA, Y[:, 0], "poisson", ziformula="~ w").tidy(effects="fixed").query("component == 'zi'")
    )
    assert_allclose(table[["estimate", "p.value"]], tidy[["estimate", "p.value"]].astype(float))


def test_without_a_test_there_is_a_row_for_each_response():
    Y = responses("real")
    table = mk.fit_many("~ (1 | g)", DATA, Y, test=None)
    means = Y.reshape(GROUPS, -1, 3).mean(axis=1)
    within = Y.reshape(GROUPS, -1, 3).var(axis=1, ddof=1).mean(axis=0)
    assert list(table.response) == [0, 1, 2] and "term" not in table
    assert_allclose(table["sigma"] ** 2, within, rtol=1e-5)
    assert_allclose(
        table["sd_(Intercept)|g"] ** 2, means.var(axis=0, ddof=1) - within * GROUPS / N, rtol=1e-5
    )


def test_the_false_discovery_rate_is_within_each_term_and_over_those_tested():
    Y = responses("real", 30)
    Y[:, 4] = 0
    table = quietly(mk.fit_many, FORMULA, DATA, Y, ddf=None)
    assert table.fdr[table.response == 4].isna().all()
    for _, rows in table[table.response != 4].groupby("term"):
        assert_allclose(rows.fdr, stats.false_discovery_control(rows["p.value"]))


def test_weights_offsets_and_trials_may_differ_by_response():
    rng = np.random.default_rng(3)
    Y, weights, offsets = responses("real", 2), rng.uniform(0.5, 3, (N, 2)), rng.normal(size=(N, 2))
    weights[5, 0], weights[6, 0], offsets[7, 1] = 0, np.nan, np.nan
    formula = "y ~ x + offset(w) + (1 | g)"
    table = mk.fit_many(formula, DATA, Y, weights=weights, offset=offsets)
    for k in range(2):
        fit = alone(formula, Y[:, k], weights=weights[:, k], offset=offsets[:, k])
        assert_same(table[table.response == k], fit, 1e-5)
    Y = responses("successes", 2)
    trials = DATA[["size"]].to_numpy() + rng.integers(3, size=(N, 2))
    Y[:4, 1] = trials[:4, 1] = 0
    for given, sizes in [(trials, trials), ("size", DATA[["size", "size"]].to_numpy())]:
        table = mk.fit_many("~ x + (1 | g)", DATA, Y, "binomial", trials=given)
        for k in range(2):
            fit = alone("cbind(y, n - y) ~ x + (1 | g)", Y[:, k], "binomial", DATA.assign(n=sizes[:, k]))
            assert_same(table[table.response == k], fit)


def test_each_ordinal_response_has_its_own_categories():
    Y = responses("ratings", 2)
    grades = pd.Categorical.from_codes(Y[:, 0].astype(int), ["low", "fair", "good", "top"], ordered=True)
    frame = pd.DataFrame({"grade": grades, "three": Y[:, 1].clip(max=2), "gaps": grades.copy()})
    frame.loc[frame.gaps == "fair", "gaps"] = np.nan
    table = mk.fit_many(FORMULA, DATA, frame, "cumulative")
    for name, y in frame.items():
        assert_same(table[table.response == name], alone(FORMULA, y, "cumulative"), 2e-5)
    assert table["low|fair"].notna().tolist() == [True] * 3 + [False] * 6


STORED = json.loads((Path(__file__).parent / "data" / "many_fits.json").read_text())


@pytest.mark.parametrize("case", STORED, ids=lambda case: case["name"])
def test_salamander_species_agree_with_R(case):
    counts = rdata.load("Salamanders").pivot(index=["site", "sample", "mined"], columns="spp", values="count")
    data = counts.index.to_frame(index=False)
    options = {key: case[key] for key in ("test", "ddf") if key in case}
    table = mk.fit_many(
        case["formula"], data, counts[case["responses"]], case["family"], terms=case["term"], **options
    )
    for column, expected in case["expected"].items():
        scale = np.log if column in ("p.value", "fdr") else np.asarray  # a tail magnifies any error in z
        assert_allclose(scale(table[column]), scale(expected), rtol=case["tolerance"], err_msg=column)
