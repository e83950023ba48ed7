"""Comparing fits with anova, and optimizers with allFit."""

import merkit as mk
import numpy as np
import pytest
from inference_cases import HERDS
from numpy.testing import assert_allclose
from rdata import load
from scipy import stats

SLEEP = "Reaction ~ Days + (1 | Subject)"


@pytest.fixture(scope="module")
def herds():
    return mk.glmer(HERDS, load("cbpp"), "binomial")


def test_the_papers_table_of_contraception_models():
    cm1 = mk.glmer(
        "use ~ age_s + I(age_s^2) + urban + livch + (1 | district)", load("Contraception"), "binomial"
    )
    cm2 = cm1.update(". ~ . - livch + ch")
    cm3 = cm2.update(". ~ . + age_s:ch")
    terms = ["(1 + urban | district)", "(1 | district/urban)", "(1 | district:urban)"]
    others = [cm3.update(f". ~ . - (1 | district) + {term}") for term in terms]
    table = mk.anova(cm1, cm2, cm3, *others, names=[f"cm{k}" for k in range(1, 7)])
    assert table["npar"].is_monotonic_increasing
    assert table["Pr(>Chisq)"].isna().tolist() == (~(table["Df"] > 0)).tolist()
    table = table.sort_values("AIC")
    assert list(table.index) == ["cm6", "cm5", "cm4", "cm3", "cm2", "cm1"]
    assert table["npar"].tolist() == [7, 8, 9, 7, 6, 8]
    assert_allclose(
        table["logLik"].max() - table["logLik"], [0.472, 0.467, 0, 5.825, 9.828, 9.599], atol=0.01
    )
    assert_allclose(table["AIC"] - table["AIC"].min(), [0, 1.99, 3.06, 10.71, 16.71, 20.25], atol=0.01)


def test_reml_fits_are_refitted_as_in_lme4():
    small = mk.lmer(SLEEP, load("sleepstudy"))
    large = small.update(". ~ Days + (Days | Subject)")
    table = mk.anova(large, small)
    assert list(table.index) == ["model2", "model1"]
    assert_allclose(table["logLik"], [-897.0393, -875.9697], atol=1e-4)
    assert_allclose(table.iloc[1][["Chisq", "Df", "Pr(>Chisq)"]], [42.139, 2, 7.072e-10], rtol=1e-4)
    assert_allclose(mk.anova(small, large, refit=False)["-2*log(L)"], [1786.465, 1743.628], atol=1e-3)
    with pytest.raises(mk.DataError, match="same fixed effects"):
        mk.anova(small, small.update(". ~ . - Days"), refit=False)


def test_fits_to_other_rows_or_responses_are_refused(herds):
    data = load("cbpp")
    twins = data.index[(data.incidence == 0) & (data["size"] == data["size"][data.incidence == 0].mode()[0])]
    ordered = data.sort_values(["incidence", "size"])  # the two rows left out are alike but for their labels
    with pytest.raises(mk.DataError, match="different rows"):
        mk.anova(*(herds.update(data=ordered.drop(index=row)) for row in twins[:2]))
    with pytest.raises(mk.DataError, match="56 and 55"):
        mk.anova(herds, herds.update(data=data[1:]))
    with pytest.raises(mk.DataError, match="different weights"):
        mk.anova(herds, herds.update(weights=np.full(56, 2)))
    with pytest.raises(mk.DataError, match="probability"):
        mk.anova(*(mk.glmer("size ~ 1 + (1 | herd)", data, family) for family in ("poisson", "gaussian")))
    sleep = mk.lmer(SLEEP, load("sleepstudy"))
    with pytest.raises(mk.DataError, match="different responses"):
        mk.anova(sleep, sleep.update("log(.) ~ ."))
    with pytest.raises(mk.DataError, match="needs a fit"):
        mk.anova([herds, herds])


def test_the_same_rows_may_be_reordered_or_renumbered(herds):
    data = load("cbpp")
    small = herds.update(". ~ . - period", data=data[::-1])
    assert mk.anova(herds, small)["Chisq"].iloc[1] == pytest.approx(25.610063, abs=1e-4)  # lme4
    with pytest.raises(mk.DataError, match="same order"):
        mk.anova(herds, small, nsim=5)
    gappy = data.assign(period=data.period.where(data.index != 4))
    mk.anova(herds.update(data=gappy), small.update(data=gappy.dropna().reset_index(drop=True)))


def test_the_bootstrap_test_agrees_with_an_exact_one():
    data = load("sleepstudy").assign(odd=lambda d: d.Days % 2)
    small = mk.lmer(SLEEP, data)
    large = small.update(". ~ . + odd")
    exact = 2 * stats.t(160).sf(abs(large.fixef()["odd"]) / np.sqrt(large.vcov().loc["odd", "odd"]))
    table = mk.anova(small, large, nsim=200, seed=1, n_jobs=2)
    assert table["Pr(boot)"].iloc[1] == pytest.approx(exact, abs=3 * np.sqrt(exact * (1 - exact) / 200))


def test_every_optimizer_finds_the_same_optimum(herds):
    fits = mk.allFit(herds)
    summary = fits.summary()
    assert list(fits) == ["quasi_newton", "bobyqa", "Nelder_Mead", "L-BFGS-B"]
    assert [fit.optinfo.optimizer for fit in fits.values()] == list(fits)
    assert summary.which_OK.all()
    # lme4 with tolPwrss = 1e-13
    assert_allclose(summary.llik, -92.02628, atol=1e-3)
    assert_allclose(summary.fixef, [[-1.39853, -0.99233, -1.12867, -1.58031]] * 4, atol=1e-3)
    assert_allclose(summary.sdcor["sd_(Intercept)|herd"], 0.64226, atol=1e-3)
    assert_allclose(summary.theta["herd.(Intercept)"], 0.64226, atol=1e-3)


def test_a_failing_optimizer_does_not_stop_the_others(herds):
    def broken(fn, par):
        raise ZeroDivisionError("no luck")

    def idle(fn, par):
        return par

    fits = mk.allFit(herds, [broken, idle, ("bobyqa", "Nelder_Mead")])
    summary = fits.summary()
    assert summary.which_OK.to_dict() == {"broken": False, "idle": True, "bobyqa+Nelder_Mead": True}
    assert list(summary.fixef.index) == ["idle", "bobyqa+Nelder_Mead"]
    assert "no luck" in summary.msgs["broken"]
    assert "idle : [not converged]" in repr(fits)
    assert "no luck" in repr(mk.allFit(herds, {"mine": broken}).summary())
    with pytest.raises(mk.DataError, match="bobyqa"):
        mk.allFit(herds, ["bobyka"])


def salamanders(family, **options):
    return mk.glmer("count ~ mined + (1 | site)", mk.datasets.load("Salamanders"), family, **options)


@pytest.mark.parametrize(
    ("small", "large", "reason"),
    [
        ({"family": "nbinom1"}, {"family": "poisson", "ziformula": "~ mined"}, "another family"),
        ({"family": "poisson"}, {"family": "truncated_poisson", "ziformula": "~ 1"}, "another family"),
        (
            {"family": "poisson"},
            {"family": mk.negative_binomial(2), "ziformula": "~ mined"},
            "another family",
        ),
        ({"family": "poisson"}, {"family": mk.nbinom2(link="sqrt")}, "another link"),
        ({"family": "poisson", "ziformula": "~ 1"}, {"family": "nbinom2", "dispformula": "~ spp"}, "no zif"),
    ],
)
def test_unrelated_distributions_have_their_aics_and_no_test(small, large, reason):
    fits = salamanders(**small), salamanders(**large)
    table = mk.anova(*fits)
    assert_allclose(table["AIC"], [fit.AIC() for fit in fits])
    assert table["Df"].iloc[1] == abs(fits[1].npar() - fits[0].npar())  # as in lme4
    assert f"model2 ({reason}" in repr(table) and "Pr(" not in repr(table) and "family = " in repr(table)


@pytest.mark.parametrize("family", ["poisson", mk.negative_binomial(2)])
def test_a_family_is_tested_against_one_that_holds_it(family):
    small, large = salamanders(family), salamanders("nbinom2")
    table = mk.anova(small, large)
    assert_allclose(table["Pr(>Chisq)"].iloc[1], stats.chi2.sf(2 * (large.logLik() - small.logLik()), 1))
    assert "Not tested" not in repr(table) and "only if" not in repr(table)


@pytest.mark.parametrize(
    ("small", "large", "reason"),
    [
        ("Days + (1 | Subject)", "poly(Days, 2) + (1 | Subject)", None),
        ("I(Days + 2000) + (1 | Subject)", "0 + factor(Days) + (1 | Subject)", None),
        ("sqrt(Days) + (1 | Subject)", "poly(Days, 2) + (1 | Subject)", "other fixed effects"),
        ("Days + (1 | Subject)", "Days + (0 + Days | Subject)", "no more parameters"),
        ("Days + (Days || Subject)", "poly(Days, 3) + (1 | Subject)", "a worse fit"),
    ],
)
def test_terms_that_are_not_nested_keep_lme4s_numbers_out_of_print(small, large, reason):
    table = mk.anova(*(mk.lmer(f"Reaction ~ {terms}", load("sleepstudy")) for terms in (small, large)))
    assert table["Chisq"].iloc[1] == pytest.approx(max(0, 2 * table["logLik"].diff().iloc[1]))
    assert ("Pr(>Chisq)" in repr(table)) == (reason is None)
    assert reason is None or f"model2 ({reason}" in repr(table)
