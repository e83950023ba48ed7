"""Answers of trials, meta-analyses, fields and smooths, against those in data/correlated_answers.json."""

import json
from functools import cache

import merkit as mk
import numpy as np
import pandas as pd
import pytest
from merkit.estimands.effective_df import effective_df
from merkit.inference.smooth_curves import smooth_curve
from numpy.testing import assert_allclose
from rdata import FOLDER, load

R = json.loads((FOLDER / "correlated_answers.json").read_text())
TERMS = {"us": "us(0 + visit | subject)", "ou": "ou(month | subject)"}
CURVES = {
    "plain": ("s(Time)", "gaussian", 1e-3),
    "by": ("early + s(Time, by = early, bs = 'cr', k = 6)", "gaussian", 1e-3),
    # mgcv finds beta with the modes, where Laplace's approximation has it among the parameters.
    "counts": ("s(Time)", "poisson", 1e-2),
}


@cache
def trial(name):
    data = load("BtheB")
    formula = f"bdi ~ bdi.pre + treatment * visit + {TERMS[name]}"
    return mk.lmer(formula, data.drop(data.index[5::11]), dispformula="~ 0")


@pytest.mark.parametrize("name", TERMS)
def test_means_and_robust_tests_of_a_trial(name):
    fit = trial(name)
    assert_allclose(
        fit.emmeans("treatment | visit").to_frame()[["emmean", "SE"]], R[name]["means"], rtol=1e-4
    )
    robust = fit.emmeans("treatment | visit", vcov="CR2").pairs()
    assert_allclose(robust[["estimate", "SE", "df"]], R[name]["robust"], rtol=1e-4)
    joint = fit.anova(vcov="CR2").loc["treatment:visit", ["F value", "DenDF"]]
    assert_allclose(joint, R[name]["joint"], rtol=1e-4)


def test_ranova_makes_a_residual_independent():
    for table, name, smaller, df in (
        (trial("us").ranova(), "us", "variances", 6),
        (trial("us").ranova(reduce_terms=False), "us", "independent", 9),
        (trial("ou").ranova(), "ou", "independent", 1),
    ):
        assert_allclose(table[["LRT", "Df"]].iloc[1], [2 * (R[name]["logLik"] - R[smaller]), df], atol=1e-3)
        assert np.isnan(table["Pr(mixture)"].iloc[1])


def test_meta_analysis():
    data, known = load("lim2014"), {"weights": "1 / vi", "sigma": 1}
    fit = mk.lmer("yi ~ amniotes + (1 | article) + (1 | effect)", data, **known)
    assert_allclose(
        fit.summary(vcov="CR2").coefficients[["Std. Error", "df"]], R["meta"]["robust"], rtol=1e-4
    )
    assert_allclose(fit.confint(parm="sd_(Intercept)|article").iloc[0], R["meta"]["limits"], atol=1e-3)
    true_effect = fit.predict(data[:1], re_form="~0", interval="prediction", weights=1e12)
    assert_allclose(true_effect[["lower", "upper"]].iloc[0], R["meta"]["new_study"], rtol=1e-4)
    shrunk = mk.lmer("yi ~ 1 + (1 | effect)", data, **known).predict(se_fit=True)
    assert_allclose(shrunk[:5], R["meta"]["shrunk"], atol=1e-5)


def test_kriging():
    fit = mk.lmer("yield ~ 1 + exp(latitude + longitude | 1)", load("Wheat2"), REML=False)
    new = {"latitude": [10, 30.5, 60], "longitude": [5, 20, 30]}
    assert_allclose(fit.predict(new), R["kriged"], rtol=1e-5)
    # The field's overall level has few degrees of freedom, and they must not widen a local prediction.
    normal, student = (fit.predict(new, interval="confidence", ddf=ddf) for ddf in (None, "Satterthwaite"))
    assert_allclose(student.upper - student.fit, normal.upper - normal.fit, rtol=0.01)


@pytest.mark.parametrize("name", CURVES)
def test_smooths(name):
    (terms, family, tolerance), expected, data = CURVES[name], R[name], load("Ovary")
    data["early"] = np.where(data.Mare.cat.codes < 5, "yes", "no")
    formula = f"follicles ~ {terms} + (1 | Mare)"
    fit = mk.lmer(formula, data) if family == "gaussian" else mk.glmer(formula, data, family)
    new = pd.DataFrame({"Time": [0.1, 0.5, 1.3], "early": ["no", "yes", "no"], "Mare": "3"})
    assert_allclose(fit.predict(new, se_fit=True), expected["given"], rtol=tolerance)
    assert_allclose(fit.predict(new, se_fit=True, re_form="~0"), expected["mean"], rtol=tolerance)
    first = fit._record.problem.random.smooths[0]
    curve = smooth_curve(fit._record, first, points=np.array([0.1, 1.3]))
    assert_allclose(curve[["fit", "se"]], expected["curve"], rtol=tolerance, atol=tolerance / 10)

    edf, reference_df, p = np.transpose(expected["table"])
    sizes = effective_df(fit._record)
    table = fit.anova().loc[list(sizes)]
    assert_allclose(list(sizes.values()), edf, rtol=tolerance)
    assert_allclose(table["NumDF" if family == "gaussian" else "Df"], reference_df, rtol=tolerance)
    assert_allclose(table.iloc[:, -1], p, rtol=0.02, atol=2e-5)  # mgcv's tails are no more exact
