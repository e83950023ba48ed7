"""Every method of inference on every kind of model: it works, or refuses with the reason."""

import warnings
from functools import cache

import merkit as mk
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from own_families import Geometric, LogisticExposure, OwnGamma
from scipy import special


@cache
def data():
    rng, n = np.random.default_rng(7), 144
    row = np.arange(n)
    g, time = row // 12, row % 3
    x, f = rng.normal(size=n), rng.integers(3, size=n)
    eta = 0.4 * x + 0.3 * f + rng.normal(0, 0.7, 12)[g] + rng.normal(0, 0.4, (12, 3))[g, time]
    days = rng.integers(1, 4, n)
    return pd.DataFrame(
        {
            "g": g,
            "time": np.array(list("pqr"))[time],
            "x": x,
            "gappy": np.where(row % 13 == 0, np.nan, x),
            "f": np.array(list("abc"))[f],
            "days": days,
            "w": row % 5,
            "normal": eta + rng.normal(0, 0.6, n),
            "level": x + (noise := rng.normal(size=n)) - noise.reshape(12, 12).mean(axis=1)[g],
            "k": rng.binomial(6, special.expit(eta)),
            "count": rng.negative_binomial(3, 3 / (3 + np.exp(1 + eta))),
            "amount": rng.gamma(5, np.exp(eta) / 5),
            "alive": rng.random(n) < special.expit(1 + eta) ** days,
        }
    )


def staged(change):
    parsed = mk.glFormula("count ~ x + f + (1 | g)", data(), "poisson")
    change(parsed)
    devfun = mk.updateGlmerDevfun(mk.mkGlmerDevfun(parsed))
    return mk.mkMerMod(devfun, mk.optimizeGlmer(devfun))


def with_own_X(parsed):
    parsed.X = parsed.X.assign(square=parsed.X["x"] ** 2)


def with_own_Z(parsed):
    parsed.reTrms.Zt = 2 * parsed.reTrms.Zt


def with_own_Lambda():
    parsed = mk.lFormula("normal ~ x + f + (1 | g) + (1 | g:time)", data())
    parsed.reTrms.Lind, parsed.reTrms.theta, parsed.reTrms.lower = 0 * parsed.reTrms.Lind, [1.0], [0.0]
    devfun = mk.mkLmerDevfun(parsed)
    return mk.mkMerMod(devfun, mk.optimizeLmer(devfun))


def glmm(response, family, terms="x + f + (1 | g)", **options):
    return lambda: mk.glmer(f"{response} ~ {terms}", data(), family, **options)


def lmm(terms, response="normal", **options):
    return lambda: mk.lmer(f"{response} ~ {terms}", data(), **options)


TRIALS = "cbind(k, 6 - k)"
KINDS = {
    "binomial": glmm(TRIALS, "binomial"),
    "proportions": glmm("k / 6", mk.binomial("cloglog"), weights=np.full(144, 6)),
    "observed curvature": glmm(TRIALS, mk.binomial("probit"), control=mk.glmerControl(curvature="observed")),
    "Gamma": glmm("amount", mk.Gamma("log")),
    "inverse Gaussian": glmm("amount", mk.inverse_gaussian("log")),
    "negative binomial": glmm("count", mk.negative_binomial()),
    "known theta": glmm("count", mk.negative_binomial(3)),
    "quadrature": glmm(TRIALS, "binomial", nAGQ=5),
    "vector quadrature": glmm("count", "poisson", "x + f + (x | g)", nAGQ=3),
    "nested quadrature": glmm(TRIALS, "binomial", "x + f + (1 | g/time)", nAGQ=3),
    "nAGQ=0": glmm("amount", mk.Gamma("log"), nAGQ=0),
    "ar1": glmm("count", "poisson", "x + f + ar1(0 + time | g)"),
    "offsets": glmm("count", "poisson", "x + f + offset(log(days)) + (1 | g)", offset=np.full(144, 0.5)),
    "zero weights": glmm("amount", mk.Gamma("log"), weights="w"),
    "weighted trials": glmm(TRIALS, "binomial", weights="w"),
    "missing rows": glmm("count", "poisson", "gappy + f + (1 | g)", na_action="exclude"),
    "dropped columns": glmm("count", "poisson", "x + I(2 * x) + f + (1 | g)"),
    "own family": glmm("count", Geometric()),
    "own family that cannot simulate": glmm("amount", OwnGamma()),
    "link with a covariate": glmm("alive", mk.binomial(LogisticExposure())),
    "own X": lambda: staged(with_own_X),
    "own Z": lambda: staged(with_own_Z),
    "own Lambda": with_own_Lambda,
    "REML": lmm("x + f + (x | g)"),
    "ML": lmm("x + f + (1 | g) + (1 | time)", REML=False),
    "cs": lmm("x + f + cs(0 + time | g)"),
    "diag": lmm("x + f + diag(0 + time | g, hom = TRUE)"),
    "singular": lmm("x + f + (1 | g)", "level"),
    "singular ar1": lmm("x + f + ar1(0 + time | g)", "level"),
    "weighted LMM": lmm("gappy + f + (1 | g)", weights="w", offset="days"),
    "refitted": lambda: lmm("x + f + (1 | g)", "amount")().refit(data()["normal"]),
}
REFUSALS = {
    ("own X", "drop1"): "X was replaced",
    ("own X", "terms"): "X was replaced",
    ("own X", "means"): "X was replaced",
    ("own Lambda", "profile"): "hand-made Lambda",
    ("own Lambda", "kenward_roger"): "hand-made Lambda",
    ("ML", "kenward_roger"): "need an REML fit",
    ("own family that cannot simulate", "bootstrap"): "must define simulate",
}


@cache
def fitted(kind):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mk.SingularFitWarning)
        warnings.simplefilter("ignore", mk.RankDeficiencyWarning)
        return KINDS[kind]()


def profile(fit):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "With nAGQ=0")
        profiles = fit.profile(zeta_max=2.2, zeta_step=0.6)
    table, estimates = profiles.confint(), profiles.estimates
    assert len(table) == fit.npar()
    assert table.notna().all(axis=None)
    assert not (table.iloc[:, 0] > estimates).any()
    assert not (table.iloc[:, 1] < estimates).any()
    assert_allclose(table.loc["fc"], fit.confint("Wald").loc["fc"], atol=0.1)


def wald(fit):
    table, errors = fit.confint("Wald"), np.sqrt(np.diag(fit.vcov()))
    assert len(table) == fit.npar()
    assert table.notna().all(axis=None) != fit.isSingular()
    assert_allclose(table.loc[fit.fixef().index, "97.5 %"], fit.fixef() + 1.959964 * errors, atol=1e-6)


def bootstrap(fit):
    table = fit.confint("boot", nsim=6, seed=1, n_jobs=2)
    assert list(table.index) == list(fit.confint("Wald").index)
    assert (abs(table.loc["fc"] - fit.fixef()["fc"]) < 5 * np.sqrt(fit.vcov().loc["fc", "fc"])).all()


def drop1(fit):
    row = fit.drop1().loc["f"]
    assert row["npar"] == 2
    assert np.sqrt(row["LRT"]) == pytest.approx(np.sqrt(fit.anova(ddf=None).loc["f", "Chisq"]), rel=0.15)


def terms(fit):
    beta, vcov = fit.fixef()[["fb", "fc"]], fit.vcov().loc[["fb", "fc"], ["fb", "fc"]]
    for kind in (1, 2, 3):
        row = fit.anova(kind).loc["f"]
        statistic = 2 * row["F value"] if fit.isLMM() else row["Chisq"]
        assert statistic == pytest.approx(beta @ np.linalg.solve(vcov, beta))
        assert 0 <= row.iloc[-1] <= 1


def kenward_roger(fit):
    table = fit.summary("Kenward-Roger").coefficients
    if fit.isLMM():
        assert (table["Std. Error"] ** 2 >= np.diag(fit.vcov()) - 1e-12).all()  # it can only add variance
        assert table["df"].between(2, fit.nobs()).all()
    else:
        assert "z value" in table


def means(fit):
    pairs = fit.emmeans("f").pairs("none")
    assert_allclose(-pairs["estimate"][:2], fit.fixef()[["fb", "fc"]])
    assert_allclose(pairs["p.value"][:2], fit.summary().coefficients.loc[["fb", "fc"]].iloc[:, -1], rtol=1e-6)
    on_response = fit.emmeans("f", type="response")
    table = on_response.to_frame()
    assert table["emmean"].between(table["lower.CL"], table["upper.CL"]).all()
    assert on_response.pairs("holm")["p.value"].between(0, 1).all()


def comparison(fit):
    other = mk.allFit(fit, ["L-BFGS-B"])["L-BFGS-B"]
    assert other.logLik() == pytest.approx(fit.logLik(), abs=1e-3)
    assert mk.anova(fit, other)["Chisq"].iloc[1] < 2e-3


METHODS = [profile, wald, bootstrap, drop1, terms, kenward_roger, means, comparison]


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.__name__)
@pytest.mark.parametrize("kind", KINDS)
def test_method_on_model(kind, method):
    fit = fitted(kind)
    if reason := REFUSALS.get((kind, method.__name__)):
        with pytest.raises(mk.FitError, match=reason):
            method(fit)
    else:
        method(fit)


def test_the_grid_holds_singular_fits():
    assert fitted("singular").isSingular()
    assert fitted("singular ar1").isSingular()


def test_fixed_effects_are_profiled_under_a_hand_made_lambda():
    fit = fitted("own Lambda")
    assert_allclose(fit.confint(parm="beta_"), fit.confint("Wald", parm="beta_"), atol=0.03)


def test_rows_of_weight_zero_count_for_nothing():
    fit = fitted("weighted LMM")
    without = fit.update(data=data().query("w > 0"))
    for method in (
        lambda f: f.summary().coefficients,
        lambda f: f.anova(2, "Kenward-Roger"),
        lambda f: f.emmeans("f").to_frame().iloc[:, 1:],
        mk.MerMod.confint,
        mk.MerMod.drop1,
    ):
        assert_allclose(method(fit), method(without), rtol=1e-3)
