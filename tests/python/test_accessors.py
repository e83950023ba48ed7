import merkit as mk
import numpy as np
import pandas as pd
import pytest
import rdata
from lme4_fits import HERDS, LME4, SLEEP, fitted
from numpy.testing import assert_allclose

each_fit = pytest.mark.parametrize("name", LME4)


def close(found, expected, tolerance=1e-4):
    expected = np.asarray(expected, dtype=float)
    found = found.toarray() if hasattr(found, "toarray") else np.asarray(found, dtype=float)
    assert found.shape == expected.shape
    assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


@each_fit
def test_estimates_and_criteria(name):
    fit, lme4 = fitted(name), LME4[name]
    assert fit.fixef().to_dict() == pytest.approx(lme4["fixef"], rel=1e-5)
    close(fit.vcov(), lme4["vcov"])
    assert fit.ngrps().to_dict() == lme4["ngrps"]
    for method in ("logLik", "AIC", "BIC", "sigma", "deviance", "df_residual"):
        assert getattr(fit, method)() == pytest.approx(lme4[method], rel=1e-5), method
    assert fit.converged and not fit.isSingular()


@each_fit
def test_values_by_row(name):
    fit, lme4 = fitted(name), LME4[name]
    close(fit.fitted(), lme4["fitted"])
    for kind, expected in lme4["residuals"].items():
        close(fit.residuals(kind), expected)
    close(fit.residuals(scaled=True) * lme4["sigma"], lme4["residuals"]["deviance"])
    close(fit.weights(), lme4["prior"])
    close(fit.weights("working"), lme4["working"] or lme4["prior"])


@each_fit
def test_random_effects(name):
    fit, lme4 = fitted(name), LME4[name]
    for ours, theirs in ((fit.ranef(), lme4["modes"]), (fit.VarCorr(), lme4["varcorr"])):
        found, expected = ours.to_frame(), pd.DataFrame(theirs)
        assert list(found) == list(expected)
        assert found.iloc[:, :3].fillna("").values.tolist() == expected.iloc[:, :3].fillna("").values.tolist()
        close(found.iloc[:, 3], expected.iloc[:, 3])
        close(found.iloc[:, 4], expected.iloc[:, 4])
    for group, expected in lme4["coef"].items():
        close(fit.coef()[group], expected)
        close(fit.rePCA()[group].loc["Standard deviation"], lme4["pca"][group])


@each_fit
def test_getME(name):
    fit, lme4 = fitted(name), LME4[name]
    assert fit.getME("theta").to_dict() == pytest.approx(lme4["theta"], abs=1e-4)
    for part, expected in {**lme4["matrices"], **lme4["vectors"]}.items():
        close(fit.getME(part) + 1 if part == "Lind" else fit.getME(part), expected)


@each_fit
def test_the_factors_multiply_out(name):
    fit, lme4 = fitted(name), LME4[name]
    X, Z, Lambda = (np.array(lme4["matrices"][part]) for part in ("X", "Z", "Lambda"))
    U, weights = (Z @ Lambda)[:, fit.getME("perm")], np.array(lme4["working"] or lme4["prior"])
    L = fit.getME("L").toarray()
    assert not np.triu(L, 1).any()
    close(L @ L.T, U.T * weights @ U + np.eye(len(L)))
    close(L @ fit.getME("RZX"), U.T * weights @ X)


def test_tidy_and_glance():
    fit, lme4 = fitted("sleepstudy"), LME4["sleepstudy"]
    table = fit.tidy(conf_int=True, ddf=None).set_index("term")
    beta, errors = np.array(list(lme4["fixef"].values())), np.sqrt(np.diag(lme4["vcov"]))
    assert list(table.index[2:]) == [
        "sd__(Intercept)",
        "sd__Days",
        "cor__(Intercept).Days",
        "sd__Observation",
    ]
    close(table["estimate"], [*beta, *(row["sdcor"] for row in lme4["varcorr"])])
    close(table["conf.high"][:2], beta + 1.959964 * errors)
    row = fit.glance().iloc[0]
    close(row[["nobs", "AIC", "REMLcrit"]], [180, lme4["AIC"], lme4["deviance"]])


def test_a_random_effect_with_no_fixed_one_is_a_coefficient():
    fit = mk.lmer("Reaction ~ 1 + (Days | Subject)", rdata.load("sleepstudy"))
    assert list(fit.coef()["Subject"]) == ["Days", "(Intercept)"]
    assert_allclose(fit.coef()["Subject"]["Days"], fit.ranef()["Subject"]["Days"])


def test_excluded_rows_keep_their_place():
    data = rdata.load("sleepstudy").set_axis(range(1000, 1180))
    data.loc[[1003, 1100], "Reaction"] = np.nan
    fit, dropped = mk.lmer(SLEEP, data, na_action="exclude"), mk.lmer(SLEEP, data.dropna())
    for method in ("fitted", "residuals", "predict", "weights"):
        pd.testing.assert_series_equal(getattr(fit, method)(), getattr(dropped, method)().reindex(data.index))


def test_neither_the_data_nor_a_result_can_change_a_fit():
    data = rdata.load("cbpp")
    offset = np.zeros(len(data))
    fit = mk.glmer(HERDS, data, "binomial", offset=offset)
    data.loc[:, "incidence"], offset[:] = 0, np.arange(len(data))
    for result in (
        fit.fixef(),
        fit.vcov(),
        fit.fitted(),
        fit.weights(),
        fit.model_matrix(),
        fit.VarCorr()["herd"],
    ):
        result.iloc[:] = 0
    for part in ("beta", "u", "b", "y", "mu", "eta", "offset"):
        fit.getME(part)[:] = 7
    fit.getME("Z").data[:] = 0
    fit.family.link.name = "probit"
    for again in (fit, fit.update(), fit.refit()):
        close(again.predict(type="response"), LME4["cbpp"]["fitted"])
        close(again.residuals(), LME4["cbpp"]["residuals"]["deviance"])
        close(again.vcov(), LME4["cbpp"]["vcov"])
