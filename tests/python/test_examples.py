"""The tutorials' results against R's, and the paper's examples against its printed numbers.

test_manual.py runs the pages themselves. data/tutorial_answers.R prints the values from R.
"""

import runpy
import sys
from pathlib import Path

import merkit as mk
import numpy as np
import pandas as pd
import pytest
from merkit.datasets import load
from numpy.testing import assert_allclose

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = ROOT / "docs" / "examples"
CBPP2 = ROOT.parent / "shared" / "reference" / "data" / "cbpp2.csv"


def sdcor(fit):
    return fit.VarCorr().to_frame()["sdcor"].to_numpy()


class TestTutorials:
    def test_reaction_times_against_lmertest_and_emmeans(self):
        trials = load("fhch2010").query("correct")
        fit = mk.lmer("log(rt) ~ stimulus + length + (1 + stimulus | id) + (1 | item)", trials)
        assert_allclose(sdcor(fit), [0.09321286, 0.23521548, 0.10001724, -0.15548, 0.34864739], atol=2e-5)
        means = fit.emmeans("stimulus", type="response")
        assert_allclose(means.to_frame()["emmean"], [0.99120331, 1.04830721], rtol=1e-6)
        ratio = means.contrast("revpairwise")
        assert_allclose(
            ratio[["estimate", "lower.CL", "upper.CL"]], [[1.0576107, 1.0091123, 1.1084399]], rtol=1e-5
        )
        assert_allclose(ratio["df"], 30.169246, rtol=1e-4)

    def test_salamanders_against_glmmtmb_and_emmeans(self):
        plain = mk.glmer("count ~ mined + spp + (1 | site)", load("Salamanders"), "poisson")
        changes = {
            1795.5285: {"ziformula": "~ mined"},
            1672.4044: {"family": "nbinom2"},
            1668.8367: {"family": "nbinom2", "ziformula": "~ mined"},
            1650.2031: {"family": "nbinom1"},
            1656.0640: {"family": "truncated_nbinom1", "ziformula": "~ mined + spp + (1 | site)"},
        }
        assert_allclose(
            [plain.update(**change).AIC() for change in changes.values()], list(changes), atol=1e-3
        )
        fit = plain.update(". ~ . + mined:spp", family="nbinom1")
        ratios = fit.emmeans("mined | spp", type="response").contrast("pairwise")
        estimates = [0.0162577, 0.2396770, 0.1586175, 0.1228312, 0.1014646, 0.1408041, 0.3006385]
        errors = [0.0167578, 0.1635109, 0.0651443, 0.0801509, 0.0425550, 0.0533888, 0.1133437]
        assert_allclose(ratios[["estimate", "SE"]].T, [estimates, errors], rtol=1e-3)
        fit = fit.update(". ~ . + (1 | site:spp)")
        assert fit.AIC() == pytest.approx(1626.986, abs=1e-3)
        assert fit.drop1().loc["mined:spp", "Pr(Chi)"] == pytest.approx(0.03628, abs=2e-5)
        ratios = fit.emmeans("mined | spp", type="response").contrast("pairwise")
        estimates = [0.0143, 0.2411, 0.1452, 0.1169, 0.0976, 0.1217, 0.2774]
        errors = [0.0151, 0.1734, 0.0670, 0.0807, 0.0457, 0.0529, 0.1191]
        assert_allclose(ratios[["estimate", "SE"]].T, [estimates, errors], atol=2e-4)

    def test_wine_against_clmm_and_emmeans(self):
        fit = mk.glmer("rating ~ temp + contact + (1 | judge)", load("wine"), "cumulative")
        table = fit.summary().coefficients[["Estimate", "Std. Error"]]
        assert_allclose(table, [[3.0629966, 0.5953788], [1.8348849, 0.5125303]], atol=1e-4)
        chances = fit.predict({"temp": ["cold", "warm"], "contact": ["no", "yes"]}, type="prob", re_form="~0")
        assert_allclose(chances.iloc[:, 3:].sum(axis=1), [0.0143645, 0.6613587], atol=2e-5)

    def test_the_trial_against_gls_and_emmeans(self):
        trial = load("BtheB")
        fixed = "bdi ~ treatment * visit + bdi.pre * visit + drug + length"
        fit = mk.lmer(f"{fixed} + us(0 + visit | subject)", trial, dispformula="~ 0")
        assert fit.logLik() == pytest.approx(-924.83253, abs=1e-5)
        baseline = trial.drop_duplicates("subject")["bdi.pre"].mean()
        means = fit.emmeans("treatment | visit", at={"bdi.pre": baseline})
        assert_allclose(means.to_frame()["emmean"].iloc[[0, -1]], [18.433721, 12.035372], atol=1e-4)
        estimates = [-3.1579987, -2.6167083, -1.7263341, -0.7411962]
        errors = [1.7854846, 2.1562936, 2.2478820, 2.1735171]
        assert_allclose(means.contrast("revpairwise")[["estimate", "SE"]].T, [estimates, errors], atol=1e-4)
        # Kenward and Roger's formulas with dense matrices in R, at gls's fit; the df by pbkrtest's Lb_ddf.
        adjusted = fit.emmeans("treatment | visit", ddf="Kenward-Roger").contrast("revpairwise")
        assert_allclose(adjusted["SE"], [1.791589, 2.165880, 2.265659, 2.200996], atol=1e-4)
        assert_allclose(adjusted["df"], [94.01367, 86.06622, 79.26864, 69.59232], atol=2e-3)

    def test_the_phylogeny_against_metafor(self):
        fit = mk.lmer(
            "yi ~ 1 + (1 | effect) + (1 | article) + (1 | phylo)",
            load("lim2014"),
            weights="1 / vi",
            sigma=1,
            relmat={"phylo": load("lim2014_phylogeny")},
        )
        assert_allclose(sdcor(fit)[:3], [0.0962075, 0.3724713, 0.2391963], atol=1e-5)
        assert_allclose(fit.confint("Wald").loc["(Intercept)"], [-0.4067314, 0.0939868], atol=1e-5)
        assert fit.ranova().loc["(1 | phylo)", "LRT"] == pytest.approx(8.6429248, abs=1e-5)

    def test_toenail_against_lme4(self):
        fit = mk.glmer("outcome ~ treatment * time + (1 | patientID)", load("toenail"), "binomial")
        assert fit.logLik() == pytest.approx(-627.8089345, abs=1e-4)


class TestThePapersNumbers:
    def test_m1(self):
        m1 = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", load("cbpp"), "binomial")
        assert m1.logLik() == pytest.approx(-92.02628, abs=1e-5)  # lme4, tolPwrss = 1e-13
        assert_allclose([m1.logLik(), m1.AIC(), m1.BIC()], [-92.0266, 194.0531, 204.1799], rtol=0, atol=7e-4)
        assert_allclose(m1.fixef(), [-1.3983, -0.9919, -1.1282, -1.5797], atol=7e-4)
        assert_allclose(mk.allFit(m1).summary().sdcor["sd_(Intercept)|herd"], 0.6421, atol=3e-4)

    def test_the_quadrature_rule(self):
        assert_allclose(mk.GHrule(5).iloc[-1], [2.856970, 0.01125741, -5.0000774], rtol=5e-7)

    def test_the_six_models_of_contraception(self):
        printed = {  # parameters, and the distances from the best logLik and AIC
            "age_s * ch + (1 | district:urban)": [7, 0.472, 0],
            "age_s * ch + (1 | district/urban)": [8, 0.467, 1.99],
            "age_s * ch + (1 + urban | district)": [9, 0, 3.06],
            "age_s * ch + (1 | district)": [7, 5.825, 10.71],
            "ch + (1 | district)": [6, 9.828, 16.71],
            "livch + (1 | district)": [8, 9.599, 20.25],
        }
        women = load("Contraception")
        fits = [mk.glmer(f"use ~ age_s + I(age_s^2) + urban + {rest}", women, "binomial") for rest in printed]
        table = mk.anova(*fits, names=list(printed)).loc[list(printed)]
        ours = np.c_[
            table["npar"], table["logLik"].max() - table["logLik"], table["AIC"] - table["AIC"].min()
        ]
        assert (abs(ours - list(printed.values())) <= [0, 0.001, 0.006]).all()

    def test_structured_covariances(self):
        ar1 = mk.glmer("incidence/size ~ ar1(1 + herd | period)", load("cbpp"), "binomial", weights="size")
        assert_allclose(sdcor(ar1)[[0, 15]], [0.78959, -0.041], atol=7e-4)
        formula = "use ~ age*ch + I(age^2) + urban + cs(1 + urban | district)"
        gaps = abs(sdcor(mk.glmer(formula, load("Contraception"), "binomial")) - [0.615, 0.725, -0.79])
        assert (gaps < [5e-4, 5e-4, 5e-3]).all()  # half of the last digit printed


def test_the_quick_start_prints_its_fit(capsys):
    runpy.run_path(str(EXAMPLES / "quick_start.py"), run_name="__main__")
    assert "Number of obs: 56, groups:  herd, 15" in capsys.readouterr().out


def test_the_study_of_residual_tests_writes_its_table(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", ["residual_tests", str(tmp_path), "--nsim", "1"])
    runpy.run_path(str(EXAMPLES / "residual_tests.py"), run_name="__main__")
    assert len(pd.read_csv(tmp_path / "residual_tests_rates.csv")) == 16


@pytest.mark.skipif(
    not CBPP2.exists(), reason="cbpp2 is not carried; it is read from ../shared beside the repository"
)
class TestCbpp2:
    @pytest.fixture
    def gm1(self):
        data = pd.read_csv(CBPP2, dtype={"period": str})
        data["treatment"] = pd.Categorical(data["treatment"], ["Partial/null", "Complete", "Unknown"])
        return mk.glmer(
            "incidence/size ~ period + treatment + avg_size + (1 | herd)", data, "binomial", weights="size"
        )

    def test_gm1_is_close_to_the_printed_summary(self, gm1):
        table, residuals = gm1.summary().coefficients, gm1.residuals("pearson")
        overall = [gm1.logLik(), gm1.AIC(), gm1.BIC(), sdcor(gm1)[0], residuals.min(), residuals.max()]
        assert_allclose(overall, [-90.9, 197.8, 214.0, 0.5582, -2.2311, 2.7557], atol=5e-4, rtol=3e-4)
        estimates = [-1.005623, -0.986283, -1.125147, -1.561098, -0.376225, -0.683246, -0.006135]
        errors = [0.708418, 0.303381, 0.323142, 0.422631, 0.503000, 0.645179, 0.045608]
        assert_allclose(table["Estimate"], estimates, atol=5e-4, rtol=3e-4)
        assert_allclose(table["Std. Error"], errors, rtol=0.011)

    def test_gm1_to_gm3(self, gm1):
        # From lme4 2.1-0 with tolPwrss = 1e-14.
        with pytest.warns(mk.SingularFitWarning, match="herd"):
            gm2 = gm1.update(". ~ . + (1 | obs)")
        gm3 = gm1.update(". ~ . - (1 | herd) + (1 | obs)")
        assert_allclose(
            [fit.logLik() for fit in (gm1, gm2, gm3)], [-90.904096, -85.809288, -85.809288], atol=1e-5
        )
        assert_allclose(gm1.fixef()[:2], [-1.0060000, -0.9866149], atol=1e-4)
        for fit in (gm2, gm3):
            assert_allclose(fit.fixef()[:2], [-1.358103, -1.182740], atol=1e-4)
            assert fit.VarCorr().to_frame()["vcov"].iloc[0] == pytest.approx(0.743029, rel=1e-3)
        assert gm2.confint("Wald").loc["sd_(Intercept)|herd"].isna().all()
