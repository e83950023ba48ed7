"""Printouts and tables of models with further components, priors or other families.

Expected values are from glmmTMB 1.1.5, ordinal's clmm and nlme, unless a test computes them.
"""

from functools import cache

import merkit as mk
import numpy as np
import pandas as pd
import pytest
import rdata
from fit_kinds import WIDER_DATA, fit_of
from numpy.testing import assert_allclose
from scipy import special, stats
from test_printing import assert_laid_out_as, lines

THRESHOLDS, THRESHOLD_ERRORS = [-1.6237, 1.5134, 4.2285, 6.0888], [0.6824, 0.6038, 0.8090, 0.9725]


@cache
def inflated():
    Salamanders = rdata.load("Salamanders")
    return mk.glmer("count ~ mined + (1 | site)", Salamanders, "poisson", ziformula="~ mined + (1 | spp)")


@cache
def ratings():
    wine = rdata.load("wine")
    return mk.glmer("rating ~ temp + contact + (1 | judge)", wine, "cumulative")


@cache
def unequal():
    return mk.lmer("Reaction ~ Days + (1 | Subject)", rdata.load("sleepstudy"), dispformula="~ Days")


def test_a_printed_fit_has_every_component():
    expected = """\
Generalized linear mixed model fit by maximum likelihood (Laplace
  Approximation) [glmerMod]
        Family: poisson  ( log )
       Formula: count ~ mined + (1 | site)
Zero inflation: ~mined + (1 | spp)
          Data: Salamanders
      AIC       BIC    logLik -2*log(L)  df.resid
1863.9341 1890.7403 -925.9671 1851.9341       638
Random effects:
 Groups Name        Std.Dev.
 site   (Intercept) 0.2895
Random effects on logit(P(structural zero)):
 Groups Name        Std.Dev.
 spp    (Intercept) 0.8486
Number of obs: 644, groups:  site, 23; spp, 7
Fixed Effects:
(Intercept)      minedno
    0.05437      1.17525
Zero inflation, as logit(P(structural zero)):
(Intercept)      minedno
      1.279       -1.944"""
    assert_laid_out_as(inflated(), expected, 1e-3)


def test_an_ordinal_summary_has_thresholds_with_errors():
    printed = lines(ratings().summary())
    assert printed[0].startswith("Cumulative link mixed model") and "Scaled residuals:" not in printed
    expected = """\
Thresholds:
    Estimate Std. Error
1|2  -1.6237     0.6824
2|3   1.5134     0.6038
3|4   4.2285     0.8090
4|5   6.0888     0.9725"""
    assert_laid_out_as("\n".join(printed[printed.index("Thresholds:") :][:6]), expected, 1e-3)


@pytest.mark.parametrize(
    ("kind", "present", "absent"),
    [
        ("hurdle", ["Hurdle: ~z", "Hurdle, as logit(P(zero))", "nb_theta"], ["structural"]),
        ("three components", ["Dispersion: ~x", "Dispersion, as log(theta)"], ["Family parameters"]),
        ("unequal variances", ["Dispersion, as log(sigma)"], ["Residual"]),
        ("Gamma hurdle", ["Residual"], ["Family parameters"]),
        ("t", ["Family parameters", "sigma", "df"], ["Residual"]),
        ("t, no variance", ["t_family(df = 2)"], ["Scaled residuals"]),
        ("ordinal scale", ["log(latent scale)", "0|2"], ["(Intercept)  "]),
        ("penalized", ["penalized", "normal (SD 2.5)", "Wishart", "leave out the priors' penalty"], []),
        ("inflated, at the limit", ["zi~(Intercept)"], ["Separation"]),
    ],
)
def test_the_words_of_a_printout(kind, present, absent):
    fit = fit_of(kind)
    for text in (str(fit), str(fit.summary()), fit._repr_html_().replace("&#x27;", "'")):
        assert [words for words in present if words not in text] == []
    assert [words for words in absent if words in fit._repr_html_()] == []


def test_html_escapes_the_labels_of_categories():
    data = WIDER_DATA.assign(rating=WIDER_DATA["rating"].cat.rename_categories({"poor": "<b>"}))
    html = mk.glmer("rating ~ x + (1 | g)", data, "cumulative")._repr_html_()
    assert "&lt;b&gt;|fair" in html and "<b>" not in html


def test_tidy_has_every_parameter():
    table = inflated().tidy()
    assert list(table["component"]) == ["cond", "cond", "zi", "zi", "cond", "zi"]
    assert_allclose(table["estimate"], [0.05437, 1.17525, 1.27924, -1.94374, 0.28950, 0.84859], atol=2e-4)
    assert_allclose(table["std.error"][:4], [0.246601, 0.259527, 0.417923, 0.298418], rtol=1e-3)
    cuts = ratings().tidy(conf_int=True, exponentiate=True, effects="family")
    assert "component" not in cuts
    assert_allclose(cuts[["estimate", "std.error"]].T, [THRESHOLDS, THRESHOLD_ERRORS], atol=1e-3)
    assert_allclose(cuts["conf.low"], THRESHOLDS - 1.959964 * np.array(THRESHOLD_ERRORS), atol=2e-3)


def test_an_lmm_has_t_tests_of_its_mean_and_z_tests_of_its_dispersion():
    table = unequal().tidy()
    expected = [252.821354, 10.096941, np.log(20.935869), 0.0823618, 31.945904]
    assert_allclose(table["estimate"], expected, rtol=1e-4)
    assert_allclose(table["std.error"][:2], [8.231695, 0.795895], rtol=1e-4)
    assert list(np.isinf(table["df"][:4])) == [False, False, True, True]
    assert unequal().VarCorr().sigma is None
    assert "Those of disp are the model's own" in str(unequal().summary(vcov="CR2"))


def test_the_error_of_an_inverted_parameter_is_from_the_likelihoods_curvature():
    y = WIDER_DATA["heavy"].to_numpy()
    fit = mk.glm("heavy ~ 1", WIDER_DATA, "t_family")
    at = np.array([fit.fixef().iloc[0], fit.sigma(), fit.family_params()["df"]])
    information = hessian(lambda p: -stats.t.logpdf(y, p[2], p[0], p[1]).sum(), at)
    expected = np.sqrt(np.diag(np.linalg.inv(information)))
    assert_allclose(fit.summary().family_params["Std. Error"], expected[1:], rtol=2e-3)


def hessian(function, at, step=1e-3):
    moves = step * np.eye(len(at))
    return np.array(
        [
            [sum(s * t * function(at + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in moves]
            for b in moves
        ]
    ) / (4 * step**2)


def test_modes_and_coefficients_by_component():
    modes = [-0.085257, 1.459208, -0.492086, 0.964946, -0.487417, -0.793226, -0.490986]
    assert_allclose(inflated().ranef(component="zi")["spp"]["(Intercept)"], modes, atol=2e-4)
    assert_allclose(inflated().coef(component="zi")["spp"].loc["PR"], [2.738443, -1.943740], atol=3e-4)
    assert list(inflated().tidy(effects="ran_vals")["component"]) == ["cond"] * 23 + ["zi"] * 7


def test_conditional_variances_allow_for_the_other_components_effects():
    fit, names = fit_of("inflated, by group"), ("cond", "zi")
    rows, y = WIDER_DATA["g"] == "g3", WIDER_DATA["patchy"]
    fixed = [(fit.model_matrix(component=name) @ fit.fixef(component=name))[rows] for name in names]
    sds = [fit.VarCorr(component=name).terms[0].sd.iloc[0] for name in names]
    found = pd.concat([fit.ranef(component=name).to_frame().query("grp == 'g3'") for name in names])

    def energy(b):
        zero = special.expit(fixed[1] + b[1])
        chances = zero * (y[rows] == 0) + (1 - zero) * stats.poisson.pmf(y[rows], np.exp(fixed[0] + b[0]))
        return np.square(b / sds).sum() / 2 - np.log(chances).sum()

    information = hessian(energy, found["condval"].to_numpy())
    assert abs(information[0, 1]) > 0.02
    assert_allclose(found["condsd"] ** 2, np.diag(np.linalg.inv(information)), rtol=1e-5)


def test_a_penalized_fit_reports_its_likelihood_apart_from_the_penalty():
    fit = fit_of("penalized LMM")
    Z, beta = fit.getME("Z").toarray(), fit.fixef()
    variance = fit.VarCorr()["g"].iloc[0, 0]
    V = variance * Z @ Z.T + fit.sigma() ** 2 * np.eye(len(Z))
    expected = stats.multivariate_normal.logpdf(WIDER_DATA["y"], fit.model_matrix() @ beta, V)
    row = fit.glance().iloc[0]
    assert_allclose(row[["logLik", "penalty"]], [expected, np.square(beta[1:] / 0.5).sum()])
    assert f"{-2 * expected:.4f}" in str(fit)
    assert fit.rePCA()["g"].iloc[0, 0] == pytest.approx(np.sqrt(variance) / fit.sigma())


def test_a_table_of_models():
    table = mk.model_table({"zeros": inflated(), "ratings": ratings(), "prior": fit_of("penalized")})
    frame = table.to_frame().set_index(["model", "term"])
    assert_allclose(
        frame.loc[("zeros", "zi~minedno"), ["estimate", "std.error"]].astype(float),
        [-1.94374, 0.29842],
        atol=1e-3,
    )
    assert frame.loc[("zeros", "zi~sd_(Intercept)|spp"), "estimate"] == pytest.approx(0.84859, abs=2e-4)
    assert_allclose(
        frame.loc["ratings"].query("effect == 'family'")["std.error"], THRESHOLD_ERRORS, atol=1e-3
    )
    for words in (
        "(0.682)",
        "Groups: spp",
        "logit(P(structural zero)) (zeros)",
        "Wishart on covariances (prior)",
    ):
        assert words in str(table)


def test_pooling_takes_thresholds_and_refuses_other_components():
    table = mk.pool([ratings(), ratings()])
    assert_allclose(table[["estimate", "std.error"]][2:].T, [THRESHOLDS, THRESHOLD_ERRORS], atol=1e-3)
    with pytest.raises(mk.DataError, match="differ in the ziformula"):
        mk.pool([fit_of("inflated"), fit_of("inflated").update(ziformula="~ x")])
    with pytest.raises(mk.DataError, match="differ in the priors"):
        mk.pool([fit_of("penalized"), fit_of("penalized").update(priors=mk.priors(1))])
