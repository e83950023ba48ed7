"""Calls as people write them: lme4's habits, slips of the pen, and values given by name."""

import merkit as mk
import numpy as np
import pandas as pd
import pytest
from fit_kinds import DATA, SUCCESSES

COUNTS = "count ~ x + (1 | g)"


@pytest.fixture(scope="module")
def fit():
    return mk.glmer(COUNTS, DATA, "poisson")


def devfun():
    return mk.mkGlmerDevfun(mk.glFormula(COUNTS, DATA, "poisson"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: mk.glmer(COUNTS, DATA, famly="poisson"), "glmer.*'famly'. Did you mean 'family'"),
        (lambda _: mk.lmer(COUNTS, DATA, reml=False), "Did you mean 'REML'"),
        (lambda _: mk.lmer(COUNTS, DATA, family="poisson"), "Use glmer"),
        (lambda _: mk.glmer_nb(COUNTS, DATA, thet=2), "glmer_nb.*Did you mean 'theta'"),
        (lambda _: mk.glmerControl(optctrl={}), "Did you mean 'optCtrl'"),
        (lambda _: mk.glFormula(COUNTS, DATA, "poisson", control=None), "Give it to mkGlmerDevfun"),
        (lambda _: mk.optimizeGlmer(devfun(), nAGQ=5), "updateGlmerDevfun"),
        (lambda fit: fit.predict(new_data=DATA), "Did you mean 'newdata'"),
        (lambda fit: fit.update(weight="w"), "Did you mean 'weights'"),
        (lambda fit: fit.residuals(zzz=1), "It takes type, scaled"),
        (lambda fit: mk.bootMer(fit, mk.MerMod.fixef, use_u=True), "re_form=None"),
    ],
)
def test_an_unknown_keyword_is_explained(fit, call, message):
    with pytest.raises(TypeError, match=message) as caught:
        call(fit)
    assert isinstance(caught.value, mk.DataError)


def test_other_type_errors_pass_through(fit):
    with pytest.raises(TypeError, match="has no len") as caught:
        mk.bootMer(fit, FUN=len, nsim=2)
    assert not isinstance(caught.value, mk.MerkitError)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.confint("x"), "parm='x'"),
        (lambda fit: fit.emmeans("pairwise ~ x"), r"\.pairs\(\)"),
        (lambda fit: fit.drop1(3), "scope"),
        (lambda fit: fit.tidy(conf_int="no"), "True or False"),
        (lambda fit: fit.quantile_residuals(seed=-1), "seed must be"),
        (lambda fit: fit.check_model(seed="a"), "seed must be"),
        (lambda fit: fit.update(start={"x": 1}), "a key of start"),
        (lambda fit: fit.update(start={"theta": [1], "par": [2]}), "both 'theta' and 'par'"),
        (lambda fit: fit.update(start={"theta": {"h.(Intercept)": 1}}), r"are \['g.\(Intercept\)'\]"),
        (lambda _: devfun()("a"), "vector of numbers"),
        (lambda _: mk.simulate(f"{SUCCESSES} ~ (1 | g)", DATA, "binomial", newparams={}), "weights="),
    ],
)
def test_a_slip_is_explained(fit, call, message):
    with pytest.raises(mk.DataError, match=message):
        call(fit)


def test_forms_from_lme4(fit):
    np.testing.assert_allclose(fit.predict(re_form="NA"), np.c_[np.ones(144), DATA["x"]] @ fit.fixef())
    assert fit.getME(["n", "p", "q"]) == {"n": 144, "p": 2, "q": 24}
    assert fit.ranef(condVar=True).condVar["g"].shape == (24, 1, 1)
    assert mk.optimizeGlmer(devfun(), "bobyqa").optimizer == "bobyqa"


@pytest.mark.parametrize("container", [dict, pd.Series])
@pytest.mark.parametrize("key", ["theta", "par"])
def test_covariance_parameters_are_matched_by_name(container, key):
    theta = container({"h.(Intercept)": 1e4, "g.(Intercept)": 0})  # the model has g first
    truth = {"fixef": [0], key: theta, "sigma": 1}
    y = mk.simulate("~ (1 | h) + (1 | g)", DATA, newparams=truth, seed=1)["sim_1"]
    assert y.groupby(DATA["h"]).std().max() < 2 < 1000 < y.std()


def test_update_warns_of_a_misspelt_variable(fit):
    with pytest.warns(mk.MerkitWarning, match="xx is not a term.*Did you mean 'x'"):
        assert fit.update(". ~ . - xx").formula == COUNTS


@pytest.mark.parametrize(
    ("term", "message"),
    [("0 + week", "order of text: 'weekw1', 'weekw10'"), ("0 + time", "one column")],
)
def test_an_ar1_term_that_is_no_autoregression(term, message):
    time = np.arange(144) % 12 + 1
    data = DATA.assign(time=time, week=[f"w{t}" for t in time])
    with pytest.warns(mk.DataWarning, match=message):
        mk.lFormula(f"y ~ ar1({term} | h)", data)
    mk.lFormula("y ~ ar1(0 + factor(time) | h)", data)
