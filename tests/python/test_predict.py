import merkit as mk
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import rdata
from lme4_fits import LME4, fitted
from numpy.testing import assert_allclose
from scipy import integrate, linalg, special, stats


def lme4_parts(name):
    lme4 = LME4[name]
    X, Z, Lambda = (np.array(lme4["matrices"][part]) for part in ("X", "Z", "Lambda"))
    return X, Z, Lambda, np.array(list(lme4["fixef"].values())), np.array(lme4["vectors"]["b"])


def joint_covariance(name):
    """Of beta and b, from the inverse of the mixed-model equations."""
    X, Z, Lambda, _, _ = lme4_parts(name)
    design = np.hstack([X, Z])
    penalty = linalg.block_diag(np.zeros((X.shape[1],) * 2), np.linalg.inv(Lambda @ Lambda.T))
    return LME4[name]["sigma"] ** 2 * np.linalg.inv(design.T @ design + penalty)


def errors_of(design, covariance):
    return np.sqrt(np.einsum("ij,jk,ik->i", design, covariance, design))


@pytest.mark.parametrize("name", ["Pastes", "Penicillin", "sleepstudy"])
@pytest.mark.parametrize("rows", [None, [7], [30, 2, 11], [*range(60)] * 2])
def test_standard_errors_against_the_mixed_model_equations(name, rows):
    X, Z, _, beta, b = lme4_parts(name)
    design = np.hstack([X, Z])[slice(None) if rows is None else rows]
    found = fitted(name).predict(None if rows is None else rdata.load(name).iloc[rows], se_fit=True)
    assert_allclose(found["fit"], design @ np.r_[beta, b], rtol=1e-6)
    assert_allclose(found["se"], errors_of(design, joint_covariance(name)), rtol=1e-4)


@pytest.mark.parametrize(
    ("re_form", "kept"), [("~0", []), ("~(1 | sample)", range(24, 30)), ("~(1 | plate)", range(24))]
)
@pytest.mark.parametrize("is_new", [False, True])
def test_some_of_the_terms(re_form, kept, is_new):
    X, Z, _, beta, b = lme4_parts("Penicillin")
    design = np.hstack([X, Z * np.isin(np.arange(30), kept)])
    found = fitted("Penicillin").predict(
        rdata.load("Penicillin") if is_new else None, re_form=re_form, se_fit=True
    )
    assert_allclose(found["fit"], design @ np.r_[beta, b], rtol=1e-6)
    assert_allclose(found["se"], errors_of(design, joint_covariance("Penicillin")), rtol=1e-4)


def test_a_pair_of_levels_that_never_met():
    data = rdata.load("Penicillin")
    fit = mk.lmer("diameter ~ 1 + (1 | plate) + (1 | sample)", data.iloc[1:])
    full = np.hstack([np.ones((144, 1)), pd.get_dummies(data[["plate", "sample"]], dtype=float)])
    variances = np.repeat([fit.VarCorr()[group].iloc[0, 0] for group in ("plate", "sample")], [24, 6])
    covariance = np.linalg.inv(full[1:].T @ full[1:] / fit.sigma() ** 2 + np.diag([0, *1 / variances]))
    for count in (1, 144):  # a few rows and many are computed in different ways
        found = fit.predict(data.iloc[:count], se_fit=True)["se"]
        assert_allclose(found, errors_of(full[:count], covariance), rtol=1e-8)


def test_standard_errors_of_a_glmm():
    X, Z, Lambda, beta, b = lme4_parts("cbpp")
    weights, vcov = np.array(LME4["cbpp"]["working"]), np.array(LME4["cbpp"]["vcov"])
    given_beta = np.linalg.inv(Z.T * weights @ Z + np.linalg.inv(Lambda @ Lambda.T))
    slope = X - Z @ given_beta @ (Z.T * weights @ X)
    eta, error = X @ beta + Z @ b, np.hypot(errors_of(Z, given_beta), errors_of(slope, vcov))
    found = fitted("cbpp").predict(type="response", se_fit=True, interval="confidence", level=0.9)
    mu, z = special.expit(eta), stats.norm.ppf(0.95)
    expected = [mu, mu * (1 - mu) * error, special.expit(eta - z * error), special.expit(eta + z * error)]
    assert_allclose(found, np.column_stack(expected), rtol=2e-4)


def test_a_new_level_adds_its_variance():
    _, _, Lambda, beta, _ = lme4_parts("sleepstudy")
    lme4, x = LME4["sleepstudy"], np.array([[1.0, 4.0]])
    between = lme4["sigma"] ** 2 * Lambda[:2, :2] @ Lambda[:2, :2].T
    error = errors_of(x, np.array(lme4["vcov"]) + between)[0]
    fit, new = fitted("sleepstudy"), {"Days": [4], "Subject": ["stranger"]}
    with pytest.raises(mk.DataError, match=r"'stranger'.*allow_new_levels"):
        fit.predict(new)
    found = fit.predict(new, allow_new_levels=True, se_fit=True, interval="prediction", weights=4)
    mean, margin = (x @ beta)[0], stats.norm.ppf(0.975) * np.hypot(error, lme4["sigma"] / 2)
    assert_allclose(found[["fit", "lower", "upper"]].iloc[0], [mean, mean - margin, mean + margin], rtol=1e-5)
    assert_allclose(fit.predict(new, allow_new_levels=True, se_fit=True)["se"], error, rtol=1e-4)
    left_out = fit.predict({"Days": [4]}, re_form="~0", interval="prediction", weights=4)
    assert_allclose(left_out.iloc[0], [mean, mean - margin, mean + margin], rtol=1e-5)


def test_a_prediction_interval_for_counts_has_the_mixtures_quantiles():
    lme4 = LME4["Owls"]
    new = {"FoodTreatment": ["Deprived"], "BroodSize": [40]}
    found = fitted("Owls").predict(new, "response", "~0", interval="prediction", level=0.8)
    sd = np.sqrt(lme4["vcov"][0][0] + lme4["varcorr"][0]["vcov"])
    mu = 40 * np.exp(lme4["fixef"]["(Intercept)"] + sd * stats.norm.ppf((np.arange(2000) + 0.5) / 2000))
    for side, p in (("lower", 0.1), ("upper", 0.9)):
        assert stats.poisson.cdf(found[side][0], mu).mean() == pytest.approx(p, abs=0.015)


@pytest.mark.parametrize(
    ("link", "inverse"),
    [
        ("logit", special.expit),
        ("probit", stats.norm.cdf),
        ("cloglog", lambda eta: -np.expm1(-np.exp(eta))),
        ("cauchit", stats.cauchy.cdf),
    ],
)
def test_the_population_average_against_quadrature(link, inverse):
    fit = mk.glmer("outcome ~ time + (1 | patientID)", rdata.load("toenail").iloc[:500], mk.binomial(link))
    sd, eta = fit.VarCorr().terms[0].sd.iloc[0], fit.fixef() @ [1, 3]
    expected = integrate.quad(
        lambda z: inverse(eta + sd * z) * np.exp(-z * z / 2), -9, 9, points=[-eta / sd]
    )[0]
    found = fit.predict({"time": [3]}, type="response", population_average=True)
    assert_allclose(found, expected / np.sqrt(2 * np.pi), rtol=1e-6)


def test_the_population_average_of_a_log_link_with_a_slope():
    data = rdata.load("epil")
    fit = mk.glmer("y ~ period + (period | subject)", data, "poisson")
    X = np.column_stack([np.ones(len(data)), data["period"]])
    expected = np.exp(X @ fit.fixef() + errors_of(X, fit.VarCorr()["subject"].to_numpy()) ** 2 / 2)
    for new in (None, data[["period"]]):
        assert_allclose(fit.predict(new, type="response", population_average=True), expected, rtol=1e-9)


ROW = {"Days": [3], "Subject": ["309"]}


@pytest.mark.parametrize(
    "new",
    [
        ROW,
        {"Days": 3, "Subject": 309},
        {"Days": [3.0], "Subject": 309.0},
        {"Days": ["3"], "Subject": [309]},
        pd.Series({"Days": 3, "Subject": "309"}),
        pd.DataFrame(ROW, index=["mine"]).convert_dtypes(),
        pd.DataFrame(ROW).astype({"Subject": pd.CategoricalDtype(["x", "309", "308"])}),
        pl.DataFrame(ROW),
        pa.table(ROW),
    ],
)
def test_one_row_in_any_form(new):
    assert_allclose(fitted("sleepstudy").predict(new), [LME4["sleepstudy"]["fitted"][13]], rtol=1e-6)


def test_incomplete_rows_predict_nan_under_the_new_index():
    new = pd.DataFrame({"period": [1, None, 1], "herd": ["1", "1", None]}, index=[5, 5, 2])
    found = fitted("cbpp").predict(new, "response", se_fit=True, interval="prediction", weights=10)
    assert list(found.index) == [5, 5, 2]
    assert found.iloc[0, 0] == pytest.approx(LME4["cbpp"]["fitted"][0], rel=1e-5)
    assert found.iloc[0].notna().all() and found.iloc[1:].isna().all(axis=None)
    assert fitted("cbpp").predict(new, re_form="~0").isna().tolist() == [False, True, False]
    assert fitted("cbpp").predict(new.iloc[:0], se_fit=True).shape == (0, 2)


def test_transforms_remember_the_training_data():
    data = rdata.load("sleepstudy")
    fit = mk.lmer("Reaction ~ poly(Days, 2) + (scale(Days) | Subject)", data)
    assert_allclose(fit.predict(data.iloc[[17]]), fit.fitted().iloc[[17]])


def test_an_offset_argument_is_not_lost():
    data = rdata.load("Owls").assign(exposure=lambda owls: np.log(owls["BroodSize"]))
    formula, expected = "SiblingNegotiation ~ FoodTreatment + (1 | Nest)", LME4["Owls"]["fitted"][:30]
    by_name = mk.glmer(formula, data, "poisson", offset="exposure")
    by_array = mk.glmer(formula, data, "poisson", offset=data["exposure"].to_numpy())
    by_number, new = mk.glmer(formula, data, "poisson", offset=2.0), data.iloc[:30]
    assert_allclose(by_name.predict(new, "response"), expected, rtol=1e-5)
    assert_allclose(by_array.predict(new, "response", offset="exposure"), expected, rtol=1e-5)
    assert_allclose(by_number.predict(new, "response"), by_number.fitted()[:30])
    with pytest.raises(mk.DataError, match="offset= from an array"):
        by_array.predict(new)
    with pytest.raises(mk.DataError, match="'exposure', which the new data lack"):
        by_name.predict(new.drop(columns="exposure"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"newdata": {"period": [5], "herd": [1]}}, "'period' has the level '5'"),
        ({"newdata": {"period": [1]}}, "no column 'herd'"),
        ({"newdata": {"period": [1], "herd": [1]}, "offset": [1, 2]}, "offset has 2 values"),
        ({"newdata": {"period": [1], "herd": [1]}, "offset": np.inf}, "'offset' is infinite"),
        ({"re_form": "~(1 | period)"}, r"no random term \(1 \| period\)"),
        ({"type": "terms"}, "'link', 'response', 'unlink', .*not 'terms'"),
        ({"se_fit": "no"}, "se_fit must be True or False"),
        ({"interval": "prediction"}, "type='response'"),
        ({"interval": "confidence", "level": 95}, "level must lie between 0 and 1"),
        ({"offset": 1.0}, "goes with newdata"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(mk.MerkitError, match=message):
        fitted("cbpp").predict(**options)


def test_an_average_that_does_not_exist_is_refused():
    fit = mk.glmer("Reaction ~ Days + (1 | Subject)", rdata.load("sleepstudy"), "Gamma")
    with pytest.raises(mk.FitError, match="diverges"):
        fit.predict(type="response", population_average=True)
