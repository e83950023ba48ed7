"""Tests of terms and coefficients, against lmerTest, pbkrtest, car, lme4 and dense calculations."""

import merkit as mk
import numpy as np
import pytest
from inference_cases import CALLS, EXPECTED, HERDS, unbalanced
from merkit.estimands import kenward_roger
from numpy.testing import assert_allclose
from rdata import load

pytestmark = pytest.mark.filterwarnings(
    "ignore::merkit.errors.SingularFitWarning", "ignore::merkit.errors.RankDeficiencyWarning"
)
T_COLUMNS = ["Std. Error", "df", "Pr(>|t|)"]
CAKES = "angle ~ recipe * heat + x + (1 | recipe:replicate)"


def assert_tests_agree(table, expected):
    got, expected = table.to_numpy(), np.array(expected, ndmin=2)
    assert_allclose(got[:, :-1], expected[:, :-1], rtol=2e-4)
    assert_allclose(np.log(got[:, -1]), np.log(expected[:, -1]), rtol=5e-4, atol=1e-5)


@pytest.mark.parametrize("name", EXPECTED["linear"])
def test_lmm_tables_match_lmertest(name):
    case = EXPECTED["linear"][name]
    fit = mk.lmer(case["formula"], unbalanced(case["data"]), weights="w" if case["weighted"] else None)
    assert fit.isSingular() == (name == "singular")
    assert_tests_agree(fit.summary().coefficients[T_COLUMNS], case["t"])
    for kind in (1, 2, 3):
        assert_tests_agree(fit.anova(kind), case[f"type{kind}"])
    if "kr_t" in case:
        assert_tests_agree(fit.summary("Kenward-Roger").coefficients[T_COLUMNS], case["kr_t"])
        assert_tests_agree(fit.anova(ddf="Kenward-Roger"), case["kr_type3"])


@pytest.mark.parametrize("kind", [2, 3])
def test_glmm_tables_match_car(kind):
    table = mk.glmer(CALLS, load("Owls"), "poisson").anova(type=kind)
    assert list(table) == ["Chisq", "Df", "Pr(>Chisq)"]
    assert list(table.index) == ["FoodTreatment", "SexParent", "FoodTreatment:SexParent"]
    assert_tests_agree(table, EXPECTED[f"owls_type{kind}"])


@pytest.mark.parametrize("contrast", ["contr.sum", "contr.helmert", "contr.SAS"])
def test_type_three_does_not_depend_on_contrasts(contrast):
    case = EXPECTED["linear"]["factorial"]
    fit = mk.lmer(case["formula"], unbalanced("uneven"), contrasts={"recipe": contrast, "heat": contrast})
    assert_tests_agree(fit.anova(), case["type3"])


@pytest.mark.parametrize("ddf", ["Satterthwaite", "Kenward-Roger"])
@pytest.mark.parametrize("unit", [1e-8, 1e6])
def test_tests_do_not_depend_on_units(ddf, unit):
    data, formula = unbalanced("sleep"), "Reaction ~ poly(Days, 2, raw = TRUE) + phase + (Days | Subject)"
    plain, scaled = mk.lmer(formula, data), mk.lmer(formula, data.assign(Days=data.Days * unit))
    assert_allclose(scaled.summary(ddf).coefficients["df"], plain.summary(ddf).coefficients["df"], rtol=1e-3)
    for kind in (1, 3):
        assert_allclose(scaled.anova(kind, ddf).iloc[:, :3], plain.anova(kind, ddf).iloc[:, :3], rtol=1e-3)


@pytest.mark.parametrize("ddf", ["Satterthwaite", "Kenward-Roger"])
@pytest.mark.parametrize("origin", [2000, 45000])
def test_a_slope_on_dates_keeps_the_exact_df_of_a_balanced_design(ddf, origin):
    data = load("sleepstudy")
    fit = mk.lmer("Reaction ~ date + (date | Subject)", data.assign(date=data.Days + origin))
    assert_allclose(fit.summary(ddf).coefficients["df"], 17, rtol=1e-3)


def jacobian(function, at):
    steps = np.diag(1e-4 * np.abs(at))
    return np.array([(function(at + step) - function(at - step)) / (2 * step.sum()) for step in steps])


@pytest.mark.parametrize(("structure", "hom"), [("ar1", "TRUE"), ("cs", "TRUE"), ("cs", "FALSE")])
def test_structured_weighted_model_matches_dense_formulas(structure, hom):
    data = unbalanced("sleep").query("Days < 6").assign(half=lambda d: (d.Days // 2).astype(int).astype(str))
    data = data.assign(half=data.half.map({"0": "a", "1": "b", "2": "c"}))
    fit = mk.lmer(f"Reaction ~ Days + {structure}(0 + half | Subject, hom = {hom})", data, weights="w")
    X, y, subject, half = (
        fit.model_matrix().to_numpy(),
        data.Reaction.to_numpy(),
        *(data[name].astype("category").cat.codes.to_numpy() for name in ("Subject", "half")),
    )
    lag = np.abs(half[:, None] - half)
    lag = lag if structure == "ar1" else lag > 0

    def V(par):
        sd = np.broadcast_to(par[:-2], 3)[half]
        return np.outer(sd, sd) * par[-2] ** lag * (subject[:, None] == subject) + np.diag(
            par[-1] ** 2 / data.w
        )

    def vcov(par):
        return np.linalg.inv(X.T @ np.linalg.solve(V(par), X))

    def projection(par):
        inverse = np.linalg.inv(V(par))
        return inverse - inverse @ X @ vcov(par) @ X.T @ inverse

    def loglik(par):
        return -(np.linalg.slogdet(V(par))[1] - np.linalg.slogdet(vcov(par))[1] + y @ projection(par) @ y) / 2

    G = fit.VarCorr().terms[0].cov.to_numpy()
    sd = np.sqrt(G.diagonal())
    par = np.r_[sd[:1] if hom == "TRUE" else sd, G[0, 1] / (sd[0] * sd[1]), fit.sigma()]
    slopes, Phi = np.einsum("kii->ki", jacobian(vcov, par)), vcov(par)

    def df(covariance):
        return 2 * Phi.diagonal() ** 2 / np.einsum("ji,jk,ki->i", slopes, covariance, slopes)

    observed = np.linalg.inv(-jacobian(lambda at: jacobian(loglik, at), par))
    assert_allclose(fit.summary().coefficients["df"], df(observed), rtol=1e-3)
    wald = fit.confint("Wald", parm="theta_")
    assert_allclose(wald.iloc[:, 0], par - 1.959964 * np.sqrt(observed.diagonal()), rtol=1e-3)

    dV, P, KX = jacobian(V, par), projection(par), np.linalg.solve(V(par), X)
    W = np.linalg.inv(np.einsum("jab,kba->jk", P @ dV, P @ dV) / 2)
    bias = sum(W[j, k] * KX.T @ dV[j] @ P @ dV[k] @ KX for j, k in np.ndindex(W.shape))
    table = fit.summary("Kenward-Roger").coefficients
    assert_allclose(table["Std. Error"], np.sqrt((Phi + 2 * Phi @ bias @ Phi).diagonal()), rtol=1e-6)
    assert_allclose(table["df"], df(W), rtol=1e-5)


def test_drop1_matches_lme4():
    table = mk.lmer(CAKES, unbalanced("uneven")).drop1(n_jobs=2)
    assert list(table.index) == ["<none>", "x", "recipe:heat"]
    assert list(table) == ["npar", "AIC", "LRT", "Pr(Chi)"]
    assert_allclose(table, EXPECTED["cakes_drop1"], atol=1e-4)


def test_drop1_keeps_out_rows_that_only_the_dropped_term_lacks():
    data = unbalanced("uneven")
    gappy = data.assign(x=data.x.where(np.arange(len(data)) % 9 > 0))
    full, small = (mk.lmer(f, gappy.dropna(), REML=False) for f in (CAKES, CAKES.replace(" + x", "")))
    table = mk.lmer(CAKES, gappy).drop1("x")
    assert table.loc["x", "LRT"] == pytest.approx(2 * (full.logLik() - small.logLik()), abs=1e-5)


def test_drop1_recodes_what_is_left():
    data = unbalanced("uneven")
    table = mk.lmer("angle ~ 0 + recipe + heat + x + I(2 * x) + (1 | replicate)", data).drop1()
    assert table["npar"].tolist()[1:] == [2, 5, 0, 0]
    assert table["Pr(Chi)"].isna().tolist() == [True, False, False, True, True]


def test_models_without_terms_give_empty_tables():
    fit = mk.lmer("Yield ~ 1 + (1 | Batch)", load("Dyestuff"))
    assert fit.anova().empty
    assert list(fit.drop1().index) == ["<none>"]
    assert fit.summary("Kenward-Roger").coefficients["df"].item() == pytest.approx(5)
    only = mk.lmer("Reaction ~ 0 + Days + (1 | Subject)", load("sleepstudy"))
    assert only.drop1().loc["Days", "npar"] == 1
    assert only.update(". ~ . - Days").summary().coefficients.empty


def test_refusals_name_their_cause(monkeypatch):
    fit = mk.lmer("Reaction ~ Days + (1 | Subject)", load("sleepstudy"))
    assert "df" not in fit.summary(ddf="lme4").coefficients
    assert list(fit.anova(ddf=None)) == ["Chisq", "Df", "Pr(>Chisq)"]
    with pytest.raises(mk.DataError, match=r"ddf.*'Kenward'"):
        fit.summary(ddf="Kenward")
    with pytest.raises(mk.DataError, match="type must be 1, 2 or 3"):
        fit.anova(4)
    with pytest.raises(mk.DataError, match=r"merkit\.anova"):
        fit.anova(fit)
    with pytest.raises(mk.DataError, match="'Dys'"):
        fit.drop1("Dys")
    with pytest.raises(mk.FitError, match="REML"):
        fit.refitML().anova(ddf="Kenward-Roger")
    monkeypatch.setattr(kenward_roger, "MAX_EFFECTS", 10)
    with pytest.raises(mk.FitError, match="limited to 10 random effects that are linked"):
        mk.lmer("diameter ~ 1 + (1 | plate) + (1 | sample)", load("Penicillin")).summary(ddf="Kenward-Roger")


def test_separation_spoils_wald_tests_and_its_own_profile_but_not_drop1():
    data = load("cbpp")
    with pytest.warns(mk.SeparationWarning):
        fit = mk.glmer(HERDS, data.assign(incidence=data.incidence * (data.period != "4")), "binomial")
    with pytest.warns(mk.SeparationWarning, match="period4"):
        fit.anova()
    with pytest.raises(mk.FitError, match="finite optimum"):
        fit.profile("period4")
    assert fit.confint("Wald").loc["period4"].isna().all()
    assert fit.drop1().loc["period", "Pr(Chi)"] < 1e-6
