import re

import merkit as mk
import numpy as np
import pandas as pd
import pytest
import rdata
from lme4_fits import HERDS, LME4, fitted
from merkit.tables import result_table
from numpy.testing import assert_allclose

NUMBER = re.compile(r"-?\d+\.\d+")


def lines(text):
    return [line.rstrip() for line in (text if isinstance(text, list) else str(text).splitlines())]


def assert_laid_out_as(printed, expected, tolerance):
    """Every character is in its place, and the digits are within a tolerance."""
    assert lines(re.sub(r"\d", "9", str(printed))) == lines(re.sub(r"\d", "9", expected))
    found, wanted = (list(map(float, NUMBER.findall(str(text)))) for text in (printed, expected))
    assert_allclose(found, wanted, atol=tolerance)


def test_the_printed_fit_is_the_papers():
    cbpp = rdata.load("cbpp")
    # The paper's figures are from one PIRLS step short of the mode.
    expected = """\
Generalized linear mixed model fit by maximum likelihood (Laplace
  Approximation) [glmerMod]
 Family: binomial  ( logit )
Formula: cbind(incidence, size - incidence) ~ period + (1 | herd)
   Data: cbpp
      AIC       BIC    logLik -2*log(L)  df.resid
 194.0531  204.1799  -92.0266  184.0531        51
Random effects:
 Groups Name        Std.Dev.
 herd   (Intercept) 0.6421
Number of obs: 56, groups:  herd, 15
Fixed Effects:
(Intercept)      period2      period3      period4
    -1.3983      -0.9919      -1.1282      -1.5797"""
    assert_laid_out_as(mk.glmer(HERDS, cbpp, "binomial"), expected, 1e-3)


def test_the_summary_begins_as_the_papers():
    cbpp = rdata.load("cbpp")
    fit = mk.glmer("incidence/size ~ period + (1 | herd)", cbpp, "binomial", weights="size")
    assert lines(fit.summary())[3:10] == [
        "Formula: incidence/size ~ period + (1 | herd)",
        "   Data: cbpp",
        "Weights: size",
        "",
        "      AIC       BIC    logLik -2*log(L)  df.resid",
        "    194.1     204.2     -92.0     184.1        51",
        "",
    ]


@pytest.mark.parametrize("name", ["cbpp", "sleepstudy", "Penicillin", "Pastes"])
def test_the_summary_goes_on_as_lme4s(name):
    ours, theirs = lines(fitted(name).summary(ddf=None)), lines(LME4[name]["summary"])
    start = "Scaled residuals:"
    assert ours[ours.index(start) :] == theirs[theirs.index(start) :]


def test_structured_terms_print_as_in_the_paper():
    fit = mk.glmer("incidence/size ~ ar1(1 + herd | period)", rdata.load("cbpp"), "binomial", weights="size")
    expected = " Groups Name        Std.Dev. Corr\n period (Intercept) 0.78959  -0.041 (ar1)"
    assert_laid_out_as(fit.VarCorr(), expected, 2e-3)
    formula = "use ~ age * ch + I(age^2) + urban + cs(1 + urban | district)"
    fit = mk.glmer(formula, rdata.load("Contraception"), "binomial")
    expected = """\
 Groups   Name        Std.Dev. Corr
 district (Intercept) 0.615    -0.79 (cs)
          urbanY      0.725"""
    assert_laid_out_as(fit.VarCorr().to_string(digits=3), expected, 2e-3)


def test_correlations_can_be_left_out():
    assert "Correlation" not in str(fitted("cbpp").summary(correlation=False))


def test_html_escapes_the_users_labels():
    data = rdata.load("sleepstudy").rename(columns={"Days": "<b>", "Subject": "<i>"})
    fit = mk.lmer("Reaction ~ `<b>` + (`<b>` | `<i>`)", data)
    for html in (fit._repr_html_(), fit.summary(ddf=None)._repr_html_(), fit.VarCorr()._repr_html_()):
        assert "<table>" in html and "&lt;b&gt;" in html
        assert "<b>" not in html and "<i>" not in html


def test_a_fit_repeats_its_warnings_when_printed():
    with pytest.warns(mk.SingularFitWarning):
        fit = mk.lmer("Yield ~ 1 + (1 | Batch)", rdata.load("Dyestuff2"))
    assert "Singular fit: the variance of (1 | Batch) is zero" in str(fit)


@pytest.mark.parametrize(
    ("name", "values", "shown"),
    [
        ("AIC", [1763.939344, 1754.000695], ["1763.94", "1754.00"]),
        ("estimate", [0.687832, -0.258284, -1e-17], ["0.6878", "-0.2583", "0.0000"]),
        ("estimate", [251.40510, 0.0012345], ["251.4051", "0.0012"]),
        ("estimate", [251.40510, 1.23456e-7, np.nan], ["251.4", "1.235e-07", "NaN"]),
        ("Df", [np.nan, 2.0, np.inf], ["NaN", "2", "inf"]),
        ("dose", [0.5, 10.0], ["0.5", "10.0"]),
        ("SE", [np.nan, 0.0], ["NaN", "0"]),
        ("Pr(>Chisq)", [np.nan, 0.50004, 2.894503e-32], ["NaN", "0.500", "2.89e-32"]),
    ],
)
def test_a_table_shows_the_digits_that_matter_and_keeps_the_rest(name, values, shown):
    table = result_table(pd.DataFrame({name: values}))
    assert repr(table).split() == [name, *shown]
    assert re.findall("<td>(.*)</td>", table._repr_html_()) == shown
    np.testing.assert_array_equal(table[name], values)


def test_a_table_follows_the_users_precision():
    table = result_table(pd.DataFrame({"AIC": [1763.93934412]}))
    with pd.option_context("display.precision", 8):
        assert "1763.93934412" in repr(table)
    with pd.option_context("display.float_format", "{:.1f}".format):
        assert repr(table).endswith("1763.9")


def test_a_rounded_table_keeps_its_notes_and_shows_no_p_value_of_zero():
    frame = pd.DataFrame({"estimate": [1.23456, 2.0], "Df": [np.nan, 2.0], "p.value": [1e-9, 0.0104]})
    table = result_table(frame, ["A note."], ["A heading"])
    assert repr(table.round(3)).split() == [
        *("A", "heading", "estimate", "Df", "p.value"),
        *("1.235", "NaN", "<0.001", "2.000", "2", "0.010", "A", "note."),
    ]
    assert "&lt;0.001" in round(table, 3)._repr_html_()
    assert repr(table.round(1).round(3)) == repr(table.round(1))
    assert {"1.2", "1.00e-09"} < set(repr(table.round({"estimate": 1})).split())
    np.testing.assert_array_equal(table.round(3), frame.round(3))
    assert "1.235" in repr(table) and "decimals" not in table.attrs


def test_means_round_as_their_contrasts_do():
    means = fitted("cbpp").emmeans("period", type="response")
    np.testing.assert_array_equal(means.round(2)["emmean"], [0.20, 0.08, 0.07, 0.05])
    assert repr(means.round(2)).endswith("with 95% Wald limits.")
    assert "Each estimate is an odds ratio for P(success)" in repr(means.pairs().round(2))


def test_a_row_with_no_test_has_blanks():
    fit = fitted("cbpp")
    for table in (mk.anova(fit, fit.update(". ~ . - period")), fit.drop1(), fit.ranova()):
        assert table.iloc[0].isna().any()
        assert "NaN" not in repr(table) + repr(table.round(2)) + table._repr_html_()
        with pd.option_context("display.precision", 3):
            assert "NaN" not in repr(table)


def test_modes_and_bootstraps_print_four_digits_and_keep_the_rest():
    fit = mk.lmer("Reaction ~ Days + (Days | Subject)", rdata.load("sleepstudy"))
    modes = fit.ranef()
    assert lines(modes)[2].split() == ["308", "2.26", "9.20"]  # lme4: 2.2585509 and 9.1989758
    assert "<td>-40.40</td>" in modes._repr_html_()
    assert modes["Subject"].iloc[0, 0] == pytest.approx(2.2585509, abs=1e-4)
    boot = mk.bootMer(fit, lambda own: own.fixef().to_numpy(), nsim=5, seed=1)
    assert lines(boot)[2].split()[:2] == ["0", "251.41"] and "<td>251.41</td>" in boot._repr_html_()


def test_the_html_of_modes_is_escaped_and_cut_short():
    rng = np.random.default_rng(0)
    data = {"<i>": np.repeat([f"<u>{n}" for n in range(100)], 3), "y": rng.normal(size=100).repeat(3)}
    html = mk.lmer("y ~ (1 | `<i>`)", {**data, "y": data["y"] + rng.normal(size=300)}).ranef()._repr_html_()
    assert "<i>" not in html and "<u>" not in html and html.count("<tr") < 20 and "100 rows" in html


def test_advice_is_wrapped_to_the_page():
    fit = mk.glmer("count ~ mined + (1 | site)", mk.datasets.load("Salamanders"), "poisson")
    for result in (fit.quantile_residuals(seed=1), fit.overdispersion()):
        assert "nbinom2" in repr(result) and max(map(len, lines(result))) <= 80
