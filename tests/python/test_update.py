import merkit as mk
import numpy as np
import pandas as pd
import pytest
import rdata
from lme4_fits import HERDS, LME4, SLEEP, fitted
from numpy.testing import assert_allclose

CBPP, SLEEPSTUDY = rdata.load("cbpp"), rdata.load("sleepstudy")
SLEEP_ML = -875.96967  # lme4


def assert_same_fit(found, expected):
    assert found.logLik() == pytest.approx(expected.logLik(), abs=1e-6)
    assert_allclose(found.fixef(), expected.fixef(), rtol=1e-4, atol=1e-5)


def test_dot_formulas_reach_unused_columns():
    data = CBPP.assign(obs=range(56))
    fit = mk.glmer("cbind(incidence, size - incidence) ~ 1 + (1 | obs)", data, "binomial")
    updated = fit.update(". ~ . + period - (1 | obs) + (1 | herd)")
    assert updated.formula == HERDS
    assert updated.logLik() == pytest.approx(LME4["cbpp"]["logLik"], abs=1e-6)


def test_arguments_carry_over_until_changed():
    options = {
        "weights": "size",
        "subset": CBPP["herd"] != "1",
        "contrasts": {"period": "contr.sum"},
        "nAGQ": 5,
    }
    formula = "incidence/size ~ period + (1 | herd)"
    fit = mk.glmer("incidence/size ~ 1 + (1 | herd)", CBPP, mk.binomial("probit"), **options)
    assert_same_fit(fit.update(formula), mk.glmer(formula, CBPP, mk.binomial("probit"), **options))
    plain = fit.update(formula, family="binomial", subset=None, contrasts=None, nAGQ=1)
    assert plain.fixef().to_dict() == pytest.approx(LME4["cbpp"]["fixef"], rel=1e-5)


def test_between_linear_and_generalized_models():
    gamma = fitted("sleepstudy").update(family=mk.Gamma("log"))
    assert_same_fit(gamma, mk.glmer(SLEEP, SLEEPSTUDY, mk.Gamma("log")))
    assert gamma.update(family="gaussian").logLik() == pytest.approx(SLEEP_ML, abs=1e-5)
    assert_same_fit(fitted("sleepstudy").update(data=SLEEPSTUDY[:90]), mk.lmer(SLEEP, SLEEPSTUDY[:90]))


def test_refitML():
    fit = fitted("sleepstudy")
    for ml in (fit.refitML(), fit.update(REML=False)):
        assert not ml.isREML() and ml.logLik() == pytest.approx(SLEEP_ML, abs=1e-5)
    assert fit.isREML() and fitted("cbpp").refitML() is fitted("cbpp")


def test_theta_is_estimated_anew():
    data = rdata.load("Salamanders")
    full = "count ~ mined + spp + (1 | site)"
    updated = mk.glmer_nb("count ~ mined + (1 | site)", data).update(full)
    assert updated.family.theta == pytest.approx(mk.glmer_nb(full, data).family.theta)


@pytest.mark.parametrize(
    "form",
    [
        lambda y: y,
        lambda y: y.tolist(),
        lambda y: y.astype("Int64").to_frame(),
        lambda y: y / CBPP["size"],
        lambda y: np.column_stack([y, CBPP["size"] - y]),
    ],
)
def test_refit_takes_a_binomial_response_in_any_form(form):
    other = mk.glmer(HERDS, CBPP.assign(incidence=CBPP["size"] - CBPP["incidence"]), "binomial")
    fit = other.refit(form(CBPP["incidence"]))
    assert fit.fixef().to_dict() == pytest.approx(LME4["cbpp"]["fixef"], rel=1e-4)
    assert_allclose(fit.model_frame().iloc[:, 0], CBPP["incidence"])
    assert_same_fit(fit.update(". ~ . - period"), fitted("cbpp").update(". ~ . - period"))


@pytest.mark.parametrize("form", [pd.Series, list, lambda y: y == "Y", lambda y: list(y.cat.codes)])
def test_refit_takes_a_factor_or_its_codes(form):
    data = rdata.load("Contraception")[:500]
    fit = mk.glmer("use ~ age + (1 | district)", data, "binomial")
    assert_same_fit(fit.refit(form(data["use"])), fit)


@pytest.mark.parametrize("na_action", ["omit", "exclude"])
def test_refit_with_missing_rows(na_action):
    data = SLEEPSTUDY.assign(Days=SLEEPSTUDY["Days"].mask(SLEEPSTUDY.index % 17 == 0))
    fit, y = mk.lmer(SLEEP, data, na_action=na_action), np.log(data["Reaction"])
    expected = mk.lmer(SLEEP, data.assign(Reaction=y).dropna())
    assert_same_fit(fit.refit(y), expected)
    assert_same_fit(fit.refit(y[data["Days"].notna()]), expected)
    with pytest.raises(mk.DataError, match=r"refit\(\) gave no response"):
        fit.refit(y).update(". ~ (1 | Subject)")


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (np.ones(5), "5 values, but the fit uses 180 rows"),
        (np.r_[np.nan, np.arange(179)], "missing, infinite or an unknown level in row 0"),
        (["slow"] * 180, "must hold numbers"),
        ([[1, 2], [3]], "must hold numbers"),
        (np.ones(180), "is constant"),
        (np.ones((180, 2)), "has 2 columns"),
        (SLEEPSTUDY["Reaction"].sort_values(), "another order"),
        (pd.DataFrame({"sim_1": np.ones(180), "sim_2": 1}), "one simulated response"),
    ],
)
def test_bad_responses(y, message):
    with pytest.raises(mk.DataError, match=message):
        fitted("sleepstudy").refit(y)


def test_bad_updates():
    with pytest.raises(mk.DataError, match="Did you mean 'nAGQ'"):
        fitted("cbpp").update(nagq=3)
    with pytest.raises(mk.DataError, match="REML applies to linear"):
        fitted("cbpp").update(REML=True)
